"""Writes one finished run into Tiled, in the layout that databroker reads.

The stock TiledWriter must guess types from the first batch, and appends to SQL tables, which
limit the number and spelling of fields and take the same rows twice. Here the whole run is known
beforehand, so scalars go into a Parquet table and arrays into Zarr, in blocks at fixed places.
Every step can therefore be repeated, and an upload that was cut short is simply run again. The
stop document is stored last: a run that has one is complete.
"""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
from tiled.structures.array import ArrayStructure, BuiltinDtype
from tiled.structures.core import Spec
from tiled.structures.table import TableStructure

from gm_bluesky.catalog.journal.codec import strict_json
from gm_bluesky.catalog.journal.file import Document, read_journal
from gm_bluesky.catalog.journal.tables import Column, Stream, Survey
from gm_bluesky.catalog.tiled.nodes import EmbeddedNodes, Nodes, Place, ServerNodes
from gm_bluesky.catalog.tiled.server_copy import COLUMN, journal_pieces
from gm_bluesky.records.pages import Page, Rows

# These bound the memory of an upload, whatever the length of the run.
_BLOCK_ROWS = 20_000
_TABLE_CELLS = 500_000
_ARRAY_BYTES = 8_000_000

_Block = list[list[Any]]  # columns


def upload(catalog: Any, journal: Path, data_folder: Path | None) -> None:
    """Store the run of a journal, unless the catalog has all of it already.

    `data_folder` is the embedded Tiled's storage. It is None for a server, which also gets a
    copy of the journal itself.
    """
    size = journal.stat().st_size
    survey = Survey(read_journal(journal))
    complete = survey.summary.metadata(size)
    start = complete["start"]
    nodes: Nodes = (
        EmbeddedNodes(catalog, data_folder)
        if data_folder
        else ServerNodes(catalog, start.get("tiled_access_tags"))
    )
    first = {"start": start, "stop": None} if survey.streams else complete
    run = (start["uid"],)
    stored = nodes.container(run, first, [Spec("BlueskyRun", version="3.0")])
    longest = max(survey.streams, key=lambda name: survey.streams[name].rows, default=None)
    wanted = list(survey.streams)
    if stored.get("stop"):
        wanted = _outgrown(stored.get("summary"), complete["summary"], longest)
        if not wanted:
            return
        for name in wanted:
            nodes.delete((*run, _node_name(name)))

    writers = {}
    for name in wanted:
        stream = survey.streams[name]
        carries_copy = data_folder is None and name == longest and stream.rows > 0
        copy = journal_pieces(journal, stream.rows) if carries_copy else None
        writers[name] = _StreamWriter(nodes, (*run, _node_name(name)), stream, copy)
    for name, page in survey.pages(read_journal(journal)):
        if name in writers:
            writers[name].add(page)
    nodes.replace_metadata(run, complete)


def _outgrown(stored: Document | None, summary: Document, longest: str | None) -> list[str]:
    """The streams to write again because the journal has more than Tiled does.

    Release 0.1.0 dropped rows of monitors and flyers, and a torn journal may have been replaced
    by a whole one. A run that another program stored has no summary, and is left alone.
    """
    if not stored or longest is None:
        return []
    names = [name for name, n in summary["streams"].items() if n > stored["streams"].get(name, -1)]
    if summary["journal_bytes"] > stored.get("journal_bytes", math.inf) and longest not in names:
        names.append(longest)  # it carries a server's copy of the journal
    return names


def _node_name(stream: str) -> str:
    return stream.replace("/", "_")


class _Blocks:
    """Gathers rows and hands them on in numbered blocks of a fixed size."""

    def __init__(self, rows: int, limit: int, write: Callable[[int, _Block], None]) -> None:
        size = max(1, min(limit, _BLOCK_ROWS))
        self.sizes = tuple(min(size, rows - first) for first in range(0, rows, size))
        self._write = write
        self._index = 0
        self._rows = Rows[int]()

    def add(self, count: int, *columns: Any) -> None:
        self._rows.add(count, dict(enumerate(columns)))
        while self._rows and len(self._rows) >= self.sizes[self._index]:
            self._write(self._index, [*self._rows.take(self.sizes[self._index]).values()])
            self._index += 1


