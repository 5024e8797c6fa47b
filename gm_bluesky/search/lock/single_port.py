"""Lock on the light of one port alone. It needs no model, but a pair of readings gives one number.

All phases are dithered by +d p and then by -d p, where the pattern p has entries of ±1. If the
phase error along p is e, the port's signal is about S (1 - (e ± d)²), so

    (minus - plus) / (4 S) = d e        gives the error, and
    (plus + minus) / (2 S) = 1 - d²     but for the errors, which change only slowly.

The patterns are the rows of a Hadamard matrix, so a round of 2N readings covers every error.

Backlash absorbs a small dither, and the first line then shows no error however large it grows. So
when more light is lost than the measured errors explain, the dither is made large. It is then also
varied from batch to batch, and made smaller a step at a time while the second line follows.
"""

import numpy as np
from scipy.linalg import hadamard

from gm_bluesky._util.arrays import Floats
from gm_bluesky.search.lock.parameters import TUNED
from gm_bluesky.search.lock.servo import Regression, Servo
from gm_bluesky.search.rig import Rig


class SinglePortLock(Servo):
    def __init__(self, rig: Rig, rng: np.random.Generator, pairs: int = 1) -> None:
        patterns = hadamard(1 << (rig.shifters - 1).bit_length(), dtype=float)[1:, : rig.shifters]
        super().__init__(
            len(patterns), TUNED.single_max_gain, TUNED.single_min_dither, rig.readout.counted
        )
        self._rng, self._patterns = rng, patterns - patterns.mean(axis=1, keepdims=True)
        self._level = self._best = (
            0.0  # the running mean of the signal, and the highest it has been
        )
        self._pairs = np.arange(pairs)  # the numbers of the next batch's pairs
        self._before = np.zeros((2, 1))  # d² and the loss, in the batch before
        self.dither = TUNED.single_first_dither

    @property
    def _suspects_backlash(self) -> bool:
        return self._min_dither > TUNED.single_min_dither

    def patterns(self) -> Floats:
        """For each pair, the phases to add for one reading and to subtract for the next."""
        draws = self._rng.choice((-1, 1), len(self._pairs) + 1)
        self._signs, swing = draws[:-1], draws[-1]
        self._d = self.dither * (1 + self._suspects_backlash * swing * TUNED.modulation)
        rows = self._patterns[self._pairs % len(self._patterns)]
        return np.asarray(self._d * self._signs[:, None] * rows)

    def correction(self, signals: Floats) -> Floats:
        """The phases to add to the setpoint, given the signals (pairs x 2) at ± the `patterns`."""
        mean, rows = max(signals.mean(), 1e-300), self._pairs % len(self._patterns)
        self._pairs += len(rows)
        # Only the part of d that gets past any backlash moves the phases.
        moved = self._d * np.clip(self._response.slope, TUNED.single_min_response, 1)
        errors = self._signs * np.diff(signals)[:, 0] * (1 - self._d**2) / (4 * moved * mean)
        errors = np.clip(errors, -TUNED.single_max_error, TUNED.single_max_error)
        tried, times = np.unique(rows, return_counts=True)
        step = self._integrate(np.bincount(rows, errors)[tried] / times, tried)
        self._watch_for_backlash(mean)
        return np.asarray(step @ self._patterns[tried])

    def _watch_for_backlash(self, mean: float) -> None:
        self._level += max(TUNED.level_rate, 1 / self._updates) * (mean - self._level)
        settled = self._updates * TUNED.level_rate > 1 and not self._suspects_backlash
        self._best = max(self._best, self._level) if settled else self._level
        explained = TUNED.explained_margin * len(self._patterns) * self._variance
        point = np.array([[self._d**2], [-np.log(mean)]])
        if self._suspects_backlash:
            self._response.add(*(point - self._before))
        elif 1 - self._level / self._best > explained + TUNED.unexplained_loss:
            self.dither = self._min_dither = TUNED.backlash_dither
            self._expect_gain(TUNED.single_max_gain)  # Unseen errors have been piling up.
        self._before = point
        if self._response.differs_from(TUNED.single_min_response):
            absorbed = self._response.slope < TUNED.single_min_response
            least = self._min_dither * TUNED.dither_factor ** (1 if absorbed else -1)
            self._min_dither = float(np.clip(least, TUNED.single_min_dither, TUNED.max_dither))
            self.dither, self._response = self._min_dither, Regression()
