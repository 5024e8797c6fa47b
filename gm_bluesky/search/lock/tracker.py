"""The hold's loop: dither and correct, relock after a bump, and keep within range.

With a model it steers by all ports (`wide`) while that model is seen to work, and otherwise by the
held port alone (`narrow`). After the first approach to the codeword every move is direct.
"""

import numpy as np

from gm_bluesky._util.arrays import Floats, shares_of
from gm_bluesky._util.wording import percent
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.lock.narrow import Narrow
from gm_bluesky.search.lock.rows import Rows
from gm_bluesky.search.lock.steering import Steering
from gm_bluesky.search.lock.wide import LEAST_PORTS, Wide
from gm_bluesky.search.model_free.polish import Polish
from gm_bluesky.search.protocol import HoldResult, Routine
from gm_bluesky.search.rig import Rig
from gm_bluesky.search.turns import filled, survey

# All tuned.
_BUMP, _SAG = 0.85, 0.95  # of the expected light: at once, and on average
_NEAR, _FOUND = 0.5, 0.6  # of it: worth a second round of probes; the wide hold can do the rest
_ENDED_WELL = 0.9  # of the codebook's share
_LEVEL_RATE, _EXPECTED_RATE, _SHARE_RATE = 0.05, 0.01, 0.1  # of change, in each pair or reading
_PHOTONS = 150  # counted at each point, over all ports: shot noise then never looks like a bump
_POLISH_PHOTONS = 5  # a port and a mirror in one reading; with fewer, a polish takes too long
_PROBES = 3  # to find the inputs' phases again
_PROBE_REACH = (2.2, 0.8)  # rad: wide to find them anywhere, then narrow against hysteresis
_POLISH_PASSES = 4


