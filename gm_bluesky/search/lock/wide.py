"""Find all the phase errors from one pair of readings, through the model and the dark ports.

A random nudge ±d of the inputs sends a field ±D = rows @ i d to the dark ports, where it beats
with the field e that the errors leak there. The pair reads |e ± D|² + floor, so

    (ahead - behind) / 4 = Re(D* e)           one quadrature of e at every port,
    (ahead + behind) / 2 = |D|² + the rest    which changes only slowly.

The first, sent back through the rows, estimates every input's error at once, and a part of that is
corrected: normalised least mean squares (Haykin, *Adaptive Filter Theory*). The floor and the
detectors' offsets cancel. The second depends on the model but hardly on the errors, so it both
teaches the model and tests it. The test works whoever chooses the nudges, so the hold can steer by
the held port alone until the model has proved itself.
"""

import numpy as np

from gm_bluesky._util.arrays import Complexes, Floats
from gm_bluesky.search.lock.rows import Rows

# Derived: |D|² is spread exponentially, so |D|²/(|D|² + its mean) has the mean 1 - e E₁(1), and
# one quadrature holds half of e.
_SEEN = 0.404 / 2

# The rest are tuned.
LEAST_PORTS = 8  # with fewer, the held port alone does as well
_LEAST_DITHER, _MOST_DITHER = 0.02, 0.25  # rad; it costs its square in share
_FIRST_GAIN, _GAINS = 0.2, (0.02, 0.7)  # the part of a measured error that is corrected
_QUICK_GAIN, _STABLE = 0.4, 0.7
_GAIN_STEP, _DITHER_RATE, _VARIANCE_RATE = 0.05, 0.1, 0.05  # of change, in each pair
_LEAK_RATE, _BASE_RATE = 0.03, 0.3
_NARROWER, _WIDER = 0.6, 1.4  # the least dither, once the model has passed or failed a test
_LARGEST_ERROR = 1.0  # rad
_WORTH = 0.4  # with a lower slope than this, the held port alone does better
_SURE, _LEAST_POINTS = 2.5, 20  # standard errors and points that a verdict needs
_SLOPES, _MEMORY = (0.3, 1.5), 0.995


class _Line:
    """A regression through the origin, whose older points count ``keep`` times less at each add."""

    def __init__(self, keep: float = 1.0) -> None:
        self._keep, self._points, self._sums = keep, 0, np.zeros(5)

    def add(self, x: Floats, y: Floats) -> None:
        self._points += len(x) - 1
        xx, xy = x * x, x * y
        self._sums = self._keep * self._sums + [xx.sum(), xy.sum(), xx @ xx, xx @ xy, xy @ xy]

    @property
    def slope(self) -> float:
        return float(self._sums[1] / self._sums[0]) if self._sums[0] else 1.0

    def differs_from(self, slope: float) -> bool:
        """By the error that allows for unequal scatter (White, Econometrica 48, 817, 1980)."""
        spread = self._sums[2:] @ [slope**2, -2 * slope, 1]
        sure = (self._sums[1] - slope * self._sums[0]) ** 2 > _SURE**2 * spread
        return bool(sure and self._points >= _LEAST_POINTS)


