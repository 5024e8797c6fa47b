"""The actuators of a twin."""

from dataclasses import replace

import numpy as np

from gm_bluesky._util.arrays import TURN, Floats
from gm_bluesky.model.response import MirrorResponse
from gm_bluesky.sim.actuators.base import Shifters
from gm_bluesky.sim.settings import BenchSettings

_TRUSTED_REACH = 1.5  # a fitted curve is followed this far from its centre, in half-spans
_DEAD = 1e6  # the volts per turn that stand for a mirror that does not move


class Fitted(Shifters):
    """Shifters that respond as a fit found, and in proportion to effort beyond its range."""

    def __init__(
        self, settings: BenchSettings, rng: np.random.Generator, response: MirrorResponse
    ) -> None:
        super().__init__(settings, rng)
        self._response = response
        with np.errstate(divide="ignore"):
            self.volts_per_turn = response.actuator.turn_volts(TURN / response.gain)
        self.nominal = np.clip(self.volts_per_turn, -_DEAD, _DEAD).tolist()
        self.resistance = settings.resistance if response.actuator.heats else None
        self._gain = response.gain
        self._apply(self.applied)

    def power(self) -> float:
        if self.resistance is None:
            return 0.0
        ohms = self.resistance if self._settings.drive == "current" else 1 / self.resistance
        return float(ohms * self.applied @ self.applied)

    def _own_phases(self) -> Floats:
        response, effort = self._response, self._response.actuator.effort
        beyond = self._gain * (effort(self.applied) - effort(self._trusted))
        return response.mixed(response.own_phases(self._trusted[None])[0] + beyond)

    def _apply(self, volts: Floats) -> None:
        self.applied = volts
        u = np.clip(self._response.scale.scaled(volts), -_TRUSTED_REACH, _TRUSTED_REACH)
        self._trusted = self._response.scale.unscaled(u)
        self._response = replace(self._response, scale=self._response.scale.moved_to(self._trusted))
