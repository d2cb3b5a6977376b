"""Compiling hot loops.

A kernel releases the GIL and is cached on disk. Numba notices an edit only to the kernel's own
file: after changing a kernel that one in another file calls, delete the `__pycache__` folders.
"""

import logging
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import numba
from numba.core import event

_P = ParamSpec("_P")
_R = TypeVar("_R")
_log = logging.getLogger(__name__)


def kernel(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Compile `function` at its first call. Division follows NumPy and never raises."""
    options = {"nogil": True, "error_model": "numpy"}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # Neither the package nor the user's cache folder can be written, so compile on each run.
        compiled = numba.njit(**options)(function)
    return cast(Callable[_P, _R], compiled)


def inlined(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Compile a small per-packet helper into each kernel that calls it.

    A real call counts references to every array that it passes, which costs more than the work.
    """
    compiled = numba.njit(inline="always", nogil=True, error_model="numpy")(function)
    return cast(Callable[_P, _R], compiled)


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Explains the pause of a first run. Numba sends the event only when its cache misses."""

    def __init__(self) -> None:
        self._told = False

    def on_start(self, compilation: event.Event) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if not self._told and module.startswith("ssstream."):
            self._told = True
            _log.info("compiling the fast path; later runs start from the cache")

    def on_end(self, compilation: event.Event) -> None:
        """Numba requires this method; there is nothing to say."""


event.register("numba:compile", _CompileNotice())
