"""Voltages and powers that were recorded without Bluesky."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gm_bluesky._util.arrays import Bools, Floats
from gm_bluesky._util.files import FilePath
from gm_bluesky._util.wording import counted
from gm_bluesky.errors import InputError
from gm_bluesky.io.measurements.columns import listed
from gm_bluesky.io.measurements.formats import read_table
from gm_bluesky.io.measurements.scaling import in_one_unit
from gm_bluesky.io.measurements.sides import right_way_round
from gm_bluesky.io.measurements.table import Request
from gm_bluesky.io.units import unit_of


@dataclass(frozen=True, eq=False)
class Measurements:
    """Readings in the order of the file, and an account of how they were read.

    Attributes
    ----------
    volts, powers : readings x mirrors, and readings x ports. Powers are always linear.
    volt_columns, power_columns : the names of the columns that they came from.
    approached : whether the file says that every reading was reached from the low limit.
    approached_rows : the same for each reading, as `fit_transfer_matrix` takes it.
    volt_unit, power_unit : of `volts` and `powers`; empty if the file states none.
    volt_units, power_units : of each column in the file.
    left_out : the other columns of numbers.
    dropped : how many rows below the header are no readings, by the reason.
    warnings : each guess that was made, and whatever looks wrong.
    format, sheet : the kind of file, and which sheet of a workbook was read.
    """

    volts: Floats
    powers: Floats
    volt_columns: list[str]
    power_columns: list[str]
    approached: bool
    approached_rows: Bools = field(default_factory=lambda: np.array(False))
    volt_unit: str = ""
    power_unit: str = ""
    volt_units: list[str] = field(default_factory=list)
    power_units: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    dropped: dict[str, int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    format: str = "text"
    sheet: str = ""

    def account(self) -> dict[str, Any]:
        """All but the readings, as JSON can hold it."""
        arrays = ("volts", "powers", "approached_rows")
        fields = {key: value for key, value in vars(self).items() if key not in arrays}
        return fields | {"rows_used": len(self.volts), "rows_dropped": sum(self.dropped.values())}

    def describe(self) -> list[str]:
        """Lines that say which columns were taken as what, in which units, and which rows."""
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in self.dropped.items())
        return [
            _described("Volts", self.volt_columns, self.volt_units, self.volt_unit),
            _described("Powers", self.power_columns, self.power_units, self.power_unit),
            *([f"Left out: {listed(self.left_out)}"] if self.left_out else []),
            f"Rows: {len(self.volts):,} used, {sum(self.dropped.values()):,} dropped"
            + (f" ({reasons})" if reasons else "")
            + (f", from the sheet {self.sheet}" if self.sheet else ""),
        ]


def _described(role: str, names: list[str], units: list[str], unit: str) -> str:
    others = dict.fromkeys(each for each in units if each and not _same(each, unit))
    changes = [f"{counted(units.count(each), 'column')} from {each}" for each in others]
    state = f"in {unit}" if unit else "no unit stated"
    return f"{role}: {listed(names)} ({'; '.join([state, *changes][:5])})"


def _same(first: str, second: str) -> bool:
    one, other = unit_of(first), unit_of(second)
    return replace(one, text=second) == other if one and other else first == second


def read_measurements(
    path: FilePath,
    *,
    volts: str | None = None,
    powers: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    readout: str | None = None,
    max_values: int | None = None,
) -> Measurements:
    """Read voltages and powers from a text, ``.xlsx``, ``.npz``, ``.mat``, HDF5 or NetCDF file.

    Columns are found by names such as ``V1`` or ``Mirror 1``, and ``P1`` or ``PD 1``, and put in
    the order of their numbers. Decibels are made linear, and mixed units are brought to one.

    Parameters
    ----------
    volts, powers : choose the columns by names, patterns or numbers, as in ``"a,b"``, ``"ch*"``
        or ``"2-5"``. An array's name stands for all its columns.
    decimal : ``"."`` or ``","``, where the file is ambiguous about the decimal mark.
    sheet : the name of a workbook's sheet. The default is the first that has readings.
    readout : ``"dB"`` if the powers are decibels though the file does not say so, or ``"power"``
        if they are not, though its preamble speaks of decibels.
    max_values : refuse a file with more volts and powers than this, before reading it all.

    Returns
    -------
    `Measurements`, whose ``volts`` and ``powers`` suit `fit_transfer_matrix`. Look at its
    ``warnings``.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark is '.' or ',', not {decimal!r}.")
    request = Request(path, volts, powers, decimal, sheet, readout, max_values)
    kind, title, table = read_table(request)
    table = right_way_round(request, table)
    warnings = table.choice.warnings
    drives, volt_unit, volt_units = in_one_unit(request, table, "volts", warnings)
    lights, power_unit, power_units = in_one_unit(request, table, "powers", warnings)
    return Measurements(
        drives,
        lights,
        [table.names[index] for index in table.choice.volts],
        [table.names[index] for index in table.choice.powers],
        bool(table.approached.all()),
        approached_rows=table.approached,
        volt_unit=volt_unit,
        power_unit=power_unit,
        volt_units=volt_units,
        power_units=power_units,
        left_out=table.left_out,
        dropped=dict(table.dropped),
        warnings=warnings,
        format=kind,
        sheet=title,
    )
