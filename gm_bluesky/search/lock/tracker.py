"""The phase lock's loop: dither and correct, relock after a bump, and keep within range.

Each batch is a pair of readings, at the setpoint plus and minus a dither. After the first approach
every move is direct. `codeword` and `circuit` say how the errors are estimated, and how to relock.

No single reading decides anything. A pair with an unusual difference is measured again, the lock
counts as lost only after four low readings in a row, and the verdict is a median.
"""

from collections import deque

import numpy as np

from gm_bluesky._util.arrays import Floats, shares_of
from gm_bluesky._util.wording import percent
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.lock.parameters import TUNED
from gm_bluesky.search.protocol import HoldResult, Routine
from gm_bluesky.search.rig import Rig


class Tracker:
    """`run` never ends; `volts` and `summary` say where it stands."""

    port: int  #: that should be lit now, from 1
    _word = 0  # that is sent now, if there is a transmitter

    def __init__(self, rig: Rig, rng: np.random.Generator, volts: Floats, due: float) -> None:
        """``due`` is the power fraction that was calibrated."""
        self.rig, self.rng, self.volts, self._due = rig, rng, volts.copy(), due
        self._relocks = self._resets = self._readings = 0
        self._sum = 0.0  # of the port's power fraction over all readings
        self._fractions = deque[float](maxlen=TUNED.median_points)  # the latest of them
        self._differences = deque([np.full(2, TUNED.first_difference)], TUNED.median_points)

    def summary(self, readings: int, dark: bool = False) -> HoldResult:
        mean = min(self._sum / max(self._readings, 1), 1.0)
        share = min(float(np.median(self._fractions or 0)), 1.0)
        reason = ""
        if dark or not (self._readings or self.rig.readout.counted):
            reason = "The hold ended with no light. Check the laser."
        elif not self._readings:
            reason = "The hold ended before it had counted enough photons. Hold for longer."
        elif (worst := min([share, *self._each_word()])) < TUNED.ok_fraction * self._due:
            reason = self._fallen(percent(worst), percent(self._due))
        counts = readings, self._relocks, self._resets
        return HoldResult(mean, share, self.volts, *counts, not reason, reason)

    def run(self) -> Routine[None]:
        yield from self._start()
        losses = 0  # pairs in a row in which the lock looked lost
        while True:
            points, cost = self._dither()
            pair = yield from self._measure_pair(points)
            signals = self._signal(pair) / (1 - cost)  # as if without the dither
            power = self._brightness(pair)
            # Stray light lowers the port's fraction too, but not its power.
            dimmer = power < TUNED.intact * (self._power or np.inf)
            lost = TUNED.lost - TUNED.significance * np.median(self._differences, axis=0)[0]
            losses = losses + 1 if dimmer and signals.max() < lost * self._expected else 0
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
                yield from self._correct(points, pair)

    def _start(self) -> Routine[None]:
        """Go to the calibrated volts, and find what signal to `_expect`."""
        raise NotImplementedError

    def _dither(self) -> tuple[list[Floats], float]:
        """The volts of the next pair, and the fraction of the light that their dither costs."""
        raise NotImplementedError

    def _correct(self, points: list[Floats], pair: Floats) -> Routine[None]:
        """Move `volts` against the errors that this pair shows, and keep them within range."""
        raise NotImplementedError

    def _relock(self) -> Routine[None]:
        raise NotImplementedError

    def _fallen(self, share: str, due: str) -> str:
        """The reason of a hold that ends with too little light."""
        raise NotImplementedError

    def _brightness(self, pair: Floats) -> float:
        """The power at the lit port, in a unit that is the same for every word."""
        return float(pair[:, self.port - 1].mean())

    def _each_word(self) -> list[float]:
        """The latest power fraction of each of a transmitter's words."""
        return []

    def _own_ports(self) -> list[int]:
        """The port that should be lit in each of the rig's readings."""
        return [self.port] * len(self.rig.powers)

    def _expect(self, signal: float) -> None:
        """Start the running means afresh: the signal at its best, the signal, and the power."""
        self._expected, self._level, self._power = signal, signal, 0.0

    def _signal(self, powers: Floats) -> Floats:
        return self.rig.signal(powers)[..., self.port - 1]

    def _measure(
        self, points: list[Floats], stage: str = "hold", approach: Approach = Approach.DIRECT
    ) -> Routine[Floats]:
        """The powers at these volts (points x ports), as one batch."""
        rig = self.rig
        photons = max(TUNED.photons / rig.ports, 0 if stage == "hold" else TUNED.scan_photons)
        steps = [
            rig.step(volts, stage, self.port, approach=approach, word=self._word)
            for volts in points
        ]
        powers = yield from rig.measure(steps, photons)
        self._last = points[-1], powers[-1]
        self._count_readings(locked=stage == "hold")
        return powers

    def _measure_pair(self, points: list[Floats]) -> Routine[Floats]:
        """The powers at the two ``points`` of a dither, measured again if they hold an outlier.

        A glitch does not repeat, and a phase error does. So of two attempts, the one whose readings
        differ less is right in either case.
        """
        # No difference is unusual that binomial noise in the photons counted may give.
        shot_noise = self.rig.readout.counted * 0.5 / max(TUNED.photons, self._last[1].sum()) ** 0.5
        least = max(shot_noise, TUNED.least_difference / self.rig.ports)
        usual = np.maximum(np.median(self._differences, axis=0), least)
        attempts: list[tuple[float, Floats, Floats]] = []
        while not attempts or (len(attempts) < 2 and attempts[0][0] > TUNED.outlier_factor):
            pair = yield from self._measure(points)
            change = np.ptp(self.rig.signal(pair), axis=0) / max(self._expected, 1e-300)
            # The locked port, and the worst of the others, whose usual changes are far smaller.
            others = np.delete(change, self.port - 1).max(initial=0)
            difference = np.array([change[self.port - 1], others])
            attempts.append((np.max(difference / usual), difference, pair))
        _, difference, pair = min(attempts, key=lambda attempt: attempt[0])
        self._differences.append(difference)
        return pair

    def _count_readings(self, locked: bool = False) -> None:
        """Add the rig's readings to the summary, and let it forget them.

        Only those taken while ``locked`` count for the verdict: test patterns are dark by design.
        """
        fractions, ports = shares_of(np.array(self.rig.powers)), np.array(self._own_ports()) - 1
        fractions = fractions[np.arange(len(ports)), ports]
        self._readings += sum(self.rig.repeats)
        self._sum += float(fractions @ self.rig.repeats)
        self._fractions.extend(fractions if locked else ())
        self.rig.forget()
