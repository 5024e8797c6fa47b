"""The embedded Tiled's files, which can always be made again from the journals."""

import json
import uuid
from pathlib import Path
from typing import Any

from gm_bluesky._util.files import replace_text
from gm_bluesky.catalog.errors import CatalogError
from gm_bluesky.catalog.journal.folder import CatalogFolder

SPECS = [{"name": "CatalogOfBlueskyRuns", "version": "3.0"}]
DOCUMENTS_TYPE = "application/json-seq"


def database(store: CatalogFolder) -> Path:
    """The SQLite file in which Tiled lists the runs."""
    return store.index / "catalog.db"


def tree_arguments(store: CatalogFolder) -> dict[str, Any]:
    """The arguments of ``tiled.catalog.from_uri`` for this catalog."""
    borrowed = {"readable_storage": [str(store.origin.index / "data")]} if store.origin else {}
    return {
        "uri": f"sqlite:///{database(store)}",
        "writable_storage": [str(store.index / "data")],
        "specs": SPECS,
        **borrowed,
    }


def stamp(store: CatalogFolder) -> dict[str, Any]:
    """Where the files were made, and their generation. Empty if they are not all there."""
    try:
        found = dict(json.loads((store.index / "made.json").read_bytes()))
        return found if database(store).exists() and (store.index / "data").exists() else {}
    except (OSError, ValueError, TypeError):
        return {}


def generation(store: CatalogFolder) -> str | None:
    """Name the present files, or return None if they must be made again.

    Tiled stores absolute paths, so its files are of no use once the folder is moved or copied.
    """
    found = stamp(store)
    fits = (found.get("in"), found.get("from")) == (str(store.folder), _borrowed(store))
    return found.get("generation") if fits else None


def begin_generation(store: CatalogFolder) -> str:
    """Note that the files have just been made."""
    name = uuid.uuid4().hex
    facts = {"generation": name, "in": str(store.folder), "from": _borrowed(store)}
    replace_text(store.index / "made.json", json.dumps(facts))
    return name


def discard(store: CatalogFolder) -> None:
    """Have the files made again when the catalog is next opened."""
    with store.lock("index"):
        (store.index / "made.json").unlink(missing_ok=True)


def damaged(store: CatalogFolder, error: Exception) -> CatalogError:
    """Explain a failure to use the files."""
    cause = " ".join(str(error).split())[:200]
    fix = f"delete {store.folder}" if store.origin else f"run: gm-bluesky rebuild --catalog {store}"
    return CatalogError(
        f"Cannot open the Tiled files of {store} ({cause}). The journals are unharmed. Check "
        f"that the disk has room, then {fix}"
    )


def _borrowed(store: CatalogFolder) -> str | None:
    return stamp(store.origin).get("generation") if store.origin else None
