"""The arrays in an HDF5 file, which NetCDF-4 and MATLAB's version 7.3 are too."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any

import numpy as np

from gm_bluesky.errors import InputError
from gm_bluesky.io.measurements import netcdf
from gm_bluesky.io.measurements.containers import (
    MOST_ARRAYS,
    MOST_TEXT_BYTES,
    MOST_TEXTS,
    Array,
    Content,
    Text,
    entries,
    texts_in,
)
from gm_bluesky.io.measurements.table import Request

_NO_VARIABLE = "This is a netCDF dimension but not"  # how NetCDF-4 marks a placeholder
_NETCDF_MARKS = ("_Netcdf4Coordinates", "_Netcdf4Dimid")
_OBJECT = np.dtype(object)


@contextlib.contextmanager
def open_hdf5(request: Request, file: IO[bytes]) -> Iterator[Content]:
    """Links are not followed."""
    import h5py

    content: Content = []

    def visit(name: str, node: Any) -> None:
        if len(content) > MOST_ARRAYS:
            raise InputError(f"{request.path} holds over {MOST_ARRAYS:,} arrays. Save fewer.")
        if name.startswith("#") or "MATLAB_sparse" in node.parent.attrs:  # MATLAB's bookkeeping
            return
        for key in node.attrs:
            with contextlib.suppress(OSError, TypeError):  # of a type that NumPy lacks
                content.append(Text(key, texts_in(node.attrs[key]), name))
        if _is_stored(node) and not _attribute(node, "NAME").startswith(_NO_VARIABLE):
            is_matlab = "MATLAB_class" in node.attrs or _attribute(node.parent, "MATLAB_class")
            content.extend((_of_matlab if is_matlab else _of_dataset)(request, name, node))

    with h5py.File(file, "r") as root:
        visit("", root)
        root.visititems(visit)
        yield content


def _is_stored(node: Any) -> bool:
    """A virtual or external dataset would make the library read other files."""
    return bool(getattr(node, "size", 0)) and not (node.is_virtual or node.external)


def _attribute(node: Any, key: str) -> str:
    return "".join(texts_in(node.attrs.get(key, "")))


def _read(request: Request, node: Any) -> Any:
    request.check_unpacked(max(node.nbytes, math.prod(node.chunks or ()) * node.dtype.itemsize))
    return np.asarray(node[()])


def _of_dataset(request: Request, name: str, node: Any) -> Content:
    import h5py

    is_netcdf = "_NCProperties" in node.file.attrs or any(k in node.attrs for k in _NETCDF_MARKS)
    if is_netcdf and node.dtype == "S1" and node.ndim:  # whose last axis spells each string
        *shape, letters = node.shape
        kind = np.dtype(f"S{letters}")
        return entries(name, tuple(shape), kind, lambda: _read(request, node).view(kind))
    if h5py.check_string_dtype(node.dtype):
        is_short = node.size <= MOST_TEXTS and node.nbytes <= MOST_TEXT_BYTES
        return [Text(name, texts_in(_read(request, node)))] if is_short else []

    def load() -> Any:
        if node.dtype.names:
            return _read(request, node)
        # HDF5's own fill value is 0 unless the writer chose one, and 0 is a reading.
        fill = netcdf.default_fill(node.dtype) if is_netcdf else node.fillvalue or None
        return netcdf.decoded(_read(request, node), node.attrs, fill)

    found = entries(name, node.shape, node.dtype, load)
    if node.dtype.names:
        return found
    return [replace(each, dims=_dims(node)) if isinstance(each, Array) else each for each in found]


def _dims(node: Any) -> tuple[str, ...]:
    """The paths of a dataset's axes: its dimension scales, its labels, or its NeXus axes."""
    if node.ndim == 1 and node.is_scale:
        return (node.name.lstrip("/"),)
    is_signal = _attribute(node.parent, "signal") == node.name.rpartition("/")[2]
    axes = texts_in(node.parent.attrs.get("axes", "")) if is_signal else []
    labels = axes if len(axes) == node.ndim else [dim.label for dim in node.dims]
    paths = [
        dim[0].name if len(dim) else label and f"{node.parent.name}/{label}"
        for dim, label in zip(node.dims, labels, strict=True)
    ]
    return tuple((path or "").lstrip("/") for path in paths) if any(paths) else ()


def _of_matlab(request: Request, name: str, node: Any) -> Content:
    """MATLAB stores the axes in reverse, and a cell or an array of structs as references."""
    import h5py

    shape, items = node.shape[::-1], [node]
    if is_cell := h5py.check_ref_dtype(node.dtype) is h5py.Reference:
        places = _read(request, node).T.ravel() if node.size <= MOST_TEXTS else []
        items = [node.file[place] for place in places]
    opaque: Content = [Array(name, shape, _OBJECT, 0, list)]
    if not items or not all(_is_stored(each) for each in items):
        return opaque
    filled = [each for each in items if "MATLAB_empty" not in each.attrs]  # which holds its shape
    if not filled:
        return []
    if all(_attribute(each, "MATLAB_class") == "char" for each in filled):
        if sum(each.nbytes for each in filled) > MOST_TEXT_BYTES:
            return []
        codes = ([[ord(" ")]] if "MATLAB_empty" in i.attrs else _read(request, i).T for i in items)
        return [Text(name, ["".join(map(chr, row)).strip() for rows in codes for row in rows])]
    first = filled[0]
    if len(filled) < len(items) or any(
        each.shape != first.shape
        or "MATLAB_object_decode" in each.attrs
        or _attribute(each, "MATLAB_class") in ("char", "cell")
        for each in items
    ):
        return opaque
    shape = shape + first.shape[::-1] if is_cell else shape
    dtype = np.dtype(complex) if first.dtype.names else first.dtype
    size = sum(each.nbytes for each in items)
    return [Array(name, shape, dtype, size, lambda: np.array([_read(request, i).T for i in items]))]
