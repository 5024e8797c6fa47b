"""Each port's mean power, which is the unit of a fit, and which ports show any light."""

import numpy as np

from gm_bluesky._util.arrays import Bools, Floats
from gm_bluesky.model.readings import Readings

_FAINT_SWING = 0.15  # of the brighter ports' swing
_SPECKLE = 0.45  # of its mean: a port that varies more shows light, however faint
_NEGATIVE = 0.25  # of its mean: a port that is often further below zero reads only noise
_UNSTEADY = 0.2  # a total that varies more, over its mean, says nothing of the detectors' gains
_ODD_TOTAL = 6.0  # median absolute deviations, which is four standard deviations


def levelled(readings: Readings, earlier: Readings | None = None) -> Readings:
    """Readings in their detectors' units, as fractions of each port's mean power over all phases.

    The levels of ``earlier`` are kept, so that its fit can be carried on.
    """
    powers, seen = readings.powers, _seen(readings)
    level = np.zeros(len(seen))
    if earlier is not None:
        level = np.where(earlier.seen, earlier.level, np.median(earlier.level[earlier.seen]))
    elif len(powers) < 2 * len(seen):
        level[seen] = _drawn_together(powers[:, seen])
    elif seen.sum() >= readings.inputs and not _few_photons(readings):
        level[seen] = _steadiest(powers[:, seen])
    else:
        level = powers.mean(axis=0)
    return readings.over(level * seen)


def sees_all_light(readings: Readings) -> bool:
    return bool(readings.seen.sum() >= readings.inputs)


def with_usual_total(totals: Floats) -> Bools:
    """Where all the light is seen, a reading with an odd total holds a spike or a dropout."""
    away = np.abs(totals - np.median(totals))
    return np.asarray(away <= _ODD_TOTAL * np.median(away) + 0.05 * np.median(totals))


def _few_photons(readings: Readings) -> bool:
    return bool(readings.readout.counted and readings.powers.mean() * readings.weights.mean() < 100)


def _seen(readings: Readings) -> Bools:
    powers = readings.powers
    mean = powers.mean(axis=0)
    shot = readings.readout.counted * np.maximum(mean, 0) * np.mean(1 / readings.weights)
    swing = np.sqrt(np.maximum(powers.var(axis=0) - shot, 0))
    seen = (mean > 0) & (np.percentile(powers, 20, axis=0) > -_NEGATIVE * mean)
    speckled = swing > _SPECKLE * mean + np.sqrt(shot)
    seen &= speckled | (swing > _FAINT_SWING * np.percentile(swing, 75))
    return np.asarray(seen if seen.any() else mean > 0)


def _drawn_together(powers: Floats) -> Floats:
    """The means of a few readings, which differ by chance: a port's power varies by its mean.

    They are drawn together by as much as chance explains (James and Stein, 1961).
    """
    mean = powers.mean(axis=0)
    logs = np.log(mean)
    chance = (1 + 3 * np.sqrt(2 / len(logs))) / len(powers)  # their variance, and three sigma
    level = np.exp((logs - logs.mean()) * (1 - chance / max(logs.var(), chance)))
    return np.asarray(level * np.mean(mean / level))


def _steadiest(powers: Floats) -> Floats:
    """The levels that make the total steadiest: equal ones, unless the detectors' gains differ.

    A sweep's own mean is far from a port's mean over all phases.
    """
    powers = powers[with_usual_total(powers.sum(axis=1))]
    mean = powers.mean(axis=0)
    # Each candidate has a handicap, for the numbers that it has fitted.
    candidates = [(1.0, np.ones(len(mean))), (1.5, mean)]
    if (weights := np.linalg.lstsq(powers, np.ones(len(powers)))[0]).min() > 0:
        candidates.append((2.0, 1 / weights))
    totals = [(handicap, powers @ (1 / level)) for handicap, level in candidates]
    swings = [handicap * total.std() / abs(total.mean()) for handicap, total in totals]
    level = candidates[int(np.argmin(swings))][1]
    return np.asarray(mean if min(swings) > _UNSTEADY else level * np.mean(mean / level))
