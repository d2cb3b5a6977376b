"""Captures and text traces as a feed.

files ─► timeline ─► rewriter ─► laps ─► pace ─► engine
"""

from ssstream.runtime.replay.feed import open_replay
from ssstream.runtime.replay.options import ReplayOptions

__all__ = ["ReplayOptions", "open_replay"]
