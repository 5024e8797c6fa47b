"""The phase lock's loop: dither and correct, relock after a bump, and keep within range.

Each batch is a pair of readings, at the setpoint plus and minus a dither; or in a burst, many pairs
with different dithers. The setpoint is corrected once a batch. After the first approach every move
is direct. `codeword` and `circuit` say how the errors are estimated, and how to relock.

No single reading decides anything. A pair with an unusual difference is measured again, the lock
counts as lost only after four low readings in a row, and the verdict is a median.
"""

from collections import deque
from collections.abc import Sequence
from statistics import median
from typing import Any

import numpy as np

from gm_bluesky._util.arrays import Floats, shares_of
from gm_bluesky._util.wording import percent
from gm_bluesky.model.circuit import Numbers
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.lock.parameters import TUNED
from gm_bluesky.search.protocol import HoldResult, Routine
from gm_bluesky.search.rig import Rig


class Tracker:
    """`run` never ends; `volts` and `summary` say where it stands."""

    port: int  #: that should be lit now, from 1

    def __init__(
        self, rig: Rig, rng: np.random.Generator, volts: Floats, due: float, pairs: int
    ) -> None:
        """``due`` is the power fraction that was calibrated, and ``pairs`` those of a batch."""
        self._words = np.zeros(pairs, int)  # of each pair of the batch, if there is a transmitter
        self.rig, self.rng, self.volts, self._due = rig, rng, volts.copy(), due
        self.batches = 0  #: of the dither, so far
        self.locked: bool | None = None  #: None until it has first locked, or has had to relock
        #: The power fraction at the lit port and at every port, in the last batch of the dither.
        self.light: tuple[float, Floats] | None = None
        self._relocks = self._resets = self._readings = 0
        self._sum = 0.0  # of the port's power fraction over all readings
        self._fractions = deque[float](maxlen=TUNED.median_points)  # the latest of them
        self._differences = deque([np.full(2, TUNED.first_difference)], TUNED.median_points)

    def summary(self, readings: int, dark: bool = False) -> HoldResult:
        mean = min(self._sum / max(self._readings, 1), 1.0)
        share = min(float(np.median(self._fractions or 0)), 1.0)
        reason = ""
        if dark or not (self._readings or self.rig.readout.counted):
            reason = "The phase lock ended with no light. Check the laser."
        elif not self._readings:
            reason = "The phase lock ended before it had counted enough photons. Let it run longer."
        elif (worst := min([share, *self._each_word()])) < TUNED.ok_fraction * self._due:
            reason = self._fallen(percent(worst), percent(self._due))
        counts = readings, self._relocks, self._resets
        return HoldResult(mean, share, self.volts, *counts, not reason, reason)

    def run(self) -> Routine[None]:
        yield from self._start()
        losses = 0  # batches in a row in which the lock looked lost
        while True:
            points, cost = self._dither()
            pairs = yield from self._measure_pairs(points)
            signals = self._signals(pairs, self._words) / (1 - cost)  # as if without the dither
            power = self._brightness(pairs)
            # Stray light lowers the port's fraction too, but not its power.
            dimmer = power < TUNED.intact * (self._power or np.inf)
            lost = TUNED.lost - TUNED.significance * np.median(self._differences, axis=0)[0]
            low = signals.max(axis=1).mean() < lost * self._expected
            losses = losses + 1 if dimmer and low else 0
            self._assess(pairs, losses)
            if losses >= 2:
                self._relocks += 1
                # The verdict is "lost" until new readings show otherwise.
                self._fractions = deque([self._fractions[-1]], TUNED.median_points)
                yield from self._relock()
                losses = 0
            elif not losses:
                self._level += TUNED.rate * (signals.mean() - self._level)
                self._expected += TUNED.expected_rate * max(self._level - self._expected, 0)
                self._power += (TUNED.expected_rate if self._power else 1) * (power - self._power)
                yield from self._correct(points, pairs)

    def onward(self, calibrated: Any, port: int) -> Any:
        """The codebook or the tuning with which another hold goes on from here, by a direct move.

        ``calibrated`` is the one that the first of these holds began with.
        """
        raise NotImplementedError

    def phases(self) -> Floats:
        """The setpoint in rad, once there has been a batch of the dither."""
        raise NotImplementedError

    def _assess(self, pairs: Floats, losses: int) -> None:
        """Bring `locked` and `light` up to date. It takes more light to lock than to stay so."""
        fractions = shares_of(pairs)
        own = fractions[np.arange(len(pairs)), :, self._ports_of(self._words) - 1]
        self.batches, self.light = self.batches + 1, (float(own.mean()), fractions[-1].mean(axis=0))
        level = min([median(self._fractions), *self._each_word()]) / max(self._due, 1e-300)
        if losses >= 2 or (self.locked and level < TUNED.lost):
            self.locked = False
        elif not losses and len(self._fractions) >= 4 and self.batches > 1:
            steady = len(self._fractions) == TUNED.median_points and level >= TUNED.ok_fraction
            self.locked = True if steady or level >= TUNED.settled_fraction else self.locked

    def _start(self) -> Routine[None]:
        """Go to the calibrated volts, and find what signal to `_expect`."""
        raise NotImplementedError

    def _dither(self) -> tuple[Floats, float]:
        """The next volts (pairs x 2 x shifters), and the power fraction that their dither costs."""
        raise NotImplementedError

    def _correct(self, points: Floats, pairs: Floats) -> Routine[None]:
        """Move `volts` against the errors that these pairs show, and keep them within range."""
        raise NotImplementedError

    def _relock(self) -> Routine[None]:
        raise NotImplementedError

    def _fallen(self, share: str, due: str) -> str:
        """The reason of a hold that ends with too little light."""
        raise NotImplementedError

    def _brightness(self, pairs: Floats) -> float:
        """The power at the lit port, in a unit that is the same for every word."""
        return float(pairs[..., self.port - 1].mean())

    def _each_word(self) -> list[float]:
        """The latest power fraction of each of a transmitter's words."""
        return []

    def _ports_of(self, words: Numbers) -> Numbers:
        """The port that each of these words should light, from 1."""
        return np.full(len(words), self.port)

    def _expect(self, signal: float) -> None:
        """Start the running means afresh: the signal at its best, the signal, and the power."""
        self._expected, self._level, self._power = signal, signal, 0.0

    def _signal(self, powers: Floats) -> Floats:
        return self.rig.signal(powers)[..., self.port - 1]

    def _signals(self, pairs: Floats, words: Numbers) -> Floats:
        """Pairs x 2: the signal of each reading, at the port of its pair's word."""
        return self.rig.signal(pairs)[np.arange(len(pairs)), :, self._ports_of(words) - 1]

    def _measure(
        self,
        points: Sequence[Floats],
        stage: str = "hold",
        approach: Approach = Approach.DIRECT,
        words: Numbers | None = None,
    ) -> Routine[Floats]:
        """The powers at these volts (points x ports), as one batch."""
        rig, words = self.rig, self._words[[0] * len(points)] if words is None else words
        photons = max(TUNED.photons / rig.ports, 0 if stage == "hold" else TUNED.scan_photons)
        each = zip(points, self._ports_of(words).tolist(), words.tolist(), strict=True)
        steps = [
            rig.step(volts, stage, port, approach=approach, word=word) for volts, port, word in each
        ]
        powers = yield from rig.measure(steps, photons)
        self._last, self._last_word = (points[-1], powers[-1]), int(words[-1])
        self._count_readings(locked=stage == "hold")
        return powers

    def _measure_pairs(self, points: Floats) -> Routine[Floats]:
        """The powers at these pairs of ``points``. Those that hold an outlier are measured again.

        A glitch does not repeat, and a phase error does. So of two attempts, the one whose readings
        differ less is right in either case.
        """
        # No difference is unusual that binomial noise in the photons counted may give.
        shot_noise = self.rig.readout.counted * 0.5 / max(TUNED.photons, self._last[1].sum()) ** 0.5
        least = max(shot_noise, TUNED.least_difference / self.rig.ports)
        usual = np.maximum(np.median(self._differences, axis=0), least)
        pairs, differences = yield from self._attempt(points, self._words)
        unusual = np.max(differences / usual, axis=1)
        if (doubted := np.flatnonzero(unusual > TUNED.outlier_factor)).size:
            again, less = yield from self._attempt(points[doubted], self._words[doubted])
            better = np.max(less / usual, axis=1) < unusual[doubted]
            pairs[doubted[better]], differences[doubted[better]] = again[better], less[better]
        self._differences.extend(differences)
        return pairs

    def _attempt(self, points: Floats, words: Numbers) -> Routine[tuple[Floats, Floats]]:
        """The pairs' powers, and by how much the two readings of each differ (pairs x 2).

        That is at the locked port, and at the worst of the others, whose usual changes are far
        smaller.
        """
        powers = yield from self._measure(list(np.concatenate(points)), words=np.repeat(words, 2))
        pairs = powers.reshape(len(points), 2, -1)
        change = np.ptp(self.rig.signal(pairs), axis=1) / max(self._expected, 1e-300)
        lit = np.arange(self.rig.ports) == self._ports_of(words)[:, None] - 1
        return pairs, np.column_stack([change[lit], np.where(lit, 0, change).max(axis=1)])

    def _count_readings(self, locked: bool = False) -> None:
        """Add the rig's readings to the summary, and let it forget them.

        Only those taken while ``locked`` count for the verdict: test patterns are dark by design.
        """
        ports = self._ports_of(np.array(self.rig.words)) - 1
        fractions = shares_of(np.array(self.rig.powers))[np.arange(len(ports)), ports]
        self._readings += sum(self.rig.repeats)
        self._sum += float(fractions @ self.rig.repeats)
        self._fractions.extend(fractions if locked else ())
        self.rig.forget()
