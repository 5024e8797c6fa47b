"""Whether "inputs" are the chip's, and so voltages, or a logger's, and so photodiodes."""

from dataclasses import replace

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.errors import InputError
from gm_bluesky.io.measurements.columns import listed
from gm_bluesky.io.measurements.names import is_sided
from gm_bluesky.io.measurements.table import Choice, Request, Table
from gm_bluesky.io.units import unit_of

_FEW_ROWS = 8  # say nothing about how a column varies
# Tuned: the variance of the columns' sum over the sum of their variances. It is 1 for independent
# voltages, and under 0.1 for ports that share the light and whose gains differ by a third.
_SHARED = 0.3
_EVEN = 0.1  # of a step: how far rounding may make a sweep's steps differ


def right_way_round(request: Request, table: Table) -> Table:
    """Swap the roles of columns that are only called inputs and outputs, if the file shows it."""
    choice, count = table.choice, len(table.choice.volts)
    names = [table.names[index] for index in choice.both]
    if request.volts or request.powers or not all(map(is_sided, names)):
        return table
    inputs, outputs = listed(names[:count]), listed(names[count:])
    units = [unit_of(table.units.get(each[0], "")) for each in (choice.volts, choice.powers)]
    # No drive is in decibels or in counts. One may be in watts or in amperes, but seldom is.
    surely = [bool(unit and (unit.decade or unit.kind in ("counts", "Hz"))) for unit in units]
    likely = [bool(unit and unit.kind in ("W", "A")) for unit in units]
    by_values = _set_score(table.values[:, count:]) - _set_score(table.values[:, :count])
    by_units = likely[0] - likely[1]
    swap = surely[0] - surely[1] or (0 if by_units < 0 else by_values) or min(by_units, 0)
    if not swap and (by_units or "analog" in inputs.casefold()):
        raise InputError(
            f"{request.path}: {inputs} may be the voltages, or a logger's inputs from the "
            "photodiodes. Choose with --volts and --powers."
        )
    if swap <= 0:
        if not swap:
            choice.warnings.append(
                f"{inputs} are taken for the voltages. If they are a logger's inputs from the "
                "photodiodes, choose with --volts and --powers."
            )
        return table
    note = (
        f"By their units or values, {outputs} are the voltages and {inputs} the powers. "
        "If not, choose with --volts and --powers."
    )
    swapped = Choice(choice.powers, choice.volts, [*choice.warnings, note])
    return replace(table, choice=swapped, values=np.roll(table.values, -count, axis=1))


def _set_score(values: Floats) -> int:
    """1 if columns look set, as a sweep is, and -1 if they look like shares of one beam."""
    if len(values) < _FEW_ROWS:
        return 0
    is_swept = all(map(_is_swept, values.T))
    is_shared = values.sum(axis=1).var() < _SHARED * values.var(axis=0).sum()
    return int(is_swept) - int(is_shared)


def _is_swept(column: Floats) -> bool:
    """Even steps, each visited as often. A sweep there and back visits its ends half as often."""
    levels, visits = np.unique(column, return_counts=True)
    steps = np.diff(levels)
    is_even = len(steps) > 0 and np.ptp(steps) <= _EVEN * steps.max()
    return bool(is_even and visits.max() <= 2 * visits.min())
