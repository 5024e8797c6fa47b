"""What listings know of a run: its start, its stop, and a summary that spares them its events."""

import contextlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import orjson

from gm_bluesky._util.files import replace_text
from gm_bluesky.catalog.journal.codec import strict_json
from gm_bluesky.catalog.journal.file import Document, read_journal, read_start
from gm_bluesky.catalog.journal.folder import MISNAMED, CatalogFolder, leave_out
from gm_bluesky.records.outcomes import outcome
from gm_bluesky.records.pages import Page
from gm_bluesky.records.streams import Rewinds

FORMAT = 2  # 1 had no `codewords`, `measured`, `actuator`, `readout` or `journal_bytes`


class Summary:
    """Follows the documents of one run."""

    def __init__(self) -> None:
        self.rewinds = Rewinds()
        self._events: dict[str, int] = {}
        self._last: dict[str, Page] = {}  # of each stream of one of our own plans

    def see(self, name: str, document: Document) -> tuple[str, Page] | None:
        """Take in a document. If it holds events, return their stream and their rows."""
        if name == "descriptor":
            self._events.setdefault(document.get("name", "primary"), 0)
        if found := self.rewinds.page(name, document):
            stream, page = found
            self._events[stream] += len(page)
            if isinstance(self.rewinds.start.get("gm"), dict):
                self._last[stream] = page
        return found

    def metadata(self, journal_bytes: int) -> Document:
        """The run's metadata, as Tiled keeps it."""
        rows = {name: n - len(self.rewinds.retaken(name)) for name, n in self._events.items()}
        start, stop = self.rewinds.start, self.rewinds.stop or {}
        summary = summary_of(start, stop, rows, self._last_row) | {"journal_bytes": journal_bytes}
        return dict(strict_json({"start": start, "stop": stop, "summary": summary}))

    def _last_row(self, stream: str) -> Document:
        return self._last[stream].row(-1) if stream in self._last else {}


def summary_of(
    start: Mapping[str, Any],
    stop: Mapping[str, Any],
    rows: dict[str, int],
    last_row: Callable[[str], Document],
) -> Document:
    """A run's summary, from the length of each stream and the last rows of our own streams."""
    result, details = last_row("result"), {}
    with contextlib.suppress(KeyError, TypeError, ValueError):
        details = dict(json.loads(result["details"]))
    ok, outages = bool(result["ok"]) if "ok" in result else None, details.get("outage_count")
    return {
        "format": FORMAT,
        "outcome": outcome(start, stop, ok),
        "ok": ok,
        "reason": stop.get("reason") or result.get("reason", ""),
        "worst_share": strict_json(result.get("worst_share")),
        "codewords": last_row("codebook").get("port"),
        "measured": result.get("measured"),
        **({"in_lock": _in_lock(details), "outages": outages} if outages is not None else {}),
        "actuator": details.get("actuator"),
        "readout": details.get("readout"),
        "readings": last_row("primary").get("gm_reading", rows.get("primary", 0)),
        "has_codebook": ok is not None and rows.get("codebook", 0) > 0,
        "streams": rows,
    }


def _in_lock(details: Document) -> float | None:
    return details["seconds_in_lock"] / details["seconds"] if details["seconds"] else None


def start_of(store: CatalogFolder, uid: str) -> Document | None:
    """A journal's start document, or None if it holds no run of that uid. Damage is warned of."""
    journal = store.journal(uid)
    try:
        start = read_start(journal)
        if start is None and journal.read_bytes().count(b"\n") > 1:
            leave_out(journal, "its start document is damaged. Restore the file from a backup.")
    except FileNotFoundError:
        return None
    if start and start["uid"] != uid:
        leave_out(journal, MISNAMED)
        return None
    return start


def summaries(store: CatalogFolder, uids: Iterable[str]) -> Iterator[Document]:
    """Yield the metadata of finished runs. A journal is read once, and its summary kept."""
    kept = store.for_reading()
    for uid in uids:
        try:
            size = store.journal(uid).stat().st_size
        except FileNotFoundError:
            continue
        if metadata := _recall(kept, uid, size) or _summarize(store, kept, uid, size):
            yield metadata


def _recall(kept: CatalogFolder, uid: str, size: int) -> Document | None:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        metadata: Document = orjson.loads(kept.summary(uid).read_bytes())
        if (metadata["summary"]["format"], metadata["summary"]["journal_bytes"]) == (FORMAT, size):
            return metadata
    return None


def _summarize(store: CatalogFolder, kept: CatalogFolder, uid: str, size: int) -> Document | None:
    if not start_of(store, uid):
        return None
    summary = Summary()
    for name, document in read_journal(store.journal(uid)):
        summary.see(name, document)
    metadata = summary.metadata(size)
    with contextlib.suppress(OSError):  # a full disk only makes the next listing slower
        kept.summary(uid).parent.mkdir(parents=kept is not store, exist_ok=True)
        replace_text(kept.summary(uid), json.dumps(metadata))
    return metadata
