"""Cells to numbers, however they were typed, and never by a guess."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky._util.files import FilePath
from gm_bluesky.errors import InputError
from gm_bluesky.io.units import unit_of

_JOIN = "\x1f"
_BLOCK_CELLS = 100_000
_PLAIN = {mark: re.compile(rf"[0-9eE+\-{mark}{_JOIN}]*") for mark in ".,"}
_WITH_UNIT = re.compile(r"(.{0,60}?[\d.]) ?([^\d\s.,]{1,12})")


def _number(decimal: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), "[,' ’]" if decimal == "." else "[.' ’]"
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][+-]?[0-9]+)?")


_NUMBERS = {decimal: _number(decimal) for decimal in ".,"}
_EITHER = re.compile("|".join(pattern.pattern for pattern in _NUMBERS.values()))


def _parts(cell: str) -> tuple[str, str]:
    """A cell's digits and unit, without typography or the marks that keep a number as text."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
    cell = cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")
    if not cell[-1:].isdigit() and (match := _WITH_UNIT.fullmatch(cell)) and unit_of(match[2]):
        return match[1], match[2]
    return cell, ""


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either decimal mark, and with or without a unit."""
    return bool(_EITHER.fullmatch(cell) or _EITHER.fullmatch(_parts(cell)[0]))


class Cells:
    """The cells of some columns, gathered a row at a time in about the memory of their text."""

    def __init__(self, path: FilePath, separator: str, names: Sequence[str]) -> None:
        self._path, self._separator, self._names = path, separator, names
        self._rows: list[str] = []
        self.lines: list[int] = []

    def add(self, line: int, cells: Sequence[str]) -> None:
        self.lines.append(line)
        self._rows.append(_JOIN.join(cells))

    def numbers(self, decimal: str | None = None) -> tuple[Floats, dict[int, str]]:
        """Return the values, and the unit of each column whose cells carry their own.

        Any cell that is not a number is an error.
        """
        decimal = decimal or self.decimal_mark()
        values = np.empty((len(self._rows), len(self._names)))
        units: dict[int, dict[str, list[int]]] = {}
        step = _BLOCK_CELLS // len(self._names) + 1
        for start in range(0, len(values), step):
            block = values[start : start + step]
            if not _read_plain(_JOIN.join(self._rows[start : start + step]), decimal, block):
                for row in range(start, start + len(block)):
                    for column, unit in self._read_row(row, decimal, values[row]):
                        units.setdefault(column, {}).setdefault(unit, []).append(row)
        return values, {i: self._in_one_unit(values[:, i], i, rows) for i, rows in units.items()}

    def _read_row(self, row: int, decimal: str, out: Floats) -> Iterator[tuple[int, str]]:
        plain = str.maketrans(dict.fromkeys(".,' ’") | {decimal: "."})
        for column, cell in enumerate(self._rows[row].split(_JOIN)):
            digits, unit = _parts(cell)
            fits = _NUMBERS[decimal].fullmatch(digits)
            out[column] = value = float(digits.translate(plain)) if fits else math.nan
            if not math.isfinite(value):
                mark = f" with the decimal mark {decimal!r}" if is_number(cell) else ""
                found = f"holds {cell[:40]!r}, which is not a number{mark}" if cell else "is empty"
                raise self._fault(row, column, f"{found}. Correct the cell or delete the row")
            if unit:
                yield column, unit

    def _in_one_unit(self, values: Floats, column: int, rows: dict[str, list[int]]) -> str:
        """Convert a column in place, as a meter that changes its range needs."""
        units = {text: unit for text in rows if (unit := unit_of(text))}
        common = units[max(rows, key=lambda text: len(rows[text]))]
        bare = values != 0
        for text, unit in units.items():
            bare[rows[text]] = False
            if unit.kind != common.kind:
                fault = f"is in {text}, and other rows in {common.text}. Convert them to one unit"
                raise self._fault(rows[text][0], column, fault)
        if bare.any():
            fault = f"has no unit, and other rows have {common.text}. Give all of them one, or none"
            raise self._fault(int(bare.argmax()), column, fault)
        if len(units) == 1:
            return common.text
        for text, unit in units.items():
            values[rows[text]] = unit.convert(values[rows[text]], common.linear)
        return common.linear.text

    def _fault(self, row: int, column: int, fault: str) -> InputError:
        where = f"{self._path}, line {self.lines[row]}"
        return InputError(f"{where}: column {self._names[column]} {fault}.")

    def decimal_mark(self) -> str:
        """The mark of the first cell that can be read in only one way."""
        doubtful = None
        if self._separator != ";" and not any("," in row for row in self._rows):
            return "."
        for line, row in zip(self.lines, self._rows, strict=True):
            for cell in row.split(_JOIN):
                if "." in cell or "," in cell:
                    digits = _parts(cell)[0]
                    fits = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(digits)]
                    if len(fits) == 1:
                        return fits[0]
                    if fits and ("," in cell or self._separator == ";"):
                        doubtful = doubtful or (line, cell)
        if doubtful:
            raise InputError(
                f"{self._path}, line {doubtful[0]}: the mark in {doubtful[1]!r} may be a decimal "
                "mark or a thousands separator. Say which is the decimal mark: --decimal , or "
                "--decimal ."
            )
        return "."


def _read_plain(text: str, decimal: str, out: Floats) -> bool:
    """Fill `out` at NumPy's speed if every cell is as a program writes numbers."""
    if not _PLAIN[decimal].fullmatch(text):
        return False
    try:
        out[:] = np.array(text.replace(",", ".").split(_JOIN), dtype=float).reshape(out.shape)
    except ValueError:
        return False
    return bool(np.isfinite(out).all())
