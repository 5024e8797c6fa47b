"""The version check that every stored codebook, model and run passes."""

from collections.abc import Mapping
from typing import Any

from gm_bluesky.errors import InputError


def check_version(data: Mapping[str, Any], what: str, newest: int) -> None:
    version = data.get("format") if isinstance(data, Mapping) else None
    if not isinstance(version, int) or version < 1:
        raise InputError(f"This is not a gm-bluesky {what}: it has no 'format' version.")
    if version > newest:
        raise InputError(
            f"This {what} has format {version}, and this release reads up to {newest}; "
            "upgrade gm-bluesky."
        )
