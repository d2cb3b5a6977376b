"""A series as the figures need it. Importing this does not load Matplotlib."""

from dataclasses import dataclass

from ssstream.core.batch import Floats
from ssstream.estimators.survey import Survey


@dataclass(frozen=True)
class Subject:
    name: str
    values: Floats
    # None: scales are counted in slots.
    slot_seconds: float | None
    # The values are bytes, and are drawn as a rate.
    is_traffic: bool
    survey: Survey | None
