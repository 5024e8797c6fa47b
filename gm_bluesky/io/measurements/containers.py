"""The arrays in NumPy, MATLAB and NetCDF files. Sizes are checked first. Nothing is unpickled."""

import contextlib
import functools
import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from gm_bluesky.io.measurements import netcdf
from gm_bluesky.io.measurements.table import Request

MOST_ARRAYS = 20_000
MOST_TEXTS = 16_384  # in one array: more are no headings or units
MOST_TEXT_BYTES = 1 << 20  # likewise
_MATLAB_COMPRESSED = 15


@dataclass(frozen=True)
class Array:
    """An array that is read only when `load` is called. Groups and structs make `name` a path."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    size: int  # in bytes, to load it
    load: Callable[[], Any]
    dims: tuple[str, ...] = ()  # the names of its axes, if the file gives any


@dataclass(frozen=True)
class Text:
    """A variable or an attribute that holds text. Of an attribute, `owner` names what has it."""

    name: str
    lines: list[str]
    owner: str | None = None


Content = list[Array | Text]


def texts_in(value: Any) -> list[str]:
    """The strings in a value; empty unless it has only strings."""
    items = np.ravel(value)[:MOST_TEXTS].tolist()
    items = ["" if isinstance(item, np.ndarray) and not item.size else item for item in items]
    texts = [item.decode(errors="replace") if isinstance(item, bytes) else item for item in items]
    return [text.strip() for text in texts] if all(isinstance(t, str) for t in texts) else []


def entries(name: str, shape: tuple[int, ...], dtype: Any, load: Callable[[], Any]) -> Content:
    """What one stored array holds: text, numbers, or a record's fields."""
    size = math.prod(shape) * dtype.itemsize
    if dtype.names:
        fields = {key: dtype[key] for key in dtype.names if dtype[key].base.kind in "biuf"}
        once = functools.cache(load)
        return [
            Array(
                f"{name}/{key}".lstrip("/"),
                shape + kind.shape,
                kind.base,
                size // len(fields),
                functools.partial(lambda key: once()[key], key),
            )
            for key, kind in fields.items()
        ]
    if dtype.kind in "SU":
        return [Text(name, texts_in(load()))] if size <= MOST_TEXT_BYTES else []
    return [Array(name, shape, dtype, size, load)]


@contextlib.contextmanager
def open_numpy(request: Request, file: IO[bytes]) -> Iterator[Content]:
    """An ``.npz`` archive or one ``.npy`` array."""
    if file.read(1) != b"P":
        file.seek(0)
        yield _npy("", lambda: contextlib.nullcontext(file))
        return
    with zipfile.ZipFile(file) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")][:MOST_ARRAYS]
        opened = ((name[:-4], functools.partial(archive.open, name)) for name in members)
        yield [entry for name, opener in opened for entry in _npy(name, opener)]


def _npy(name: str, opener: Callable[[], Any]) -> Content:
    def load() -> Any:
        with opener() as file:
            file.seek(0)
            return np.lib.format.read_array(file, allow_pickle=False)

    with opener() as file:
        is_first = np.lib.format.read_magic(file) == (1, 0)
        read = (
            np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = read(file)
    return (
        [Array(name, shape, dtype, 0, load)]
        if dtype.hasobject
        else entries(name, shape, dtype, load)
    )


@contextlib.contextmanager
def open_matlab(request: Request, file: IO[bytes]) -> Iterator[Content]:
    """A ``.mat`` file up to version 7. Later ones are HDF5."""
    import scipy.io

    _measure_matlab(request, file)
    listed = scipy.io.whosmat(file)[:MOST_ARRAYS]
    # Each element of a cell or a struct becomes a Python object.
    names = [
        name
        for name, shape, kind in listed
        if kind not in ("cell", "struct", "object") or math.prod(shape) <= MOST_TEXTS
    ]
    variables = scipy.io.loadmat(file, variable_names=names, simplify_cells=True)
    yield list(_walk("", {key: value for key, value in variables.items() if key[:2] != "__"}))


def _measure_matlab(request: Request, file: IO[bytes]) -> None:
    """SciPy cannot tell the size of a struct without loading it, so unpack it and keep nothing."""
    header = file.read(128)
    order, total = "<" if header[126:] == b"IM" else ">", 0
    while header.startswith(b"MATLAB") and len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        end, stream = file.tell() + size, zlib.decompressobj()
        total += 0 if kind == _MATLAB_COMPRESSED else size
        while kind == _MATLAB_COMPRESSED and (piece := file.read(min(end - file.tell(), 1 << 14))):
            total += len(stream.decompress(piece))  # at most 1,032 times as long
            request.check_unpacked(total)
        file.seek(end)
    file.seek(0)


def _walk(name: str, value: Any) -> Iterator[Array | Text]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _walk(f"{name}/{key}".lstrip("/"), item)
    elif isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        for key in value[0]:  # an array of structs, one a reading
            with contextlib.suppress(ValueError):
                yield from _walk(f"{name}/{key}", np.array([item[key] for item in value]))
    elif not isinstance(value, list):
        array = np.asarray(value)
        if array.dtype.kind in "OU" and (texts := texts_in(array)):
            yield Text(name, texts)
            return
        if array.dtype.kind == "O":  # A cell of numbers, or of vectors of one length, is a table.
            with contextlib.suppress(ValueError):
                array = table if (table := np.array(array.tolist())).dtype.kind in "iuf" else array
        yield Array(name, array.shape, array.dtype, array.nbytes, lambda: array)


@contextlib.contextmanager
def open_netcdf(request: Request, file: IO[bytes]) -> Iterator[Content]:
    """A classic NetCDF file, which is never compressed. NetCDF-4 is HDF5."""
    import xarray

    raw: dict[str, Any] = dict.fromkeys(("mask_and_scale", "decode_times", "decode_coords"), False)
    with xarray.open_dataset(file.read(), engine="scipy", decode_timedelta=False, **raw) as data:
        content: Content = [Text(key, texts_in(value), "") for key, value in data.attrs.items()]
        for key, variable in data.variables.items():
            name, stored, attributes = str(key), variable.to_numpy(), variable.attrs
            content += [Text(each, texts_in(value), name) for each, value in attributes.items()]
            if stored.dtype.kind in "OSU":
                content.append(Text(name, texts_in(stored)))
                continue
            fill, dims = netcdf.default_fill(stored.dtype), tuple(map(str, variable.dims))
            load = functools.partial(netcdf.decoded, stored, attributes, fill)
            content.append(Array(name, stored.shape, stored.dtype, stored.nbytes, load, dims))
        yield content
