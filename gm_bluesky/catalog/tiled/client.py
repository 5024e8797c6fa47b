"""The databroker catalog of a store, which catches up with the journals before it answers.

Importing this module imports Tiled, which takes seconds.
"""

import contextlib
import logging
import numbers
import os
import re
import threading
import time
from collections.abc import Container, Iterator
from functools import partial
from typing import Any
from urllib.parse import unquote

import httpx2
from bluesky_tiled_plugins.clients.bluesky_run import BlueskyRunV3
from bluesky_tiled_plugins.clients.catalog_of_bluesky_runs import CatalogOfBlueskyRuns
from tiled.client import from_context
from tiled.utils import OneShotCachedMap

from gm_bluesky.catalog.backlog import SHORT, Progress, oldest_first, shown
from gm_bluesky.catalog.errors import CatalogError
from gm_bluesky.catalog.journal.codec import as_lists
from gm_bluesky.catalog.journal.file import Document, Documents, read_journal
from gm_bluesky.catalog.journal.folder import CatalogFolder
from gm_bluesky.catalog.journal.summary import start_of
from gm_bluesky.catalog.tiled import embedded, files, index, private, remote
from gm_bluesky.catalog.tiled.nodes import EmbeddedNodes
from gm_bluesky.catalog.tiled.search import TiledListing
from gm_bluesky.catalog.tiled.server_copy import read_copy
from gm_bluesky.catalog.tiled.streams import StreamWithUnits
from gm_bluesky.catalog.tiled.upload import upload
from gm_bluesky.errors import GreenMachineError, InputError

_RETRY_SECONDS = 30.0
_SHORTEST_PREFIX = 5  # characters of a uid that databroker accepts

logger = logging.getLogger(__name__)


class JournalledRun(BlueskyRunV3):  # type: ignore[misc]
    """A databroker run whose documents come from its journal: faster, and with nothing lost."""

    def documents(self, fill: bool = False) -> Documents:
        """Yield the run's (name, document) pairs, with arrays, tuples and sets as lists."""
        exact = None if fill else self.exact_documents()
        if exact is None:
            yield from super().documents(fill)
        else:
            yield from ((name, as_lists(document)) for name, document in exact)

    def exact_documents(self, skip: Container[str] = ()) -> Documents | None:
        """Return the documents as they were emitted, or None if another program stored them."""
        connection = connection_of(self)
        if connection is None:
            return read_copy(self, skip)
        if start_of(connection.store, self.item["id"]):
            return read_journal(connection.store.journal(self.item["id"]), skip)
        with connection.explaining():
            return read_copy(self, skip)


class Catalog(CatalogOfBlueskyRuns):  # type: ignore[misc]
    """A databroker catalog whose length is never stale.

    It finds one run without trusting a server's filters, and without storing a long backlog.
    """

    def __len__(self) -> int:
        if (store := self.whole_store()) and (backlog := self._backlog()):
            return len(index.stored_uids(store.for_reading()).union(backlog))
        private.forget_length(self)
        return int(super().__len__())

    def __repr__(self) -> str:
        if backlog := self._backlog():
            return f"<Catalog of {len(self)} runs, {len(backlog)} of them still to be stored>"
        return str(super().__repr__())

    def __getitem__(self, key: Any) -> Any:
        link = connection_of(self)
        named = isinstance(key, str) and len(key) >= _SHORTEST_PREFIX
        if not (link and (named or isinstance(key, numbers.Integral))):
            return super().__getitem__(key)
        backlog, stored = self._backlog(), TiledListing(self)
        if not named and key <= 0:
            if 0 < -key <= len(backlog):
                return stored[[*backlog][key]]
            # Counting from the end needs the server to sort, and from the front it does not.
            forwards = link.store.server and key < 0 and -key <= (count := len(self))
            return self.values()[int(count + key)] if forwards else super().__getitem__(key)
        if not (backlog or link.store.server):
            return super().__getitem__(key)
        with link.as_it_is() if backlog else contextlib.nullcontext():
            if named:
                uids = [*{*stored.uids(key, 2), *(uid for uid in backlog if uid.startswith(key))}]
            else:
                runs = stored.stored([("start.scan_id", "eq", int(key))], None)
                starts = [*(run["start"] for run in runs), *backlog.values()]
                uids = [start["uid"] for start in starts if start.get("scan_id") == key][-1:]
        if not uids:
            raise KeyError(f"No run has the {'uid' if named else 'scan id'} {key}.")
        if len(uids) > 1 and key not in uids:
            raise ValueError(f"Several uids start with {key}. Give more of the uid.")
        return stored[key if key in uids else uids[0]]

    def _backlog(self) -> dict[str, Document]:
        """The start documents of the runs that will be stored next, if they are many."""
        link = connection_of(self)
        if not (link and self.whole_store()):
            return {}
        starts = oldest_first(link.store, link.long_backlog())
        return {uid: start for uid, start in starts.items() if start.get("uid") == uid}

    def whole_store(self) -> CatalogFolder | None:
        """Return the store, if this is all of its runs and no search."""
        connection = connection_of(self)
        return connection.store if connection and not private.search_parameters(self) else None


