"""The phase lock's loop: dither and correct, relock after a bump, and keep within range.

Each batch is a pair of readings, at the setpoint plus and minus a dither. The errors are estimated
from all ports (`multiport`) while the model passes its test, and otherwise from the locked port
alone (`single_port`). After the first approach to the codeword every move is direct.

No single reading decides anything. A pair with an unusual difference is measured again, the lock
counts as lost only after four low readings in a row, and the verdict is a median.
"""

from collections import deque

import numpy as np

from gm_bluesky._util.arrays import Floats, shares_of
from gm_bluesky._util.wording import percent
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.lock.matrix import TrackedMatrix
from gm_bluesky.search.lock.multiport import MultiportLock
from gm_bluesky.search.lock.parameters import TUNED
from gm_bluesky.search.lock.setpoint import Setpoint
from gm_bluesky.search.lock.single_port import SinglePortLock
from gm_bluesky.search.model_free.polish import Polish
from gm_bluesky.search.protocol import HoldResult, Routine
from gm_bluesky.search.rig import Rig
from gm_bluesky.search.v2pi_scan import filled, scan_v2pi


class Tracker:
    """Locks ``port``, from 1. `run` never ends; `volts` and `summary` say where it stands."""

    def __init__(self, rig: Rig, rng: np.random.Generator, codebook: Codebook, port: int) -> None:
        self.rig, self.rng, self.codebook, self.port = rig, rng, codebook, port
        self.volts, model = codebook.volts[port - 1].copy(), codebook.model
        self._matrix = TrackedMatrix(model, port - 1, codebook.wiring) if model else None
        self._single, self._multi = SinglePortLock(rig, rng), self._new_multiport()
        self._stale = False  # whether the model has ever failed its test
        self._relocks = self._resets = self._readings = 0
        self._sum = 0.0  # of the port's power fraction over all readings
        self._fractions = deque[float](maxlen=TUNED.median_points)  # the latest of them
        self._differences = deque([np.full(2, TUNED.first_difference)], TUNED.median_points)

    def summary(self, readings: int, dark: bool = False) -> HoldResult:
        mean = min(self._sum / max(self._readings, 1), 1.0)
        share = min(float(np.median(self._fractions or 0)), 1.0)
        due, reason = float(self.codebook.shares[self.port - 1]), ""
        if dark or not (self._readings or self.rig.readout.counted):
            reason = "The hold ended with no light. Check the laser."
        elif not self._readings:
            reason = "The hold ended before it had counted enough photons. Hold for longer."
        elif share < TUNED.ok_fraction * due:
            reason = (
                f"Port {self.port} ended with {percent(share)} of the light, against "
                f"{percent(due)} in the codebook. Check for stray light, the phase shifters' range "
                "and the drift, and recalibrate."
            )
        counts = readings, self._relocks, self._resets
        return HoldResult(mean, share, self.volts, *counts, not reason, reason)

    def run(self) -> Routine[None]:
        yield from self._start()
        losses = 0  # pairs in a row in which the lock looked lost
        while True:
            multi = self._in_control
            pattern = (multi or self._single).pattern()
            pair = yield from self._measure_pair(pattern)
            signals = self._signal(pair) / (1 - np.mean(pattern**2))  # as if without the dither
            power = pair[:, self.port - 1].mean()
            # Stray light lowers the port's fraction too, but not its power.
            dimmer = power < TUNED.intact * (self._power or np.inf)
            lost = TUNED.lost - TUNED.significance * np.median(self._differences, axis=0)[0]
            losses = losses + 1 if dimmer and signals.max() < lost * self._expected else 0
            if losses >= 2:
                yield from self._relock()
                losses = 0
            elif not losses:
                self._level += TUNED.rate * (signals.mean() - self._level)
                self._expected += TUNED.expected_rate * max(self._level - self._expected, 0)
                self._power += (TUNED.expected_rate if self._power else 1) * (power - self._power)
                # The model is tested on every pair, also before it is in control.
                step = self._multi.correction(pattern, pair) if self._multi else pattern
                self._setpoint.shift(step if multi else self._single.correction(self._signal(pair)))
                if self._multi and self._multi.stale:
                    self._multi, self._stale = None, True
                yield from self._keep_in_range()

    def _start(self) -> Routine[None]:
        """Go to the codeword, and find what signal to expect."""
        rig, model, v2pi = self.rig, self.codebook.model, self.codebook.volts_per_turn
        if v2pi is None:
            v2pi = model.volts_per_turn if model else filled((yield from scan_v2pi(rig)))
            rig.forget()
        self._v2pi = v2pi
        self._setpoint = Setpoint(rig, self.volts, v2pi, model.response if model else None)
        first = yield from self._measure([self.volts], approach=Approach.FROM_ANYWHERE)
        expected = float(self.codebook.shares[self.port - 1])
        if rig.ports < rig.shifters:  # The signal is a power, and the laser's may have changed.
            first = np.vstack([first, (yield from self._measure([self.volts] * 2))])
            expected = max(np.median(self._signal(first)), expected * (self.codebook.power or 0))
        self._expect(expected)
        if rig.actuator.heats:  # A codeword may leave a heater cold, with no room to dither.
            yield from self._keep_in_range()

    def _expect(self, signal: float) -> None:
        """Start the running means afresh: the signal at its best, the signal, and the power."""
        self._expected, self._level, self._power = signal, signal, 0.0

    def _new_multiport(self) -> MultiportLock | None:
        rig, matrix = self.rig, self._matrix
        suits = rig.ports >= rig.shifters >= TUNED.multi_min_shifters
        return MultiportLock(matrix, rig, self.rng) if matrix and suits else None

    @property
    def _in_control(self) -> MultiportLock | None:
        return self._multi if self._multi and self._multi.trusted else None

    def _signal(self, powers: Floats) -> Floats:
        return self.rig.signal(powers)[..., self.port - 1]

    @property
    def _can_scan(self) -> bool:
        """In less light, the dither alone brings the port back sooner than a scan."""
        enough = self._last[1].mean() >= TUNED.scan_photons * self.rig.shifters
        return bool(enough or not self.rig.readout.counted)

    def _measure(
        self, points: list[Floats], stage: str = "hold", approach: Approach = Approach.DIRECT
    ) -> Routine[Floats]:
        """The powers at these volts (points x ports), as one batch."""
        rig = self.rig
        photons = max(TUNED.photons / rig.ports, 0 if stage == "hold" else TUNED.scan_photons)
        steps = [rig.step(volts, stage, self.port, approach=approach) for volts in points]
        powers = yield from rig.measure(steps, photons)
        self._last = points[-1], powers[-1]
        self._count_readings(locked=stage == "hold")
        return powers

    def _measure_pair(self, pattern: Floats) -> Routine[Floats]:
        """The powers at the setpoint ± ``pattern``, measured again if they hold an outlier.

        A glitch does not repeat, and a phase error does. So of two attempts, the one whose readings
        differ less is right in either case.
        """
        points = [self._setpoint.volts(pattern), self._setpoint.volts(-pattern)]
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
        fractions = shares_of(np.array(self.rig.powers))[:, self.port - 1]
        self._readings += sum(self.rig.repeats)
        self._sum += float(fractions @ self.rig.repeats)
        self._fractions.extend(fractions if locked else ())
        self.rig.forget()

    def _scan(self, stage: str, shifters: list[int] | None = None) -> Routine[float]:
        """Peak the port with one shifter at a time. Returns the signal there."""
        polish = Polish(self.rig, self.port, self.volts, self._v2pi, stage, Approach.DIRECT)
        yield from polish.run(TUNED.scan_passes, shifters)
        self._count_readings()
        self.volts = polish.volts
        self._setpoint.set(self.volts)
        return polish.level

    def _retrieve(self, matrix: TrackedMatrix, reach: float, level: float) -> Routine[float]:
        """Find the phases through the model, from test patterns of up to ``reach`` rad.

        The setpoint moves only if that gives more than the signal ``level``. Returns the higher.
        """
        rig, setpoint, (last_volts, last_powers) = self.rig, self._setpoint, self._last
        shape = (TUNED.test_patterns * -(-rig.shifters // rig.ports), rig.shifters)
        volts = [setpoint.volts(phases) for phases in self.rng.uniform(-reach, reach, shape)]
        readings = np.vstack([last_powers, (yield from self._measure(volts, "relock"))])
        yield None
        phases = setpoint.phases(np.array([last_volts, *volts]))
        setpoint.shift(-matrix.retrieve(phases, readings, self.rng))
        setpoint.keep_in_range(self._single.dither)
        found = self._signal((yield from self._measure([setpoint.volts()], "relock"))).item()
        if found > level:
            self.volts = setpoint.volts()
        setpoint.set(self.volts)
        return max(found, level)

    def _relock(self) -> Routine[None]:
        self._relocks += 1
        level = float(self._signal(self._last[1]))
        # The verdict is "lost" until new readings show otherwise.
        self._fractions = deque([self._fractions[-1]], TUNED.median_points)
        near, good = TUNED.capture * self._expected, TUNED.intact * self._expected
        # Backlash makes a good model look stale too, so it is still tried after a large bump.
        matrix = None if self._stale and level > near else self._matrix
        if matrix:
            for reach in TUNED.test_ranges:
                before, level = level, (yield from self._retrieve(matrix, reach, level))
                if level == before or not near < level < good:
                    break
        if self._can_scan and (level < (near if self._in_control else good) or not matrix):
            level = yield from self._scan("relock")
            self._multi = self._new_multiport()
        elif self._multi:
            self._multi.restart()
        # What is still missing cannot be had, so it must not start another relock.
        self._expect(min(level, self._expected))
        if self.rig.ports >= self.rig.shifters:
            self._fractions[0] = level

    def _keep_in_range(self) -> Routine[None]:
        multi = self._in_control
        reset = self._setpoint.keep_in_range((multi or self._single).dither)
        self.volts = self._setpoint.volts()
        self._resets += bool(reset)
        # V2π is never exact, so a reset leaves an error, which one port alone is slow to find.
        if reset and not multi and self._can_scan:
            yield from self._scan("unwind", reset)
