"""Excel workbooks, through openpyxl."""

import contextlib
import functools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from gm_bluesky.errors import InputError
from gm_bluesky.io.measurements.table import Request
from gm_bluesky.io.sheet import Row, Sheet, trimmed
from gm_bluesky.io.units import unit_of


@contextlib.contextmanager
def open_sheets(request: Request, file: IO[bytes]) -> Iterator[list[Sheet]]:
    """Give the sheets that may hold the readings: the one that was asked for, or all visible."""
    import openpyxl

    with zipfile.ZipFile(file) as archive:
        request.check_unpacked(sum(member.file_size for member in archive.infolist()))
        parts = [name for name in archive.namelist() if name.startswith("xl/worksheets/")]
        # A sheet's own note of its size is often wrong, and openpyxl takes seconds a million cells.
        request.check_values(max((archive.read(n).count(b"</v>") for n in parts), default=0))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it would not save
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        with contextlib.closing(book):
            pages = [page for page in book.worksheets if _is_wanted(page, request.sheet)]
            if not pages:
                raise InputError(
                    f"{request.path} has no sheet {request.sheet!r}. "
                    f"Its sheets are: {', '.join(book.sheetnames)[:300]}."
                )
            yield [
                Sheet(request.path, "", functools.partial(_rows, page), title=page.title)
                for page in pages
            ]


def _is_wanted(page: Any, name: str | None) -> bool:
    if name is None:
        return bool(page.sheet_state == "visible")
    return bool(page.title.casefold() == name.casefold())


def _rows(page: Any) -> Iterator[Row]:
    page.reset_dimensions()
    for line, row in enumerate(page.iter_rows(), 1):
        if cells := trimmed(map(_text, row)):
            yield line, cells


def _text(cell: Any) -> str:
    """A cell as a CSV file would have it, with every digit, and with a unit that it shows."""
    value = cell.value
    if isinstance(value, int | float):
        return f"{value}{_shown_unit(cell.number_format)}"
    return "" if value is None else str(value).replace("\x1f", "")


@functools.cache
def _shown_unit(number_format: str) -> str:
    """The unit of a format such as ``0.00" dBm"``. A comma before it would scale the number."""
    section = number_format.split(";")[0]
    literal = "".join(a + b for a, b in re.findall(r'"([^"]*)"|\\(.)', section)).strip()
    return f" {literal}" if unit_of(literal) and not re.search(r',[ "\\]', section) else ""
