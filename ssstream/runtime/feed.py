"""What the engine needs of a stream, whether a model or a capture lies behind it."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from ssstream.core.batch import Frames


@dataclass(frozen=True)
class Outlet:
    """Where a feed's frames are going, and the terms of the run."""

    # Frames go to a NIC or a UDP socket, which takes only Ethernet, up to the MTU.
    is_wire: bool
    # The run waits for the wall clock: on a wire, or in a file with `--realtime`.
    is_realtime: bool
    # The largest IP packet that fits. None for a file.
    mtu_bytes: int | None
    # The files that the run writes, which must not be among its inputs.
    output_paths: tuple[Path, ...]
    # None: until the feed ends or the run is stopped. The engine cuts the feed off there.
    duration_ns: int | None
    topspeed: bool
    # None: the user gave none.
    link_bps: float | None
    # Load counts this many bytes beside each packet's length.
    overhead_bytes: int


@dataclass(frozen=True)
class Forecast:
    """How much a feed will produce, as far as is known before it starts."""

    packets: float
    captured_bytes: float


class Feed(Protocol):
    """A stream of frames. Making one checks its input, so that a bad one overwrites nothing."""

    # The Unix time of the feed's time zero, which a file keeps. None: it has no date.
    epoch_ns: int | None
    # For a pcap's header, even if no frame follows.
    link_type: int
    # What it aims at, and the time scales on which it holds that H.
    target_bps: float | None
    target_hurst: float | None
    band_ns: tuple[int, int] | None
    # Whether the seed matters.
    is_random: bool

    def __iter__(self) -> Iterator[Frames]:
        """Yield stretches of bounded size, in order. The engine calls this off the event loop."""

    def forecast(self) -> Forecast | None:
        """Return the size of the whole output: infinite if it never ends, None if unknown."""

    def progress(self) -> float | None:
        """Return the share of the feed that has been produced, if it has a known end."""

    def report(self) -> dict[str, float]:
        """Return the feed's own figures so far, as keys for the summary."""
