"""Figures of the systematic method, which nulls half of the remaining ports at each stage."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from gm_bluesky._util.arrays import TURN, Bools, Floats
from gm_bluesky._util.wording import counted, numbered
from gm_bluesky.errors import InputError
from gm_bluesky.records.run import RunRecord
from gm_bluesky.views.apparatus import Apparatus, apparatus_of
from gm_bluesky.views.drawing import (
    COLOURS,
    FRACTION,
    RunLike,
    as_record,
    check_port,
    frame,
    select,
)

_MOST_STEPS = 8  # on one figure; beyond that, only the last step of each stage is shown
_COLUMNS = 4


@dataclass(frozen=True)
class _Step:
    """One sweep on the way to a port's codeword."""

    level: int
    volts: Floats
    shares: Floats
    kept: Bools  # the ports that the light is steered to, and away from
    nulled: Bools


def plot_systematic(
    run: RunLike, ax: Axes | None = None, *, port: int | None = None, step: int = 1
) -> Axes:
    """One of the N - 1 sweeps that lead to a port's codeword, with the null that it finds."""
    steps = _steps(record := as_record(run), port)
    if step not in range(1, len(steps) + 1):
        raise InputError(f"There is no step {step}; choose 1 to {len(steps)}.")
    _draw(ax := frame(ax, ""), steps, step, apparatus_of(record))
    ax.legend(frameon=False, fontsize="small")
    return ax


def target(record: RunRecord, port: int | None) -> int:
    """The port asked for, or the one on the butterfly's first waveguide.

    A sweep serves two branches. The shifters follow the first waveguide's, whose nulls go deepest.
    """
    lines = list(record.start["plan_args"]["wiring"]["outputs"])
    return lines.index(1) + 1 if port is None else check_port(port, range(1, len(lines) + 1))


def shown_steps(record: RunRecord, port: int | None) -> list[int]:
    levels = [step.level for step in _steps(record, port)]
    if len(levels) <= _MOST_STEPS:
        return list(range(1, len(levels) + 1))
    return [int(index) + 1 for index in np.flatnonzero(np.diff(levels, append=0))]


def rows_for(steps: list[int]) -> int:
    return -(-len(steps) // _COLUMNS)


def draw_steps(figure: FigureBase, record: RunRecord, port: int | None, numbers: list[int]) -> None:
    steps, rows = _steps(record, port), rows_for(numbers)
    columns = -(-len(numbers) // rows)
    for index, number in enumerate(numbers):
        _draw(
            ax := figure.add_subplot(rows, columns, index + 1), steps, number, apparatus_of(record)
        )
        if index % columns:
            ax.set(ylabel="", yticklabels=[])
    handles = ax.get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=3, frameon=False, fontsize="small")


def _draw(ax: Axes, steps: list[_Step], number: int, apparatus: Apparatus) -> None:
    step = steps[number - 1]
    swept = np.ptp(step.volts, axis=0) > 0
    noun, kind = apparatus.short_shifter, apparatus.actuator
    title = f"Step {number}: null {_named('port', step.nulled)}\nwith {_named(noun.lower(), swept)}"
    frame(ax, title, f"{noun} {swept.argmax() + 1} ({apparatus.unit})", FRACTION)
    effort = kind.effort(step.volts[:, swept.argmax()])
    # The points divide 2π evenly.
    period = len(effort) * np.median(np.diff(np.sort(effort)))
    fine = np.linspace(-0.5, 0.5, 200) * period + (effort.min() + effort.max()) / 2
    for ports, ink, marker, label in (
        (step.kept, COLOURS[0], "o", "Ports to keep"),
        (step.nulled, COLOURS[1], "s", "Ports to null"),
    ):
        share = 100 * step.shares[:, ports].sum(axis=1)
        swing = 2 * np.mean(share * np.exp(-1j * TURN * effort / period))
        curve = share.mean() + (swing * np.exp(1j * TURN * fine / period)).real
        ax.plot(kind.volts(fine), curve, color=ink, lw=1)
        ax.plot(kind.volts(effort), share, marker, color=ink, ms=3.5, label=label)
    ax.axvline(kind.volts(fine)[curve.argmin()], color=COLOURS[2], ls="--", label="The null")
    ax.set_ylim(-2, 102)


def _steps(record: RunRecord, port: int | None) -> list[_Step]:
    if "null" not in record.readings.get("gm_stage", ()):
        raise InputError("This run has no systematic steps. Learn with method='systematic'.")
    nulls = select(record.readings, record.readings["gm_stage"] == "null")
    lines = np.array(record.start["plan_args"]["wiring"]["outputs"]) - 1
    own = lines[target(record, port) - 1]
    steps = []
    for level in map(int, np.unique(nulls["gm_start"])):
        # Each level sweeps the branches in turn; a branch is the low bits of an output's waveguide.
        half, blocks = 1 << (level - 1), len(lines) >> level
        branch = lines % half == own % half
        kept = lines % (2 * half) == own % (2 * half)
        for number in own % half * blocks + np.arange(1, blocks + 1):
            rows = (nulls["gm_start"] == level) & (nulls["gm_iteration"] == number)
            if rows.sum() > 2:  # a run that was cut short may lack the sweep
                volts, shares = nulls["gm_volts"][rows], nulls["gm_shares"][rows]
                steps.append(_Step(level, volts, shares, kept, branch & ~kept))
    return steps


def _named(noun: str, chosen: Bools) -> str:
    return numbered(noun, chosen) if 0 < chosen.sum() <= 2 else counted(int(chosen.sum()), noun)
