"""Lock on all ports: find every phase error from one pair of readings, through the model.

A random dither ±d of the inputs sends a field ±D = M i d to the dark ports, where M is the transfer
matrix. There it beats with the field e that the errors leak. The pair reads |e ± D|² + background:

    (plus - minus) / 4 = Re(D* e)           one quadrature of e at every port,
    (plus + minus) / 2 = |D|² + the rest    which changes only slowly.

The first, averaged over a batch's pairs and sent back through M, estimates every input's error at
once. A fraction of that is corrected: normalised least mean squares (Haykin, *Adaptive Filter
Theory*). The background cancels. The second depends on the model but hardly on the errors, so it
both updates the model and tests it. The test works whoever chooses the dither, so the lock on one
port can be in control until the model has passed.
"""

import numpy as np

from gm_bluesky._util.arrays import Complexes, Floats
from gm_bluesky.search.lock.matrix import TrackedMatrix
from gm_bluesky.search.lock.parameters import TUNED
from gm_bluesky.search.lock.servo import Regression, Servo
from gm_bluesky.search.rig import Rig

# The mean fraction of e that one pair recovers. |D|² is spread exponentially, so
# |D|²/(|D|² + its mean) has the mean 1 - e E₁(1) = 0.404, and one quadrature holds half of e.
_RECOVERED = 0.404 / 2


class MultiportLock(Servo):
    """`trusted` turns True once the model has passed its test, and `stale` once it has failed.

    A stale model gets no second chance: it can adapt to pass the test, and still steer wrongly.
    """

    def __init__(
        self, matrix: TrackedMatrix, rig: Rig, rng: np.random.Generator, pairs: int = 1
    ) -> None:
        # The estimate's own scatter bounds the gain, and its variance falls as 1 / pairs.
        self._pairs, self._max_gain = pairs, pairs / (pairs + 1 / TUNED.multi_max_gain - 1)
        super().__init__(rig.shifters, self._max_gain, TUNED.multi_min_dither, rig.readout.counted)
        self._matrix, self._rng, self._model_test = matrix, rng, Regression(TUNED.memory)
        self.trusted = self.stale = False
        self._backlash = self._min_dither  # the least dither that has not been seen to fail
        self._signs: Floats = np.arange(rig.shifters) % 2 * 2.0 - 1
        self._signs -= self._signs.mean()
        self.restart()

    def restart(self) -> None:
        """Forget the recent readings: the setpoint has jumped."""
        self._batches, ports = 0, len(self._matrix.dark)
        self._leakage = np.zeros(ports, complex)  # the part of e that no input phase can remove
        self._baselines = np.zeros((2, ports))  # the recent |D|², and the recent mean reading
        self._noise = np.zeros((2, ports))  # the variances of a beat and of a mean reading

    def patterns(self) -> Floats:
        """For each pair, the phases to add for one reading and to subtract for the next."""
        signs = [self._rng.permutation(self._signs) for _ in range(self._pairs)]
        return np.asarray(np.multiply(self.dither, signs))

    def correction(self, patterns: Floats, pairs: Floats) -> Floats:
        """The phases to add if `trusted`, given readings (pairs x 2 x ports) at ±``patterns``."""
        matrix, dark = self._matrix, self._matrix.dark
        self._batches += 1
        self.dither = float(np.sqrt(np.mean(patterns**2)))
        plus, minus = matrix.normalised(pairs).swapaxes(0, 1) * dark
        field = 1j * matrix.forward(patterns) * dark  # D
        power = np.abs(field) ** 2
        # The static leakage is taken out here and put back below, so that it adds no noise.
        beat = (plus - minus) / 4 - (field.conj() * self._leakage).real
        innovation = np.mean(field * beat / (power + self.dither**2), axis=0) / _RECOVERED
        errors = matrix.adjoint(self._leakage + innovation).imag * len(self._signs) / len(dark)
        errors = np.clip(errors - errors.mean(), -TUNED.multi_max_error, TUNED.multi_max_error)

        changes = np.array([power, (plus + minus) / 2]) - self._baselines[:, None]
        self._baselines += max(TUNED.baseline_rate, 1 / self._batches) * changes.mean(axis=1)
        predicted, measured = (changes - changes[..., dark].mean(axis=2, keepdims=True)) * dark
        if self._batches > 1:
            self._test_model(predicted[:, dark].ravel(), measured[:, dark].ravel())
            score = self._score(field, np.array([beat, measured - self._slope * predicted]))
            if self.trusted:
                matrix.update(patterns, *score, float(np.mean((self._gain * errors) ** 2)))
        self._leakage += TUNED.leakage_rate * innovation
        if not self.trusted:
            return np.zeros(len(errors))
        # The errors cannot exceed the light that they leak; the rest of their variance is noise.
        leaked = np.mean((self._baselines[1] - self._baselines[0] - matrix.background)[dark])
        real = (leaked + TUNED.leak_margin) / max(self._variance, np.mean(errors**2), 1e-30)
        # A poor model adds more noise than it finds errors, and a high gain would diverge. In a
        # butterfly, the rows that go stale first have about the square of the response.
        stable = self._max_gain * self._slope**2
        return self._integrate(errors, slice(None), max(min(real, stable), TUNED.min_gain))

    @property
    def _slope(self) -> float:
        """The response: how much of the predicted |D|² the dark ports show."""
        return float(np.clip(self._model_test.slope, *TUNED.response_range))

    def _test_model(self, predicted: Floats, measured: Floats) -> None:
        """Do the dark ports follow the |D|² that the model predicts, and at the present dither?

        The dither is made smaller only a step at a time, each once it has been seen to work.
        """
        least = TUNED.multi_min_response
        self._model_test.add(predicted, measured)
        self._response.add(predicted, measured)
        if self._model_test.differs_from(least):
            self.trusted = self._model_test.slope > least
            self.stale = not self.trusted
        if self._response.differs_from(least):
            if self._response.slope < least:
                self._backlash = min(TUNED.dither_factor * self.dither, TUNED.max_dither)
            self._min_dither = max(self.dither / TUNED.dither_factor, self._backlash)
            self._response = Regression()

    def _score(self, field: Complexes, residuals: Floats) -> tuple[Complexes, float]:
        """The gradient of each pair's log-likelihood in D, and the Fisher information of all.

        ``residuals`` (2 x pairs x ports) are those of the beat and of the mean reading.
        """
        squares = np.mean(residuals**2, axis=1)
        self._noise += max(TUNED.rate, 1 / (self._batches - 1)) * (squares - self._noise)
        # The few ports with a large static leakage are far noisier than the rest.
        noise = np.maximum(self._noise, np.median(self._noise, axis=1, keepdims=True))
        noise[0] *= self._pairs  # A batch's beats all come from the same errors, so count as one.
        derivatives = np.array(np.broadcast_arrays(self._leakage, 2 * self._slope * field))
        weighted = derivatives / (noise[:, None] + 1e-30)
        information = np.sum(weighted * derivatives.conj()).real / field.shape[1]
        return np.sum(weighted * residuals, axis=0), float(information * self.dither**2 / 2)