class _Clients(OneShotCachedMap):  # type: ignore[misc]
    """The client class for each kind of node.

    databroker's ``.v1`` and ``.v2`` change a copy of this map. A copy of Tiled's own shares its
    entries with the original, so one use of them would change the class of every later run.
    """

    @classmethod
    def like(cls, other: Any) -> "_Clients":
        return cls({name: partial(other.__getitem__, name) for name in other})

    def __copy__(self) -> "_Clients":
        return self.like(self)


class Connection:
    """This process's one link to the Tiled of a store."""

    def __init__(self, store: CatalogFolder) -> None:
        self.store = store
        self._generation: str | None = None
        self._busy = threading.local()
        self._failed: dict[str, float] = {}
        with self.explaining():
            if store.server:
                self.catalog = _catalog(*remote.connect(store.server))
                for run in TiledListing(self.catalog).stored([], 10):
                    store.note_scan_id(run.get("start", {}).get("scan_id"))
            else:
                context, self._generation = embedded.connect(store)
                self.catalog = _catalog(context, [])
        self.catalog.context.http_client.event_hooks["request"].append(self._before_request)

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """Turn whatever Tiled raises into a message for the user."""
        try:
            yield
        except GreenMachineError:
            raise
        except Exception as error:
            if self.store.server:
                raise remote.explain(self.store.server, error) from None
            raise files.damaged(self.store, error) from error

    @contextlib.contextmanager
    def as_it_is(self) -> Iterator[None]:
        """Let this thread use the catalog without catching up first."""
        before, self._busy.now = getattr(self._busy, "now", False), True
        try:
            yield
        finally:
            self._busy.now = before

    @property
    def stale(self) -> bool:
        """Whether the Tiled files were rebuilt or removed since this link was made."""
        return not self.store.server and files.generation(self.store) != self._generation

    def stored_uids(self) -> set[str]:
        """The runs that Tiled has, in whole or in part."""
        with self.as_it_is(), self.explaining():
            return set(TiledListing(self.catalog).uids("", None))

    def long_backlog(self) -> list[str]:
        """The waiting runs of a folder, if they are too many for a reader to wait for."""
        many = not self.store.server and len(self.store.pending()) > SHORT
        return due if many and len(due := self._due(retry=False)) > SHORT else []

    def catch_up(self, progress: Progress = shown, *, retry: bool = True) -> int:
        """Store every run whose recording has ended, oldest first, and return how many.

        A run that fails does not hold up the others. It stays pending, and the first failure is
        raised at the end. Without `retry`, runs that failed a moment ago are left out.
        """
        uids = [*oldest_first(self.store, self._due(retry))]
        if not uids:
            return 0
        problems: list[GreenMachineError] = []
        stored = 0
        try:
            for uid in progress(uids):
                with self._turn():
                    try:
                        stored += self._store(uid)
                    except Exception as error:
                        problems.append(self._problem(uid, error))
                        if remote.status_of(error) == 401:  # the key will do for no run
                            break
                        if self.store.server:
                            remote.check_reachable(self.store.server)
        except CatalogError:
            self._note_failures(uids)
            raise
        self._note_failures(uids)
        if problems:
            raise problems[0]
        return stored

    def _due(self, retry: bool) -> list[str]:
        now = time.monotonic()
        return [uid for uid in self.store.waiting() if retry or self._failed.get(uid, 0) <= now]

    def _note_failures(self, uids: list[str]) -> None:
        later = time.monotonic() + _RETRY_SECONDS
        self._failed = dict.fromkeys({*self._failed, *uids} & {*self.store.pending()}, later)

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        """Hold Tiled's files for one run. Whoever is waiting for them then comes first."""
        with contextlib.ExitStack() as held, self.as_it_is():
            with self.store.lock("turn"):
                held.enter_context(self.store.lock("index"))
            if self.stale:
                raise CatalogError(f"The catalog {self.store} was rebuilt. Open it again.")
            yield

    def _store(self, uid: str, *, early: bool = False) -> bool:
        """Store a run if it is still pending, and return whether its journal held one.

        A run that is stored `early` stays pending, and is stored again in its turn. Tiled counts
        ``cat[-1]`` in the order of storing.
        """
        store, server = self.store, self.store.server
        folder = None if server else store.index / "data"
        if uid not in store.pending() or store.is_live(uid) or (early and store.is_early(uid)):
            return False
        if start := start_of(store, uid):
            store.note_scan_id(start.get("scan_id"))
            if server:
                remote.check_reachable(server)
            if folder and store.is_early(uid):
                store.mark_early(uid, False)
                EmbeddedNodes(self.catalog, folder).delete((uid,))
            early = early and index.stored_metadata(store, uid) is None  # else it has its place
            upload(self.catalog, store.journal(uid), folder)
        if early and start:
            store.mark_early(uid)
        else:
            store.mark_stored(uid)
        return start is not None

    def _problem(self, uid: str, error: Exception) -> GreenMachineError:
        if isinstance(error, GreenMachineError):
            return error
        if self.store.server and isinstance(error, httpx2.HTTPError):
            return remote.explain(self.store.server, error, uid)
        logger.debug("Storing run %s failed.", uid, exc_info=error)
        return CatalogError(
            f"Run {uid[:8]} is safe in {self.store.journal(uid)}, but could not be added to the "
            f"catalog ({type(error).__name__}: {error}). It is tried again at the next open."
        )

    def _before_request(self, request: httpx2.Request) -> None:
        # Every client made from the catalog, such as a search or its .v1, passes through here.
        for name in re.findall(r"filter\[(\w+)\]", " ".join(request.url.params)):
            if name not in self.catalog.context.server_info.queries:
                raise CatalogError(
                    f"The Tiled server {self.store} does not know the query {name!r}, and would "
                    "ignore it. Use search_runs, or have the server's Tiled upgraded."
                )
        if getattr(self._busy, "now", False):
            return
        pending = self.store.pending()
        if not self.store.server and len(pending) > SHORT:
            names = map(unquote, request.url.raw_path.decode().partition("?")[0].split("/"))
            if uid := next((n for n in names if os.path.exists(self.store.journal(n))), None):
                return self._store_early(uid) if uid in pending else None
        self.catch_up_or_warn()

    def _store_early(self, uid: str) -> None:
        """Store the one run that a request is about."""
        if not self.store.is_early(uid):
            try:
                with self._turn():
                    self._store(uid, early=True)
            except Exception as error:
                logger.warning("%s", self._problem(uid, error))

    def catch_up_or_warn(self, *, retry: bool = False) -> None:
        """Catch up for a reader, who should still get the runs that are stored."""
        try:
            self.catch_up(retry=retry)
        except (GreenMachineError, OSError) as error:
            logger.warning("%s", error)


