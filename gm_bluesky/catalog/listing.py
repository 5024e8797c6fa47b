"""Two ways to list runs: by asking Tiled, or straight from the embedded Tiled's database.

Tiled takes seconds to import, and about a millisecond for each run that it lists. The direct way
serves the command line and long lists. It reads one table, and never writes.
"""

import contextlib
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal
from urllib.parse import parse_qs, urlsplit

import orjson

from gm_bluesky.catalog import embedded
from gm_bluesky.catalog.access import open_catalog
from gm_bluesky.catalog.journal import Document, Documents, read_journal
from gm_bluesky.catalog.store import Location, Store

# A dotted path into a run's metadata, a comparison, and a number or text.
Condition = tuple[str, Literal["eq", "ge", "le", "lt"], Any]

_OPERATORS = {"eq": "=", "ge": ">=", "le": "<=", "lt": "<"}
_PAGE = 300  # the most that Tiled sends at once


@dataclass(frozen=True)
class JournalRun:
    """As much of a databroker run as can be had without Tiled."""

    store: Store
    metadata: Document

    def __iter__(self) -> Iterator[str]:
        return iter(self.metadata["summary"]["streams"])

    def exact_documents(self) -> Documents:
        """Return the documents as they were emitted."""
        return read_journal(self.store.journal(self.metadata["start"]["uid"]))


@dataclass(frozen=True)
class DirectListing:
    """The runs of an embedded catalog that has caught up with its journals."""

    store: Store

    def metadata(self, conditions: list[Condition], newest: int | None) -> Iterator[Document]:
        """Yield the metadata of the runs that match, or of at least the newest few of them."""
        tests = "".join(f" AND json_extract(metadata, ?) {_OPERATORS[c[1]]} ?" for c in conditions)
        values = [item for path, _, value in conditions for item in (_json_path(path), value)]
        if newest:
            tests += " ORDER BY json_extract(metadata, '$.start.time') DESC LIMIT ?"
            values.append(min(newest, 2**62))
        return map(orjson.loads, self._select("metadata", tests, values))

    def uids(self, prefix: str, most: int) -> list[str]:
        """Return the first few uids that start with `prefix`."""
        test = " AND key >= ? AND key < ? ORDER BY key LIMIT ?"
        return list(self._select("key", test, [prefix, prefix + "\U0010ffff", most]))

    def __getitem__(self, uid: str) -> Any:
        metadata = orjson.loads(*self._select("metadata", " AND key = ?", [uid]))
        if "summary" in metadata and self.store.journal(uid).exists():
            return JournalRun(self.store, metadata)
        return TiledListing(open_catalog(self.store.folder))[uid]

    def _select(self, column: str, tests: str, values: list[Any]) -> Iterator[Any]:
        try:
            with contextlib.closing(sqlite3.connect(embedded.database(self.store))) as database:
                query = f"SELECT {column} FROM nodes WHERE parent = 0{tests}"
                yield from (value for (value,) in database.execute(query, values))
        except sqlite3.DatabaseError as error:
            raise embedded.damaged(self.store, error) from error


def _json_path(path: str) -> str:
    return "$" + "".join(f'."{key}"' for key in path.split("."))


@dataclass(frozen=True)
class TiledListing:
    """The runs of any databroker catalog, or of a search in one."""

    catalog: Any

    def metadata(self, conditions: list[Condition], newest: int | None) -> Iterator[Document]:
        """Yield the metadata of the runs that match, or of at least the newest few of them."""
        from tiled.client.container import Container
        from tiled.client.utils import MSGPACK_MIME_TYPE, handle_error
        from tiled.queries import Comparison, Eq

        found = self.catalog
        for path, operator, value in conditions:
            query = Eq(path, value) if operator == "eq" else Comparison(operator, path, value)
            found = Container.search(found, query)  # databroker's would look in "start" only
        # Iterating over the client would have Tiled count the streams of each run.
        params = {**found._queries_as_params, "fields": "metadata", "omit_links": True}
        # Paging is fast only in the order of storage, so the server sorts no more than one page.
        short = newest is not None and newest <= _PAGE
        params |= (
            {"page[limit]": newest, "sort": "-start.time"} if short else {"page[limit]": _PAGE}
        )
        link = found.item["links"]["search"]
        while link:
            response = found.context.http_client.get(
                link,
                params=parse_qs(urlsplit(link).query) | params,
                headers={"Accept": MSGPACK_MIME_TYPE},
            )
            page = handle_error(response).json()
            yield from (item["attributes"]["metadata"] for item in page["data"])
            link = None if short else page["links"]["next"]

    def uids(self, prefix: str, most: int) -> list[str]:
        """Return the first few uids that start with `prefix`."""
        from tiled.queries import KeyLike

        return list(self.catalog.search(KeyLike(prefix, before=False)).keys().head(most))

    def __getitem__(self, uid: str) -> Any:
        from tiled.client.container import Container

        return Container.__getitem__(self.catalog, uid)  # databroker's takes it for a prefix


Listing = DirectListing | TiledListing


def open_listing(location: Location) -> Listing:
    """Open a catalog for queries and replay, without Tiled where that can be done."""
    store = Store.at(location)
    if store.server:
        return TiledListing(open_catalog(location))
    if not store.exists() or store.waiting() or embedded.generation(store) is None:
        open_catalog(location)
    return DirectListing(store)


def listing_of(catalog: Any) -> Listing:
    """Return the listing whose runs are of the catalog's own kind."""
    return catalog if isinstance(catalog, Listing) else TiledListing(catalog)


def fastest_listing(catalog: Any) -> Listing:
    """Return the direct listing of a whole embedded catalog, and otherwise `listing_of`."""
    store = catalog.caught_up_store() if hasattr(type(catalog), "caught_up_store") else None
    return DirectListing(store) if store else listing_of(catalog)
