"""Opening a catalog, and bringing its Tiled side up to date with its journals."""

import contextlib
import gc
import logging
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gm_bluesky._util.files import Location
from gm_bluesky.catalog.backlog import Progress, shown
from gm_bluesky.catalog.errors import CatalogError
from gm_bluesky.catalog.journal.folder import CatalogFolder
from gm_bluesky.catalog.journal.summary import start_of
from gm_bluesky.catalog.tiled import files, index, profiles
from gm_bluesky.errors import InputError

if TYPE_CHECKING:
    from gm_bluesky.catalog.tiled.client import Connection

logger = logging.getLogger(__name__)


def open_catalog(path_or_uri: Location = None) -> Any:
    """Open a catalog folder, creating it if need be, or a Tiled server.

    The default is a folder in the user's data folder. The result is a databroker catalog. It
    has every run whose recording has ended, including those that end after it was opened. A
    folder that cannot be written to is opened too, and left as it is.

    If many runs of a folder are still to be stored, each is stored when it is read, and all of
    them before a databroker search.
    """
    store = CatalogFolder.at(path_or_uri).for_reading()
    store.create()
    if store.origin and _has_lost_runs(store, store.origin):
        files.discard(store)
    link = connection(store)
    try:
        adopt_journals(store)
    except OSError as error:
        logger.warning("%s", error)
    if count := len(link.long_backlog()):
        logger.warning(
            "%d runs of %s are still to be stored. You can read any of them now, and search_runs "
            "finds them all. A databroker search stores them first, as does: gm-bluesky sync "
            "--catalog %s",
            *(count, store, store),
        )
    else:
        link.catch_up_or_warn(retry=True)
    return link.catalog


def sync_catalog(path_or_uri: Location = None, *, progress: Progress = shown) -> int:
    """Store the runs that are only in the journal so far, and return how many there were.

    That includes journals that were put back from a backup. Unlike `open_catalog`, this raises an
    error if one of them cannot be stored. `progress` may wrap the list of runs, as ``tqdm`` does.
    """
    store = CatalogFolder.at(path_or_uri)
    if not store.exists() or not (store.writable() or store.waiting()):
        return 0
    if not store.writable():
        raise store.cannot_write(PermissionError("it is read-only"))
    store.create()
    adopt_journals(store)
    if store.server and (sent := set(store.uids()) - set(store.pending())):
        try:
            _mark_pending(store, sent - connection(store).stored_uids())
        except CatalogError as error:
            if store.waiting():
                raise
            logger.warning("%s", error)
    return store_waiting_runs(store, progress)


def rebuild_catalog(path_or_uri: Location = None, *, progress: Progress = shown) -> int:
    """Make the Tiled side again from the journals, and return the number of runs.

    For a server, this sends it whichever of this machine's runs, or rows of them, it lacks.
    """
    store = CatalogFolder.at(path_or_uri)
    if not store.exists():
        raise InputError(f"There are no journals for {store}. Check the catalog's name.")
    store.create()
    try:
        if store.server:
            _mark_pending(store, store.uids())
        else:
            files.discard(store)
    except OSError as error:
        raise store.cannot_write(error) from error
    return connection(store).catch_up(progress)


def register_catalog(name: str, path_or_uri: Location = None) -> Path:
    """Make ``databroker.catalog[name]`` and ``Broker.named(name)`` open this catalog.

    Returns the profile's file, in Tiled's folder of user profiles. It holds no API key.
    """
    path = profiles.profile_path(name)
    open_catalog(path_or_uri)
    store = CatalogFolder.at(path_or_uri).for_reading()
    connection(store).catch_up_or_warn()  # the profile's readers see no journal
    profiles.write_profile(path, store)
    return path


def store_waiting_runs(store: CatalogFolder, progress: Progress = shown) -> int:
    """Store the runs that are marked as waiting. With none, Tiled is not even imported."""
    return connection(store).catch_up(progress) if store.waiting() else 0


def adopt_journals(store: CatalogFolder) -> None:
    """Take up journals that were copied into the folder, and keep new scan ids above all.

    A journal that has grown since it was stored is a whole copy put back over a torn one.
    """
    if store.server:
        return
    uids, pending = store.uids(), set(store.pending())  # in this order, or a new run seems lost
    stored = index.stored_runs(store) if files.generation(store) else {}
    _mark_pending(store, [uid for uid in uids if uid not in pending and _lacks(store, uid, stored)])
    waiting = (_start(store, uid).get("scan_id") for uid in store.pending())
    scan_ids = [*waiting, *(scan_id for scan_id, _ in stored.values())]
    store.note_scan_id(max((n for n in scan_ids if isinstance(n, int)), default=None))


def connection(store: CatalogFolder) -> "Connection":
    """This process's link to a store's Tiled. The first takes seconds to make."""
    collecting = gc.isenabled()
    gc.disable()  # while Tiled loads, collecting takes a fifth of the time and frees little
    try:
        from gm_bluesky.catalog.tiled.client import connect

        return connect(store)
    finally:
        if collecting:
            gc.enable()


def _lacks(store: CatalogFolder, uid: str, stored: dict[str, tuple[Any, int | None]]) -> bool:
    if uid not in stored:
        return True
    size = stored[uid][1]
    with contextlib.suppress(FileNotFoundError):
        return size is not None and store.journal(uid).stat().st_size > size
    return False


def _mark_pending(store: CatalogFolder, uids: Iterable[str]) -> None:
    for uid in uids:
        if _start(store, uid):
            store.mark_pending(uid)


def _start(store: CatalogFolder, uid: str) -> dict[str, Any]:
    try:
        return start_of(store, uid) or {}
    except InputError:  # of a newer release, as storing it will say
        return {"uid": uid}


def _has_lost_runs(store: CatalogFolder, origin: CatalogFolder) -> bool:
    """Whether our own Tiled files have runs that the read-only folder no longer has."""
    return bool(index.stored_uids(store) - set(origin.uids()) - index.stored_uids(origin))
