"""Which keys a run's start document can hold."""

from collections.abc import Mapping
from typing import Any

from gm_bluesky.errors import InputError


def check_keys(md: Mapping[Any, Any], within: str = "") -> None:
    """Name the first key, at any depth, that the start document's schema would refuse."""
    for key, value in md.items():
        place = f" in {within}" if within else ""
        if not isinstance(key, str):
            raise InputError(f"The metadata key {key!r}{place} must be text. Write {str(key)!r}.")
        if not key or "." in key or "/" in key:
            raise InputError(
                f"A metadata key cannot be empty or hold '.' or '/', as {key!r}{place} does."
            )
        if isinstance(value, Mapping):
            check_keys(value, f"{within}[{key!r}]" if within else key)
