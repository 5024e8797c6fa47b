"""Which metadata a user may add to a run."""

from collections.abc import Mapping
from typing import Any

from gm_bluesky.errors import InputError
from gm_bluesky.records.metadata import check_keys

# Written by Bluesky, the plans, the session or the queue, and relied on by whoever reads a run.
_RESERVED = frozenset(
    (
        *("uid", "time", "scan_id", "plan_name", "plan_type", "plan_args", "versions"),
        *("detectors", "motors", "hints", "gm", "gm_queue", "bench", "bench_description"),
    )
)
# The start document's schema fixes the type of these.
_TEXT = ("sample", "project", "group", "owner", "data_session")


def check_metadata(md: Mapping[str, Any]) -> dict[str, Any]:
    """Return a user's metadata as a run can store it, so that ``sample=7`` is the text "7"."""
    check_keys(md)
    checked = {}
    for key, value in md.items():
        if key in _RESERVED:
            raise InputError(f"Each run sets the metadata {key!r} itself. Choose another key.")
        checked[key] = str(value) if _should_be_text(key, value) else value
    return checked


def validate_start(md: Mapping[str, Any]) -> None:
    """A RunEngine's `md_validator`: refuses what the start document's schema would, in a line."""
    check_keys(md)
    for key, value in md.items():
        if _should_be_text(key, value):
            raise InputError(f"The metadata {key!r} must be text. Write {key}={str(value)!r}.")


def _should_be_text(key: str, value: Any) -> bool:
    return key in _TEXT and not isinstance(value, (Mapping, str) if key == "sample" else str)
