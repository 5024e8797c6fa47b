"""LabVIEW measurement files, by NI's "Specification for the LabVIEW Measurement File (.lvm)"."""

import re
from collections.abc import Iterator

from gm_bluesky._util.files import FilePath
from gm_bluesky.errors import InputError
from gm_bluesky.io.measurements.table import Table
from gm_bluesky.io.sheet import Row, Sheet, lines_of, trimmed
from gm_bluesky.io.units import unit_of

MARK = re.compile(r"\s*LabVIEW Measurement\b", re.IGNORECASE)
_SEPARATOR = re.compile(r"(?i)(?:\ALabVIEW Measurement|[\r\n]Separator)([^\w\r\n])")
_SEGMENT_TAG = re.compile(
    r"channels|samples|date|time|notes|test_\w+|uut_.+|[xy]_(dimension|unit_label)|x0|delta_x"
)
_ESCAPE = re.compile(r"\\([01][0-9A-F]|2C|3B|5C)")  # a control code, a separator or a backslash


class LabVIEW:
    """A file's segments as one `sheet`: its notes, one header, the units, and every reading."""

    def __init__(self, path: FilePath, text: str) -> None:
        self._path, self._text = path, text
        stated = _SEPARATOR.findall(text[:10_000].lstrip())
        self._separator = stated[-1] if stated else "\t"
        self._steps: set[tuple[str, ...]] = set()  # each Delta_X row that has been read
        self.sheet = Sheet(path, "\t", self._rows, text)

    def check_rates(self, table: Table) -> None:
        """Refuse channels whose samples stand side by side, but were not taken together."""
        for row in self._steps:
            steps = {row[index] for index in table.choice.both if index < len(row)} - {""}
            if len({float(step.replace(",", ".")) for step in steps}) > 1:
                raise InputError(
                    f"{self._path} has channels that were sampled at different rates: Delta_X is "
                    f"{' and '.join(sorted(steps)[:2])}. Resample them to one rate."
                )

    def _cells(self) -> Iterator[Row]:
        """The rows outside special blocks. The format has no quotes."""
        block = 0
        for line, text in enumerate(lines_of(self._path, self._text, "\t"), 1):
            cells = trimmed(text.split(self._separator))
            tag = cells[0].casefold() if cells else ""
            if tag in ("***start_special***", "***end_special***"):
                block = line if "start" in tag else 0
            elif cells and not block:
                yield line, cells
        if block:
            raise InputError(f"{self._path}, line {block}: this special block has no end. Add one.")

    def _rows(self) -> Iterator[Row]:
        in_header, first, units = True, None, [""]
        for line, cells in self._cells():
            tag = cells[0].casefold()
            if tag == "x_value":
                in_header, names = False, [_text(cell) for cell in cells]
                if first is None:
                    first = names, units
                    yield from ((line, list(row)) for row in (names, _told(units)) if any(row))
                elif first != (names, units):
                    raise InputError(
                        f"{self._path}, line {line}: this segment has other channels or units than "
                        "the first. Write all channels side by side, the same in each segment."
                    )
            elif tag == "***end_of_header***":
                in_header = False
            elif in_header or MARK.match(tag) or _SEGMENT_TAG.fullmatch(tag):
                in_header = True
                if tag == "y_unit_label":
                    units = ["", *map(_text, cells[1:])]
                elif tag == "delta_x":
                    self._steps.add(("", *cells[1:]))
                elif tag == "decimal_separator" and self._separator == "," and not cells[1:]:
                    raise InputError(
                        f"{self._path} has commas both between and within its numbers. "
                        "Write it with tabs between them."
                    )
                elif first is None and not _is_setting(tag):
                    yield line, [_text(" ".join(cells))]
            else:  # LabVIEW writes no thousands separators, so a comma is a decimal mark.
                yield line, [cell.replace(",", ".") for cell in cells]


def _told(units: list[str]) -> list[str]:
    """Leave out unknown units where they are most, or their row would pass for the header."""
    known = [unit if unit_of(unit) else "" for unit in units]
    return units if 2 * sum(map(bool, known)) >= max(sum(map(bool, units)), 2) else known


def _is_setting(tag: str) -> bool:
    """Whether a header's row is LabVIEW's own, and not words that may tell the powers' unit."""
    return tag.startswith(("x_", "y_", "x0"))


def _text(cell: str) -> str:
    return " ".join(_ESCAPE.sub(lambda code: chr(int(code[1], 16)), cell).split())
