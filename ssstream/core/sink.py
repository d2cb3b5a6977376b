"""Where frames go."""

from collections.abc import Awaitable
from dataclasses import replace
from typing import Protocol

from ssstream.core.batch import Frames, Int64s
from ssstream.core.clock import Clock

# In place of a departure time: the kernel refused the frame, or the run ended before its turn.
DROPPED = -1
UNSENT = -2
# No more than this many submitted stretches are still to be awaited at any time.
MOST_PENDING_STRETCHES = 32
# How long after its end a run that has fallen behind may go on.
GRACE_NS = 500_000_000


class Sink(Protocol):
    """Making a sink claims what it needs, but sends and overwrites nothing before `start`."""

    description: str
    # What has ended the sink, if anything has. Frames still submitted come back unsent.
    failure: Exception | None

    @property
    def is_down(self) -> bool:
        """The latest result's drops were for want of a link, not of room in a queue."""

    def prepare(self, first: Frames) -> None:
        """Load the kernels, and raise InputError if the first frames already cannot be taken."""

    def start(self, clock: Clock, epoch_ns: int) -> None:
        """Begin. `epoch_ns` is the Unix time of the run's time zero."""

    def submit(self, frames: Frames) -> Awaitable[Int64s]:
        """Queue frames. The results, to be awaited in order, are the times at which they left."""

    def halt(self) -> None:
        """Send no more, and let every result come soon."""


class Tee:
    """Sends on one sink, and records in another what left, at the time that it left."""

    def __init__(self, main: Sink, record: Sink) -> None:
        self.description = f"{main.description} and {record.description}"
        self.failure: Exception | None = None
        self._main, self._record = main, record

    @property
    def is_down(self) -> bool:
        return self._main.is_down

    def prepare(self, first: Frames) -> None:
        self._main.prepare(first)
        self._record.prepare(first)

    def start(self, clock: Clock, epoch_ns: int) -> None:
        self._record.start(clock, epoch_ns)
        self._main.start(clock, epoch_ns)

    def submit(self, frames: Frames) -> Awaitable[Int64s]:
        return self._recorded(frames, self._main.submit(frames))

    async def _recorded(self, frames: Frames, departures: Awaitable[Int64s]) -> Int64s:
        departed_ns = await departures
        left = replace(frames, times_ns=departed_ns, end_ns=0).select(departed_ns >= 0)
        await self._record.submit(left.select(left.times_ns.argsort(kind="stable")))
        self.failure = self._main.failure or self._record.failure
        return departed_ns

    def halt(self) -> None:
        # The record goes on, for it must hold all that has left.
        self._main.halt()