class Tracker:
    """`run` never ends; `volts` and `summary` say at any time where it stands."""

    def __init__(self, rig: Rig, rng: np.random.Generator, codebook: Codebook, port: int) -> None:
        self.rig, self.rng, self.codebook, self.port = rig, rng, codebook, port
        self.volts = codebook.volts[port - 1].copy()
        self._narrow = Narrow(rig.shifters, self._signal, rng)
        self._rows = Rows(codebook.model, port - 1, codebook.wiring) if codebook.model else None
        self._wide, self._stale = self._untried_wide(), False
        self._relocks = self._unwinds = self._readings = 0
        self._total = self._share = 0.0

    def summary(self, readings: int, dark: bool = False) -> HoldResult:
        mean, share = min(self._total / max(self._readings, 1), 1.0), min(self._share, 1.0)
        due = float(self.codebook.shares[self.port - 1])
        reason = ""
        if dark or not (self._readings or self.rig.readout.counted):
            reason = "The hold ended with no light. Check the laser."
        elif not self._readings:
            reason = "The hold ended before it had counted enough photons. Hold for longer."
        elif share < _ENDED_WELL * due:
            reason = (
                f"Port {self.port} ended with {percent(share)} of the light, against "
                f"{percent(due)} in the codebook. Recalibrate, and check the mirrors' range and "
                "the drift."
            )
        counts = readings, self._relocks, self._unwinds
        return HoldResult(mean, share, self.volts, *counts, not reason, reason)

    def run(self) -> Routine[None]:
        rig, model, turn = self.rig, self.codebook.model, self.codebook.volts_per_turn
        if turn is None:
            turn = model.volts_per_turn if model else filled((yield from survey(rig)))
            rig.forget()
        self._turn = turn
        self._steering = Steering(rig, self.volts, turn, model.response if model else None)
        first = self._signal((yield from self._read(self.volts, approach=Approach.FROM_ANYWHERE)))
        self._expected = self._level = float(self.codebook.shares[self.port - 1])
        if rig.ports < rig.shifters:  # The signal is a power.
            self._expected = self._level = max(first, self._expected * (self.codebook.power or 0))
        if rig.actuator.heats:  # A codeword may leave a heater cold, with no room to dither.
            yield from self._stay_in_range()
        falls = 0
        while True:
            wide, sense = self._steering_wide, self._steering_wide or self._narrow
            nudge = sense.nudge()
            ahead = yield from self._read(self._steering.volts(nudge))
            behind = yield from self._read(self._steering.volts(-nudge))
            level = self._signal((ahead + behind) / 2) / (1 - sense.dither**2)
            falls = falls + 1 if level < _BUMP * self._expected else 0
            if wide and level < _SAG * self._level and not rig.readout.counted:
                wide.hurry()
            self._level += _LEVEL_RATE * (level - self._level)
            self._expected += _EXPECTED_RATE * max(self._level - self._expected, 0)
            sags = self._level < _SAG * self._expected and not wide and self._can_polish
            if falls >= 2 or sags:
                if not falls:  # A slow loss: slack in the mirrors may be swallowing the dither.
                    self._narrow.widen()
                yield from self._relock()
                falls = 0
            elif not falls:
                # The model is tested on every pair, also before it is steered by.
                step = self._wide.correction(nudge, ahead, behind) if self._wide else nudge
                self._steering.shift(step if wide else self._narrow.correction(ahead, behind))
                if self._wide and self._wide.stale:
                    self._wide, self._stale = None, True
                yield from self._stay_in_range()

    def _untried_wide(self) -> Wide | None:
        rig = self.rig
        wide = rig.ports >= rig.shifters >= LEAST_PORTS
        return Wide(self._rows, rig.shifters, self.rng) if self._rows and wide else None

    @property
    def _steering_wide(self) -> Wide | None:
        return self._wide if self._wide and self._wide.trusted else None

    def _signal(self, powers: Floats) -> float:
        return float(self.rig.signal(powers)[self.port - 1])

    @property
    def _can_polish(self) -> bool:
        """In less light, the dither alone brings the port back sooner."""
        enough = self._last[1].mean() >= _POLISH_PHOTONS * self.rig.shifters
        return bool(enough or not self.rig.readout.counted)

    def _read(
        self, volts: Floats, stage: str = "hold", approach: Approach = Approach.DIRECT
    ) -> Routine[Floats]:
        photons = max(_PHOTONS / self.rig.ports, 0 if stage == "hold" else _POLISH_PHOTONS)
        powers = yield from self.rig.read(volts, stage, self.port, 0, 0, approach, photons)
        self._last = volts, powers
        self._drain()
        return powers

    def _drain(self) -> None:
        """Count the readings taken, and forget them."""
        for powers, repeats in zip(self.rig.powers, self.rig.repeats, strict=True):
            share = float(shares_of(powers)[self.port - 1])
            self._readings += repeats
            self._total += repeats * share
            self._share += max(_SHARE_RATE, repeats / self._readings) * (share - self._share)
        self.rig.forget()

    def _polish(self, stage: str, mirrors: list[int] | None = None) -> Routine[float]:
        polish = Polish(self.rig, self.port, self.volts, self._turn, stage, Approach.DIRECT)
        yield from polish.run(_POLISH_PASSES, mirrors)
        self._drain()
        self.volts = polish.volts
        self._steering.go(self.volts)
        return polish.level

    def _locate(self, rows: Rows, reach: float) -> Routine[float]:
        """Find the inputs' phases through the model, from a few probes near the lock point.

        The lock moves only if that brings more light. Returns the signal there.
        """
        rig, steering = self.rig, self._steering
        volts, readings = [self._last[0]], [self._last[1]]
        shape = (_PROBES * -(-rig.shifters // rig.ports), rig.shifters)
        for phases in self.rng.uniform(-reach, reach, shape):
            volts.append(steering.volts(phases))
            readings.append((yield from self._read(volts[-1], "relock")))
        yield None
        steering.shift(-rows.locate(steering.phases(np.array(volts)), np.array(readings), self.rng))
        steering.unwind(self._narrow.dither)
        level = self._signal((yield from self._read(steering.volts(), "relock")))
        if level > self._signal(readings[0]):
            self.volts = steering.volts()
        steering.go(self.volts)
        return max(level, self._signal(readings[0]))

    def _relock(self) -> Routine[None]:
        self._relocks += 1
        level = self._signal(self._last[1])
        # Backlash makes a good model look stale too, so it is still tried after a large bump.
        rows = None if self._stale and level > _NEAR * self._expected else self._rows
        if rows:
            for reach in _PROBE_REACH:
                before, level = level, (yield from self._locate(rows, reach))
                if level == before or not _NEAR * self._expected < level < _SAG * self._expected:
                    break
        enough = (_FOUND if self._steering_wide else _SAG) * self._expected
        if self._can_polish and (level < enough or not rows):
            level = yield from self._polish("relock")
            self._wide = self._untried_wide()
        elif self._wide:
            self._wide.restart()
            self._wide.hurry()
        # What is still missing cannot be had, so it must not start another relock.
        self._expected = self._level = min(level, self._expected)
        self._share = level if self.rig.ports >= self.rig.shifters else self._share

    def _stay_in_range(self) -> Routine[None]:
        wide = self._steering_wide
        stepped = self._steering.unwind((wide or self._narrow).dither)
        self.volts = self._steering.volts()
        if stepped:
            self._unwinds += 1
            if wide:
                wide.hurry()
            elif self._can_polish:
                yield from self._polish("unwind", stepped)
