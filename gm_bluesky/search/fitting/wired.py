"""The wired fit of readings that were taken any way."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gm_bluesky._util.arrays import TURN, Bools, Floats
from gm_bluesky.model.butterfly import Butterfly, Wiring, count_stages, lines_of
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.optics.wiring import nearest_butterfly
from gm_bluesky.search.fitting.dense import Fit
from gm_bluesky.search.fitting.readings import Readings
from gm_bluesky.search.fitting.wired_network import Network
from gm_bluesky.search.fitting.wired_solve import RANDOM, WiredSolver
from gm_bluesky.search.fitting.wired_start import rows_of

# All tuned.
_LEVEL = 0.05  # rad: how far the phases of one block may differ, as by a converter's rounding
_FEWEST_RANDOM, _FEWEST_STAGED = 5, 2
_RANGE = 1.15  # the turns that probes are taken to span, if nobody says
_HELD_OUT, _FEWEST_HELD = 0.15, 2  # of the random probes
_MOST_VALUES, _FEWEST_ROWS = 40_000, 64  # more powers add time, but little knowledge
_WORST_MISFIT, _WORST_UNCERTAINTY = 0.15, 0.02
# The most misfit: over that of the dense fit, beyond it, and in parts of the shot noise.
_WORSE, _SLACK, _OF_SHOT = 1.2, 0.01, 0.4
_QUICK_DRAWS = 3


def fit_staged(readings: Readings, turn: Floats | None, wiring: Wiring) -> TransferModel | None:
    """The model from probes of each stage; None if there are none, or the wiring does not fit."""
    mirrors = readings.volts.shape[1]
    if readings.powers.shape[1] != mirrors:
        return None
    effort = np.ptp(readings.efforts) / _RANGE * np.ones(mirrors)
    gain = TURN / (effort if turn is None else readings.actuator.turn_effort(turn))
    stages = _stages((readings.efforts * gain)[:, np.argsort(lines_of(wiring, mirrors)[0])])
    counts = np.bincount(stages, minlength=count_stages(mirrors) + 1)
    if counts[RANDOM] < _FEWEST_RANDOM or counts[:-1].min() < _FEWEST_STAGED:
        return None
    # A codeword is no random probe: it would pass for a port of its own kind.
    even = readings.powers.max(axis=1) < readings.powers.sum(axis=1) * max(0.5, 6 / mirrors)
    random = (stages == RANDOM) & even
    if random.sum() < _FEWEST_RANDOM:
        return None
    solver, held = WiredSolver(wiring, rows_of(readings, random)), _held_out(random)
    used = ~held & (even | (stages != RANDOM))
    fitted, known = rows_of(readings, used), stages[used].tolist()
    solver.begin(fitted, known, gain)
    while solver.network.unknown:
        solver.network = solver.peeled(fitted, known)[0]
    solver.settle(fitted)
    solver = solver.coupled(fitted)
    model = _finished(solver, readings, used, held)
    return model if solver.noise < _WORST_MISFIT and model.determined else None


def fit_from_dense(dense: Fit, wiring: Wiring) -> TransferModel | None:
    """The wired model next to a dense fit; None if it explains the readings less well."""
    if (near := _near(dense, wiring)) is None:
        return None
    solver, rows = near
    held = np.zeros_like(rows)
    held[rows] = np.random.default_rng(0).permutation(_held_out(rows[rows]))
    solver.refine(rows_of(dense.readings, rows & ~held), draws=1)
    model = _finished(solver, dense.readings, rows & ~held, held)
    return model if model.determined else None


def stages_of(dense: Fit, wiring: Wiring) -> Butterfly | None:
    """Only the couplers and their uncertainties, in a fifth of the time; None likewise."""
    near = _near(dense, wiring)
    return None if near is None else near[0].butterfly(_QUICK_DRAWS)


def _near(dense: Fit, wiring: Wiring) -> tuple[WiredSolver, Bools] | None:
    """A rough wired fit that is about as good as the dense one, and the readings that it uses."""
    readings, found = dense.readings, dense.model
    count, ports = readings.powers.shape
    if found.matrix.shape != (ports, ports) or not dense.seen.all():
        return None
    rows = np.zeros(count, dtype=bool)
    rows[np.linspace(0, count - 1, max(_MOST_VALUES // ports, _FEWEST_ROWS)).astype(int)] = True
    solver, misfit = WiredSolver(wiring, readings, dense.terms), dense.estimate.misfit
    solver.level, solver.seen = dense.level, dense.seen
    stages = nearest_butterfly(found.matrix / np.sqrt(dense.level)[:, None], wiring)
    solver.network = Network.of(stages, found.response, found.floor / dense.level, misfit)
    allowed = _WORSE * misfit + _SLACK + _OF_SHOT * np.sqrt(np.mean(dense.estimate.shot))
    return (solver, rows) if solver.touch_up(rows_of(readings, rows)) < allowed else None


def _finished(solver: WiredSolver, readings: Readings, used: Bools, held: Bools) -> TransferModel:
    """Predict the readings that were held out, and then fit them too."""
    error = solver.error(readings, held)
    solver.refine(rows_of(readings, used | held))
    model = solver.model(error)
    sound = model.determined and not solver.idle.any() and not solver.misses_ports
    return replace(
        model,
        determined=bool(sound and model.uncertainty < _WORST_UNCERTAINTY),
        residuals=model.residuals if (used | held).all() else None,
    )


def _held_out(candidates: Bools) -> Bools:
    """The last few of the candidates."""
    count = max(_FEWEST_HELD, int(_HELD_OUT * candidates.sum()))
    return np.asarray(candidates & (np.cumsum(candidates[::-1])[::-1] <= count))


def _stages(phases: Floats) -> NDArray[np.intp]:
    """The stage that each row of phases (in the order of the lines) probes, from the best base."""

    def stage_of(steps: Floats) -> NDArray[np.intp]:
        last = count_stages(steps.shape[1])
        blocks = (steps.reshape(len(steps), -1, 2 << stage) for stage in range(last))
        return np.asarray(sum(np.ptp(each, axis=2).max(axis=1) < _LEVEL for each in blocks))

    apart = stage_of(np.diff(phases, axis=0))
    # Of two readings that are the same, neither need be the base.
    base = np.argmax(apart % count_stages(phases.shape[1]))
    return stage_of(phases - phases[base])
