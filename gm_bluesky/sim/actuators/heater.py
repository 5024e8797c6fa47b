"""Thermal phase shifters: phase in proportion to electrical power."""

import numpy as np

from gm_bluesky._util.arrays import TURN, Floats
from gm_bluesky.sim.actuators.base import Shifters
from gm_bluesky.sim.settings import BenchSettings


class Heaters(Shifters):
    """Heaters whose resistance is R(1 + rise * load), the load being power over full power.

    With x the square of the drive over the full drive, P = V²/R gives
    load (1 + rise load) = x (1 + rise), and P = I²R gives load (1 + rise) = x (1 + rise load).
    """

    def __init__(self, settings: BenchSettings, rng: np.random.Generator) -> None:
        super().__init__(settings, rng)
        self._full = max(map(abs, settings.limits))
        self._by_current = settings.drive == "current"
        hot = settings.resistance * (1 + settings.resistance_rise)
        self._full_watts = self._full**2 * (hot if self._by_current else 1 / hot)
        # Of the cold and the hot resistance, the one that never understates the power.
        self.resistance = hot if self._by_current else settings.resistance

        nominal, wide = settings.heater_turns, settings.heater_turns_range
        error = settings.heater_turns_error * nominal
        turns = rng.uniform(*(wide or (nominal - error, nominal + error)), self._count)
        self._turns = turns
        self._swing = TURN * turns * self._sense
        self.volts_per_turn = self._signed(self._drive(1 / turns))
        self.nominal = None if wide else float(self._drive(np.array(1 / nominal)))
        self._apply(self.applied)

    def stretched_turn(self) -> Floats:
        return self._signed(self._drive(self.stretch / self._turns))

    def power(self) -> float:
        return self._watts

    def _own_phases(self) -> Floats:
        return self._swing * self._load

    def _apply(self, volts: Floats) -> None:
        self.applied = volts
        rise, x = self._settings.resistance_rise, (volts / self._full) ** 2
        if self._by_current:
            self._load = x / (1 + rise - rise * x)
        else:
            self._load = 2 * x * (1 + rise) / (1 + np.sqrt(1 + 4 * rise * x * (1 + rise)))
        self._watts = float(self._full_watts * self._load.sum())

    def _drive(self, load: Floats) -> Floats:
        rise = self._settings.resistance_rise
        warmth = (1 + rise * load) / (1 + rise)
        return np.asarray(
            self._full * np.sqrt(load / warmth if self._by_current else load * warmth)
        )
