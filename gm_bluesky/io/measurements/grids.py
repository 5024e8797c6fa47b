"""A nested sweep that is saved as a grid, laid out with a row for each of its points."""

import fnmatch
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gm_bluesky.errors import InputError
from gm_bluesky.io.measurements.columns import listed
from gm_bluesky.io.measurements.containers import Array, Content, Text
from gm_bluesky.io.measurements.names import Name, parse, role_of
from gm_bluesky.io.measurements.table import Request
from gm_bluesky.io.numbers import Cells, is_number
from gm_bluesky.io.sheet import Sheet
from gm_bluesky.io.units import split_unit, unit_of

_DETECTORS = re.compile(r"(?i)port|pd|det|diode|out|col|(?<![a-z])ch|^dim_?\d")
_Places = dict[str, tuple[str, ...]]  # the axes of each array
_FEW_PORTS = 4  # More columns beside one swept voltage may be the steps of a second sweep.


def flattened(
    request: Request, arrays: list[Array], unit: Callable[[Array], str], labelled: set[str]
) -> tuple[Request, list[Array], str] | None:
    """A grid's request and arrays, and a note on it. None if the arrays are no grid.

    `labelled` names the lists of text, any of which may label an axis of detectors.
    """
    names = dict(zip((a.name for a in arrays), parse([_own(a.name) for a in arrays]), strict=True))
    axes = {dim for array in arrays for dim in array.dims}

    def is_drive(array: Array) -> bool:
        name, known = names[array.name], unit_of(unit(array))
        is_driven = array.name in axes and known is not None and known.kind in ("V", "A", "rad")
        return not name.aside and (name.role == "volts" or is_driven)

    drives = _asked(request.volts, arrays) if request.volts else [*filter(is_drive, arrays)]
    rest = [array for array in arrays if array not in drives and array.name not in axes]
    lights = _asked(request.powers, rest) or [a for a in rest if role_of(a.name)[0] == "powers"]
    light = max(lights or rest, key=lambda array: math.prod(array.shape), default=None)
    if not light or not light.shape[1:]:
        return None
    if not request.volts and len(swept := [a for a in drives if a.name in light.dims]) > 1:
        drives = swept  # and not what was read back from them
    elif not (request.volts or light.dims):
        surest = min((names[array.name].rank for array in drives), default=0)
        drives = [a for a in drives if a.shape[1:] or names[a.name].rank == surest]
    if _has_table(request, drives):
        return None
    placed = _by_name(light, arrays) or _by_length(request, light, drives, arrays)
    sizes = dict(zip(placed.get(light.name, ()), light.shape, strict=False))
    drives = [array for array in drives if sizes.keys() & placed.get(array.name, ())]
    sweep = {dim: n for dim, n in sizes.items() if any(dim in placed[a.name] for a in drives)}
    spare = [dim for dim in sizes if dim not in sweep]
    is_lone = len(drives) == len(drives[0].shape) == 1 and not request.powers if drives else False
    for dim in spare if len(sweep) > 1 or is_lone else ():
        if dim.isdecimal():  # With no name, a vector of its length is the sign of another sweep.
            vectors = arrays if is_lone else rest
            fits = (a for a in vectors if a.shape == (sizes[dim],) and sizes[dim] > _FEW_PORTS)
            is_ports = all(_DETECTORS.search(_own(array.name)) for array in fits)
        else:
            is_ports = dim in labelled or bool(_DETECTORS.search(_own(dim)))
            is_ports = is_ports or (is_lone and dim not in names)
        if spare[1:] or not is_ports:
            raise InputError(
                f"{request.path}: {light.name} is a grid, and its axis {dim} is not known as a "
                "voltage or as the detectors. Name every swept voltage with --volts, call an axis "
                "of detectors 'port', and save only one value of any other axis."
            )
    if len(sweep) < 2:
        return None
    flat = {
        array.name: _flat(array, dims, sweep)
        for array in arrays
        if sweep.keys() & (dims := placed.get(array.name, ())) and len(dims - sweep.keys()) < 2
    }
    if not request.volts and all(len(flat.get(a.name, a).shape) == 1 for a in drives):
        request = replace(request, volts=_one_an_axis(drives, names, placed))
    if not (request.powers or lights or rest[1:]) and not spare:
        request = replace(request, powers=light.name)  # whatever its name: there is no other
    note = (
        f"{light.name} is read as a grid of {' x '.join(map(str, sweep.values()))} settings, "
        "taken with its last axis as the innermost loop."
    )
    return request, list(flat.values()), note


