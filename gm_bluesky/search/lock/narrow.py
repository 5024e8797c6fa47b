"""Find the phase errors from the held port alone: one number from each pair of readings.

All mirrors are nudged by a pattern and then by its opposite. The difference in the port's light is
the phase error along that pattern. The patterns are the rows of a Hadamard matrix, so a round of
them covers every error. It needs no model, but a round takes 2N readings.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import hadamard

from gm_bluesky._util.arrays import Floats

# All tuned.
_FIRST_DITHER, _LEAST_DITHER, _MOST_DITHER = 0.07, 0.05, 0.25  # rad; it costs its square in share
_FIRST_GAIN, _GAINS = 0.4, (0.08, 0.9)  # the part of a measured error that is corrected
_GAIN_STEP, _DITHER_RATE, _VARIANCE_RATE = 0.04, 0.05, 0.01  # of change, in each pair
_WIDER = 1.8
_LARGEST_ERROR = 0.5  # rad; beyond it the difference is no longer in proportion


class Narrow:
    """``signal`` gives the held port's share, or power, from a reading."""

    def __init__(
        self, mirrors: int, signal: Callable[[Floats], float], rng: np.random.Generator
    ) -> None:
        self._signal, self._rng = signal, rng
        patterns = hadamard(1 << (mirrors - 1).bit_length(), dtype=float)[1:, :mirrors]
        self._patterns = patterns - patterns.mean(axis=1, keepdims=True)
        self._errors = np.zeros(len(patterns))
        self._pairs, self._index, self._sign, self._variance = 0, -1, 1, 0.0
        self.dither, self._least_dither, self._gain = _FIRST_DITHER, _LEAST_DITHER, _FIRST_GAIN

    def nudge(self) -> Floats:
        """The phases to add for one reading, and to subtract for the next."""
        self._pairs += 1
        self._index = (self._index + 1) % len(self._patterns)
        self._sign = self._rng.choice((-1, 1))
        return np.asarray(self._sign * self.dither * self._patterns[self._index])

    def correction(self, ahead: Floats, behind: Floats) -> Floats:
        """The phases to add for good, given the two readings of the last nudge."""
        high, low = self._signal(ahead), self._signal(behind)
        level = max((high + low) / 2 / (1 - self.dither**2), 1e-300)
        error = self._sign * (low - high) / (4 * self.dither * level)
        error = float(np.clip(error, -_LARGEST_ERROR, _LARGEST_ERROR))
        step = -self._gain * error * self._patterns[self._index]
        self._adapt(error)
        return np.asarray(step)

    def widen(self) -> None:
        """Dither more from now on: slack in the mirrors may be swallowing it."""
        self._least_dither = min(_WIDER * self._least_dither, _MOST_DITHER)

    def _adapt(self, error: float) -> None:
        """Errors that repeat mean too little correction, and ones that alternate, too much.

        The dither is then sized so that it costs about as much light as the errors it leaves.
        """
        self._variance += max(_VARIANCE_RATE, 1 / self._pairs) * (error**2 - self._variance)
        agreement, self._errors[self._index] = np.sign(error * self._errors[self._index]), error
        self._gain = float(np.clip(self._gain * np.exp(_GAIN_STEP * agreement), *_GAINS))
        balanced = np.sqrt((self._patterns.shape[1] - 1) * self._gain * self._variance / 2)
        wanted = float(np.clip(balanced, self._least_dither, _MOST_DITHER))
        self.dither += _DITHER_RATE * (wanted - self.dither)
