"""The runs of a catalog, for queries: those that Tiled has, and those that are still waiting.

A folder is listed without importing Tiled, which serves the command line, long lists and plans
that look up a codebook.
"""

import contextlib
import itertools
import logging
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from gm_bluesky._util.files import Location
from gm_bluesky.catalog.access import connection, open_catalog
from gm_bluesky.catalog.backlog import SHORT, oldest_first, shown
from gm_bluesky.catalog.deferred import DeferredCatalog
from gm_bluesky.catalog.errors import CatalogError
from gm_bluesky.catalog.journal.codec import strict_json
from gm_bluesky.catalog.journal.file import Document, Documents, read_journal
from gm_bluesky.catalog.journal.folder import CatalogFolder
from gm_bluesky.catalog.journal.summary import start_of, summaries
from gm_bluesky.catalog.open_runs import open_runs
from gm_bluesky.catalog.tiled import index, remote
from gm_bluesky.catalog.tiled.index import Condition
from gm_bluesky.catalog.tiled.search import TiledListing

_Answer = TypeVar("_Answer")

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class JournalRun:
    """As much of a databroker run as can be had without Tiled."""

    store: CatalogFolder
    metadata: Document

    def __iter__(self) -> Iterator[str]:
        yield from self.metadata["summary"]["streams"]

    def exact_documents(self, skip: Container[str] = ()) -> Documents:
        """Return the documents as they were emitted, but for the events of the streams `skip`."""
        return read_journal(self.store.journal(self.metadata["start"]["uid"]), skip)


@dataclass(frozen=True)
class FolderListing:
    """The runs of a catalog folder."""

    store: CatalogFolder

    def metadata(self, conditions: list[Condition], newest: int | None) -> Iterator[Document]:
        """The metadata of the runs that match, or of at least the newest few of them."""
        _, waiting = self._uids()
        ours = _among(self.store, waiting, conditions, newest)
        return itertools.chain(ours, index.search(self.store, conditions, newest, waiting))

    def uids(self, prefix: str, most: int) -> list[str]:
        """The first few uids that start with `prefix`."""
        stored, waiting = self._uids()
        found = {uid for uid in stored if uid.startswith(prefix)}
        return sorted(found | _starting(self.store, waiting, prefix))[:most]

    def __getitem__(self, uid: str) -> Any:
        store = self.store
        metadata = None if uid in store.pending() else index.stored_metadata(store, uid)
        metadata = metadata or next(summaries(store, [uid]), {})
        if "summary" in metadata and start_of(store, uid):
            return JournalRun(store, metadata)
        return TiledListing(open_catalog(store.folder))[uid]

    def _uids(self) -> tuple[set[str], list[str]]:
        """The runs that Tiled has, and the finished ones that it lacks in whole or in part."""
        # In the order in which a run passes through, so that none is missed on its way.
        uids = set(self.store.uids())
        pending = uids.intersection(self.store.pending())
        stored = index.stored_uids(self.store)
        ended = [uid for uid in pending if not self.store.is_live(uid)]
        return stored, [*ended, *(uids - pending - stored)]


class ServerListing:
    """The runs of a server, with those that this machine has not been able to send it.

    With `offline`, all of this machine's runs stand in for a server that fails.
    """

    def __init__(self, store: CatalogFolder, *, offline: bool) -> None:
        self._store, self._offline, self._failed = store, offline, False

    def metadata(self, conditions: list[Condition], newest: int | None) -> list[Document]:
        """The metadata of the runs that match, or of at least the newest few of them."""
        unsent = self._store.waiting()  # first, so that one that is sent meanwhile is not missed
        theirs = self._ask(lambda server: server.metadata(conditions, newest)) or []
        ours = _among(self._store, self._own(unsent), conditions, newest)
        return ours + [run for run in theirs if run.get("start", {}).get("uid") not in unsent]

    def uids(self, prefix: str, most: int) -> list[str]:
        """A few uids that start with `prefix`."""
        unsent = self._store.waiting()
        theirs = self._ask(lambda server: server.uids(prefix, most)) or []
        return sorted({*theirs, *_starting(self._store, self._own(unsent), prefix)})[:most]

    def __getitem__(self, uid: str) -> Any:
        if metadata := next(summaries(self._store, [uid]), None):
            return JournalRun(self._store, metadata)
        if (run := self._ask(lambda server: server[uid])) is None:
            raise CatalogError(f"Run {uid[:8]} is only on {self._store}. Try again later.")
        return run

    def _own(self, unsent: list[str]) -> list[str]:
        return self._store.finished() if self._failed else unsent

    def _ask(self, question: Callable[[TiledListing], _Answer]) -> _Answer | None:
        if self._failed:
            return None
        try:
            remote.check_reachable(str(self._store))  # before the seconds of importing Tiled
            self._store.create()
            link = connection(self._store)
            with link.as_it_is(), remote.explaining(str(self._store)):
                return question(TiledListing(link.catalog))
        except CatalogError as error:
            if not self._offline:
                raise
            self._failed = True
            logger.warning("%s Looking only at the runs that this machine recorded.", error)
            return None


