"""Sorts a run's events into streams, without the readings that were taken again after a pause.

On resuming, the RunEngine winds back the ``seq_num`` of every stream. Where the plan saves the
events, it then takes them again, and the later one counts. Monitors and flyers only go on, so
each of their events is new, whatever its number. No document says which kind a stream is, and
`_is_saved` judges it; in doubt every row is kept.
"""

import re
from array import array
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gm_bluesky.records.pages import Columns, Page, Rows, means

Document = Mapping[str, Any]

_SAVED = ("primary", "baseline")
_WATCHED = re.compile(r"^monitor|monitor$|^interruptions$")  # the names that Bluesky gives
# These send their last value as soon as they are monitored, so it is older than the descriptor.
_REPORTS_AT_ONCE = re.compile("Signal|Motor|Axis|Positioner|Mirror|Shutter|Photodiode$")
_BLOCK_ROWS = 1024  # that are kept as Python's objects, which take ten times an array's memory
# Of a hold that is only to be drawn: more rows than a figure has pixels, and 16 MB in a field.
_DRAWN_ROWS, _DRAWN_VALUES = 20_000, 2_000_000


@dataclass
class _Stream:
    saved: bool
    numbers: "array[int]" = field(default_factory=lambda: array("q"))


class Rewinds:
    """Follows one run's documents, keeping up to eight bytes a row, and finds the retaken rows."""

    def __init__(self) -> None:
        self.start: Document = {}
        self.stop: Document | None = None
        self._descriptors: dict[str, Document] = {}
        self._streams: dict[str, _Stream] = {}

    def page(self, name: str, document: Document) -> tuple[str, Page] | None:
        """Take in any document. If it holds events, return their stream and their rows."""
        if name == "start":
            self.start = document
        elif name == "stop":
            self.stop = document
        elif name == "descriptor":
            self._descriptors[document["uid"]] = document
        elif name in ("event", "event_page") and (page := Page.of(name, document)):
            descriptor = self._descriptors[document["descriptor"]]
            stream = descriptor.get("name", "primary")
            if stream not in self._streams:
                self._streams[stream] = _Stream(_is_saved(descriptor, page))
            found = self._streams[stream]
            if name == "event_page" and not self._is_routed(descriptor, page):
                found.saved = False  # the RunEngine makes pages only for flyers
            if found.saved:
                found.numbers.extend(page.seq_num)
            return stream, page
        return None

    def retaken(self, stream: str) -> set[int]:
        """Which of a stream's events so far, counting from 0, a later one has replaced."""
        found = self._streams.get(stream)
        if found is None or not found.saved:
            return set()
        numbers = np.array(found.numbers)
        order = np.argsort(numbers, kind="stable")
        return set(order[:-1][np.diff(numbers[order]) == 0].tolist())

    def _is_routed(self, descriptor: Document, page: Page) -> bool:
        """Whether a page is one reading of a plan's detectors, as a `RunRouter` passes it on."""
        detectors = self.start.get("detectors")
        objects = descriptor.get("object_keys", ())
        named = isinstance(detectors, list | tuple) and any(name in detectors for name in objects)
        return len(page) == 1 and named


def fold(
    documents: Iterable[tuple[str, Document]], *, brief: bool = False
) -> tuple[Document, Document | None, dict[str, Columns]]:
    """One run's start, its stop, and each stream's rows but for those that were taken again.

    With `brief`, the readings of a long hold are merged into means as they come.
    """
    rewinds, tables = Rewinds(), dict[str, _Table]()
    for name, document in documents:
        if found := rewinds.page(name, document):
            stream, page = found
            if stream not in tables:
                layout = rewinds.start.get("gm")
                held = isinstance(layout, Mapping) and layout.get("view") == "hold"
                merges = brief and held and stream == "primary"
                tables[stream] = _Table(page, drawn_rows(rewinds.start) if merges else None)
            tables[stream].add(page)
    streams = {stream: table.columns(rewinds.retaken(stream)) for stream, table in tables.items()}
    return rewinds.start, rewinds.stop, streams


def drawn_rows(start: Document) -> int:
    """The most rows that are kept for the figures of a run of this package's plans."""
    width = max(start["gm"].get("ports", 1), start["gm"].get("mirrors", 1))
    return int(min(_DRAWN_ROWS, _DRAWN_VALUES // width))


class _Table:
    """The fields of a stream's first page, in arrays. Beyond `most` rows, they become means."""

    def __init__(self, first: Page, most: int | None) -> None:
        self._blocks: dict[str, list[NDArray[Any]]] = {key: [] for key in [*first.data, "time"]}
        self._rows, self._most = Rows[str](), most
        self._seen, self._every = 0, 1  # rows so far, and readings to a mean

    def add(self, page: Page) -> None:
        self._rows.add(len(page), {**page.data, "time": page.time})
        if len(self._rows) >= _BLOCK_ROWS:
            self._pack()
            if self._most and sum(map(len, self._blocks["time"])) > 2 * self._most:
                self._merge(self._most)

    def columns(self, retaken: set[int]) -> Columns:
        self._pack()
        if self._most and self._every > 1:
            self._merge(self._most)
        elif retaken:
            return {key: np.delete(each, [*retaken], 0) for key, each in self._joined().items()}
        return self._joined()

    def _pack(self) -> None:
        if count := len(self._rows):
            numbers = range(self._seen + 1, self._seen + count + 1)
            taken = {"gm_count": [1] * count, "gm_reading": numbers} | self._rows.take(count)
            for key, blocks in self._blocks.items():
                blocks.append(_array(taken[key]))
            self._seen += count

    def _merge(self, most: int) -> None:
        """Doubling keeps the earlier means whole, so that all end up alike."""
        columns = means(self._joined(), self._every)
        while len(columns["time"]) > most and self._every < columns["gm_reading"][-1]:
            self._every *= 2
            columns = means(columns, self._every)
        self._blocks = {key: [values] for key, values in columns.items()}

    def _joined(self) -> Columns:
        for blocks in self._blocks.values():
            try:
                blocks[:] = [np.concatenate(blocks)]
            except (ValueError, TypeError):
                blocks[:] = [_array([row for block in blocks for row in block])]
        return {key: blocks[0] for key, blocks in self._blocks.items()}


def _array(values: Any) -> NDArray[Any]:
    try:
        return np.array(values)
    except ValueError:  # Rows of unequal length.
        return np.fromiter(values, dtype=object, count=len(values))


def _is_saved(descriptor: Document, first: Page) -> bool:
    """Whether the plan saves this stream's events itself, so that a rewind takes them again."""
    name, objects = descriptor.get("name", "primary"), descriptor.get("object_keys", ())
    if name in _SAVED or len(objects) > 1:  # a monitor watches one object
        return True
    classes = list(descriptor.get("object_classes", {}).values())
    if _WATCHED.search(name) or not classes or _REPORTS_AT_ONCE.search(classes[0]):
        return False
    # A saved stream is described after its first reading, and a monitored one before.
    stamps = [t[0] for t in first.timestamps.values() if isinstance(t[0], int | float)]
    return bool(stamps) and max(stamps) <= descriptor["time"]
