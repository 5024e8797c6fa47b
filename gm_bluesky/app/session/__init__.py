"""A RunEngine, a bench and a catalog, with plans that know the bench's defaults."""

from typing import TYPE_CHECKING

from gm_bluesky._util.lazy import lazy_names

if TYPE_CHECKING:
    from gm_bluesky.app.session.start import Session, start_session

__all__ = ["Session", "start_session"]
__getattr__ = lazy_names(__name__, dict.fromkeys(__all__, "start"))
