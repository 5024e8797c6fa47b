"""Codebooks as JSON and CSV."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from gm_bluesky._util.arrays import MAX_CHANNELS, Floats
from gm_bluesky._util.files import FilePath, parse_json, read_text, write_json
from gm_bluesky.errors import InputError
from gm_bluesky.io.numbers import Cells, is_number
from gm_bluesky.io.sheet import Row, Sheet, unguarded, write_csv
from gm_bluesky.optics.codebook import Codebook

_Result = TypeVar("_Result")

_NOTES = ("ok", "reason", "method", "uid", "format", "actuator", "readout", "approach", "note")
_CHOICES = ("actuator", "readout", "approach")
_PER_MIRROR = (
    "low",
    "high",
    "volts_per_turn",
    "window_low",
    "window_high",
    "input_line",
    "watts_per_square",
)
# Numbers of the whole codebook, which stand in every row: column -> key of `Codebook.to_dict`.
_POWERS = {"total_power": "power", "calibrated_power": "calibrated_power"}
_PER_PORT = (
    "port",
    "share",
    "share_error",
    "calibrated_share",
    "output_line",
    "max_power",
    *_POWERS,
)
# A mirror's values stand in every row, or above this many ports in port 1's alone.
_MOST_REPEATS = 256
_TRUE, _FALSE = (
    re.compile(r"1([.,]0*)?|true|yes|wahr|vrai"),
    re.compile(r"0([.,]0*)?|false|no|falsch|faux"),
)


def save_codebook(codebook: Codebook, path: FilePath) -> None:
    """Write a ``.json`` file, which holds everything, or a ``.csv`` file with a row a port.

    The CSV has all that applying the codewords needs, but not the crosstalk or the model. Its
    column ``measured`` is 0 where the power fraction is only predicted.
    """
    suffix, data = result_suffix("codebook", path), codebook.to_dict()
    if suffix == ".json":
        write_json(path, data)
        return
    ports, mirrors = codebook.volts.shape
    wiring, cap = data["wiring"] or {}, data["power_cap"] or {}
    columns = {name: [int(data[name]) if name == "ok" else data[name]] * ports for name in _NOTES}
    columns["measured"] = [int(flag) for flag in data["measured"]]
    optional = {"share_error": data["share_errors"], "output_line": wiring.get("outputs")}
    optional["calibrated_share"] = data["calibrated_shares"]
    powers = {name: data[key] for name, key in _POWERS.items()} | {"max_power": cap.get("watts")}
    optional |= {name: [power] * ports for name, power in powers.items() if power is not None}
    columns |= {name: values for name, values in optional.items() if values}
    none = (None, None)
    each = (*(data["limits"] or none), data["volts_per_turn"], *(data["window"] or none))
    blocks = zip(_PER_MIRROR, (*each, wiring.get("inputs"), cap.get("weights")), strict=True)
    common = {f"{name}_{j}": x for name, values in blocks for j, x in enumerate(values or (), 1)}
    header = ["port", "share", *(f"volts_{j + 1}" for j in range(mirrors)), *columns, *common]
    shared = list(common.values())
    rows = (
        [
            port + 1,
            data["shares"][port],
            *data["volts"][port],
            *(values[port] for values in columns.values()),
            *(shared if port == 0 or ports <= _MOST_REPEATS else [None] * len(shared)),
        ]
        for port in range(ports)
    )
    write_csv(path, header, rows)


def load_codebook(path: FilePath) -> Codebook:
    """Read a file of `save_codebook`, also after a spreadsheet has saved it again."""
    text = read_text(path)
    data = parse_json(path, text) if is_json(path, text) else _from_sheet(Sheet.of_text(path, text))
    if isinstance(data, dict) and "circuit" in data:
        raise InputError(
            f"{path} holds a tuning, not a codebook. Give it to apply_tuning or hold_tuning."
        )
    return result_from(path, data, Codebook.from_dict)


def result_suffix(noun: str, path: FilePath) -> str:
    """The ending of a file that a codebook or a tuning is to be saved in."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".json", ".csv"):
        raise InputError(f"A {noun} is saved as .json or .csv, not as {Path(path).name}.")
    return suffix


