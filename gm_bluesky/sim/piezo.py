"""From commanded volts to optical phase: DAC, amplifier lag, hysteresis and creep."""

from dataclasses import replace

import numpy as np

from gm_bluesky.optics.response import MirrorResponse
from gm_bluesky.optics.types import TURN, Floats
from gm_bluesky.sim.settings import BenchSettings

_PLAYS = 16
_CREEP_TIMES = np.logspace(-1, 4, 6)[:, None]  # seconds: one lag a decade makes a logarithm
_TIME_CONSTANTS_TO_SETTLE = np.log(1000)  # settled means within 0.1 % of the step
_TRUSTED_REACH = 1.5  # a fitted curve is followed this far from its centre, in half-spans


class Piezos:
    """All the mirrors of a bench.

    Hysteresis is a Prandtl-Ishlinskii sum of play operators with evenly spaced thresholds, so
    it has memory, and a loop's relative width grows with its size. The stroke over the full
    range does not depend on it: volts per turn is the mean over that range.
    """

    def __init__(self, settings: BenchSettings, rng: np.random.Generator) -> None:
        self._settings = settings
        low, high = settings.limits
        count = settings.shape[1]
        error = settings.volts_per_turn_error * settings.volts_per_turn
        nominal = (settings.volts_per_turn - error, settings.volts_per_turn + error)
        self.volts_per_turn = rng.uniform(*(settings.volts_per_turn_range or nominal), count)
        self.volts_per_turn[np.array(settings.reversed_mirrors, int) - 1] *= -1
        self.volts_per_turn[np.array(settings.dead_mirrors, int) - 1] = np.inf

        self.commanded = np.full(count, (low + high) / 2)
        self.applied = self.commanded.copy()
        self._thresholds = (np.arange(_PLAYS)[:, None] + 0.5) / _PLAYS * (high - low) / 2
        self._plays = np.tile(self.applied, (_PLAYS, 1))
        self._rest = self._stroke()
        self._crept = np.zeros((len(_CREEP_TIMES), count))

    def command(self, volts: Floats) -> None:
        """Start a move."""
        if step := self._settings.dac_step:
            volts = np.clip(np.round(volts / step) * step, *self._settings.limits)
        self.commanded = volts
        if not self._settings.settling_time:
            self._apply(volts)

    def advance(self, seconds: float) -> None:
        """Let time pass."""
        if settling := self._settings.settling_time:
            left = np.exp(-seconds * _TIME_CONSTANTS_TO_SETTLE / settling)
            self._apply(self.commanded + (self.applied - self.commanded) * left)
        if self._settings.creep:
            target = self._stroke() - self._rest
            self._crept = target + (self._crept - target) * np.exp(-seconds / _CREEP_TIMES)

    def phases(self) -> Floats:
        """The phase that each mirror adds now."""
        stroke = self._stroke()
        if self._settings.creep:
            stroke = stroke + self._settings.creep * self._crept.sum(axis=0)
        return TURN * stroke / self.volts_per_turn

    def _apply(self, volts: Floats) -> None:
        self.applied = volts
        self._plays = np.minimum(
            np.maximum(self._plays, volts - self._thresholds), volts + self._thresholds
        )

    def _stroke(self) -> Floats:
        # Over a full cycle the mean play operator opens a loop a quarter of the range wide
        # and travels half the range.
        width = self._settings.hysteresis
        plays = self._plays.sum(axis=0) / _PLAYS
        return np.asarray((1 - 2 * width) * self.applied + 4 * width * plays)


class FittedPiezos(Piezos):
    """Mirrors that respond as a fit found, and go on straight beyond the fitted voltages."""

    def __init__(
        self, settings: BenchSettings, rng: np.random.Generator, response: MirrorResponse
    ) -> None:
        super().__init__(settings, rng)
        # No voltage equals NaN, so the response always goes on from its `state`.
        self._response = replace(response, first=np.full_like(response.first, np.nan))
        with np.errstate(divide="ignore"):
            self.volts_per_turn = TURN / response.gain
        self._apply(self.applied)

    def phases(self) -> Floats:
        curve = self._response.phases(self._trusted[None])[0]
        return np.asarray(curve + self._response.gain * (self.applied - self._trusted))

    def _apply(self, volts: Floats) -> None:
        self.applied = volts
        response = self._response
        u = np.clip((volts - response.centre) / response.reach, -_TRUSTED_REACH, _TRUSTED_REACH)
        self._trusted = response.centre + response.reach * u
        self._response = response.moved_to(self._trusted)
