"""A run's streams as tables, the same for Tiled and for exported files.

A first pass finds the types and sizes that hold all of a run's values, and a second gives the rows.
Descriptors are not trusted for this: real devices report an integer and then a float, text of
changing length, or arrays shorter than they declared.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gm_bluesky.catalog.journal.codec import strict_json
from gm_bluesky.catalog.journal.file import Document
from gm_bluesky.catalog.journal.summary import Summary
from gm_bluesky.records.streams import Rewinds

Table = dict[str, tuple[tuple[str, ...], NDArray[Any]]]  # each field's dimensions and values

_RESERVED = ("time", "seq_num", "internal", "", ".", "..", "_journal")
_BLOCK_ROWS = 256


class Column:
    """One field of a stream. Call `see` on every value, then `convert` on any of them."""

    def __init__(self) -> None:
        self._types: set[np.dtype[Any]] = set()
        self._shapes: set[tuple[int, ...]] = set()
        self._scalars: set[type] = set()
        self._opaque = False
        self._count = 0
        self.dtype: np.dtype[Any] = np.dtype(float)
        self.shape: tuple[int, ...] = ()

    def see(self, value: Any) -> None:
        """Take one value into account."""
        if value is None:
            return
        self._count += 1
        if type(value) in (float, str, bool) or (type(value) is int and abs(value) < 2**63):
            self._scalars.add(type(value))
            return
        try:
            values = np.asarray(value)
        except ValueError:  # nested lists of unequal length
            self._opaque = True
            return
        self._opaque |= values.dtype.kind not in "biufcU"
        self._shapes.add(values.shape)
        if values.size:
            self._types.add(values.dtype)

    def settle(self, rows: int) -> None:
        """Fix `dtype` and `shape`. Values that fit no array are stored as JSON text."""
        types = self._types | {np.dtype(kind) for kind in self._scalars}
        shapes = self._shapes | ({()} if self._scalars else set())
        self.shape = tuple(map(max, zip_longest(*shapes, fillvalue=1)))
        texts = {dtype.kind == "U" for dtype in types}
        if self._opaque or len(texts) > 1 or 0 in self.shape or len(set(map(len, shapes))) > 1:
            self.dtype, self.shape = np.dtype(str), ()
            return
        self.dtype = np.result_type(*types) if types else np.dtype(float)
        if self.dtype.kind in "biu" and (self._count < rows or len(shapes) > 1):
            self.dtype = np.dtype(float)  # so that gaps can be NaN

    def convert(self, values: list[Any]) -> NDArray[Any]:
        """Return the values as one array, with gaps filled by NaN or empty text."""
        if self.dtype.kind == "U" and not self.shape:
            return np.array([_text(value) for value in values], object)
        if len(self._shapes) <= 1 and not any(value is None for value in values):
            return np.array(values, self.dtype)
        gap = "" if self.dtype.kind == "U" else np.nan
        block: NDArray[Any] = np.full((len(values), *self.shape), gap, self.dtype)
        for row, value in enumerate(values):
            if value is not None:
                corner: Any = (row, *map(slice, np.shape(value)))
                block[corner] = value
        return block

    @property
    def dims(self) -> tuple[str, ...]:
        """Names for the axes. Axes of one length share a name, so that xarray lines them up."""
        shape = self.shape
        return ("time", *(f"dim_{n}" + "_" * shape[:i].count(n) for i, n in enumerate(shape)))

    def parts(self, name: str) -> list[tuple[str, Callable[[Any], Any]]]:
        """The arrays that hold this column. Tiled cannot turn complex numbers into documents."""
        if self.dtype.kind == "c":
            return [(f"{name}_real", np.real), (f"{name}_imag", np.imag)]
        return [(name, np.asarray)]


def _text(value: Any) -> str:
    plain = "" if value is None else strict_json(value)
    return plain if isinstance(plain, str) else json.dumps(plain, ensure_ascii=False)


@dataclass
class Stream:
    """What the first pass learns of one stream."""

    descriptors: list[Document] = field(default_factory=list)
    columns: dict[str, Column] = field(default_factory=dict)
    events: int = 0
    retaken: set[int] = field(default_factory=set)

    @property
    def rows(self) -> int:
        """The number of events, not counting those that were taken again after a pause."""
        return self.events - len(self.retaken)

    def names(self) -> dict[str, str]:
        """Map fields to the names that Tiled and databroker can hold them under."""
        names = {}
        taken = set(_RESERVED)
        for key in self.columns:
            name = strict_json(key).replace("/", "_")
            if name.startswith(("ts_", "_")):  # reserved for timestamps, and by Tiled
                name = "key_" + name
            while name in taken or (name != key and name in self.columns):
                name += "_"
            taken.add(name)
            names[key] = name
        return names


class Survey:
    """The first pass: a run's summary and streams, without its data."""

    def __init__(self, documents: Iterable[tuple[str, Document]]) -> None:
        self.summary = Summary()
        self.streams: dict[str, Stream] = {}
        for name, document in documents:
            if name == "descriptor":
                stream = self.streams.setdefault(document.get("name", "primary"), Stream())
                stream.descriptors.append(document)
            for stream_name, event in self.summary.see(name, document):
                stream = self.streams[stream_name]
                stream.events += 1
                for key, value in event["data"].items():
                    if key not in stream.columns:
                        stream.columns[key] = Column()
                    stream.columns[key].see(value)
        for name, stream in self.streams.items():
            stream.retaken = self.summary.rewinds.retaken(name)
            for column in stream.columns.values():
                column.settle(stream.events)

    def rows(
        self, documents: Iterable[tuple[str, Document]]
    ) -> Iterator[tuple[str, Mapping[str, Any]]]:
        """The second pass: yield (stream, event) for each row, from the same documents again."""
        rewinds, seen = Rewinds(), dict.fromkeys(self.streams, 0)
        for name, document in documents:
            for stream, event in rewinds.events(name, document):
                if seen[stream] not in self.streams[stream].retaken:
                    yield stream, event
                seen[stream] += 1


def read_tables(documents: Callable[[], Iterable[tuple[str, Document]]]) -> dict[str, Table]:
    """Each stream as databroker's ``read()`` has it. `documents` is called once for each pass."""
    survey = Survey(documents())
    waiting: dict[str, list[Mapping[str, Any]]] = {name: [] for name in survey.streams}
    blocks: dict[str, list[dict[str | None, NDArray[Any]]]] = {name: [] for name in survey.streams}
    for name, event in survey.rows(documents()):
        stream, events = survey.streams[name], waiting[name]
        events.append(event)
        if len(events) in (_BLOCK_ROWS, stream.rows - _BLOCK_ROWS * len(blocks[name])):
            blocks[name].append({None: np.array([event["time"] for event in events], float)})
            for key, column in stream.columns.items():
                blocks[name][-1][key] = column.convert([event["data"].get(key) for event in events])
            events.clear()
    return {name: _joined(stream, blocks[name]) for name, stream in survey.streams.items()}


def _joined(stream: Stream, blocks: list[dict[str | None, NDArray[Any]]]) -> Table:
    if not blocks:
        return {}
    table: Table = {"time": (("time",), np.concatenate([block[None] for block in blocks]))}
    for key, name in stream.names().items():
        column, values = stream.columns[key], np.concatenate([block.pop(key) for block in blocks])
        table |= {part: (column.dims, take(values)) for part, take in column.parts(name)}
    return table