def is_json(path: FilePath, text: str) -> bool:
    return Path(path).suffix.lower() == ".json" or bool(re.match(r"\s*\{", text))


def result_from(path: FilePath, data: Any, from_dict: Callable[[Any], _Result]) -> _Result:
    """The codebook or the tuning in a file's data. An error names the file."""
    if isinstance(data, dict) and data.get("ok", True) not in (True, False):
        raise InputError(f"{path}: ok holds {data['ok']!r:.40}. It must be true or false.")
    try:
        return from_dict(data)
    except (ValueError, TypeError) as error:
        raise InputError(f"{path}: {error}") from error


def _from_sheet(sheet: Sheet) -> dict[str, Any]:
    table = _Table(sheet)
    version = re.fullmatch(r"(\d{1,9})([.,]0*)?", table.note("format") or "1")
    low, high, turns, window_low, window_high, inputs, weights = map(table.per_mirror, _PER_MIRROR)
    errors, outputs = table.per_port("share_error"), table.per_port("output_line")
    if (inputs is None) != (outputs is None):
        raise InputError(f"{sheet.path} needs both input_line and output_line columns, or neither.")
    wiring = None if inputs is None else {"inputs": inputs, "outputs": outputs}
    choices = {name: table.note(name).lower().replace("db", "dB") for name in _CHOICES}
    return {
        "format": int(version[1]) if version else None,
        "volts": table.block("volts", table.rows),
        "shares": table.per_port("share"),
        "share_errors": errors,
        "calibrated_shares": table.per_port("calibrated_share"),
        **{key: table.number(name) for name, key in _POWERS.items()},
        "power_cap": weights and {"weights": weights, "watts": table.number("max_power")},
        "measured": table.flags("measured") or True,
        "ok": all(table.flags("ok")),
        **{name: table.note(name) for name in ("reason", "method", "note")},
        **{name: choice for name, choice in choices.items() if choice},
        "uid": table.note("uid") or None,
        "limits": None if low is None and high is None else [low, high],
        "window": None if window_low is None and window_high is None else [window_low, window_high],
        "volts_per_turn": turns,
        "wiring": wiring and {key: _whole(sheet, lines) for key, lines in wiring.items()},
    }


def _whole(sheet: Sheet, lines: Any) -> list[int]:
    if sorted(lines) != list(range(1, len(lines) + 1)):
        raise InputError(f"{sheet.path}: the port mapping must name each waveguide once.")
    return [int(line) for line in lines]


