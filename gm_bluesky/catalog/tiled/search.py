"""Listing runs by asking Tiled.

A server ignores any filter or order that it does not know, and says nothing. So what is sent only
makes its answer shorter, and every run in the answer is tested again here.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from urllib.parse import parse_qs, urlsplit

from gm_bluesky.catalog.journal.file import Document
from gm_bluesky.catalog.tiled.foreign import with_summary
from gm_bluesky.catalog.tiled.index import Condition, passing, start_time, within
from gm_bluesky.catalog.tiled.private import search_parameters

_PAGE = 300  # the most that Tiled sends at once
_SLACK_SECONDS = 1e-3  # more than a database rounds a time by
_MORE = 8  # times as many runs are asked for, when too few of the newest had the right verdict


@dataclass(frozen=True)
class TiledListing:
    """The runs of any databroker catalog, or of a search in one."""

    catalog: Any

    def metadata(self, conditions: list[Condition], newest: int | None) -> list[Document]:
        """The metadata of the runs that match, or of the newest few of them."""
        runs = self.stored(conditions, newest)
        if within("summary", conditions):
            runs += self._foreign(conditions, newest)
        runs = sorted(runs, key=start_time, reverse=True)[:newest]
        return [*map(self._whole, runs)]

    def stored(
        self, conditions: list[Condition], newest: int | None, *, foreign: bool = False
    ) -> list[Document]:
        """The metadata as Tiled has it, of at least the newest few. All come in its own order.

        With `foreign`, only the runs that have no summary are wanted.
        """
        from tiled.queries import Comparison, Eq, KeyPresent

        for at, (path, operator, values) in enumerate(conditions):
            if operator == "in":  # PostgreSQL cannot take a list of mixed types
                rest = conditions[:at] + conditions[at + 1 :]
                each = (
                    self.stored([*rest, (path, "eq", v)], newest, foreign=foreign) for v in values
                )
                return [*{run["start"]["uid"]: run for runs in each for run in runs}.values()]
        found = self.catalog
        if foreign:
            found = _narrowed(found, "keypresent", KeyPresent("summary", False))
        for path, operator, value in conditions:
            if operator == "eq":
                found = _narrowed(found, "eq", Eq(path, value))
            else:
                found = _narrowed(found, "comparison", Comparison(operator, path, value))

        def checked(items: list[Document]) -> list[Document]:
            runs = (item["attributes"]["metadata"] for item in items)
            wanted = (run for run in runs if _is_run(run) and not (foreign and "summary" in run))
            return [*passing(wanted, conditions)]

        if newest and newest <= _PAGE:
            # Paging is fast only in the order of storage, so the server sorts just one page.
            page = next(_pages(found, "metadata", newest))
            runs = checked(page["data"])
            if not page["links"]["next"]:
                return runs
            if len(runs) >= newest:  # Whether they are the newest shows in what has started since.
                since = sorted(map(start_time, runs))[-newest] - _SLACK_SECONDS
                return self.stored(
                    [*conditions, ("start.time", "ge", since)], None, foreign=foreign
                )
        return [run for page in _pages(found, "metadata") for run in checked(page["data"])]

    def _foreign(self, conditions: list[Condition], newest: int | None) -> list[Document]:
        """The runs that match and have no stored summary. Each costs a reading of its result."""
        limit = newest
        while True:
            runs = self.stored(within("start", conditions), limit, foreign=True)
            runs = sorted(runs, key=start_time, reverse=True)[:limit]
            whole = map(self._whole, runs)
            found = [*itertools.islice(passing(whole, conditions), newest)]
            if not limit or len(found) == newest or len(runs) < limit:
                return found
            limit *= _MORE

    def _whole(self, run: Document) -> Document:
        return with_summary(run, self.catalog.uri, self.__getitem__)

    def uids(self, prefix: str, most: int | None) -> list[str]:
        """The uids that start with `prefix`, or the first few of them."""
        from tiled.queries import KeyLike, Like

        found = self.catalog
        if prefix and "key_like" in found.context.server_info.queries:
            found = _narrowed(found, "key_like", KeyLike(prefix, before=False))
        elif prefix:  # which must look at every run's metadata
            found = _narrowed(found, "like", Like("start.uid", f"{prefix}%"))
        uids = (item["id"] for page in _pages(found, "") for item in page["data"])
        return [*itertools.islice((uid for uid in uids if uid.startswith(prefix)), most)]

    def __getitem__(self, uid: str) -> Any:
        from tiled.client.container import Container

        # By its address, as databroker would take it for a prefix, and a search would filter by it.
        return Container.__getitem__(self.catalog.new_variation(queries=[]), uid)


def _is_run(metadata: Document) -> bool:
    return isinstance(start := metadata.get("start"), dict) and {"uid", "time"} <= start.keys()


def _narrowed(found: Any, name: str, query: Any) -> Any:
    """Add a query, if the server says that it knows those of this name."""
    from tiled.client.container import Container

    known = name in found.context.server_info.queries
    return Container.search(found, query) if known else found  # databroker's looks in "start" only


def _pages(found: Any, fields: str, newest: int | None = None) -> Iterator[Document]:
    """Iterating over the client would have Tiled count the streams of each run, and retry."""
    from tiled.client.utils import MSGPACK_MIME_TYPE, handle_error

    params = {**search_parameters(found), "fields": fields, "omit_links": True}
    params |= {"page[limit]": newest, "sort": "-start.time"} if newest else {"page[limit]": _PAGE}
    link = found.item["links"]["search"]
    while link:
        response = found.context.http_client.get(
            link,
            params=parse_qs(urlsplit(link).query) | params,
            headers={"Accept": MSGPACK_MIME_TYPE},
        )
        page = handle_error(response).json()
        yield page
        link = page["links"]["next"]
