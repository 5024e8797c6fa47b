"""The lock of one port's codeword.

The errors are estimated from all ports (`multiport`) while the model passes its test, and otherwise
from the locked port alone (`single_port`).
"""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from gm_bluesky._util.arrays import Floats, wrap
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.lock.matrix import TrackedMatrix
from gm_bluesky.search.lock.multiport import MultiportLock
from gm_bluesky.search.lock.parameters import TUNED
from gm_bluesky.search.lock.setpoint import Setpoint
from gm_bluesky.search.lock.single_port import SinglePortLock
from gm_bluesky.search.lock.tracker import Tracker
from gm_bluesky.search.model_free.polish import Polish
from gm_bluesky.search.protocol import Routine
from gm_bluesky.search.rig import Rig
from gm_bluesky.search.v2pi_scan import filled, scan_v2pi


class CodewordTracker(Tracker):
    """Locks ``port``, from 1."""

    def __init__(
        self, rig: Rig, rng: np.random.Generator, codebook: Codebook, port: int, pairs: int = 1
    ) -> None:
        due = float(codebook.shares[port - 1])
        super().__init__(rig, rng, codebook.volts[port - 1], due, pairs)
        self.codebook, self.port, model = codebook, port, codebook.model
        self._matrix = TrackedMatrix(model, port - 1, codebook.wiring) if model else None
        self._single, self._multi = SinglePortLock(rig, rng, pairs), self._new_multiport()
        self._stale = False  # whether the model has ever failed its test

    def onward(self, calibrated: Codebook, port: int) -> Codebook:
        """The inputs' drift is the same for every port, so another's codeword is moved by it."""
        volts, setpoint = calibrated.volts.copy(), copy(self._setpoint)
        if port != self.port:
            drift = wrap(-setpoint.phases(volts[self.port - 1]))
            setpoint.set(volts[port - 1])
            setpoint.shift(wrap(drift - np.angle(np.exp(1j * drift).sum())))
            setpoint.keep_in_range(self._single.dither)
        volts[port - 1] = setpoint.volts()
        direct: dict[str, Any] = {"approach": "direct", "window": None, "limits": self.rig.limits}
        return replace(calibrated, volts=volts, volts_per_turn=self._v2pi, **direct)

    def phases(self) -> Floats:
        """The input phases, from the first input's, as `Codebook.phases` counts them."""
        moved = -self._setpoint.phases(self.codebook.volts[self.port - 1])
        return np.asarray(self._calibrated + moved - moved[0])

    def _start(self) -> Routine[None]:
        """Go to the codeword, and find what signal to expect."""
        rig, model, v2pi = self.rig, self.codebook.model, self.codebook.volts_per_turn
        if v2pi is None:
            v2pi = model.volts_per_turn if model else filled((yield from scan_v2pi(rig)))
            rig.forget()
        self._v2pi, known = v2pi, self.codebook.phases
        self._calibrated = 0.0 if known is None else known[self.port - 1]
        self._setpoint = Setpoint(rig, self.volts, v2pi, model.response if model else None)
        first = yield from self._measure([self.volts], approach=Approach.FROM_ANYWHERE)
        expected = self._due
        if rig.ports < rig.shifters:  # The signal is a power, and the laser's may have changed.
            first = np.vstack([first, (yield from self._measure([self.volts] * 2))])
            expected = max(np.median(self._signal(first)), expected * (self.codebook.power or 0))
        self._expect(expected)
        if rig.actuator.heats:  # A codeword may leave a heater cold, with no room to dither.
            yield from self._keep_in_range()

    def _dither(self) -> tuple[Floats, float]:
        self._patterns = patterns = (self._in_control or self._single).patterns()
        volts = self._setpoint.volts(
            np.hstack([patterns, -patterns]).reshape(-1, self.rig.shifters)
        )
        return volts.reshape(len(patterns), 2, -1), float(np.mean(patterns**2))

    def _correct(self, points: Floats, pairs: Floats) -> Routine[None]:
        multi, patterns = self._in_control, self._patterns
        # The model is tested on every pair, also before it is in control.
        step = self._multi.correction(patterns, pairs) if self._multi else patterns[0]
        self._setpoint.shift(step if multi else self._single.correction(self._signal(pairs)))
        if self._multi and self._multi.stale:
            self._multi, self._stale = None, True
        yield from self._keep_in_range()

    def _fallen(self, share: str, due: str) -> str:
        return (
            f"Port {self.port} ended with {share} of the light, against {due} in the codebook. "
            "Check for stray light, the phase shifters' range and the drift, and recalibrate."
        )

    def _new_multiport(self) -> MultiportLock | None:
        rig, matrix = self.rig, self._matrix
        suits = rig.ports >= rig.shifters >= TUNED.multi_min_shifters
        return MultiportLock(matrix, rig, self.rng, len(self._words)) if matrix and suits else None

    @property
    def _in_control(self) -> MultiportLock | None:
        return self._multi if self._multi and self._multi.trusted else None

    @property
    def _can_scan(self) -> bool:
        """In less light, the dither alone brings the port back sooner than a scan."""
        enough = self._last[1].mean() >= TUNED.scan_photons * self.rig.shifters
        return bool(enough or not self.rig.readout.counted)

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
        level = float(self._signal(self._last[1]))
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