class Wide:
    """`trusted` turns True once the model is seen to be good, and `stale` once it is not.

    A stale one gets no second chance: it can learn to pass the test, and still steer astray.
    """

    def __init__(self, rows: Rows, mirrors: int, rng: np.random.Generator) -> None:
        self._rows, self._rng = rows, rng
        self.trusted = self.stale = False
        self.dither = self._least_dither = self._slack = _LEAST_DITHER
        self._gain, self._test, self._trust = _FIRST_GAIN, _Line(), _Line(_MEMORY)
        self._signs: Floats = np.arange(mirrors) % 2 * 2.0 - 1
        self._signs -= self._signs.mean()
        self._last_errors = np.zeros(mirrors)
        self._variance, self._steered = 0.0, 0
        self.restart()

    @property
    def _slope(self) -> float:
        """How much of the predicted |D|² shows: the square of both gain and correlation."""
        return float(np.clip(self._trust.slope, *_SLOPES))

    def restart(self) -> None:
        """Forget the recent readings: the mirrors have jumped."""
        self._pairs = 0
        self._leak = np.zeros(len(self._rows.dark), complex)  # what no input phase can remove
        self._bases = np.zeros((2, len(self._rows.dark)))  # the recent |D|² and mean reading
        self._noises = np.zeros_like(self._bases)  # the variances of a beat and of a mean reading

    def nudge(self) -> Floats:
        """The phases to add for one reading, and to subtract for the next."""
        return np.asarray(self.dither * self._rng.permutation(self._signs))

    def correction(self, nudge: Floats, ahead: Floats, behind: Floats) -> Floats:
        """The phases to add for good, given the two readings of a nudge."""
        rows, dark = self._rows, self._rows.dark
        self._pairs += 1
        self.dither = float(np.sqrt(np.mean(nudge**2)))
        ahead, behind = rows.scaled(np.array([ahead, behind])) * dark
        sent = 1j * rows.forward(nudge) * dark
        power = np.abs(sent) ** 2
        # The steady leak is taken out here and put back below, so that it adds no noise.
        beat = (ahead - behind) / 4 - (sent.conj() * self._leak).real
        surprise = sent * beat / (power + self.dither**2) / _SEEN
        errors = rows.back(self._leak + surprise).imag * len(nudge) / len(dark)
        errors = np.clip(errors - errors.mean(), -_LARGEST_ERROR, _LARGEST_ERROR)

        changes = np.array([power, (ahead + behind) / 2]) - self._bases
        self._bases += max(_BASE_RATE, 1 / self._pairs) * changes
        if self._pairs > 1:
            predicted, measured = (changes - changes[:, dark].mean(axis=1, keepdims=True)) * dark
            self._judge(predicted[dark], measured[dark])
            pull, information = self._pull(
                sent, np.array([beat, measured - self._slope * predicted])
            )
            if self.trusted:
                rows.learn(nudge, pull, information, float(np.mean((self._gain * errors) ** 2)))
        self._leak += _LEAK_RATE * surprise
        if self.trusted:
            self._adapt(errors)
        return np.asarray(-self._gain * errors)

    def hurry(self) -> None:
        """Correct more of each error for a while: they are larger than drift leaves them."""
        self._gain = max(self._gain, _QUICK_GAIN)

    def _judge(self, predicted: Floats, measured: Floats) -> None:
        """Do the dark ports follow the |D|² that the model predicts?

        The dither is made smaller only a step at a time, each once it has been seen to work.
        """
        self._trust.add(predicted, measured)
        self._test.add(predicted, measured)
        if self.trusted or self._trust.differs_from(_WORTH):
            self.trusted = self._trust.slope > _WORTH
            self.stale = not self.trusted
        if self._test.differs_from(_WORTH):
            if self._test.slope < _WORTH:  # Slack in the mirrors swallows so small a dither.
                self._slack = min(_WIDER * self.dither, _MOST_DITHER)
            self._least_dither, self._test = max(_NARROWER * self.dither, self._slack), _Line()

    def _pull(self, sent: Complexes, misses: Floats) -> tuple[Complexes, float]:
        """What `Rows.learn` needs, from how far the beat and the mean reading were missed."""
        rate = max(_VARIANCE_RATE, 1 / (self._pairs - 1))
        self._noises += rate * (misses**2 - self._noises)
        # The few ports with a large steady leak are far noisier than the rest.
        noises = np.maximum(self._noises, np.median(self._noises, axis=1, keepdims=True))
        slopes = np.array([self._leak, 2 * self._slope * sent])  # of each miss, in the field sent
        weighted = slopes / (noises + 1e-30)
        information = np.sum(weighted * slopes.conj()).real / len(sent) * self.dither**2 / 2
        return np.sum(weighted * misses, axis=0), float(information)

    def _adapt(self, errors: Floats) -> None:
        """Errors that repeat mean too little correction, and ones that alternate, too much.

        The dither is then sized so that it costs half as much light as the errors it leaves.
        """
        self._steered += 1
        rate = max(_VARIANCE_RATE, 1 / self._steered)
        self._variance += rate * (np.mean(errors**2) - self._variance)
        agreement = errors @ self._last_errors / (len(errors) ** 0.5 * self._variance + 1e-300)
        changed = self._gain * np.exp(_GAIN_STEP * np.clip(agreement, -1, 1))
        # A poor model adds more noise than it finds errors, and a high gain would run away. In a
        # butterfly, the half of the rows that goes stale first has about the square of the slope.
        most = min(_STABLE * self._slope**2, _GAINS[1])
        self._gain, self._last_errors = float(np.clip(changed, _GAINS[0], most)), errors
        wanted = np.clip(np.sqrt(self._gain * self._variance / 2), self._least_dither, _MOST_DITHER)
        self.dither += _DITHER_RATE * (float(wanted) - self.dither)
