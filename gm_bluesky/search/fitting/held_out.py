"""A fit's error on readings that it has not seen, and the terms that make that least.

This is cross-validation (Stone, J. R. Stat. Soc. B 36, 111, 1974). A reading that is held out
keeps its place on the mirrors' path, and is predicted as a user's would be: with no term of its
own for the laser, and with the drift of the last reading.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from gm_bluesky._util.arrays import Bools, Floats
from gm_bluesky.search.fitting.descend import Estimate, spare_readings
from gm_bluesky.search.fitting.ends import EVEN
from gm_bluesky.search.fitting.readings import Readings
from gm_bluesky.search.fitting.solve import Solver, refined

# All tuned.
_FOLDS, _MOST_FOLDS = 4, 6  # the parts into which readings are cut, at least, and those fitted
_SPARED = 0.25  # the part of the spare readings that one fold holds out, at most
_TO_CHOOSE, _TO_TELL = 800, 32  # values, after which no more folds are fitted
_BETTER = 0.02  # the part of the error that a change of terms must save
_CROSSED = 0.9  # and what crosstalk may leave of it: drift and noise can pass for a little
_OVERFITTED = 1.2  # an error over the misfit, below which no term is suspected of doing harm
# How many times the error must grow without hysteresis. Sweeps that never come back cannot tell
# it from any other change between one sweep and the next.
_BOTH_WAYS, _ONE_WAY = 1.1, 2.0
_LARGE = 2e7  # readings x ports x mirrors, above which only hysteresis and drift are tried
_RECENT = 1 / 3  # drift is judged on at least this last part of the readings


def held_out_error(
    readings: Readings, estimate: Estimate, terms: Collection[str], level: Floats
) -> float:
    """The rms error over the mean power. ``level`` gives the ports their own units back."""
    judged = _recent(readings) if "drift" in terms else np.ones(len(readings.volts), dtype=bool)
    return _error(readings, estimate, terms, level, judged, _TO_TELL)


def choose_terms(
    readings: Readings, estimate: Estimate, terms: Collection[str], level: Floats
) -> tuple[Estimate, frozenset[str], float]:
    """Add or drop one term at a time, where that predicts better. Drift is tried last."""
    terms, judged = frozenset(terms) - {"drift"}, np.ones(len(readings.volts), dtype=bool)
    names = ["crosstalk", "hysteresis", "laser", EVEN, "curve", "floor", "drift"]
    if readings.powers.size * readings.volts.shape[1] > _LARGE:
        names = ["hysteresis", "drift"]
    overall = error = _error(readings, estimate, terms, level, judged)
    # Hysteresis makes predictions depend on their order, so it goes unless it clearly helps.
    needed = _ONE_WAY if _swept_one_way(readings.volts) else _BOTH_WAYS
    for name in names:
        if name == "hysteresis" and readings.path is None:
            continue
        other = terms ^ {name}
        adding = name not in terms and name != EVEN
        if not adding and name != "hysteresis" and overall < _OVERFITTED * estimate.error:
            continue
        tried = refined(readings, estimate, other)
        if tried.error > (
            (1 - _BETTER) * estimate.error if adding else needed * _OVERFITTED * overall
        ):
            continue  # It does not even fit the readings that it has seen.
        tried = refined(readings, tried, other)
        if name == "hysteresis" and needed == _ONE_WAY:  # The operators may have led it astray.
            fresh = Solver(readings, other).solve(estimate.response.gain)
            tried = fresh if fresh.error < _OVERFITTED * tried.error else tried
        if name == "drift":
            judged = _recent(readings)
            error = _error(readings, estimate, terms, level, judged)
        found = _error(readings, tried, other, level, judged)
        if found < error * {"hysteresis": needed, "crosstalk": _CROSSED}.get(name, 1 - _BETTER):
            estimate, terms = tried, other
            overall = error = found
    return estimate, terms, overall


def _error(
    readings: Readings,
    estimate: Estimate,
    terms: Collection[str],
    level: Floats,
    judged: Bools,
    enough: int = _TO_CHOOSE,
) -> float:
    errors: list[Floats] = []
    for held in islice(_folds(readings, judged), _MOST_FOLDS):
        rest = refined(replace(readings, weights=readings.weights * ~held), estimate, terms)
        fields = np.exp(1j * (readings.phases(rest.response)[held] + rest.drift))
        errors += [*(np.abs(fields @ rest.matrix.T) ** 2 + rest.floor - readings.powers[held])]
        if len(errors) * len(level) >= enough:
            break
    return float(np.sqrt(np.mean((errors * level) ** 2)) / np.mean(readings.powers * level))


def _folds(readings: Readings, judged: Bools) -> Iterator[Bools]:
    """Readings at the same volts are held out together."""
    points, group = np.unique(readings.volts, axis=0, return_inverse=True)
    spare = spare_readings(len(points), readings.powers.shape[1], readings.volts.shape[1])
    chosen = np.random.default_rng(0).permutation(np.unique(group[judged]))
    size = max(1, int(min(_SPARED * spare, np.ceil(len(chosen) / _FOLDS))))
    for first in range(0, len(chosen), size):
        yield np.isin(group, chosen[first : first + size]) & judged


def _swept_one_way(volts: Floats) -> bool:
    steps = np.sign(np.diff(volts, axis=0))
    rising, falling = (np.sum(steps == sign, axis=0) for sign in (1, -1))
    return bool(np.all(5 * np.minimum(rising, falling) < np.maximum(rising, falling)))


def _recent(readings: Readings) -> Bools:
    """The last readings, back to where every mirror has moved."""
    moved = np.abs(np.diff(readings.volts[::-1], axis=0)) > 0
    count = len(readings.volts)
    back = max(moved.argmax(axis=0).max() + 2, _RECENT * count, 4 * _FOLDS)
    return np.arange(count) >= count - back
