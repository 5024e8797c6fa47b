"""Tell light from darkness, in any units, from the detectors alone."""

from collections import deque
from statistics import median_low

import numpy as np
from scipy.special import chdtrc, pdtr

from gm_bluesky._util.arrays import Floats
from gm_bluesky.model.bench import BenchDescription
from gm_bluesky.model.readouts import Readout
from gm_bluesky.search.protocol import Step

# All tuned.
DIM = 0.4  # of the usual total
_FEWEST_PHOTONS = 4  # in two readings of all ports
_UNLIKELY = 1e-3  # the chance that the usual light gives a count so low that it is doubted
_LONE_SPREAD = 0.2  # of the mean; three readings of noise alone agree so well once in 500 times
_REACH = 0.25  # of the range of effort, within which to look for a way out of a null


def lit(first: Floats, second: Floats, counted: bool = False) -> bool:
    """Whether two readings at the same volts show light: noise alone does not repeat.

    Any steady count may be light. Only a search can tell it from dark counts, by `varies`.
    """
    mean = (first + second) / 2
    if counted:
        return bool(2 * mean.sum() >= min(_FEWEST_PHOTONS, len(mean) / 2))
    positive = mean.sum() > 0.5 * np.abs(mean).sum()
    return bool(positive and np.linalg.norm(first - second) < 0.5 * np.linalg.norm(mean))


def shows_light(rows: Floats, readout: Readout) -> bool:
    """Whether the last of some readings at the same volts show light.

    Two readings of a lone detector's noise often agree by chance, so it must give three.
    """
    if readout.counted or rows.shape[1] > 1:
        return len(rows) >= 2 and lit(rows[-2], rows[-1], readout.counted)
    return len(rows) >= 3 and bool(np.ptp(rows[-3:]) < _LONE_SPREAD * rows[-3:].mean())


def dropped(powers: Floats, readout: Readout) -> bool:
    """Whether a reading looks lost on its way: only counters read exactly nothing in light."""
    return not (readout.counted or powers.any())


def varies(counts: Floats) -> bool:
    """Whether counts vary more than dark counts do, by Fisher's index of dispersion."""
    mean = counts.mean(axis=0)
    counts, mean = counts[:, mean > 0], mean[mean > 0]
    freedom = (len(counts) - 1) * len(mean)
    return bool(freedom and chdtrc(freedom, np.sum((counts - mean) ** 2 / mean)) < _UNLIKELY)


def _uneven(count: int, number: int = 1) -> Floats:
    """Fractions of 1 that differ from channel to channel and with ``number`` (a Weyl sequence)."""
    return 1 - np.arange(count) * number * 0.618 % 1


def nudge(volts: Floats, bench: BenchDescription) -> Floats:
    """Nearby volts, with the phase shifters moved by unequal steps towards mid-range."""
    steps = 0.05 * np.ptp(bench.limits, axis=0) * _uneven(len(volts))
    return bench.allowed(volts + np.where(volts > bench.limits.mean(axis=0), -steps, steps))


def elsewhere(bench: BenchDescription, number: int) -> Floats:
    """The ``number``-th of some settings with unrelated phases, well short of the high limits."""
    low, high = bench.actuator.effort(bench.limits)
    effort = low + _REACH * (high - low) * _uneven(bench.shifters, number)
    return bench.allowed(bench.actuator.volts(effort))


def responds(before: Floats, after: Floats) -> bool:
    """Whether a nudge changed a series of readings. Darkness does not care about mirrors."""
    noise = np.median(np.linalg.norm(np.diff(before, axis=0), axis=1))
    return bool(np.linalg.norm(after - before[-1]) > 5 * noise + 0.05 * np.linalg.norm(after))


class LightWatch:
    """Notices when the total light falls.

    A dim reading is not always a dark one: with some ports unseen, or a weak detector, the
    mirrors alone can dim the total. The `witness`, a recent bright step, tells the two apart.
    Every level is a lower median, so that no single reading can raise it.
    """

    def __init__(self, readout: Readout) -> None:
        self._counted = readout.counted
        self._totals: deque[float] = deque(maxlen=15)
        self._dimmest = 1.0  # the least part of the usual total that was seen with the laser on
        self.witness: Step | None = None
        self.witnessed = 0.0  # its total; before there is one, that of the first light check

    def suspects(self, total: float) -> bool:
        if self.witness is None:
            return self._dim(total, self.witnessed)
        if self._dimmest < 0.05:
            return False
        return self._dim(total, self._dimmest * median_low(self._totals))

    def _dim(self, total: float, usual: float) -> bool:
        by_chance = self._counted and pdtr(max(total, 0), usual) > _UNLIKELY
        return usual > 0 and total < DIM * usual and not by_chance

    def confirms(self, total: float) -> bool:
        """Whether the witness, read again, still has its light."""
        return total > DIM * self.witnessed

    def accept(self, step: Step, total: float) -> None:
        if not self._totals and self.witnessed > 0:  # The light check vouches for no more.
            total = min(total, self.witnessed)
        if self._counted:  # A low count is chance more often than the mirrors' doing.
            self._totals.append(total)
            self.witness, self.witnessed = step, median_low(self._totals)
        elif self._totals and self.suspects(total):
            self._dimmest = total / median_low(self._totals)
        elif total > 0 and (not self._totals or total > 0.7 * median_low(self._totals)):
            self._totals.append(total)
            self.witness, self.witnessed = step, min(total, median_low(self._totals))
