"""A run's readings as CSV, or as NetCDF-4, which is also HDF5."""

import io
import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gm_bluesky._util.files import FilePath, replacing
from gm_bluesky.catalog.journal.tables import Survey, Table
from gm_bluesky.catalog.playback import exact_documents
from gm_bluesky.catalog.times import local_time
from gm_bluesky.errors import InputError
from gm_bluesky.io.sheet import write_csv

SUFFIXES = (".csv", ".nc", ".h5", ".hdf5")
FORMAT = 1
_MOST_COLUMNS = 16_384  # what a spreadsheet can open

_Blocks = Iterator[tuple[str, Table]]  # each with the name of its stream


def export_readings(run: Any, path: FilePath, stream: str = "primary") -> int:
    """Write one stream of a run to a file, and return the number of its events.

    ``.csv`` has a column for each value. ``.nc``, ``.h5`` and ``.hdf5`` have the stream at the top,
    the other streams as groups, and the start and stop documents as JSON attributes.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"Readings are saved as {', '.join(SUFFIXES)}, not as {Path(path).name}.")
    top = stream.replace("/", "_")
    rows, keys, blocks = _tables(run, top if suffix == ".csv" else None)
    if not rows.get(top):
        raise InputError(
            f"Run {run.metadata['start']['uid'][:8]} has no events in a stream {stream!r}. "
            f"Its streams are: {', '.join(run) or 'none'}."
        )
    if suffix == ".csv":
        _write_table((table for name, table in blocks if name == top), path)
    else:
        documents = {name: json.dumps(run.metadata.get(name)) for name in ("start", "stop")}
        attributes = {"gm_bluesky_format": FORMAT, "stream": stream} | documents
        _write_netcdf(top, rows, keys, blocks, attributes, path)
    return rows[top]


def _tables(run: Any, only: str | None) -> tuple[dict[str, int], dict[str, Any], _Blocks]:
    """Each stream's number of rows and its data keys, and the rows in blocks.

    They come from the journal, which needs no Tiled, unless another program stored the run.
    """
    skip = [name for name in run if only and name.replace("/", "_") != only]
    if (first := exact_documents(run, skip)) is not None:
        survey = Survey(first)
        streams = {name.replace("/", "_"): stream for name, stream in survey.streams.items()}
        rows = {name: stream.rows for name, stream in streams.items()}
        keys = {name: stream.descriptors[0]["data_keys"] for name, stream in streams.items()}
        blocks = survey.tables(exact_documents(run, skip) or ())
        return rows, keys, ((name.replace("/", "_"), table) for name, table in blocks)
    tables = {
        name: {str(key): (v.dims, v.values) for key, v in run[name].read().variables.items()}
        for name in run
        if name not in skip
    }
    rows = {name: len(table["time"][1]) if "time" in table else 0 for name, table in tables.items()}
    keys = {name: run[name].metadata.get("data_keys", {}) for name in tables}
    return rows, keys, ((name, table) for name, table in tables.items() if rows[name])


def _write_table(blocks: Iterator[Table], path: FilePath) -> None:
    first = next(blocks)
    fields = {name: first[name][1] for name in sorted(first) if name != "time"}
    if sum(values[:1].size for values in fields.values()) + 2 > _MOST_COLUMNS:
        raise InputError(f"These readings need more than {_MOST_COLUMNS} columns. Use a .h5 file.")
    header = ["time", "local_time"] + [
        "_".join([name, *(str(i + 1) for i in index)])
        for name, values in fields.items()
        for index in np.ndindex(values.shape[1:])
    ]

    def rows(table: Table) -> Iterator[tuple[Any, ...]]:
        times = table["time"][1].tolist()
        flat = (table[name][1].reshape(len(times), -1).T.tolist() for name in fields)
        local = [local_time(time).isoformat() for time in times]
        return zip(times, local, *itertools.chain(*flat), strict=True)

    write_csv(path, header, (row for t in itertools.chain([first], blocks) for row in rows(t)))


class _Draft(io.FileIO):
    """Keeps a failure to write from HDF5, which reports a full disk badly, even by a crash."""

    error: OSError | None = None

    def write(self, content: Any) -> int:
        rest = memoryview(content).cast("B")
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return memoryview(content).nbytes

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = error
            return size or 0

    def check(self) -> None:
        if self.error:
            raise self.error


def _write_netcdf(
    top: str, rows: dict[str, int], keys: Any, blocks: _Blocks, attributes: Any, path: FilePath
) -> None:
    """As xarray would, which takes a second to import and needs the whole run in memory."""
    import h5netcdf

    # The other streams' groups are named once the top one's fields have taken their names.
    early = [next(blocks)]
    while early[-1][0] != top:
        early.append(next(blocks))
    with replacing(path) as name, _Draft(name, "w+") as draft:
        try:
            with h5netcdf.File(draft, "w") as file:
                file.attrs.update(attributes)
                _define(file, early[-1][1], rows[top], keys[top])
                taken, groups = {*file.variables, *file.dimensions}, {top: file}
                for other in (other for other in rows if other != top):
                    groups[other] = file.create_group(other + "_stream" * (other in taken))
                done = dict.fromkeys(rows, 0)
                for stream, table in itertools.chain(early, blocks):
                    if stream != top and not done[stream]:
                        _define(groups[stream], table, rows[stream], keys[stream])
                    place = slice(done[stream], done[stream] + len(table["time"][1]))
                    for key, (dims, values) in table.items():
                        where = place if dims[:1] == ("time",) else ...
                        groups[stream][key][where] = values.astype(_stored(values), copy=False)
                    done[stream] = place.stop
                    draft.check()
        finally:
            draft.check()


def _define(group: Any, table: Table, rows: int, keys: Any) -> None:
    group.dimensions = {
        dim: n for dims, values in table.values() for dim, n in zip(dims, values.shape, strict=True)
    } | {"time": rows}
    for name, (dims, values) in table.items():
        kind = values.dtype.kind
        variable = group.create_variable(
            name, dims, _stored(values), fillvalue=np.nan if kind == "f" else None
        )
        if units := keys.get(name, {}).get("units"):
            variable.attrs["units"] = str(units)
        if kind == "b":
            variable.attrs["dtype"] = "bool"  # by which xarray knows it again


def _stored(values: Any) -> Any:
    import h5py

    kind = values.dtype.kind
    return h5py.string_dtype() if kind in "OU" else np.int8 if kind == "b" else values.dtype
