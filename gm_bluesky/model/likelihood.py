"""The one likelihood of a reading y, given the power μ that the model predicts.

With powers in units of each port's mean, a single reading has the variance

    V(μ) = dark + (bright + shot) · μ.

*dark* is the detectors' own noise. *bright* is mostly phase jitter: σ radians rms on each input
adds 2σ²μ. *shot* is one over the photons of a mean reading. Misfit counts as noise of either kind.
The quasi-likelihood with this variance (Wedderburn, Biometrika 61, 439, 1974) is Poisson's, after a
shift of both y and μ by s = dark / slope, where slope = bright + shot:

    deviance D = (2 / slope) · [(y + s) log((y + s) / (μ + s)) − (y − μ)]  ≈  (y − μ)² / V.

So photon counts are fitted without bias, and even noise by least squares. The cost is D / 2 up to
a few standard deviations, and grows only as log D beyond, so that an outlier has little say.
"""

from dataclasses import dataclass

import numpy as np

from gm_bluesky._util.arrays import Floats

_COUNT_SHIFT = 0.03  # of the mean power: keeps Poisson's likelihood finite at a null


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of a single reading, beyond shot noise."""

    dark: float
    bright: float
    #: A factor on both variances for each port, above 1 where its readings are clearly worse.
    port_factors: Floats | float = 1.0
    #: The standard deviations beyond which the likelihood has heavy tails.
    core: float = 3.0

    @classmethod
    def of_size(cls, rms: float, core: float = 7.0) -> "Noise":
        """A guess, for a rough fit. It compares nearly in amplitude, which has few false minima."""
        return cls(0.2 * rms**2, 0.8 * rms**2, core=core)

    @property
    def rms(self) -> float:
        """At the mean power, and as a fraction of it."""
        return float(np.sqrt(self.dark + self.bright))

    @property
    def jitter(self) -> float:
        """The phase jitter, in radians rms, that would explain the *bright* variance."""
        return float(np.sqrt(self.bright / 2))


class Likelihood:
    """Of readings x ports. ``weights`` count the readings that each value is the mean of."""

    def __init__(self, noise: Noise, shot: Floats | float, weights: Floats) -> None:
        slope = shot + noise.port_factors * noise.bright
        self._shift = (shot * _COUNT_SHIFT + noise.port_factors * noise.dark) / slope
        self._weights, self._core = weights / slope, noise.core**2

    def precision(self, predicted: Floats) -> Floats:
        """1 / V."""
        return np.asarray(self._weights / (np.maximum(predicted, 0) + self._shift))

    def deviance(self, powers: Floats, predicted: Floats) -> tuple[Floats, Floats]:
        """D of each value, and the slope of D / 2 in ``predicted``.

        Where μ + s would come near zero, D goes on as a parabola.
        """
        least = self._shift / 2
        seen, due = np.maximum(powers + self._shift, least / 10), predicted + self._shift
        mean = np.maximum(due, least)
        ratio, below = seen / mean, due - mean
        slope = 1 - ratio + below / least
        half = mean - seen + seen * np.log(ratio) + below * (slope - below / (2 * least))
        return 2 * self._weights * half, self._weights * slope

    def cost(self, powers: Floats, predicted: Floats) -> tuple[Floats, Floats]:
        """The negative log-likelihood of each value, and its slope in ``predicted``."""
        cost, slope = self.deviance(powers, predicted)
        if (tail := cost > self._core).any():
            excess = cost[tail] / self._core
            cost[tail], slope[tail] = self._core * (1 + np.log(excess)), slope[tail] / excess
        return cost / 2, slope
