"""Tell a file's format by its first bytes, whatever its name, and read it into a table."""

import contextlib
import itertools
import zipfile
from collections.abc import Iterator
from typing import IO

from gm_bluesky._util.files import opened, read_text
from gm_bluesky.errors import InputError
from gm_bluesky.io.measurements import containers, labview
from gm_bluesky.io.measurements.arrays import table_of
from gm_bluesky.io.measurements.columns import listed
from gm_bluesky.io.measurements.grids import matrix_in
from gm_bluesky.io.measurements.hdf5 import open_hdf5
from gm_bluesky.io.measurements.layout import Layout
from gm_bluesky.io.measurements.table import Request, Table
from gm_bluesky.io.measurements.workbook import open_sheets
from gm_bluesky.io.sheet import Sheet

_ARRAYS = {
    "NumPy": containers.open_numpy,
    "MATLAB": containers.open_matlab,
    "HDF5": open_hdf5,
    "NetCDF": containers.open_netcdf,
}
_UNREAD = {
    b"CDF\x05": "NetCDF's 64-bit data format (CDF-5)",
    b"PAR1": "Parquet",
    b"TDSm": "LabVIEW's binary TDMS",
    b"\x1f\x8b": "compressed with gzip",
}
_HDF5 = b"\x89HDF\r\n\x1a\n"
_KNOWN = "Save it as CSV, .xlsx, .npz, .mat, .h5 or NetCDF-4."


def read_table(request: Request) -> tuple[str, str, Table]:
    """Return the format's name, the sheet's name if it has one, and the table."""
    with opened(request.path) as file:
        with _explained(request, "zip"):
            kind = _format(request, file)
        if request.sheet is not None and kind != "Excel":
            raise InputError(f"{request.path} is not a workbook, so leave out --sheet.")
        if kind == "text":
            return kind, "", _from_text(request, read_text(request.path))
        file.seek(0)
        with _explained(request, kind):
            if kind == "Excel":
                with open_sheets(request, file) as sheets:
                    return kind, *_from_sheets(request, sheets)
            with _ARRAYS[kind](request, file) as content:
                return kind, "", table_of(request, content)


def _format(request: Request, file: IO[bytes]) -> str:
    head = file.read(2048 + len(_HDF5)) if file.seekable() else b""
    if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
        return "HDF5"
    if head.startswith(b"\x93NUMPY"):
        return "NumPy"
    if head.startswith((b"CDF\x01", b"CDF\x02")):
        return "NetCDF"
    if unread := next((name for mark, name in _UNREAD.items() if head.startswith(mark)), None):
        raise InputError(f"{request.path} is {unread}, which is not read. {_KNOWN}")
    is_named = str(request.path).lower().endswith(".mat") and 0 in head[:4]  # version 4 has no mark
    if (head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI")) or is_named:
        return "MATLAB"
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(file) as archive:
            names = archive.namelist()
        if "xl/workbook.xml" in names:
            return "Excel"
        if any(name.endswith(".npy") for name in names):
            return "NumPy"
    if head.startswith((b"PK", b"\xd0\xcf\x11\xe0")) and not head[2:4].isalnum():
        raise InputError(f"{request.path} is an archive, or another kind of workbook. {_KNOWN}")
    if head.startswith((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")):
        raise InputError(f"{request.path} is a pickle, and opening one can run code. {_KNOWN}")
    return "text"


@contextlib.contextmanager
def _explained(request: Request, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # Each library has many kinds of its own for a damaged file.
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        what = "a workbook or an archive" if kind == "zip" else f"a file of {kind}"
        raise InputError(
            f"{request.path} begins as {what}, but cannot be read ({cause}). "
            "Copy it again, or save it as CSV."
        ) from error


def _from_text(request: Request, text: str) -> Table:
    if not labview.MARK.match(text):
        return _from_sheets(request, [Sheet.of_text(request.path, text)])[1]
    segments = labview.LabVIEW(request.path, text)
    _, table = _from_sheets(request, [segments.sheet])
    segments.check_rates(table)
    return table


def _from_sheets(request: Request, sheets: list[Sheet]) -> tuple[str, Table]:
    """Read the first sheet that has both voltages and powers."""
    filled = [sheet for sheet in sheets if next(sheet.rows(), None)] or sheets[:1]
    refusals = []
    # Names without numbers are the weaker sign, so every sheet and header is tried without them.
    for lenient, sheet in itertools.product((False, True), filled):
        # Even empty lines take time, and a reading has at least two values.
        request.check_values(2 * max(map(sheet.text.count, "\r\n")))
        if matrix := matrix_in(request, sheet):
            table = table_of(request, matrix)
        elif (layout := Layout(sheet, request, lenient)).choice:
            table = layout.table(layout.choice)
        else:
            refusals.append((len(layout.header.numeric), sheet.title, layout.header.refusal()))
            continue
        if others := [other.title for other in filled if other is not sheet]:
            table.choice.warnings.append(
                f"Only the sheet {sheet.title} was read, not {listed(others)}. Choose with --sheet."
            )
        return sheet.title, table
    _, title, refusal = max(refusals, key=lambda each: each[0])
    if filled[1:]:
        raise InputError(f"{refusal} That is the sheet {title}, and no other has both.")
    raise refusal
