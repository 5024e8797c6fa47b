"""What both locks share: an integrator whose gain and dither adapt, and a test of the dither.

Each batch of readings gives a noisy estimate of the phase errors. The best fraction g of it to
correct (the loop gain) depends on the drift and the noise, and neither is known. So integrators
with a range of gains run side by side on the same estimates, each weighted by how well it has
predicted them, and the setpoint is their weighted mean: multiple-model adaptive estimation.

If an estimate has the variance v, the loop leaves a phase variance of about g v, and a dither of
d rad rms adds d². Both cost as much in power fraction. At the best gain the first falls as 1 / d,
so their sum is least where d² = g v / 2.
"""

import numpy as np
from scipy.special import softmax

from gm_bluesky._util.arrays import Floats
from gm_bluesky.model.circuit import Numbers
from gm_bluesky.search.lock.parameters import TUNED


class Regression:
    """A straight line through the origin. Each `add` scales the older weights by ``memory``."""

    def __init__(self, memory: float = 1.0) -> None:
        self._memory, self._points, self._sums = memory, 0, np.zeros(5)

    def add(self, x: Floats, y: Floats) -> None:
        self._points += len(x)
        xx, xy = x * x, x * y
        self._sums = self._memory * self._sums + [xx.sum(), xy.sum(), xx @ xx, xx @ xy, xy @ xy]

    @property
    def slope(self) -> float:
        return float(self._sums[1] / self._sums[0]) if self._sums[0] else 1.0

    def differs_from(self, slope: float) -> bool:
        """A score test that allows for unequal scatter (White, Econometrica 48, 817, 1980)."""
        variance = self._sums[2:] @ [slope**2, -2 * slope, 1]
        sure = (self._sums[1] - slope * self._sums[0]) ** 2 > TUNED.significance**2 * variance
        return bool(sure and self._points >= TUNED.min_points)


class Servo:
    """The integrator of ``size`` phase errors, and the `dither` in rad rms that suits it.

    ``counted`` says whether the detectors count photons.
    """

    def __init__(self, size: int, max_gain: float, dither: float, counted: bool) -> None:
        self.dither = self._min_dither = dither
        self._response = Regression()
        self._spread = TUNED.counted_gain_spread if counted else TUNED.gain_spread
        self._gains = np.geomspace(TUNED.min_gain, max_gain, TUNED.candidate_gains)
        self._offsets = np.zeros((len(self._gains), size))  # each candidate's setpoint, from ours
        self._gain, self._variance, self._updates = 0.0, 0.0, 0
        self._expect_gain(TUNED.first_gain * max_gain)

    def _expect_gain(self, gain: float) -> None:
        """Forget the evidence so far, and take a log-normal prior about ``gain``."""
        self._log_weights = -0.5 * (np.log(self._gains / gain) / self._spread) ** 2

    def _integrate(self, errors: Floats, which: slice | Numbers, max_gain: float = 1.0) -> Floats:
        """The corrections for the estimated ``errors``, which are those ``which`` of all."""
        self._updates += 1
        self._variance += max(TUNED.rate, 1 / self._updates) * (np.mean(errors**2) - self._variance)
        offsets, freedom = self._offsets[:, which], TUNED.degrees_of_freedom
        innovations = errors + offsets
        # Student's t. The n errors of one pair share much of their noise, so they count as √n.
        misfit = np.log1p(np.mean(innovations**2, axis=1) / (freedom * self._variance + 1e-300))
        logs = TUNED.memory * self._log_weights - len(errors) ** 0.5 * (freedom + 1) / 2 * misfit
        # Counted from the best gain that is allowed, so that those keep their order.
        allowed, most = self._gains <= max_gain, TUNED.max_evidence
        self._log_weights = np.clip(logs - logs[allowed].max(), -most, most)
        weights = softmax(np.where(allowed, self._log_weights, -np.inf))
        offsets -= self._gains[:, None] * innovations
        self._gain, step = float(weights @ self._gains), weights @ offsets
        self._offsets[:, which] = offsets - step
        # Where a batch gives only some of the errors, all of them cost light.
        best = np.sqrt(self._gain * self._variance / 2 * self._offsets.shape[1] / len(errors))
        best = float(np.clip(best, self._min_dither, TUNED.max_dither))
        self.dither += TUNED.dither_rate * (best - self.dither)
        return np.asarray(step)
