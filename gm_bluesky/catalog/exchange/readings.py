"""A run's readings as CSV, or as NetCDF-4, which is also HDF5."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from gm_bluesky._util.files import FilePath, replacing
from gm_bluesky.catalog.journal.tables import Table, read_tables
from gm_bluesky.catalog.playback import exact_documents
from gm_bluesky.catalog.times import local_time
from gm_bluesky.errors import InputError
from gm_bluesky.io.sheet import write_csv

SUFFIXES = (".csv", ".nc", ".h5", ".hdf5")
FORMAT = 1
_MOST_COLUMNS = 16_384  # what a spreadsheet can open


def export_readings(run: Any, path: FilePath, stream: str = "primary") -> int:
    """Write one stream of a run to a file, and return the number of its events.

    ``.csv`` has a column for each value. ``.nc``, ``.h5`` and ``.hdf5`` have the stream at the top,
    the other streams as groups, and the start and stop documents as JSON attributes.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"Readings are saved as {', '.join(SUFFIXES)}, not as {Path(path).name}.")
    tables = _tables(run, stream if suffix == ".csv" else None)
    data = tables.pop(stream.replace("/", "_"), {})
    if "time" not in data:
        raise InputError(
            f"Run {run.metadata['start']['uid'][:8]} has no events in a stream {stream!r}. "
            f"Its streams are: {', '.join(run) or 'none'}."
        )
    if suffix == ".csv":
        _write_table(data, path)
    else:
        documents = {name: json.dumps(run.metadata.get(name)) for name in ("start", "stop")}
        _write_netcdf(
            data, tables, {"gm_bluesky_format": FORMAT, "stream": stream} | documents, path
        )
    return len(data["time"][1])


def _tables(run: Any, only: str | None) -> dict[str, Table]:
    """From the journal, which needs no Tiled, unless another program stored the run."""
    skip = [name for name in run if only and name.replace("/", "_") != only.replace("/", "_")]
    if (first := exact_documents(run, skip)) is not None:
        passes = iter([first, exact_documents(run, skip) or ()])
        tables = read_tables(lambda: next(passes))
        return {name.replace("/", "_"): table for name, table in tables.items()}
    return {
        name: {str(key): (v.dims, v.values) for key, v in run[name].read().variables.items()}
        for name in run
        if name not in skip
    }


def _write_table(data: Table, path: FilePath) -> None:
    fields = {name: data[name][1] for name in sorted(data) if name != "time"}
    if sum(values[:1].size for values in fields.values()) + 2 > _MOST_COLUMNS:
        raise InputError(f"These readings need more than {_MOST_COLUMNS} columns. Use a .h5 file.")
    header = ["time", "local_time"] + [
        "_".join([name, *(str(i + 1) for i in index)])
        for name, values in fields.items()
        for index in np.ndindex(values.shape[1:])
    ]
    flat = [values.reshape(len(values), -1) for values in fields.values()]
    rows = (
        [time, local_time(time).isoformat(), *(x for values in flat for x in values[row].tolist())]
        for row, time in enumerate(data["time"][1].tolist())
    )
    write_csv(path, header, rows)


def _write_netcdf(top: Table, others: dict[str, Table], attributes: Any, path: FilePath) -> None:
    """As xarray would, which takes a second to import."""
    import h5netcdf

    # HDF5 reports a full disk badly, even by a crash, so the file is made in memory.
    content = io.BytesIO()
    with h5netcdf.File(content, "w") as file:
        file.attrs.update(attributes)
        _fill_group(file, top)
        taken = {*top, *file.dimensions}
        for name, table in others.items():
            _fill_group(file.create_group(f"{name}_stream" if name in taken else name), table)
    with replacing(path) as draft:
        draft.write_bytes(content.getbuffer())


def _fill_group(group: Any, table: Table) -> None:
    import h5py

    group.dimensions = {
        dim: n for dims, values in table.values() for dim, n in zip(dims, values.shape, strict=True)
    }
    for name, (dims, values) in table.items():
        kind = values.dtype.kind
        dtype = h5py.string_dtype() if kind in "OU" else np.int8 if kind == "b" else values.dtype
        variable = group.create_variable(
            name, dims, dtype, fillvalue=np.nan if kind == "f" else None
        )
        variable[...] = values.astype(dtype, copy=False)
        if kind == "b":
            variable.attrs["dtype"] = "bool"  # by which xarray knows it again
