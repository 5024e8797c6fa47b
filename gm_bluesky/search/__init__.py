"""Searches that ask for voltages and are told readings: numpy and scipy only, no I/O."""

from gm_bluesky.search.hold import HoldResult
from gm_bluesky.search.protocol import SearchResult

__all__ = ["HoldResult", "SearchResult"]