class _StreamWriter:
    """Writes the events of one stream."""

    def __init__(
        self, nodes: Nodes, place: Place, stream: Stream, copy: Iterator[str] | None
    ) -> None:
        self._nodes, self._place, self._stream, self._copy = nodes, place, stream, copy
        self._names, self._dims = stream.names(), stream.dims()
        specs = [Spec("BlueskyEventStream", version="3.0"), Spec("composite")]
        nodes.container(place, self._metadata(), specs)
        self._scalars = [key for key, column in stream.columns.items() if not column.shape]
        self._arrays = {
            key: self._array(key, column) for key, column in stream.columns.items() if column.shape
        }
        limit = _TABLE_CELLS // (2 * len(stream.columns) + 2)
        self._table = _Blocks(stream.rows, limit, self._write_partition)
        self._write_table: Callable[[int, Any], None] | None = None
        self._number = 0

    def add(self, page: Page) -> None:
        # A monitor's numbers repeat after a pause, and databroker keeps one row for each number.
        numbers = []
        for number in page.seq_num:
            self._number = max(self._number + 1, number)
            numbers.append(self._number)
        gaps = [None] * len(page)
        for key, blocks in self._arrays.items():
            blocks.add(len(page), page.data.get(key, gaps))
        self._table.add(
            len(page),
            numbers,
            page.time,
            *(page.data.get(key, gaps) for key in self._scalars),
            *(page.timestamps.get(key, gaps) for key in self._names),
        )

    def _metadata(self) -> Any:
        first, *later = self._stream.descriptors
        metadata = {k: v for k, v in first.items() if k not in ("name", "object_keys", "run_start")}
        metadata["data_keys"] = {
            part: description
            for key, description in first["data_keys"].items()
            for part in (self._part_names(key) if key in self._names else [key])
        }
        if later:
            metadata["_config_updates"] = [
                {key: update[key] for key in ("uid", "time", "configuration") if key in update}
                for update in later
            ]
        return strict_json(metadata)

    def _part_names(self, key: str) -> list[str]:
        return [part for part, _ in self._stream.columns[key].parts(self._names[key])]

    def _array(self, key: str, column: Column) -> _Blocks:
        rows, shape = self._stream.rows, column.shape
        targets: list[tuple[Any, Callable[[Any], Any]]] = []

        def write(index: int, values: _Block) -> None:
            block = column.convert(values[0])
            for write_block, take in targets:
                write_block(np.ascontiguousarray(take(block)), (index, *(0 for _ in shape)))

        row_bytes = math.prod(shape) * max(column.dtype.itemsize, 8)
        blocks = _Blocks(rows, _ARRAY_BYTES // row_bytes, write)
        for part, take in column.parts(self._names[key]):
            structure = ArrayStructure(
                shape=(rows, *shape),
                chunks=(blocks.sizes, *((n,) for n in shape)),
                dims=self._dims[key],
                data_type=BuiltinDtype.from_numpy_dtype(take(np.empty(0, column.dtype)).dtype),
            )
            targets.append((self._nodes.array((*self._place, part), structure), take))
        return blocks

    def _write_partition(self, index: int, block: _Block) -> None:
        cells = iter(block)
        columns = {"seq_num": np.array(next(cells), np.int64), "time": np.array(next(cells), float)}
        for key in self._scalars:
            column = self._stream.columns[key]
            values = column.convert(next(cells))
            columns |= {part: take(values) for part, take in column.parts(self._names[key])}
        for key in self._names:
            stamps = _timestamps(next(cells))
            columns |= {f"ts_{part}": stamps for part in self._part_names(key)}
        if self._copy:
            columns[COLUMN] = np.array([next(self._copy) for _ in block[0]], object)
        table = pyarrow.table(columns)
        if self._write_table is None:
            structure = TableStructure.from_arrow_table(table, len(self._table.sizes))
            self._write_table = self._nodes.table((*self._place, "internal"), structure)
        self._write_table(index, table)


def _timestamps(values: list[Any]) -> Any:
    if set(map(type, values)) == {float}:
        return np.array(values)
    return np.array([v if isinstance(v, int | float) else math.nan for v in values], float)
