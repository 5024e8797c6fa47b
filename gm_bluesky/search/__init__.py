"""Searches that ask for voltages and are told readings: numpy and scipy only, no I/O."""

from typing import TYPE_CHECKING

from gm_bluesky._util.lazy import lazy_names

if TYPE_CHECKING:
    from gm_bluesky.search.protocol import HoldResult, SearchResult

__all__ = ["HoldResult", "SearchResult"]
__getattr__ = lazy_names(__name__, dict.fromkeys(__all__, "protocol"))
