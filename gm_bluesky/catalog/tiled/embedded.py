"""Tiled inside this process."""

import logging
import shutil
from typing import Any

from bluesky_tiled_plugins.exporters import json_seq_exporter
from tiled.client import Context

from gm_bluesky.catalog.journal.folder import CatalogFolder
from gm_bluesky.catalog.tiled import files, index


def connect(store: CatalogFolder) -> tuple[Any, str]:
    """Start Tiled on the store's files, and return its client context and their generation."""
    from tiled.catalog import from_uri
    from tiled.media_type_registration import default_serialization_registry
    from tiled.server.app import build_app
    from tiled.server.settings import get_settings

    logging.getLogger("tiled.server.app").setLevel(logging.WARNING)  # it prints a server's banner
    default_serialization_registry.register("BlueskyRun", files.DOCUMENTS_TYPE, json_seq_exporter)
    name = files.generation(store) or _start_afresh(store)
    app = build_app(from_uri(**files.tree_arguments(store)))
    # Tiled's apps share one settings object, so a later app could change this one's API key.
    settings = app.dependency_overrides[get_settings]().model_copy(deep=True)
    app.dependency_overrides[get_settings] = lambda: settings
    return Context.from_app(app, show_progress=False), name


def _start_afresh(store: CatalogFolder) -> str:
    from tiled.catalog.core import initialize_catalog_database

    with store.lock("index"):
        if name := files.generation(store):  # another process was first
            return name
        if store.index.exists():
            (store.index / "made.json").unlink(missing_ok=True)  # so that listings keep off
            shutil.rmtree(store.index)
        (store.index / "data").mkdir(parents=True)
        if not (store.origin and index.copy_database(store.origin, files.database(store))):
            initialize_catalog_database(files.tree_arguments(store)["uri"])
            for uid in store.uids():
                store.mark_pending(uid)
        for uid in filter(store.is_early, store.pending()):
            store.mark_early(uid, False)
        return files.begin_generation(store)
