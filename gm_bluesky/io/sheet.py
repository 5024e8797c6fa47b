"""CSV files as spreadsheets and instruments really save them, and as spreadsheets open them."""

import codecs
import csv
import functools
import io
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

from gm_bluesky._util.files import FilePath, replacing
from gm_bluesky.errors import InputError
from gm_bluesky.io.numbers import is_number

Row = tuple[int, list[str]]  # the line's number in the file, and its cells

_SEPARATORS = "\t;,|"
_MOST_COLUMNS = 16_384  # as in a spreadsheet
_BLOCK_ROWS = 256  # that are written at a time, which bounds the memory
_LONGEST_LINE = 2_000_000  # characters
# The top of a file, from which its layout is told: so many rows or cells, and at least a few rows.
_TOP_ROWS, _TOP_CELLS, _FEW_ROWS = 1500, 15_000, 12
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a\x1f]")
# Where a spreadsheet would start a formula. Some split a line at semicolons or tabs, quoted or not.
_FORMULA = r"""['"\s]*[=+\-@＝＋－＠]"""
_CELL_START = r"(^|[;\t\r\n])"


@dataclass(frozen=True)
class Sheet:
    """A table. `rows()` gives those that hold anything, one at a time, with their cells trimmed.

    `text` is what it was read from, and `title` its name in a workbook.
    """

    path: FilePath
    separator: str
    rows: Callable[[], Iterator[Row]]
    text: str = ""
    title: str = ""

    @classmethod
    def of_text(cls, path: FilePath, text: str) -> "Sheet":
        """The table in a file's text, with any usual separator."""
        if declared := re.match(r'\ufeff?"?sep=(.)"?[;,]*(?=[\r\n])', text, re.IGNORECASE):
            separator, text = declared[1], text[declared.end() :]
        else:
            separator = _separator(path, text)
        return cls(path, separator, functools.partial(_rows, path, text, separator), text)

    @functools.cached_property
    def top(self) -> list[Row]:
        """The first rows, which hold any preamble and header, and some of the table."""
        if not (rows := _top(self.rows())):
            raise InputError(f"{self.path} is empty.")
        if max(len(cells) for _, cells in rows) > _MOST_COLUMNS:
            raise InputError(
                f"{self.path} has over {_MOST_COLUMNS:,} columns. Put each reading in a row."
            )
        return rows


def _top(rows: Iterator[Row]) -> list[Row]:
    top, cells = [], 0
    for row in itertools.islice(rows, _TOP_ROWS):
        top.append(row)
        cells += len(row[1])
        if cells > _TOP_CELLS and min(len(each) for _, each in top[-_FEW_ROWS:]) * 2 > len(row[1]):
            break
    return top


def lines_of(path: FilePath, text: str, separator: str) -> Iterator[str]:
    """Split a piece at a time: StringIO takes four bytes a character."""
    start = 0
    while start < len(text):
        end = start + _LONGEST_LINE
        if end < len(text):
            end = text.rfind("\n", start, end) + 1 or text.rfind("\r", start, end) + 1
            if not end:
                raise InputError(f"{path} has a line of over 2 MB. Is it the right file?")
        piece = _INVISIBLE.sub("", text[start:end])
        if separator == " ":
            # NumPy's savetxt puts a hash before the header, which is no column.
            piece = re.sub(r"(?m)^([#%]) +", r"\1", piece.replace("\t", " "))
        yield from io.StringIO(piece, newline="")
        start = end


def _rows(path: FilePath, text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(lines_of(path, text, separator), delimiter=separator, skipinitialspace=True)
    try:
        for raw in filter(any, reader):
            if cells := trimmed(raw):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path} is not a table ({error}). Check its quotes.") from error


def trimmed(raw: Iterable[str]) -> list[str]:
    """Cells without the spaces around them, and without the empty ones at the end."""
    cells = list(map(str.strip, raw))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _separator(path: FilePath, text: str) -> str:
    """The right separator splits the most numbers from each other."""
    sample = text[: _LONGEST_LINE // 2]

    def score(separator: str) -> int:
        try:
            rows = [cells for _, cells in _top(_rows(path, sample, separator)) if cells[1:]]
        except InputError:
            return -1
        counts = (sum(map(is_number, cells[:100])) for cells in rows)
        return sum(count for count in counts if count > 1) + bool(rows)

    best, separator = max(((score(each), each) for each in _SEPARATORS), key=lambda pair: pair[0])
    # Spaces also split names and dates, so they must do far better to be believed.
    return " " if score(" ") > 2 * best + 1 or best <= 0 else separator


def write_csv(path: FilePath, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table in which no text can become a formula. NaN is an empty cell."""
    text = io.StringIO()
    writer, lines, plain = csv.writer(text), itertools.chain([header], rows), True
    with replacing(path) as draft, draft.open("w+b") as file:
        while block := list(itertools.islice(lines, _BLOCK_ROWS)):
            # A float less itself is 0 unless it is NaN or infinite.
            writer.writerows(
                [v if type(v) is float and v - v == 0 else v and _cell(v) for v in row]
                for row in block
            )
            content = text.getvalue()
            if plain and not content.isascii():
                plain = False
                _mark_as_utf8(file)
            file.write(content.encode(errors="replace"))
            text.seek(0)
            text.truncate()


def _mark_as_utf8(file: BinaryIO) -> None:
    """Put a byte-order mark before what has been written. Excel reads UTF-8 only after one."""
    file.seek(0)
    waiting = codecs.BOM_UTF8
    while waiting:
        place, ahead = file.tell(), file.read(len(waiting) + io.DEFAULT_BUFFER_SIZE)
        file.seek(place)
        joined = waiting + ahead
        file.write(joined[: len(ahead) or None])
        waiting = joined[len(ahead) :] if ahead else b""


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return re.sub(f"{_CELL_START}(?={_FORMULA})", r"\1'", value)
    if isinstance(value, float) and not math.isfinite(value):
        return "" if math.isnan(value) else _cell(str(value))
    return value


def unguarded(cell: str) -> str:
    """Return text as it was before `write_csv` guarded it."""
    return re.sub(f"{_CELL_START}'(?={_FORMULA})", r"\1", cell)
