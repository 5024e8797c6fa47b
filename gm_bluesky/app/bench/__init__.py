"""From a bench file to devices, and the checks of a bench."""

from typing import TYPE_CHECKING

from gm_bluesky._util.lazy import lazy_names

if TYPE_CHECKING:
    from gm_bluesky.app.bench.build import twin_bench

__all__ = ["twin_bench"]
__getattr__ = lazy_names(__name__, dict.fromkeys(__all__, "build"))
