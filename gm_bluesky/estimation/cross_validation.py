"""A fit's error on readings that it has not seen, and the terms that make that error least.

This is cross-validation (Stone, J. R. Stat. Soc. B 36, 111, 1974). A reading that is held out
keeps its place on the shifters' path, and is predicted as a user's would be: with no factor of its
own for the laser, and with the drift of the last reading.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from gm_bluesky._util.arrays import Bools, Floats
from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.estimation.initialisers.dense import fit_dense, spare_fraction
from gm_bluesky.estimation.noise import outliers
from gm_bluesky.estimation.objective import Fit, minimise
from gm_bluesky.estimation.posterior import Estimate, estimate, thorough
from gm_bluesky.estimation.selection import clearly_better
from gm_bluesky.model.readings import Readings
from gm_bluesky.model.terms import STEP_TERMS, TERMS
from gm_bluesky.model.terms.drift import StepChange

_FOLDS, _MOST_FOLDS = 4, 6  # the parts into which readings are cut, at least, and those fitted
_SPARED = 0.25  # the fraction of the spare readings that one fold holds out, at most
_ENOUGH_VALUES = 800  # held out, after which no more folds are fitted
_CROSSTALK_GAIN = 0.1  # of the error, which crosstalk must save: drift can pass for a little of it
_OVERFITTED = 1.2  # an error over the noise, below which no term is suspected of doing harm
# How many times the error must grow without hysteresis, which makes predictions depend on their
# order. Sweeps that never come back cannot tell it from any other change between two sweeps.
_BOTH_WAYS, _ONE_WAY = 1.1, 2.0
_LARGE = 2e7  # readings x ports x shifters, above which only hysteresis and drift are tried
_RECENT = 1 / 3  # drift is judged on at least this last fraction of the readings


def held_out_error(fit: Fit, held: Bools, laser: bool = True) -> float:
    """The rms error of the ``held`` readings, which have no weight in the fit.

    It is over the mean power. Without ``laser``, each reading's total is taken as it was read.
    """
    readings = fit.readings
    predicted = fit.model.at_present().predict(readings)[held] * readings.level
    measured = readings.powers[held] * readings.level
    if not laser:
        predicted *= (measured.sum(axis=1) / predicted.sum(axis=1))[:, None]
    errors = (measured - predicted)[:, readings.seen]
    return float(np.sqrt(np.mean(errors**2)) / readings.level[readings.seen].mean())


def with_best_terms(found: Estimate) -> tuple[Estimate, float]:
    """Add or drop one term at a time, where that predicts better. Also returns the error."""
    readings = found.readings

    names = [
        name
        for name in TERMS
        if name not in {"gain", "origin", "branch", "drift", "vibration", *STEP_TERMS}
    ]
    names.sort(key=lambda name: name in found.model.terms)  # Additions go first, and drift last.
    if readings.powers.size * readings.volts.shape[1] > _LARGE:
        names = ["hysteresis"]
    judged = _since_last_step(found)
    overall = error = _cross_validated(found, judged)
    for name in [*names, "drift"]:
        if (tried := _toggled(found, name)) is None:
            continue
        if name == "hysteresis":
            needed = _ONE_WAY if _swept_one_way(readings.volts) else _BOTH_WAYS
        elif name in tried.model.terms:
            needed = 1 - (_CROSSTALK_GAIN if name == "crosstalk" else CRITERIA.held_out_gain)
        elif not clearly_better(found, tried):  # It does nothing, and goes unless that does harm.
            needed = 1 + CRITERIA.held_out_gain
        elif overall > _OVERFITTED * found.total_noise:
            needed = 1 - CRITERIA.held_out_gain
        else:
            continue
        if name == "drift":
            judged &= _recent(readings)
            error = _cross_validated(found, judged)
        if (its_error := _cross_validated(tried, judged)) < needed * error:
            found, overall, error = tried, its_error, its_error
    return found, overall


def _toggled(found: Estimate, name: str) -> Estimate | None:
    """The estimate with this term added or dropped; None if the readings have no use for it."""
    readings, model, adding = found.readings, found.model, name not in found.model.terms
    if adding and not TERMS[name].worth_trying(model.terms, readings.volts.shape[1]):
        return None
    other = model.with_terms(model.terms ^ {name})
    fit = minimise(other, readings, found.noise, thorough(readings))
    if adding and 2 * (_refitted(found, readings).cost - fit.cost) < CRITERIA.likelihood_ratio:
        return None
    tried = estimate(fit.model, readings, found.noise)
    if name == "hysteresis" and _swept_one_way(readings.volts):  # It may have led the fit astray.
        fresh = fit_dense(readings, other.terms - STEP_TERMS, model.response.gain)
        return fresh if fresh.total_noise < _OVERFITTED * tried.total_noise else tried
    return tried


def _refitted(fit: Fit, readings: Readings) -> Fit:
    return minimise(fit.model, readings, fit.noise, thorough(readings))


def _cross_validated(fit: Fit, judged: Bools) -> float:
    """The held-out error of those of the ``judged`` readings that hold no outlier."""
    readings, squares, count = fit.readings, 0.0, 0
    wild = outliers(fit) & (np.abs(fit.residuals) > CRITERIA.lost_noise)
    for held in islice(_folds(readings, judged & ~wild.any(axis=1)), _MOST_FOLDS):
        rest = _refitted(fit, replace(readings, weights=readings.weights * ~held))
        squares, count = squares + held.sum() * held_out_error(rest, held) ** 2, count + held.sum()
        if count * readings.powers.shape[1] >= _ENOUGH_VALUES:
            break
    return float(np.sqrt(squares / count)) if count else np.inf


def _folds(readings: Readings, judged: Bools) -> Iterator[Bools]:
    """Readings at the same volts are held out together."""
    points, group = np.unique(readings.volts, axis=0, return_inverse=True)
    spare = len(points) * spare_fraction(len(points), readings.powers.shape[1], points.shape[1])
    chosen = np.random.default_rng(0).permutation(np.unique(group[judged]))
    size = max(1, int(min(_SPARED * spare, np.ceil(len(chosen) / _FOLDS))))
    for first in range(0, len(chosen), size):
        yield np.isin(group, chosen[first : first + size]) & judged


def _since_last_step(fit: Fit) -> Bools:
    """The readings that the model of the bench as it is now should predict."""
    terms = [TERMS[name] for name in fit.model.terms]
    times = [fit.model.values[term.times].max() for term in terms if isinstance(term, StepChange)]
    return np.asarray(fit.readings.clock >= max(times, default=-np.inf))


def _swept_one_way(volts: Floats) -> bool:
    steps = np.sign(np.diff(volts, axis=0))
    rising, falling = (np.sum(steps == sign, axis=0) for sign in (1, -1))
    return bool(np.all(5 * np.minimum(rising, falling) < np.maximum(rising, falling)))


def _recent(readings: Readings) -> Bools:
    """The last readings, back to where every shifter has moved."""
    moved, count = np.abs(np.diff(readings.volts[::-1], axis=0)) > 0, len(readings)
    back = max(moved.argmax(axis=0).max() + 2, _RECENT * count, 4 * _FOLDS)
    return np.arange(count) >= count - back