def _has_table(request: Request, drives: list[Array]) -> bool:
    """Whether voltages have a column for each phase shifter. Those of meshgrid repeat one."""
    planes = [array for array in drives if len(array.shape) == 2]
    if len(planes) != 2 or planes[0].shape != planes[1].shape:
        return bool(planes)
    request.check_unpacked(sum(array.size for array in planes))
    first, second = (np.reshape(array.load(), array.shape) for array in planes)
    pairs = ((first, second.T), (first.T, second))
    return not any(all((each == each[0]).all() for each in pair) for pair in pairs)


def _own(path: str) -> str:
    return path.rpartition("/")[2]


def _asked(choice: str | None, arrays: list[Array]) -> list[Array]:
    """The arrays that an option names, in its order."""
    found = {
        array.name: array
        for item in (choice or "").casefold().split(",")
        for array in arrays
        for name in (array.name, _own(array.name), split_unit(array.name)[0])
        if fnmatch.fnmatchcase(name.casefold(), item.strip(" /"))
    }
    return list(found.values())


def _one_an_axis(drives: list[Array], names: dict[str, Name], placed: _Places) -> str | None:
    """Choose the voltages, unless their words and numbers will do so."""
    if all(names[a.name].number is not None and names[a.name].role == "volts" for a in drives):
        return None
    ranked = sorted(drives, key=lambda a: (a.name in placed[a.name], -names[a.name].rank))
    chosen = {a.name if a.shape[1:] else placed[a.name]: a.name for a in ranked}.values()
    return ",".join(sorted(chosen, key=lambda name: (names[name].number or 0, name)))


def _by_name(light: Array, arrays: list[Array]) -> _Places:
    """Each array's axes, in a file that names those of the powers."""
    if not (light.dims and all(light.dims)):
        return {}
    vectors = {a.name: (a.name,) for a in arrays if len(a.shape) == 1}
    alike = {a.name: light.dims for a in arrays if a.shape == light.shape}
    return vectors | alike | {a.name: a.dims for a in arrays if a.dims}


def _by_length(request: Request, light: Array, drives: list[Array], arrays: list[Array]) -> _Places:
    """Each array's axes, numbered as those of the powers, in a file that does not name them."""
    shape, dims = light.shape, tuple(str(n + 1) for n in range(len(light.shape)))
    placed = {array.name: dims for array in arrays if array.shape == shape}
    if meshes := [array for array in drives if array.shape[1:]]:
        # Each has an array of its own, or all lie along the first or the last axis of one.
        mesh, stack = meshes[0].shape, ("shifter",) * (len(meshes) == 1)
        rank = len(mesh) - len(stack)
        count = (rank,) * len(stack)
        fits = {
            dims[:rank] + stack: shape[:rank] + count,
            stack + dims[-rank:]: count + shape[-rank:],
        }
        ways = [way for way, fit in fits.items() if all(array.shape == fit for array in meshes)]
        return placed | {array.name: ways[0] for array in meshes} if len(ways) == 1 else {}
    vectors = [array for array in drives if array.shape[0] in shape]
    lengths = tuple(array.shape[0] for array in vectors)
    if Counter(lengths) - Counter(shape):  # Several voltages for each reading: a table.
        return {}
    if not lengths[1:] or all(shape.count(length) == 1 for length in lengths):
        order = [dims[shape.index(length)] for length in lengths]
    elif "," in (request.volts or "") and lengths in (shape[: len(lengths)], shape[1:]):
        order = list(dims if lengths == shape[: len(lengths)] else dims[1:])
    else:
        example = ",".join(sorted(array.name for array in vectors))
        raise InputError(
            f"{request.path}: {light.name} is a grid {shape} with axes of the same length, so the "
            f"file does not say which is which. Name them in the order of its indices, as in "
            f"--volts {example}. By default, meshgrid swaps the first two."
        )
    return placed | {array.name: (dim,) for array, dim in zip(vectors, order, strict=False)}


