"""The tunings in a catalog."""

from typing import Any

from gm_bluesky.catalog.exchange.tunings import load_tuning
from gm_bluesky.catalog.lookup import ResultKind
from gm_bluesky.optics.tuning import Tuning

TUNINGS = ResultKind[Tuning](
    "tuning",
    lambda record: record.tuning,
    load_tuning,
    {"has_tuning": True},
    how_to_list="gm-bluesky runs --plan tune_circuit",
    how_to_make="Make one with: gm-bluesky tune",
)
named_tuning = TUNINGS.named


def stored_tuning(run: Any) -> Tuning:
    """Return the tuning of a run, or raise an error if it has none."""
    return TUNINGS.stored(run)


def latest_tuning(catalog: Any, bench: str | None = None, **filters: Any) -> Tuning:
    """Return the newest verified tuning of a bench, as `latest_codebook` does for codebooks."""
    return TUNINGS.latest(catalog, bench, **filters)