_connections: dict[CatalogFolder, Connection] = {}
_connecting = threading.Lock()


def connect(store: CatalogFolder) -> Connection:
    """Return the link to a store. There is one a process, as Tiled shares its database pools."""
    with _connecting:
        if not (store.origin or store).exists():
            raise store.gone()
        if store in _connections and _connections[store].stale:
            _connections.pop(store).catalog.context.close()
        if store not in _connections:
            _connections[store] = Connection(store)
        elif store.server:
            _connections[store].catalog.context.api_key = remote.api_key()  # it may be a new one
            remote.check_reachable(store.server)
        return _connections[store]


def connection_of(client: Any) -> Connection | None:
    """Return the link that a catalog or run came from, or None if Tiled alone opened it."""
    links = list(_connections.values())
    return next((link for link in links if link.catalog.context is client.context), None)


def _catalog(context: Any, path: list[str]) -> Catalog:
    node = from_context(context, node_path_parts=path)
    if not getattr(node, "is_sql", False):
        raise InputError(
            f"{node.uri} is not a catalog of Bluesky runs. Give the address of a node that has "
            "the spec CatalogOfBlueskyRuns, version 3.0."
        )
    clients = _Clients.like(node.structure_clients)
    clients.set("BlueskyRun", lambda: JournalledRun)
    clients.set("BlueskyEventStream", lambda: StreamWithUnits)
    return Catalog(context, item=node.item, structure_clients=clients)
