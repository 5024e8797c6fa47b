"""Recording, finding and replaying runs.

Each run is first written to a journal file, and Tiled is fed from there. Names load on first
use, and only `open_catalog` and the functions that store runs import Tiled.
"""

from typing import TYPE_CHECKING

from gm_bluesky._util.lazy import lazy_names

if TYPE_CHECKING:
    from gm_bluesky.catalog.access import (
        open_catalog,
        rebuild_catalog,
        register_catalog,
        sync_catalog,
    )
    from gm_bluesky.catalog.codebooks import (
        codebook_drift,
        codebook_history,
        latest_codebook,
        stored_codebook,
    )
    from gm_bluesky.catalog.errors import CatalogError
    from gm_bluesky.catalog.exchange.readings import export_readings
    from gm_bluesky.catalog.exchange.results import load_codebook, save_codebook
    from gm_bluesky.catalog.exchange.runs import export_run, import_runs
    from gm_bluesky.catalog.exchange.tunings import load_tuning, save_tuning
    from gm_bluesky.catalog.playback import documents_of, record_of, replay
    from gm_bluesky.catalog.query import find_run, search_runs
    from gm_bluesky.catalog.recorder import Recorder
    from gm_bluesky.catalog.tunings import latest_tuning, stored_tuning
    from gm_bluesky.io.measurements import read_measurements

__all__ = [
    "CatalogError",
    "Recorder",
    "codebook_drift",
    "codebook_history",
    "documents_of",
    "export_readings",
    "export_run",
    "find_run",
    "import_runs",
    "latest_codebook",
    "latest_tuning",
    "load_codebook",
    "load_tuning",
    "open_catalog",
    "read_measurements",
    "rebuild_catalog",
    "record_of",
    "register_catalog",
    "replay",
    "save_codebook",
    "save_tuning",
    "search_runs",
    "stored_codebook",
    "stored_tuning",
    "sync_catalog",
]

_HOMES = {
    "access": "open_catalog rebuild_catalog register_catalog sync_catalog",
    "codebooks": "codebook_drift codebook_history latest_codebook stored_codebook",
    "errors": "CatalogError",
    ".io.measurements": "read_measurements",
    "exchange.readings": "export_readings",
    "exchange.results": "load_codebook save_codebook",
    "exchange.runs": "export_run import_runs",
    "exchange.tunings": "load_tuning save_tuning",
    "playback": "documents_of record_of replay",
    "query": "find_run search_runs",
    "recorder": "Recorder",
    "tunings": "latest_tuning stored_tuning",
}
__getattr__ = lazy_names(
    __name__, {name: home for home, names in _HOMES.items() for name in names.split()}
)


def __dir__() -> list[str]:
    return list(__all__)
