"""What all simulated actuators share: a DAC, an amplifier that lags, and crosstalk."""

import math
from abc import ABC, abstractmethod

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.model.circuit import distances
from gm_bluesky.sim.settings import BenchSettings

_TIME_CONSTANTS_TO_SETTLE = np.log(1000)  # settled means within 0.1 % of the step


class Shifters(ABC):
    """All the phase shifters of a bench."""

    volts_per_turn: Floats  #: the truth; negative: reversed; inf: dead
    nominal: float | list[float] | None = None  #: the volts per turn that the owner knows
    resistance: float | None = None  #: the ohms that the owner would cap the power by
    stretch = 1.0  #: the wavelength over the design wavelength; a path gives that much less phase
    hurried = False  #: whether a burst is on, in which nothing waits for a move to end

    def __init__(self, settings: BenchSettings, rng: np.random.Generator) -> None:
        self._settings = settings
        self._count = count = settings.shape[1]
        self._sense = np.ones(count)
        self._sense[np.array(settings.reversed_mirrors, int) - 1] = -1
        self._sense[np.array(settings.dead_mirrors, int) - 1] = 0
        rest = (
            0 if ACTUATORS[settings.actuator].heats else sum(settings.limits) / 2
        )  # chips start cold
        self.commanded: Floats = np.clip(np.full(count, float(rest)), *settings.limits)
        self.applied: Floats = self.commanded.copy()

        layout = rng.spawn(1)[0]
        self.positions = (
            layout.permutation(count) if settings.shuffle_positions else np.arange(count)
        )
        self.crosstalk: Floats | None = None
        if settings.crosstalk:
            distance = np.abs(self.positions[:, None] - self.positions)
            scatter = 1 + settings.crosstalk_error * layout.uniform(-1, 1, distance.shape)
            leak = settings.crosstalk * scatter / np.maximum(distance, 1)
            if (circuit := settings.receiver) is not None:  # It falls by e from heater to heater.
                apart = distances(circuit)[np.ix_(self.positions, self.positions)]
                leak = settings.crosstalk * scatter * np.exp(1 - np.maximum(apart, 1))
            self.crosstalk = np.where(distance == 0, 1.0, leak)

    @abstractmethod
    def _own_phases(self) -> Floats:
        """The phase that each shifter gives its own line now."""

    def phases(self) -> Floats:
        """The phase that each line gets now."""
        own = self._own_phases() / self.stretch
        return own if self.crosstalk is None else np.asarray(self.crosstalk @ own)

    def stretched_turn(self) -> Floats:
        """`volts_per_turn`, which is for the design wavelength, at the present one."""
        heats = ACTUATORS[self._settings.actuator].heats
        return np.asarray(self.volts_per_turn * self.stretch ** (0.5 if heats else 1))

    def power(self) -> float:
        """The watts that all the shifters take now."""
        return 0.0

    def command(self, volts: Floats) -> None:
        """Start a move."""
        if step := self._settings.dac_step:
            volts = np.clip(np.round(volts / step) * step, *self._settings.limits)
        self.commanded = volts
        if not (self._settings.settling_time or self.hurried):
            self._apply(volts)

    def advance(self, seconds: float) -> None:
        """Let time pass."""
        if self.hurried:
            self._apply(self._followed(seconds))
        elif settling := self._settings.settling_time:
            left = np.exp(-seconds * _TIME_CONSTANTS_TO_SETTLE / settling)
            self._apply(self.commanded + (self.applied - self.commanded) * left)

    def _followed(self, seconds: float) -> Floats:
        """The drive that acts after these seconds of a burst. A heater lags in its power."""
        settings, heats = self._settings, ACTUATORS[self._settings.actuator].heats
        settling = settings.settling_time + settings.move_time
        lag = settings.time_constant + settling / _TIME_CONSTANTS_TO_SETTLE
        volts = self.commanded
        if lag:
            left = math.exp(-seconds / lag)
            if heats:
                volts = np.sqrt(volts * volts * (1 - left) + self.applied * self.applied * left)
            else:
                volts = volts * (1 - left) + self.applied * left
        if settings.slew_rate:
            reach = settings.slew_rate * seconds
            volts = np.clip(volts, self.applied - reach, self.applied + reach)
        return volts

    def _apply(self, volts: Floats) -> None:
        self.applied = volts

    def _signed(self, volts_per_turn: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.asarray(volts_per_turn / self._sense)
