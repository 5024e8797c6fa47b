"""Following a journal while it is written, at a cost that does not grow with the run."""

from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from gm_bluesky.catalog.journal.codec import decode
from gm_bluesky.catalog.journal.file import Document, descriptor_of
from gm_bluesky.records.pages import Page

# The bytes of readings that one look decodes: some 10 ms of work, or 500 readings at 16 ports.
LOOK_BYTES = 1_000_000
# Single events of many ports are so long that a look takes a dozen, for some to be consecutive.
_FEWEST_EVENTS, _LONGEST_LOOK = 12, 4 * LOOK_BYTES
# By these fields our own plans' events are known, should their descriptor have been skipped.
_STREAM_OF_FIELD = {"gm_stage": "primary", "details": "result"}
_GIVEN = "previous_"  # the streams of the result that a plan was given, which precede its readings


class JournalTail:
    """Reads a journal's head once, and then whatever is newest. It takes no lock."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.start: Document = {}
        self.stop: Document | None = None
        self.counts: dict[str, int] = {}  #: the highest ``seq_num`` seen in each stream
        self.offset = 0  #: the end of the last whole line that was read
        self.bytes_read = 0
        self._streams: dict[str, str] = {}
        self._head_left = self._look_bytes = LOOK_BYTES

    def look(self) -> Iterator[tuple[str, Page]]:
        """Yield new rows with their stream's name. Of a large backlog, only the end is read.

        Of a ``previous_`` stream only the first row comes. A torn last line waits for its end.
        """
        with self.path.open("rb") as file:
            size = file.seek(0, 2)
            while self.offset < size and self.stop is None:
                if self._head_left <= 0 and size - self.offset > self._look_bytes:
                    self.offset = self._line_start(file, size - self._look_bytes)
                file.seek(self.offset)
                line = file.readline()
                self.bytes_read += len(line)
                if not line.endswith(b"\n"):
                    return
                self.offset += len(line)
                if found := self._take(line):
                    yield found

    def _line_start(self, file: BinaryIO, place: int) -> int:
        """The start of the unread line that holds `place`. A line may be longer than a look."""
        while place > self.offset:
            first = max(self.offset, place - LOOK_BYTES // 16)
            file.seek(first)
            self.bytes_read += place - first
            if (end := file.read(place - first).rfind(b"\n")) >= 0:
                return first + end + 1
            place = first
        return self.offset

    def _take(self, line: bytes) -> tuple[str, Page] | None:
        stream = self._streams.get(descriptor_of(line) or "", "")
        if stream.startswith(_GIVEN) and self.counts[stream] and line.startswith(b'["event"'):
            self.counts[stream] += 1  # a codebook of 1,024 ports takes seconds to decode
            return None
        if self.start and not stream.startswith(_GIVEN):
            self._head_left -= len(line)
        if stream == "primary" and line.startswith(b'["event"'):
            self._look_bytes = min(max(LOOK_BYTES, _FEWEST_EVENTS * len(line)), _LONGEST_LOOK)
        try:
            return self._see(*decode(line))
        except (ValueError, TypeError, KeyError, AttributeError):  # the header, or a damaged line
            return None

    def _see(self, name: str, document: Document) -> tuple[str, Page] | None:
        if name == "start":
            self.start = document | {"uid": str(document["uid"]), "time": float(document["time"])}
        elif name == "stop":
            self.stop = dict(document)
        elif name == "descriptor":
            stream = self._streams[document["uid"]] = document.get("name", "primary")
            self.counts.setdefault(stream, 0)
        elif name in ("event", "event_page") and (page := Page.of(name, document)):
            for field in page.data.keys() & _STREAM_OF_FIELD:
                self._streams.setdefault(document["descriptor"], _STREAM_OF_FIELD[field])
            stream = self._streams[document["descriptor"]]
            self.counts[stream] = max(self.counts.get(stream, 0), int(page.seq_num[-1]))
            return stream, page
        return None
