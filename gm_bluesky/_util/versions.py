"""The version check that everything stored passes."""

from collections.abc import Mapping
from typing import Any

from gm_bluesky.errors import InputError


def check_version(data: Mapping[str, Any], what: str, newest: int) -> None:
    version = data.get("format") if isinstance(data, Mapping) else None
    if not isinstance(version, int | float) or not version >= 1 or version % 1:
        raise InputError(f"This is not a gm-bluesky {what}: it has no 'format' version.")
    refuse_newer(f"This {what}", int(version), newest)


def refuse_newer(subject: str, version: int, newest: int, noun: str = "format") -> None:
    if version > newest:
        raise InputError(
            f"{subject} has {noun} {version}, and this release reads up to {newest}. "
            "Upgrade gm-bluesky."
        )
