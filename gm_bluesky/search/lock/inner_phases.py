"""A Kalman filter for the phase errors e inside a tuned circuit, in terms of its shifters' phases.

With a word that is sorted, the dark ports have the small fields y + J (e + d), where d is a dither
and J the model's Jacobian. A power is quadratic at such a null, but a pair's difference is not:

    P(d₁) − P(d₂) = what the model predicts + H e,        H = 2 Re(conj(J (d₁ − d₂)) J).

The background cancels in it. Each pair updates the covariance P of e, and the estimate is at once
taken off the setpoint. The drift of every segment is a random walk of variance q for each pair. The
shifters undo it by moving G times as far, so the process noise is q G Gᵀ.

q follows the slope of the innovations' likelihood: it grows while corrections repeat each other,
and shrinks while they alternate (Mehra, IEEE Trans. Autom. Control 15, 175, 1970). The dither costs
half as much light as the errors do, which makes their sum least (see `servo`).
"""

import numpy as np

from gm_bluesky._util.arrays import Complexes, Floats
from gm_bluesky.model.circuit import Numbers
from gm_bluesky.model.likelihood import Noise
from gm_bluesky.model.networks.circuit import curvature_of, with_ridge
from gm_bluesky.optics.circuit_model import CircuitModel
from gm_bluesky.search.lock.parameters import TUNED


class InnerPhases:
    """``volts`` send each word to its one of ``ports``, from 0."""

    def __init__(self, model: CircuitModel, volts: Floats, ports: Numbers) -> None:
        network = model.network
        self._model, self._phases = model, model.phases(volts[None])
        self._entering = network.entering(model.values, network.code)
        self._dark = np.arange(network.circuit.waveguides) != ports[:, None]
        self._jacobian = own = network.slopes(model.values, self._phases) * self._dark[..., None]
        segments = network.slopes(model.values, self._phases, network.free_phases)
        light = np.sum(np.abs(self._fields(self._phases, self._entering)) ** 2)
        #: eᵀ `_loss` e is the power fraction that the mean word loses.
        self._loss = curvature_of(own, own) / light
        undoing = np.linalg.solve(with_ridge(self._loss), curvature_of(own, segments) / light)
        self._walk = undoing @ undoing.T
        self._covariance = TUNED.first_error**2 * self._walk
        self._drift, self._noise_factor = TUNED.first_drift, 1.0
        self._recent = np.zeros(len(volts))  # the corrections, as far as they still show

    @property
    def dither(self) -> float:
        """The best size, in rad rms."""
        best = np.sqrt(np.vdot(self._loss, self._covariance) / (2 * np.trace(self._loss)))
        return float(np.clip(best, TUNED.inner_min_dither, TUNED.max_dither))

    def cost(self, dither: float) -> float:
        """The power fraction that a dither of this size loses on average."""
        return float(1 - np.exp(-np.trace(self._loss) * dither**2))

    def doubt(self, shifters: list[int], error: float) -> None:
        """These shifters may have got an error of this size, in rad."""
        self._covariance[shifters, shifters] += error**2

    def correction(self, word: int, offsets: Floats, pair: Floats, shot: Floats) -> Floats:
        """The phases to add, from a ``pair`` that was read ``offsets`` (2 x shifters) away.

        ``word`` counts from 0, and ``shot`` is as `Readings.shot`.
        """
        dark, noise = self._dark[word], self._model.noise
        fields = self._fields(self._phases + offsets, self._entering[[word]])
        due, read = np.abs(fields) ** 2, pair / self._model.level
        read *= (due.sum(axis=1) / np.maximum(read.sum(axis=1), 1e-300))[
            :, None
        ]  # the laser's part
        innovation = (read[0] - read[1] - due[0] + due[1])[dark]
        slopes = 2 * ((fields[0] - fields[1]).conj()[:, None] * self._jacobian[word]).real[dark]
        variances = np.sum(noise.dark + (noise.bright + shot) * np.maximum(read, due), axis=0)[dark]

        self._covariance += self._drift**2 * self._walk
        crossed = self._covariance @ slopes.T
        expected = slopes @ crossed + np.diag(self._noise_factor * variances)
        # A value that lies far out counts for less, the further it lies.
        far = np.maximum(innovation**2 / (Noise.core**2 * np.diag(expected)) - 1, 0)
        inverse = np.linalg.inv(expected + np.diag(far**2 * np.diag(expected)))
        weighted, gain = inverse @ innovation, crossed @ inverse
        error = crossed @ weighted
        self._covariance -= gain @ crossed.T
        self._covariance = (self._covariance + self._covariance.T) / 2

        # The innovation times what is left of it estimates the noise (Desroziers et al., 2005).
        surprise = float(innovation @ weighted) / len(innovation)
        self._noise_factor *= 1 + TUNED.rate * (min(surprise, TUNED.outlier_factor) - 1)
        self._noise_factor = max(self._noise_factor, 0.25)
        recent = slopes @ self._recent
        score = recent @ weighted / np.sqrt(surprise * (recent @ inverse @ recent) + 1e-300)
        self._drift = float(
            np.clip(self._drift * np.exp(TUNED.drift_step * score), *TUNED.drift_range)
        )
        self._recent += error - gain @ recent
        return np.asarray(-error)

    def _fields(self, phases: Floats, entering: Complexes) -> Complexes:
        return self._model.network.propagate(self._model.values, phases, entering)[0].astype(
            complex
        )