def _flat(array: Array, dims: tuple[str, ...], sweep: dict[str, int]) -> Array:
    """An array with a row for each point. It may have one more axis, which gives the columns."""
    sizes = dict(zip(dims, array.shape, strict=True))
    whole = sweep | {dim: length for dim, length in sizes.items() if dim not in sweep}
    shape = (math.prod(sweep.values()), *list(whole.values())[len(sweep) :])

    def load() -> Any:
        values = np.reshape(array.load(), array.shape)
        values = values.transpose([dims.index(dim) for dim in whole if dim in dims])
        values = values.reshape([sizes.get(dim, 1) for dim in whole])
        return np.broadcast_to(values, tuple(whole.values())).reshape(shape)

    size = max(array.size, math.prod(shape) * array.dtype.itemsize)
    return Array(array.name, shape, array.dtype, size, load, ("", *list(whole)[len(sweep) :]))


def matrix_in(request: Request, sheet: Sheet) -> Content | None:
    r"""The arrays of a sheet that has one voltage down its side and another along its top.

    Its corner must name both, as ``V1\V2``: nothing else tells such a matrix from a table.
    """
    start = next((at for at, (_, row) in enumerate(sheet.top) if _is_numbers(row[1:])), None)
    if start is None or request.powers:
        return None
    line, (corner, *steps) = sheet.top[start]
    names = [name.strip() for name in re.split(r"\\|/(?![^(\[]*[)\]])", corner)]
    if names[2:] or (corner and any(role_of(name)[0] != "volts" for name in names)):
        return None
    below = [cells for _, cells in sheet.top[start + 1 : start + 3]]
    if not below or not all(_is_numbers(cells) and len(cells) == len(steps) + 1 for cells in below):
        return None
    if not names[1:]:
        are_ports = all(map(str.isdecimal, steps)) and (len(steps) <= _FEW_PORTS or not corner)
        if are_ports or any(len(row) > len(steps) for _, row in sheet.top[:start]):
            return None
        raise InputError(
            f"{request.path}, line {line}: the headings {listed(steps)} may be the steps of a "
            f"grid's second voltage. If so, write {corner or 'V1'}\\V2 in the corner. If they are "
            f"detectors, give --powers col2-{len(steps) + 1}."
        )
    cells = Cells(request.path, sheet.separator, [names[0], *steps])
    cells.add(line, [steps[0], *steps])
    for number, row in itertools.islice(sheet.rows(), start + 1, None):
        if len(row) != len(steps) + 1:
            raise InputError(
                f"{request.path}, line {number}: {len(row)} cells in a grid that is "
                f"{len(steps) + 1} wide. Keep one whole grid in the file, and nothing below it."
            )
        cells.add(number, row)
        request.check_values(3 * len(steps) * (len(cells.lines) - 1))
    values, units = cells.numbers(request.decimal)
    if units:
        raise InputError(f"{request.path}: give a grid's units in its corner and in a title.")
    parts = {names[0]: values[1:, 0], names[1]: values[0, 1:], "Power": values[1:, 1:]}
    title = Text("title", [sheet.title, *(" ".join(row) for _, row in sheet.top[:start])])
    return [
        title,
        *(
            Array(
                name, part.shape, part.dtype, 0, part.copy, (name,) if name in names else (*names,)
            )
            for name, part in parts.items()
        ),
    ]


def _is_numbers(cells: list[str]) -> bool:
    return len(cells) > 2 and all(map(is_number, cells))