class _Table:
    """A codebook's rows in the order of their ports, and its columns by name."""

    def __init__(self, sheet: Sheet) -> None:
        self._sheet = sheet
        rows = sheet.rows()
        names = ([re.sub(r"[\s-]+", "_", cell.lower()) for cell in cells] for _, cells in rows)
        needed = {"port", "share", "volts_1"}
        header = next((h for h, _ in zip(names, sheet.top, strict=False) if needed <= set(h)), [])
        self._at = {name: index for index, name in enumerate(header)}
        self.rows = list(self._body(rows)) if header else []
        if not self.rows:
            raise InputError(
                f"{sheet.path} is not a codebook: it needs the columns port, share, volts_1, "
                "volts_2, … and a row for each port."
            )
        self._refuse_misnamed(header)
        # Every number has the same decimal mark, which whole ones would not tell.
        numeric = [name for name in self._at if name in _PER_PORT or re.search(r"_\d+$", name)]
        self._decimal = self._cells(numeric, self.rows[:_MOST_REPEATS]).decimal_mark()
        ports = self._numbers(["port"], self.rows)[:, 0]
        if sorted(ports) != list(range(1, len(ports) + 1)):
            raise InputError(f"{sheet.path} must have each of the ports 1 to {len(ports)} once.")
        self.rows = [self.rows[index] for index in np.argsort(ports)]

    def _body(self, rows: Iterator[Row]) -> Iterator[Row]:
        count = 0
        for line, cells in rows:
            if len(cells) > 1 and not cells[0].startswith("#"):
                if (count := count + 1) > MAX_CHANNELS:
                    raise InputError(f"{self._sheet.path} has over {MAX_CHANNELS:,} ports.")
                yield line, cells

    def _refuse_misnamed(self, header: list[str]) -> None:
        """A column that is twice there, or misspelled, would drop a mirror or a setting."""
        known = re.compile(
            rf"(volts|{'|'.join(_PER_MIRROR)})_\d+|{'|'.join(_NOTES + _PER_PORT)}|measured"
        )
        last = max(index for index, name in enumerate(header) if re.fullmatch(r"volts_\d+", name))
        for index, name in enumerate(header):
            if known.fullmatch(name) and self._at[name] != index:
                raise InputError(f"{self._sheet.path} has the column {name} twice.")
            is_next = index == last + 1 and is_number(_cell(self.rows[0], index))
            if is_next and not known.fullmatch(name) and re.search(r"\d|^$|^v", name):
                raise InputError(
                    f"{self._sheet.path}: the column {name!r} looks like one more of the volts. "
                    "Correct its name, or delete it."
                )

    def _cells(self, names: list[str], rows: list[Row]) -> Cells:
        cells = Cells(self._sheet.path, self._sheet.separator, names)
        places = [self._at[name] for name in names]
        for row in rows:
            cells.add(row[0], [_cell(row, index) for index in places])
        return cells

    def _numbers(self, names: list[str], rows: list[Row]) -> Floats:
        values, units = self._cells(names, rows).numbers(self._decimal)
        if odd := [index for index, unit in units.items() if unit != "V"]:
            raise InputError(f"{self._sheet.path}: give {names[odd[0]]} as plain numbers.")
        return values

    def block(self, stem: str, rows: list[Row]) -> Floats | None:
        count = sum(bool(re.fullmatch(rf"{stem}_\d+", name)) for name in self._at)
        names = [f"{stem}_{j}" for j in range(1, count + 1)]
        if missing := [name for name in names if name not in self._at]:
            raise InputError(f"{self._sheet.path} lacks the column {missing[0]}.")
        return self._numbers(names, rows) if names else None

    def per_mirror(self, stem: str) -> list[float] | None:
        values = self.block(stem, self.rows[:1])
        return None if values is None else values[0].tolist()

    def per_port(self, name: str) -> list[float] | None:
        return self._numbers([name], self.rows)[:, 0].tolist() if name in self._at else None

    def number(self, name: str) -> float | None:
        """A number of the whole codebook, from port 1's row."""
        return float(self._numbers([name], self.rows[:1])[0, 0]) if name in self._at else None

    def _filled(self, name: str) -> list[str]:
        cells = (_cell(row, self._at[name]) for row in self.rows) if name in self._at else ()
        return list(filter(None, cells))

    def note(self, name: str) -> str:
        """A text of the whole codebook, which may stand in any or all of the rows."""
        return unguarded(next(iter(self._filled(name)), ""))

    def flags(self, name: str) -> list[bool]:
        """The ones and zeros in a column."""
        cells = [cell.lower().strip("'=\"") for cell in self._filled(name)]
        for cell in cells:
            if not (_TRUE.fullmatch(cell) or _FALSE.fullmatch(cell)):
                raise InputError(
                    f"{self._sheet.path}: the column {name} holds {cell!r}. It must be 1 or 0."
                )
        return [bool(_TRUE.fullmatch(cell)) for cell in cells]


def _cell(row: Row, index: int) -> str:
    return row[1][index] if index < len(row[1]) else ""
