"""A run's journal: a header line, then one ``[name, document]`` a line, as they were emitted."""

import functools
import logging
import math
import os
import re
import time
import uuid
from collections.abc import Container, Iterable, Iterator
from pathlib import Path
from typing import Any

from gm_bluesky._util.versions import refuse_newer
from gm_bluesky.catalog.journal.codec import decode, encode
from gm_bluesky.errors import InputError
from gm_bluesky.records.outcomes import INTERRUPTED

Document = dict[str, Any]
Documents = Iterator[tuple[str, Document]]

FORMAT = 1
_HEADER = "gm_bluesky_journal"
_SYNC_SECONDS = 1.0
_LONGEST_STOP = 1_000_000  # bytes
_EVENT_END = re.compile(rb',"descriptor":"([^"]+)"}]\n')  # as the RunEngine's events and pages end
# Without these a document is of no use, and counts as damaged.
_NEEDED: dict[str, set[str]] = {
    "start": {"uid", "time"},
    "descriptor": {"data_keys"},
    "event": {"time", "data", "seq_num"},
    "event_page": {"time", "data", "timestamps", "uid"},
    "stop": {"time", "exit_status"},
    **{
        name: set()
        for name in ("resource", "datum", "datum_page", "stream_resource", "stream_datum")
    },
    **{name: set() for name in ("bulk_events", "bulk_datum")},
}

logger = logging.getLogger(__name__)


class JournalWriter:
    """Hands each document to the operating system at once, and to the disk once a second.

    When a write fails, the bytes stay in memory and go first on the next attempt.
    """

    def __init__(self, path: Path) -> None:
        self._file = path.open("xb", buffering=0)
        self._unwritten = bytearray(encode({_HEADER: FORMAT}))
        self._synced = time.monotonic()

    @property
    def behind(self) -> bool:
        """Whether a failed write has left documents in memory only."""
        return bool(self._unwritten)

    @property
    def unwritten(self) -> bytes:
        """What a failed write has left in memory only."""
        return bytes(self._unwritten)

    def write(self, name: str, document: Document) -> None:
        """Append one document."""
        self._unwritten += encode([name, document])
        self._drain()
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            self._sync()

    def finish(self) -> None:
        """Put everything on the disk and close the file. May be tried again if it fails."""
        self._drain()
        self._sync()
        self.abandon()

    def abandon(self) -> None:
        """Close the file as it is."""
        self._file.close()

    def _drain(self) -> None:
        while self._unwritten:
            del self._unwritten[: self._file.write(self._unwritten)]

    def _sync(self) -> None:
        os.fsync(self._file.fileno())
        self._synced = time.monotonic()


def journal_lines(*parts: Iterable[tuple[str, Document]]) -> Iterator[bytes]:
    """Yield the lines of a journal that holds the documents of `parts`."""
    yield encode({_HEADER: FORMAT})
    for documents in parts:
        yield from (encode([name, document]) for name, document in documents)


def read_journal(path: Path, skip: Container[str] = ()) -> Documents:
    """Yield the documents of a journal file, as `parse_journal` does."""
    with path.open("rb") as file:
        yield from parse_journal(file, str(path), skip=skip)


def read_start(path: Path) -> Document | None:
    """Return the start document of a journal file, or None if it never got that far."""
    with path.open("rb") as file:
        return next((start for _, start in parse_journal(file, str(path))), None)


def is_closed(path: Path) -> bool:
    """Whether a journal file ends with its run's own stop document."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _LONGEST_STOP))
        last = file.read().rstrip(b"\n").rpartition(b"\n")[2]
    return last.startswith(b'["stop"') and last.endswith(b"}]") and INTERRUPTED.encode() not in last


def descriptor_of(line: bytes) -> str | None:
    """The descriptor's uid of a line of events, if that can be told without decoding it."""
    end = _EVENT_END.search(line[-100:]) if line.startswith(b'["event') else None
    return end[1].decode(errors="replace") if end else None


def parse_journal(
    lines: Iterable[bytes], source: str, *, strict: bool = False, skip: Container[str] = ()
) -> Documents:
    """Yield the documents in a journal's lines, passing over a torn or damaged one.

    A run that has no stop document gets one that marks it as interrupted. With `strict`, both
    are errors instead. Events of the streams `skip` may be left out, which saves decoding them.
    """
    start: Document | None = None
    streams: dict[str, str] = {}
    counts: dict[str, int] = {}
    latest = 0.0
    for number, line in enumerate(lines, 1):
        try:
            if skip and streams.get(descriptor_of(line) or "") in skip:
                continue
            entry = decode(line)
            if isinstance(entry, dict):
                refuse_newer(f"The journal {source}", entry[_HEADER], FORMAT)
                continue
            name, document = entry
            if not _NEEDED[name] <= document.keys():
                raise KeyError(name)
            if name == "start":
                if not math.isfinite(document["time"]):
                    raise ValueError(name)
                start = {"uid": str(document["uid"]), "time": float(document["time"])}
            elif start is None:
                continue
            elif name == "descriptor":
                streams[document["uid"]] = document.get("name", "primary")
            elif name in ("event", "event_page"):
                numbers = [document["seq_num"]] if name == "event" else document["seq_num"]
                if not all(isinstance(seq_num, int) for seq_num in numbers):
                    raise ValueError(name)
                stream = streams[document["descriptor"]]
                counts[stream] = max([counts.get(stream, 0), *numbers])
            moment = document.get("time")
            if isinstance(
                moment := moment[-1] if type(moment) is list and moment else moment, float
            ):
                latest = max(latest, moment)
        except InputError:
            raise
        except (ValueError, TypeError, KeyError, AttributeError):
            if strict and line.strip():
                raise InputError(
                    f"{source} is not a run of 'gm-bluesky export', or is damaged at line {number}."
                ) from None
            # A torn last line is the normal trace of a crash.
            if line.endswith(b"\n") and line.strip():
                _warn_of_damage(number, source)
            continue
        yield name, document
        if name == "stop":
            return
    if strict:
        raise InputError(f"{source} ends before its run does. Export or copy it again.")
    if start is not None:
        stop = {
            "uid": str(uuid.uuid5(uuid.NAMESPACE_OID, start["uid"])),
            "run_start": start["uid"],
            "time": latest,
            "exit_status": "abort",
            "reason": INTERRUPTED,
            "num_events": counts,
        }
        yield "stop", stop


@functools.lru_cache(maxsize=1024)
def _warn_of_damage(number: int, source: str) -> None:
    """Once, though one command may read a journal several times."""
    logger.warning("Line %d of %s is damaged and was skipped.", number, source)
