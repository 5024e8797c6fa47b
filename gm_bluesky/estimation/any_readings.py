"""The fit of readings that were taken any way: the model's terms and its network are chosen."""

from dataclasses import replace

import numpy as np

from gm_bluesky._util.arrays import TURN, Bools, Floats
from gm_bluesky.estimation.couplers import butterfly_near
from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.estimation.cross_validation import held_out_error, with_best_terms
from gm_bluesky.estimation.doubts import doubt, doubt_unverified
from gm_bluesky.estimation.initialisers.butterfly import fit_butterfly, no_stages, solve_stage
from gm_bluesky.estimation.initialisers.dense import fit_dense
from gm_bluesky.estimation.levels import levelled
from gm_bluesky.estimation.objective import Fit, minimise, one_thread
from gm_bluesky.estimation.posterior import Estimate, estimate, thorough
from gm_bluesky.estimation.result import transfer_model
from gm_bluesky.estimation.selection import usual_terms, with_needed_terms
from gm_bluesky.model.butterfly import Wiring, count_stages, lines_of
from gm_bluesky.model.readings import Readings
from gm_bluesky.model.terms import STEP_TERMS
from gm_bluesky.optics.model import TransferModel

_LEVEL = 0.05  # rad: how far the phases of one block may differ, as by a converter's rounding
_FEWEST_RANDOM, _FEWEST_STAGED = 5, 2  # test patterns: of stage 0, and of each later stage
_PERIODS = 1.15  # of 2π, that test patterns are taken to span if nobody says
_HELD_OUT, _FEWEST_HELD = 0.15, 2  # of a butterfly's random patterns


@one_thread()
def fit_readings(
    readings: Readings,
    v2pi: Floats | None,
    wiring: Wiring | None,
    limits: Floats | None = None,
    window: Floats | None = None,
    dense: Estimate | None = None,
) -> TransferModel:
    """With a butterfly if the ``wiring`` fits, and else with a free matrix.

    ``limits`` are the bench's, by default those of the readings. ``window`` is that of the route.
    ``dense`` is their `first_fit`, if that has been made.
    """
    limits = np.sort(readings.volts, axis=0)[[0, -1]] if limits is None else limits
    found = _staged(readings, gain_of(readings, v2pi), wiring) if wiring else None
    if found is None:
        found = with_best_terms(dense or first_fit(readings, v2pi))
        stepped = with_needed_terms(found[0], STEP_TERMS)
        found = found if stepped is found[0] else with_best_terms(stepped)
        if wiring and (near := butterfly_near(found[0], wiring)):
            found = _validated(near, np.ones(len(near.readings), dtype=bool)) or found
    best, error = found
    origin = readings.actuator.origin(limits)
    model = transfer_model(best, origin, window, error if np.isfinite(error) else None)
    reason = doubt_unverified(best, gain_of(readings, v2pi))
    model = replace(model, determined=not reason, reason=reason)
    return model if len(best.readings) == len(readings) else replace(model, residuals=None)


def first_fit(readings: Readings, v2pi: Floats | None) -> Estimate:
    """With a free matrix and the usual terms."""
    return fit_dense(levelled(readings), usual_terms(readings), gain_of(readings, v2pi))


def gain_of(readings: Readings, v2pi: Floats | None) -> Floats | None:
    """Each input's radians per effort. A reference arm is given the first shifter's."""
    if v2pi is None:
        return None
    return TURN / readings.actuator.turn_effort(np.resize(v2pi, readings.volts.shape[1]))


def _staged(
    readings: Readings, gain: Floats | None, wiring: Wiring
) -> tuple[Estimate, float] | None:
    """From test patterns of each stage; None if there are none, or the wiring does not fit."""
    shifters, powers = readings.volts.shape[1], readings.powers
    inputs = lines_of(wiring, shifters)[0]
    if powers.shape[1] != shifters:
        return None
    if gain is None:
        gain = np.full(shifters, TURN * _PERIODS / np.ptp(readings.efforts))
    stages = _stages_tested((readings.efforts * gain)[:, np.argsort(inputs)])
    # A codeword is no random pattern: it would pass for a port of its own kind.
    used = (stages > 0) | (powers.max(axis=1) < powers.sum(axis=1) * max(0.5, 6 / shifters))
    counts = np.bincount(stages[used].astype(int), minlength=count_stages(shifters) + 1)
    if counts[0] < _FEWEST_RANDOM or counts[1:-1].min(initial=_FEWEST_STAGED) < _FEWEST_STAGED:
        return None
    readings, stages = readings[used], stages[used]
    readings = levelled(readings, levelled(readings[stages == 0]))
    model = no_stages(readings, stages, gain, wiring)
    for _ in range(count_stages(shifters)):
        model = solve_stage(model, readings, stages)[0]
    found = fit_butterfly(model, readings, usual_terms(readings) | {"drift"})
    found = with_needed_terms(found, {"crosstalk", *STEP_TERMS})
    return _validated(found, stages == 0) if found.noise.rms < CRITERIA.port_misfit else None


def _validated(fit: Fit, candidates: Bools) -> tuple[Estimate, float] | None:
    """A butterfly's estimate, and its error on a few held-out readings; None if it is in doubt."""
    readings, count = fit.readings, max(_FEWEST_HELD, int(_HELD_OUT * candidates.sum()))
    held = candidates & (np.cumsum(candidates[::-1])[::-1] <= count)
    rest = replace(readings, weights=readings.weights * ~held)
    error = held_out_error(minimise(fit.model, rest, fit.noise, thorough(rest)), held)
    found = estimate(fit.model, readings, fit.noise)
    return None if doubt(found) else (found, error)


def _stages_tested(phases: Floats) -> Floats:
    """The stage that each row of phases, in the order of the waveguides, tests from the base."""

    def stage_of(steps: Floats) -> Floats:
        blocks = (steps.reshape(len(steps), -1, 2 << stage) for stage in range(last))
        return np.asarray(sum(np.ptp(each, axis=2).max(axis=1) < _LEVEL for each in blocks), float)

    last = count_stages(phases.shape[1])
    # Of two readings that are the same, neither need be the base.
    base = np.argmax(stage_of(np.diff(phases, axis=0)) % last)
    return stage_of(phases - phases[base])
