"""The runs that are being recorded, as they stand at one moment. Nothing about them is cached."""

import contextlib
from collections.abc import Container, Iterator
from dataclasses import dataclass
from pathlib import Path

from gm_bluesky.catalog.journal.codec import strict_json
from gm_bluesky.catalog.journal.file import Document, Documents, parse_journal
from gm_bluesky.catalog.journal.folder import CatalogFolder
from gm_bluesky.catalog.journal.tail import JournalTail
from gm_bluesky.records.outcomes import RUNNING


@dataclass(frozen=True)
class OpenRun:
    """The first `size` bytes of a growing journal, so that every pass sees the same events."""

    journal: Path
    size: int
    metadata: Document

    def __iter__(self) -> Iterator[str]:
        yield from self.metadata["summary"]["streams"]

    def exact_documents(self, skip: Container[str] = ()) -> Documents:
        """The documents so far, which have no stop."""
        return (pair for pair in self.as_interrupted(skip) if pair[0] != "stop")

    def as_interrupted(self, skip: Container[str] = ()) -> Documents:
        """The documents so far, and a stop that lets the whole run replace a copy of them."""
        return parse_journal(self._lines(), str(self.journal), skip=skip)

    def _lines(self) -> Iterator[bytes]:
        with self.journal.open("rb") as file:
            while file.tell() < self.size and (line := file.readline()):
                yield line


def open_runs(store: CatalogFolder) -> dict[str, OpenRun]:
    """The open runs by uid. Only the head and the tail of each journal are read."""
    found = {}
    for uid in filter(store.is_live, store.pending()):
        tail, readings = JournalTail(store.journal(uid)), None
        with contextlib.suppress(FileNotFoundError):  # a run is claimed before it has a journal
            for stream, page in tail.look():
                if stream == "primary":
                    readings = page.row(-1).get("gm_reading")
        if tail.start.get("uid") == uid:
            summary = {
                "outcome": RUNNING,
                "has_codebook": False,
                "readings": readings or tail.counts.get("primary", 0),
                "streams": tail.counts,
            }
            metadata = strict_json({"start": tail.start, "stop": None, "summary": summary})
            found[uid] = OpenRun(tail.path, tail.offset, metadata)
    return found
