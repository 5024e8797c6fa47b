"""Closed-loop stages: phase in proportion to the command, with no memory."""

import numpy as np

from gm_bluesky._util.arrays import TURN, Floats
from gm_bluesky.sim.actuators.base import Shifters
from gm_bluesky.sim.settings import BenchSettings


class Stages(Shifters):
    def __init__(self, settings: BenchSettings, rng: np.random.Generator) -> None:
        super().__init__(settings, rng)
        nominal, wide = settings.volts_per_turn, settings.volts_per_turn_range
        error = settings.volts_per_turn_error * nominal
        drawn = rng.uniform(*(wide or (nominal - error, nominal + error)), self._count)
        self.volts_per_turn = self._signed(drawn)
        self.nominal = None if wide else nominal

    def _own_phases(self) -> Floats:
        return TURN * self.applied / self.volts_per_turn
