"""Find the table of readings in a sheet: its header, its units and which rows belong to it."""

import itertools
import operator
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gm_bluesky.errors import InputError
from gm_bluesky.io.measurements.columns import Header
from gm_bluesky.io.measurements.names import role_of
from gm_bluesky.io.measurements.table import Choice, Request, Table
from gm_bluesky.io.numbers import Cells, is_number
from gm_bluesky.io.sheet import Row, Sheet, trimmed
from gm_bluesky.io.units import split_unit, unit_of

_CANDIDATES = 12  # rows that are tried as the header, the widest first
_MOST_REMARKS = 2000
_STATISTICS = re.compile(
    r"(?i)(totals?|sum|summe|mean|average|avg|median|min(imum)?|max(imum)?|std|std? ?dev)[.:]?"
)
_ERROR_VALUE = re.compile(r"#([A-Z/0]+[!?]?|#+|\d+)")  # a spreadsheet's, or a row's number
_NOT_A_NUMBER = re.compile(r"(?i)[+-]?(nan|inf|infinity|n/?a|null|none)")
_TRUE, _FALSE = re.compile(r"(?i)1([.,]0*)?|true"), re.compile(r"(?i)0([.,]0*)?|false")
_DIGITS = frozenset("0123456789+-.")


class Layout:
    """Where the readings stand in a sheet. `choice` is None if their columns cannot be told."""

    def __init__(self, sheet: Sheet, request: Request, lenient: bool) -> None:
        self._sheet, self._request = sheet, request
        self._top = top = [cells for _, cells in sheet.top]
        shapes = [frozenset(i for i, cell in enumerate(row) if is_number(cell)) for row in top]
        # The readings are the commonest shape of row, where a wide row counts for more.
        counts = Counter(shape for shape in shapes if len(shape) > 1)
        self._numeric = max(counts, key=lambda s: counts[s] * len(s) ** 2, default=frozenset())
        alike = [at for at, shape in enumerate(shapes) if shape and shape == self._numeric]
        self._sample = [top[at] for at in alike[-20:]]
        self._width = max(map(len, self._sample or top))
        self._is_labelled = any(_is_label(row[0]) for row in self._sample)
        self._first = next((at for at in alike if not self._has_label(top[at])), len(top))
        # A row of text has at most half of the numbers. One of two is a reading that went wrong.
        most = len(self._numeric) // 2 if len(self._numeric) > 2 else 0
        self._is_text = [len(shape & self._numeric) <= most for shape in shapes]

        headers: list[Header] = []
        self.choice: Choice | None = None
        for start, headings in self._candidates():
            self._start = start
            headings += [""] * (self._width - len(headings))
            self.header = Header(request, headings, self._numeric, self._stated_units())
            if lenient and not headers and all(headings[i] for i in self._numeric - {0}):
                self.header = replace(self.header, lenient=True)
            headers.append(self.header)
            if choice := self.header.choose():
                self.choice = choice
                return
        self.header = headers[0]

    def _has_label(self, cells: list[str]) -> bool:
        """Whether a row begins with a word, such as Samples, where the readings have none."""
        return not self._is_labelled and _is_label(cells[0])

    def _candidates(self) -> Iterator[tuple[int, list[str]]]:
        """Yield the headings that the table may have, each with the row that follows them."""
        top, first = self._top, self._first
        texts = [at for at in range(first) if self._is_text[at]]
        for at in range(max(first - 3, 0), min(first + 1, len(top) - 1)):
            above = top[at - 1] if at - 1 in texts else []
            is_scope = len(top[at]) == self._width and _numbers_channels(top[at], self._numeric)
            if is_scope or (_numbers_columns(top[at]) and not _numbers_columns(top[at + 1])):
                if above[1:] and len(set(above)) < len(above):
                    yield at + 1, _joined(above, top[at])
                elif len(above) < len(self._numeric) and not all(map(str.isdecimal, top[-1])):
                    yield at + 1, list(top[at])
        asked = (self._request.volts, self._request.powers)
        if all(re.fullmatch(r"(?:[\d\s,-]|col)+", choice or "") for choice in asked):
            texts = [at for at in texts[::-1] if len(top[at]) >= len(self._numeric)]
            texts.sort(key=lambda at: _is_units(top[at]))
        else:
            texts.sort(key=lambda at: (_is_units(top[at]), -min(len(top[at]), self._width), -at))
        for at in texts[:_CANDIDATES]:
            yield at + 1, self._headings(top[at])
        for at in texts[:_CANDIDATES]:
            if at - 1 in texts and top[at - 1][1:]:
                yield at + 1, _joined(top[at - 1], top[at])
        rows = (at for at in range(first) if not self._is_text[at])
        yield (
            next(
                (at for at in rows if not (0 in self._numeric and self._has_label(top[at]))), first
            ),
            [],
        )

    def _headings(self, cells: list[str]) -> list[str]:
        """A header's cells, put back over their columns where the file has shifted them."""
        is_marked = cells[0] in ("#", "%", "//") and len(cells) > self._width
        cells = cells[1:] if is_marked else [cells[0].lstrip("#% "), *cells[1:]]
        if self._sheet.separator == " " and len(cells) > self._width:
            # "Power 1 (mW)" was split at its spaces. A number, a letter or a unit begins no name.
            joined = re.sub(r"\n(?=\d+$|[(\[/]|[A-Z]$)", " ", "\n".join(cells), flags=re.MULTILINE)
            cells = joined.split("\n")
        counted = [row[0] for row in self._sample]
        if len(cells) == self._width - 1 and self._width - 1 in self._numeric and _counts(counted):
            cells = ["", *cells]  # R gives the rows' numbers no heading
        return cells

    def _stated_units(self) -> dict[int, str]:
        """The units in rows of their own, above or below the header."""
        units: dict[int, str] = {}
        for at, cells in enumerate(self._top[: self._first]):
            is_below = at >= self._start and self._is_text[at]
            if is_below or (at < self._start - 1 and len(cells) > max(self._numeric, default=0)):
                is_units = _is_units(cells)
                for index, cell in enumerate(cells):
                    unit = cell if unit_of(cell) else split_unit(cell)[1]
                    if unit_of(unit) or (is_units and cell and index not in units):
                        units[index] = (unit or cell).strip("()[]")
        return units

    def _unit_columns(self, choice: Choice) -> dict[int, int]:
        """For a chosen column, the column that holds its unit in each row."""
        holders: dict[str, dict[int, int]] = {"volts": {}, "powers": {}}
        for index in set(range(self._width)) - self._numeric if self._sample else ():
            units = [unit_of(row[index]) if row[index:] else None for row in self._sample]
            if all(units) and units[0]:
                owner = max((each for each in choice.both if each < index), default=-1)
                is_light = units[0].decade or owner in choice.powers or owner < 0
                role = role_of(self.header.headings[index])[0]
                holders[role or ("powers" if is_light else "volts")][index] = owner
        found: dict[int, int] = {}
        for role, owners in holders.items():
            for index, owner in owners.items():
                alone = len(owners) == 1
                found |= dict.fromkeys(getattr(choice, role) if alone else [owner], index)
        return {column: index for column, index in found.items() if column >= 0}

    def table(self, choice: Choice) -> Table:
        """Read the chosen columns of every reading."""
        header, request, columns = self.header, self._request, choice.both
        self._refuse_too_many(len(columns))
        names = [heading or str(number) for number, heading in enumerate(header.headings, 1)]
        cells = Cells(request.path, self._sheet.separator, [names[i] for i in columns])
        flags = header.matching("gm_approached")[:1]
        approached = []
        beside = self._unit_columns(choice)
        pick = operator.itemgetter(*columns)
        outside = [self._sheet.title, *(" ".join(row) for row in self._top[: self._start - 1])]
        for row in (header.headings, *self._top[self._first : self._first + 1]):
            outside += [cell for index, cell in enumerate(row) if index not in self._numeric]
        dropped: Counter[str] = Counter()
        for line, row in self._readings(columns, dropped, outside):
            row += [""] * (len(header.headings) - len(row))
            for index, holder in beside.items():
                row[index] = f"{row[index]} {row[holder]}".strip()
            cells.add(line, pick(row))
            approached.append(bool(flags and _TRUE.fullmatch(row[flags[0]])))
            request.check_values(len(cells.lines) * len(columns))
        if not cells.lines:
            raise InputError(f"{request.path} has a header but no readings.")
        values, own = cells.numbers(request.decimal)
        units = header.units | {columns[at]: unit for at, unit in own.items()}
        left_out = header.left_out(choice)
        return Table(names, choice, values, units, left_out, outside, dropped, np.array(approached))

    def _refuse_too_many(self, columns: int) -> None:
        """Count the lines that hold a digit, which takes a fraction of the time to read them."""
        text, most = self._sheet.text, self._request.max_values
        if most is None or len(text) < most:
            return
        lines = itertools.islice(re.finditer(r"[\r\n][^\r\n#%\d]*\d", text), 2 * most // columns)
        self._request.check_values((sum(1 for _ in lines) - len(self._top)) * columns)

    def _readings(
        self, columns: list[int], dropped: Counter[str], remarks: list[str]
    ) -> Iterator[Row]:
        """Yield the rows that are readings, count the others, and keep their text as remarks."""
        head = self._top[: self._first]
        label = min(set(range(len(columns) + 1)) - set(columns))
        used = next(iter(self.header.matching("gm_used")), None)
        separator = self._sheet.separator
        named = len(trimmed(self.header.headings)) if separator in (",", " ") else 0
        # Rows such as "Samples, 40, 40" are readings with a label only if readings surround them.
        waiting: list[Row] = []
        after_reading = any_reading = False
        # Some oscilloscopes list their settings in a margin beside the first readings.
        has_margin = not any(row[0] for row in self._sample)

        def drop(reason: str, rows: list[Row]) -> None:
            dropped[reason] += len(rows)
            remarks.extend(" ".join(cells) for _, cells in rows if len(remarks) < _MOST_REMARKS)

        for row in itertools.islice(self._sheet.rows(), self._start, None):
            line, cells = row
            lead, tag = cells[0], cells[label] if label < len(cells) else ""
            mine = cells[columns[0]] if columns[0] < len(cells) else ""
            is_plain = lead[:1] in _DIGITS and mine[-1:].isdigit() and not tag[:1].isalpha()
            if not is_plain:
                if lead.startswith(("#", "%", "//")) and not _ERROR_VALUE.fullmatch(lead):
                    drop("comment", [row])
                    continue
                if _STATISTICS.fullmatch(tag) or _STATISTICS.fullmatch(lead):
                    drop("total or mean", [row])
                    continue
                if self._is_prose(cells, columns, head, any_reading):
                    drop("heading or text", [*waiting, row])
                    waiting, after_reading = [], False
                    continue
                if self._has_label(cells) and 0 not in columns:
                    waiting.append(row)
                    continue
            if used is not None and _FALSE.fullmatch("".join(cells[used:][:1])):
                drop("marked as not used", [row])
                continue
            # Where a comma or a space separates, it may also have split or swallowed a cell.
            if named and (len(cells) > named if separator == "," else len(cells) != named):
                raise self._shifted(line, cells, named)
            if waiting and (after_reading or has_margin):
                yield from waiting
            elif waiting:
                drop("heading or text", waiting)
            waiting, after_reading, any_reading = [], True, True
            yield row
        if waiting:
            drop("heading or text", waiting)

    def _is_prose(
        self, cells: list[str], columns: list[int], head: list[list[str]], any_reading: bool
    ) -> bool:
        """Whether a row is a title, a footer or a header, and not a reading that went wrong."""
        mine = [cells[index] for index in columns if index < len(cells)]
        if any(is_number(cell) or cell.startswith("#") for cell in mine):
            # A footer's "Rows: 40" has one number, beside its label.
            return self._has_label(cells) and sum(map(bool, cells)) <= 2 < len(columns) - 1
        if any(map(_NOT_A_NUMBER.fullmatch, mine)):
            return False
        if not any_reading or sum(map(bool, mine)) <= 1:
            return True
        # A later header must repeat the first, or the columns or their units may have changed.
        folded = [cell.casefold() for cell in cells]
        is_dated = self._has_label(cells) and all(cell[:1] in _DIGITS for cell in mine if cell)
        return is_dated or any(folded == [cell.casefold() for cell in row] for row in head)

    def _shifted(self, line: int, cells: list[str], named: int) -> InputError:
        return InputError(
            f"{self._sheet.path}, line {line}: {len(cells)} cells under {named} headings. "
            "If numbers have decimal commas, or headings have spaces, save the file with "
            "semicolons or tabs between the cells."
        )


def _is_label(cell: str) -> bool:
    """Whether a cell is a word or words, and not a number, a date or a time."""
    starts = cell[:1].isalpha() or cell[:1] == "*"
    return starts and not (re.search(r"\d:\d", cell) or _NOT_A_NUMBER.fullmatch(cell))


def _is_units(cells: list[str]) -> bool:
    return 2 * sum(unit_of(cell) is not None for cell in cells) >= max(sum(map(bool, cells)), 2)


def _counts(cells: list[str]) -> bool:
    """Whether cells are whole numbers, each one more than the last."""
    if len(cells) < 2 or not all(re.fullmatch("[0-9]{1,9}", cell) for cell in cells):
        return False
    return all(int(b) == int(a) + 1 for a, b in itertools.pairwise(cells))


def _numbers_columns(cells: list[str]) -> bool:
    """Whether a row is 1, 2, 3, 4 or 1, 2, 1, 2: headings that look like a reading."""
    numbers = cells if is_number(cells[0]) else cells[1:]
    starts = [at for at, cell in enumerate(numbers) if cell == numbers[0]]
    runs = itertools.pairwise([*starts, len(numbers)])
    return len(numbers) > 3 and all(_counts(numbers[start:end]) for start, end in runs)


def _numbers_channels(cells: list[str], numeric: frozenset[int]) -> bool:
    """Whether a row is like Time, 1, 3, 4: a name, and the channels that were on."""
    mine = [cell for index, cell in enumerate(cells) if index in numeric]
    names = [split_unit(cell)[0] for cell in mine if not _is_label(cell)]
    numbers = [int(name) for name in names if re.fullmatch("[0-9]{1,3}", name)]
    return 1 < len(numbers) == len(names) < len(mine) and numbers == sorted(set(numbers))


def _joined(upper: list[str], lower: list[str]) -> list[str]:
    """A header in two rows. A merged cell of the upper one stands over its first column alone."""
    group, headings = "", []
    for above, name in itertools.zip_longest(upper, lower, fillvalue=""):
        group = above or group
        headings.append(f"{group} {name}".strip())
    return headings
