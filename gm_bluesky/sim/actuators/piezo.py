"""Open-loop piezos: a stage with hysteresis and creep."""

import numpy as np

from gm_bluesky._util.arrays import TURN, Floats
from gm_bluesky.sim.actuators.linear import Stages
from gm_bluesky.sim.settings import BenchSettings

_PLAYS = 16
_CREEP_TIMES = np.logspace(-1, 4, 6)[:, None]  # seconds: one lag a decade makes a logarithm


class Piezos(Stages):
    """Hysteresis is a Prandtl-Ishlinskii sum of play operators with evenly spaced thresholds.

    So it has memory, and a loop's relative width grows with its size. The stroke over the full
    range does not depend on it: volts per turn is the mean over that range.
    """

    def __init__(self, settings: BenchSettings, rng: np.random.Generator) -> None:
        super().__init__(settings, rng)
        low, high = settings.limits
        self._thresholds = (np.arange(_PLAYS)[:, None] + 0.5) / _PLAYS * (high - low) / 2
        self._plays = np.tile(self.applied, (_PLAYS, 1))
        self._rest = self._stroke()
        self._crept = np.zeros((len(_CREEP_TIMES), self._count))

    def advance(self, seconds: float) -> None:
        super().advance(seconds)
        if self._settings.creep:
            target = self._stroke() - self._rest
            self._crept = target + (self._crept - target) * np.exp(-seconds / _CREEP_TIMES)

    def _own_phases(self) -> Floats:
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
