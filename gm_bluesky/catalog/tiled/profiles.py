"""Tiled profiles, by which databroker finds a catalog without this package."""

import re
from pathlib import Path
from typing import Any

from gm_bluesky._util.files import replacing
from gm_bluesky.catalog.journal.folder import CatalogFolder
from gm_bluesky.catalog.tiled import files
from gm_bluesky.errors import InputError

_BANNER = "# Written by gm-bluesky register.\n"


def profile_path(name: str) -> Path:
    """The file for a profile of ours. Refuses a name that is unfit, or somebody else's."""
    if not re.fullmatch(r"\w[\w.-]{0,99}", name) or name == "temp":  # databroker reserves "temp"
        raise InputError(f"{name!r} cannot name a catalog. Use letters and digits, such as lab2.")
    from tiled import profiles

    path: Path = profiles.paths[-1] / f"{name}.yml"
    taken = profiles.list_profiles().get(name, path)
    if taken.exists() and not taken.read_text(encoding="utf-8").startswith(_BANNER):
        raise InputError(f"The profile {name!r} is defined in {taken}. Choose another name.")
    return path


def write_profile(path: Path, store: CatalogFolder) -> None:
    """Write the profile that is named after the file."""
    import yaml
    from tiled import profiles

    profile: dict[str, Any] = {"uri": store.server}
    if not store.server:
        exporter = {files.DOCUMENTS_TYPE: "bluesky_tiled_plugins.exporters:json_seq_exporter"}
        tree = {"path": "/", "tree": "catalog", "args": files.tree_arguments(store)}
        profile = {"direct": {"trees": [tree], "media_types": {"BlueskyRun": exporter}}}
    with replacing(path) as draft:
        draft.write_text(_BANNER + yaml.safe_dump({path.stem: profile}), encoding="utf-8")
    profiles.load_profiles.cache_clear()


def is_read_by_others(store: CatalogFolder) -> bool:
    """Whether a Python that knows nothing of the journals may read this catalog."""
    if store.server:
        return True
    from tiled.profiles import ProfileError, load_profiles

    try:
        profiles = [content for _, content in load_profiles().values()]
    except (OSError, ProfileError):
        return True
    return repr(files.tree_arguments(store)["uri"]) in repr(profiles)
