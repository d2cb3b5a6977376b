"""Self-similar network traffic, with the load and Hurst parameter measured as it leaves.

The names here are the public API. Each loads on first use, so that the command starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ssstream.core.errors import InputError, RunError, SsstreamError
from ssstream.core.version import VERSION as __version__

if TYPE_CHECKING:
    from ssstream.planning.analysis import analyze
    from ssstream.planning.buffers import buffer
    from ssstream.planning.fitting import fit
    from ssstream.planning.series import iter_series, series
    from ssstream.planning.validate import validate
    from ssstream.runtime.api import emit, replay, run
    from ssstream.runtime.fleet.api import fleet
    from ssstream.runtime.receiver import receive
    from ssstream.runtime.summary import Summary

_HOMES = {
    "Summary": "runtime.summary",
    "analyze": "planning.analysis",
    "buffer": "planning.buffers",
    "emit": "runtime.api",
    "fit": "planning.fitting",
    "fleet": "runtime.fleet.api",
    "iter_series": "planning.series",
    "receive": "runtime.receiver",
    "replay": "runtime.api",
    "run": "runtime.api",
    "series": "planning.series",
    "validate": "planning.validate",
}

__all__ = [
    "InputError",
    "RunError",
    "SsstreamError",
    "Summary",
    "__version__",
    "analyze",
    "buffer",
    "emit",
    "fit",
    "fleet",
    "iter_series",
    "receive",
    "replay",
    "run",
    "series",
    "validate",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ssstream' has no attribute {name!r}")
    return getattr(import_module(f"ssstream.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
