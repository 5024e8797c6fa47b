"""Set a file's arrays side by side as the columns of one table."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from gm_bluesky._util.arrays import MAX_CHANNELS, Floats
from gm_bluesky.errors import InputError
from gm_bluesky.io.measurements.columns import Header, listed
from gm_bluesky.io.measurements.containers import Array, Content, Text
from gm_bluesky.io.measurements.grids import flattened
from gm_bluesky.io.measurements.names import parse, role_of
from gm_bluesky.io.measurements.table import Request, Table
from gm_bluesky.io.units import split_unit, unit_of

_WIDEST = 2 * MAX_CHANNELS + 64  # columns of one array: volts, powers and a few more
_FEWEST_READINGS = 16  # a shorter axis is taken for the channels
_HEADINGS = re.compile(r"(?i)col|name|label|head|channel|field|items")


def table_of(request: Request, content: Content) -> Table:
    """Choose among the arrays by their names, then load those alone."""
    texts = [entry for entry in content if isinstance(entry, Text) and entry.lines]
    arrays = [_squeezed(entry) for entry in content if isinstance(entry, Array)]
    real = [a for a in arrays if a.dtype.kind in "biuf" and a.shape and all(a.shape)]
    grid = flattened(request, real, lambda a: _units(a, 1, texts)[0], {t.name for t in texts})
    request, real, note = grid or (request, real, "")
    usable = [array for array in real if len(array.shape) <= 2]
    if not usable:
        raise InputError(f"{request.path} has no array of readings. {_unusable(arrays)}")
    rows = usable[0].shape[0] if grid else _row_count(request, usable)
    places = [
        (array, column)
        for array in usable
        if rows in array.shape and _width(array, rows) <= _WIDEST
        for column in range(_width(array, rows))
    ]
    used = {array.name: array for array, _ in places}
    names = {name: _headings(array, _width(array, rows), texts) for name, array in used.items()}
    units = {name: _units(array, _width(array, rows), texts) for name, array in used.items()}
    header = Header(
        request,
        [names[array.name][column] for array, column in places],
        frozenset(range(len(places))),
        {i: unit for i, (array, at) in enumerate(places) if (unit := units[array.name][at])},
        {index: array.name for index, (array, _) in enumerate(places) if array.name},
    )
    others = [array for array in arrays if array.shape and array.name not in used]
    # A lesser vector must not stand in for a table of readings that has the wrong shape.
    misfit = any(array.shape[1:] and role_of(array.name)[0] for array in others)
    if not (choice := header.choose() or replace(header, lenient=not misfit).choose()):
        raise InputError(f"{header.refusal()} {_unusable(others, rows)}".strip())
    choice.warnings.extend([note] if note else [])
    if sealed := [a.name for a in arrays if a.dtype.kind == "O" and "unit" in a.name.casefold()]:
        choice.warnings.append(f"{listed(sealed)}: an object, not read. Save units as plain text.")

    flags = {name: header.matching(name)[:1] for name in ("gm_used", "gm_approached")}
    wanted = choice.both + flags["gm_used"] + flags["gm_approached"]
    needed = {places[index][0].name for index in wanted}
    request.check_values(rows * len(choice.both))
    request.check_unpacked(max(sum(used[name].size for name in needed), 8 * rows * len(wanted)))
    loaded = {name: np.reshape(used[name].load(), used[name].shape) for name in needed}
    for name, values in loaded.items():
        if len(values) != rows:
            choice.warnings.append(f"{name or 'The array'} is taken to have a reading a column.")
        loaded[name] = (values if len(values) == rows else values.T).reshape(rows, -1)

    def gather(columns: list[int]) -> Floats:
        pieces = [loaded[places[index][0].name][:, places[index][1]] for index in columns]
        return np.array(pieces, dtype=float).reshape(len(columns), rows).T

    values = gather(choice.both)
    unused = ~gather(flags["gm_used"]).all(axis=1)
    # A grid has its voltages even where the sweep never came.
    empty = np.isnan(values[:, len(choice.volts) if grid else 0 :]).all(axis=1) & ~unused
    dropped = +Counter({"marked as not used": int(unused.sum()), "all NaN": int(empty.sum())})
    keep = np.asarray(~(unused | empty))
    if len(faults := np.argwhere(~np.isfinite(values) & keep[:, None])):
        row, column = faults[0]
        fault = (
            "missing (NaN, a fill value or out of range)"
            if np.isnan(values[row, column])
            else "infinite"
        )
        raise InputError(
            f"{request.path}: reading {row + 1} of {header.title(choice.both[column])} is "
            f"{fault}. Correct it, or delete that reading."
        )
    if not keep.any():
        raise InputError(f"{request.path} has no readings.")
    approached = np.asarray(gather(flags["gm_approached"])[keep].any(axis=1))
    chosen = {places[index][0].name for index in choice.both}
    spare = (i for i in range(len(places)) if i not in set(choice.both))
    left_out = [
        header.title(i) if places[i][0].name in chosen else places[i][0].name for i in spare
    ]
    left_out = list(dict.fromkeys(left_out + [array.name for array in others]))
    # What is said of the volts, or of an array that was left out, is not said of the powers.
    powers = {places[index][0].name for index in choice.powers}
    remarks = [
        f"{text.name.replace('_', ' ')}: {', '.join(dict.fromkeys(text.lines))}"
        for text in texts
        if text.owner in powers or text.owner not in {array.name for array in arrays}
    ]
    titles = header.headings
    return Table(titles, choice, values[keep], header.units, left_out, remarks, dropped, approached)


def _squeezed(array: Array) -> Array:
    dims = tuple(dim for dim, length in zip(array.dims, array.shape, strict=False) if length != 1)
    return replace(array, shape=tuple(length for length in array.shape if length != 1), dims=dims)


def _width(array: Array, rows: int) -> int:
    return int(np.prod(array.shape, dtype=object)) // rows


def _row_count(request: Request, arrays: list[Array]) -> int:
    """The number of readings: the length that the likeliest arrays share."""
    asked = {n.strip(" /").casefold() for n in f"{request.volts},{request.powers}".split(",")}
    likely = (
        [a for a in arrays if asked & {a.name.casefold(), a.name.rpartition("/")[2].casefold()}]
        or [array for array in arrays if array.name in ("gm_volts", "gm_powers")]
        or [array for array in arrays if role_of(array.name)[0]]
        or arrays
    )
    largest = max(likely, key=lambda array: np.prod(array.shape, dtype=object))
    tables = [array.shape for array in likely if len(array.shape) == 2]

    def merit(length: int) -> tuple[bool, int, bool, int]:
        # There are more readings than channels, except where a wiring makes a few enough.
        rows, width = largest.shape[0], largest.shape[-1]
        is_wired = length == rows and width.bit_count() == 1 < rows.bit_count()
        is_enough = length >= min(_FEWEST_READINGS, max(largest.shape))
        sharing = sum(length in shape for shape in tables)
        return is_enough, sharing, is_wired and width <= MAX_CHANNELS, length

    return max(largest.shape, key=merit)


def _headings(array: Array, width: int, texts: list[Text]) -> list[str]:
    """Name the columns after their array, unless that says nothing and a list of names does."""
    if len(array.shape) == 1:
        return [array.name]
    group = array.name.rpartition("/")[0]
    for text in texts if not role_of(array.name.rpartition("/")[2])[0] else ():
        lines = text.lines if text.lines[1:] else re.split(r"\s*[,;\t]\s*", text.lines[0])
        place = text.name.rpartition("/")[0] if text.owner is None else text.owner
        is_headings = _HEADINGS.search(text.name) or text.name in array.dims
        if place in (array.name, group) and len(lines) == width and is_headings:
            return lines
    name, unit = split_unit(array.name)
    for text in texts:  # The labels of its axis may tell a reference from the ports.
        if text.name in array.dims and text.owner is None and len(text.lines) == width:
            roles = {label.role for label in parse(text.lines) if not label.aside}
            if roles == {role_of(array.name)[0]}:
                return [f"{line}{f' ({unit})' * bool(unit)}" for line in text.lines]
    return [
        f"{name}_{column}{f' ({unit})' * bool(unit)}".lstrip("_") for column in range(1, width + 1)
    ]


def _units(array: Array, width: int, texts: list[Text]) -> list[str]:
    """The units in an array's attribute, or in a variable named for it, such as power_units."""
    role = role_of(array.name)[0]
    for text in texts:
        is_unit = "unit" in text.name.casefold()
        is_beside = text.owner in (None, "") and role_of(text.name)[0] == role
        names_all = is_beside and (len(array.shape) == 2 or not re.search(r"\d", text.name))
        is_named = text.name.casefold().startswith(f"{array.name.casefold()}_")
        if is_unit and (text.owner == array.name or names_all or is_named):
            lines = text.lines if text.lines[1:] else re.split(r"\s*[,;]\s*", text.lines[0])
            if len(lines) == width or (
                len(lines) == 1 and (role or text.owner or unit_of(lines[0]))
            ):
                return (
                    lines * (width // len(lines)) if role or len(lines) == width else [""] * width
                )
    return [""] * width


def _unusable(arrays: list[Array], rows: int | None = None) -> str:
    """Say why some arrays are no part of the table."""
    objects = [array.name for array in arrays if array.dtype.kind in "OV"]
    if objects:
        return (
            f"It holds objects ({listed(objects)}), such as pickles or MATLAB tables, which are "
            "never opened. Save plain arrays of numbers, or a CSV file."
        )
    shapes = [
        f"{array.name} {array.shape}" + " complex" * (array.dtype.kind == "c") for array in arrays
    ]
    length = "" if rows is None else f" of {rows} readings"
    is_grid = any(array.shape[2:] or array.dims == (array.name,) for array in arrays)
    hint = " For a grid, save a vector for each axis and name them with --volts." * is_grid
    return f"These are not real tables{length}: {listed(shapes)}.{hint}" if shapes else ""
