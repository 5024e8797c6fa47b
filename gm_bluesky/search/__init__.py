"""Searches that ask for voltages and are told readings: numpy and scipy only, no I/O."""

from gm_bluesky.search.protocol import HoldResult, SearchResult

__all__ = ["HoldResult", "SearchResult"]