class WithOpenRuns:
    """A listing of finished runs, and the runs that this machine was recording when it was made."""

    def __init__(self, store: CatalogFolder, finished: "Listing") -> None:
        self._open, self._finished = open_runs(store), finished

    def metadata(self, conditions: list[Condition], newest: int | None) -> Iterator[Document]:
        """The metadata of the runs that match, or of at least the newest few of them."""
        yield from index.matching((run.metadata for run in self._open.values()), conditions, newest)
        for run in self._finished.metadata(conditions, newest and newest + len(self._open)):
            if run.get("start", {}).get("uid") not in self._open:  # it may have ended since
                yield run

    def uids(self, prefix: str, most: int) -> list[str]:
        """A few uids that start with `prefix`."""
        found = {uid for uid in self._open if uid.startswith(prefix)}
        return sorted(found.union(self._finished.uids(prefix, most)))[:most]

    def __getitem__(self, uid: str) -> Any:
        return self._open.get(uid) or self._finished[uid]


Listing = FolderListing | ServerListing | TiledListing | WithOpenRuns


def open_listing(location: Location, *, offline: bool = False, running: bool = False) -> Listing:
    """Open an existing catalog for queries and replay, without Tiled where that can be done.

    With `offline`, which is for plans, nothing is sent to a server and it need not answer. With
    `running`, the runs that are being recorded are listed too.
    """
    store = CatalogFolder.at(location)
    if store.server and not offline:
        open_catalog(location)
    elif not store.server and not store.exists():
        raise store.gone()
    finished = _listing(store, offline)
    return WithOpenRuns(store, finished) if running else finished


def listing_of(catalog: Any, *, offline: bool = False) -> Listing:
    """Return the quickest listing of a listing, of a catalog, or of a search in one."""
    if isinstance(catalog, Listing):
        return catalog
    store = catalog.whole_store() if hasattr(type(catalog), "whole_store") else None
    return _listing(store.origin or store, offline) if store else TiledListing(catalog)


def run_in(catalog: Any, uid: str) -> Any:
    """Return a run of the catalog's own kind, or from its journal if Tiled has not taken it."""
    if isinstance(catalog, DeferredCatalog):
        catalog = catalog.opened()
    if not isinstance(catalog, Listing):
        with contextlib.suppress(KeyError):
            return TiledListing(catalog)[uid]
    return listing_of(catalog)[uid]


def _among(
    store: CatalogFolder, uids: list[str], conditions: list[Condition], newest: int | None
) -> list[Document]:
    """The journals that match. Of many, no more are read through than the answer needs."""
    if len(uids) <= SHORT or not (newest or conditions):
        return index.matching(summaries(store, shown(uids, "Reading runs")), conditions, newest)
    tests = index.within("start", conditions)
    keys = {path.split(".")[1] for path, _, _ in tests}
    heads = (
        {"uid": uid, "start": {key: strict_json(start.get(key)) for key in keys}}
        for uid, start in oldest_first(store, uids).items()
    )
    uids = [head["uid"] for head in index.passing(heads, tests)]
    runs = summaries(store, shown(uids[::-1], "Reading runs"))
    return [*itertools.islice(index.passing(runs, conditions), newest)]


def _starting(store: CatalogFolder, uids: list[str], prefix: str) -> set[str]:
    return {uid for uid in uids if uid.startswith(prefix) and start_of(store, uid)}


def _listing(store: CatalogFolder, offline: bool) -> Listing:
    return ServerListing(store, offline=offline) if store.server else FolderListing(store)
