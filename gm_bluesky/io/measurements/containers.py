"""The arrays in NumPy, MATLAB and HDF5 files. Sizes are checked first, and nothing is unpickled."""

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

from gm_bluesky.errors import InputError
from gm_bluesky.io.measurements.table import Request

_MOST_ARRAYS = 20_000
_MOST_TEXTS = 16_384  # in one array: more are no headings or units
_PIECE = 1 << 20  # bytes
_MATLAB_COMPRESSED = 15


@dataclass(frozen=True)
class Array:
    """An array that is read only when `load` is called. Groups and structs make `name` a path."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    size: int  # in bytes, to load it
    load: Callable[[], Any]


@dataclass(frozen=True)
class Text:
    """A variable or an attribute that holds text. Of an attribute, `owner` names what has it."""

    name: str
    lines: list[str]
    owner: str | None = None


Content = list[Array | Text]


def _texts(value: Any) -> list[str]:
    """The strings in a value; empty unless it has only strings."""
    items = np.ravel(value)[:_MOST_TEXTS].tolist()
    texts = [item.decode(errors="replace") if isinstance(item, bytes) else item for item in items]
    return [text.strip() for text in texts] if all(isinstance(t, str) for t in texts) else []


def _entries(name: str, shape: tuple[int, ...], dtype: Any, load: Callable[[], Any]) -> Content:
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
        return [Text(name, _texts(load()))] if size <= _PIECE else []
    return [Array(name, shape, dtype, size, load)]


@contextlib.contextmanager
def open_numpy(request: Request, file: IO[bytes]) -> Iterator[Content]:
    """An ``.npz`` archive or one ``.npy`` array."""
    if file.read(1) != b"P":
        file.seek(0)
        yield _npy("", lambda: contextlib.nullcontext(file))
        return
    with zipfile.ZipFile(file) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")][:_MOST_ARRAYS]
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
        else _entries(name, shape, dtype, load)
    )


@contextlib.contextmanager
def open_matlab(request: Request, file: IO[bytes]) -> Iterator[Content]:
    """A ``.mat`` file up to version 7. Later ones are HDF5."""
    import scipy.io

    _measure_matlab(request, file)
    listed = scipy.io.whosmat(file)[:_MOST_ARRAYS]
    # Each element of a cell or a struct becomes a Python object.
    names = [
        name
        for name, shape, kind in listed
        if kind not in ("cell", "struct", "object") or math.prod(shape) <= _MOST_TEXTS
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
        if array.dtype.kind in "OU" and (texts := _texts(array)):
            yield Text(name, texts)
        else:
            yield Array(name, array.shape, array.dtype, array.nbytes, lambda: array)


@contextlib.contextmanager
def open_hdf5(request: Request, file: IO[bytes]) -> Iterator[Content]:
    """An HDF5 file, which NetCDF-4 and MATLAB's version 7.3 are too. Links are not followed."""
    import h5py

    content: Content = []

    def visit(name: str, node: Any) -> None:
        if len(content) > _MOST_ARRAYS:
            raise InputError(f"{request.path} holds over {_MOST_ARRAYS:,} arrays. Save fewer.")
        if name.startswith("#"):  # MATLAB's own bookkeeping
            return
        for key in node.attrs:
            with contextlib.suppress(OSError, TypeError):  # of a type that NumPy lacks
                content.append(Text(key, _texts(node.attrs[key]), name))
        # A virtual or external dataset would make the library read other files.
        if not isinstance(node, h5py.Dataset) or not node.size or node.is_virtual or node.external:
            return
        is_matlab = "MATLAB_class" in node.attrs  # which stores the axes in reverse

        def load() -> Any:
            request.check_unpacked(math.prod(node.chunks or ()) * node.dtype.itemsize)
            return np.transpose(node[()]) if is_matlab else node[()]

        if is_matlab and node.attrs["MATLAB_class"] == b"char":
            if node.size <= _MOST_TEXTS:
                content.append(Text(name, ["".join(map(chr, row)).strip() for row in load()]))
        elif h5py.check_string_dtype(node.dtype):
            if node.size <= _MOST_TEXTS and node.nbytes <= _PIECE:
                content.append(Text(name, _texts(load())))
        else:
            content.extend(_entries(name, node.shape[:: -1 if is_matlab else 1], node.dtype, load))

    with h5py.File(file, "r") as root:
        visit("", root)
        root.visititems(visit)
        yield content
