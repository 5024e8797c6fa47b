"""A run's streams as tables, the same for Tiled and for exported files.

A first pass finds the types and sizes that hold all of a run's values, and a second gives the rows.
Descriptors are not trusted for this: real devices report an integer and then a float, text of
changing length, or arrays shorter than they declared.
"""

import json
import math
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gm_bluesky.catalog.journal.codec import strict_json
from gm_bluesky.catalog.journal.file import Document
from gm_bluesky.catalog.journal.summary import Summary
from gm_bluesky.records.pages import Page, Rows
from gm_bluesky.records.streams import Rewinds

Table = dict[str, tuple[tuple[str, ...], NDArray[Any]]]  # each field's dimensions and values

_RESERVED = ("time", "seq_num", "internal", "", ".", "..", "_journal")
_BLOCK_ROWS, _BLOCK_VALUES = 4096, 500_000  # These bound the memory of the second pass.


class Column:
    """One field of a stream. Call `see` on all its values, then `convert` on any of them."""

    def __init__(self) -> None:
        self._types: set[np.dtype[Any]] = set()
        self._shapes: set[tuple[int, ...]] = set()
        self._scalars: set[type] = set()
        self._opaque = False
        self._count = 0
        self.dtype: np.dtype[Any] = np.dtype(float)
        self.shape: tuple[int, ...] = ()

    def see(self, values: Any) -> None:
        """Take the values of some rows into account."""
        if len(values) > 1 and _are_alike(values):
            self._count += len(values) - 1
            values = values[:1]
        for value in values:
            self._see(value)

    def _see(self, value: Any) -> None:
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

    def parts(self, name: str) -> list[tuple[str, Callable[[Any], Any]]]:
        """The arrays that hold this column. Tiled cannot turn complex numbers into documents."""
        if self.dtype.kind == "c":
            return [(f"{name}_real", np.real), (f"{name}_imag", np.imag)]
        return [(name, np.asarray)]


def _are_alike(values: Any) -> bool:
    """Whether the first value has the type and the shape of all."""
    if isinstance(values, np.ndarray):
        return values.dtype.kind in "biufc"
    kinds = set(map(type, values))
    if kinds == {int}:
        return bool(max(map(abs, values)) < 2**63)
    return kinds in ({float}, {str}, {bool})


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

    def dims(self) -> dict[str, tuple[str, ...]]:
        """Each field's axes, by the names in its data key, if xarray can take those.

        Other axes of one length share a name, so that xarray lines them up.
        """
        keys, dims, lengths = self.descriptors[0]["data_keys"], {}, dict[str, int]()
        taken = {"time", "seq_num", *self.names().values()}
        for key in sorted(self.columns, key=lambda key: not key.startswith("gm_")):
            shape, told = self.columns[key].shape, keys.get(key, {}).get("dims") or ()
            free = {name for name in told if re.fullmatch("[a-z]+", str(name))} - taken
            named = (
                dict(zip(told, shape, strict=True)) if len(told) == len(shape) == len(free) else {}
            )
            if named and all(lengths.get(name, n) == n for name, n in named.items()):
                lengths |= named
            else:
                told = [f"dim_{n}" + "_" * shape[:i].count(n) for i, n in enumerate(shape)]
            dims[key] = ("time", *told)
        return dims

    def block_rows(self) -> int:
        """How many rows to convert at a time."""
        values = 1 + sum(math.prod(column.shape) for column in self.columns.values())
        return max(1, min(_BLOCK_ROWS, _BLOCK_VALUES // values))

    def table(self, rows: dict[str | None, list[Any]]) -> Table:
        """Some rows as arrays. Their times come under the key None."""
        table: Table = {"time": (("time",), np.array(rows[None], float))}
        dims = self.dims()
        for key, name in self.names().items():
            column = self.columns[key]
            values = column.convert(rows.get(key) or [None] * len(rows[None]))
            table |= {part: (dims[key], take(values)) for part, take in column.parts(name)}
        return table


class Survey:
    """The first pass: a run's summary and streams, without its data."""

    def __init__(self, documents: Iterable[tuple[str, Document]]) -> None:
        self.summary = Summary()
        self.streams: dict[str, Stream] = {}
        for name, document in documents:
            if name == "descriptor":
                stream = self.streams.setdefault(document.get("name", "primary"), Stream())
                stream.descriptors.append(document)
            if found := self.summary.see(name, document):
                stream, page = self.streams[found[0]], found[1]
                stream.events += len(page)
                for key, values in page.data.items():
                    if key not in stream.columns:
                        stream.columns[key] = Column()
                    stream.columns[key].see(values)
        for name, stream in self.streams.items():
            stream.retaken = self.summary.rewinds.retaken(name)
            for column in stream.columns.values():
                column.settle(stream.events)

    def pages(self, documents: Iterable[tuple[str, Document]]) -> Iterator[tuple[str, Page]]:
        """The second pass: yield (stream, rows), from the same documents again."""
        rewinds, seen = Rewinds(), dict.fromkeys(self.streams, 0)
        for name, document in documents:
            if found := rewinds.page(name, document):
                stream, page = found
                first, retaken = seen[stream], self.streams[stream].retaken
                seen[stream] += len(page)
                if retaken and not retaken.isdisjoint(range(first, seen[stream])):
                    page = page.only([i for i in range(len(page)) if first + i not in retaken])
                if page:
                    yield stream, page

    def tables(self, documents: Iterable[tuple[str, Document]]) -> Iterator[tuple[str, Table]]:
        """The second pass in blocks, each as databroker's ``read()`` has those rows."""
        waiting = {name: Rows[str | None]() for name in self.streams}
        left = {name: stream.rows for name, stream in self.streams.items()}
        sizes = {name: stream.block_rows() for name, stream in self.streams.items()}
        for name, page in self.pages(documents):
            rows = waiting[name]
            rows.add(len(page), dict([(None, page.time), *page.data.items()]))
            while rows and len(rows) >= (count := min(sizes[name], left[name])) > 0:
                left[name] -= count
                yield name, self.streams[name].table(rows.take(count))
