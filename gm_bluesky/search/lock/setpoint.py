"""From the phases that the lock wants to volts: the actuator's law, crosstalk, range and heat.

The setpoint is kept as *effort*, the function of the drive to which the phase is proportional:
volts for a piezo, and their square for a heater. A shifter that drift has led near a limit is
moved back by 2π, which leaves the light as it was: a *2π reset*.
"""

import numpy as np

from gm_bluesky._util.arrays import TURN, Floats
from gm_bluesky.model.response import MirrorResponse
from gm_bluesky.search.lock.parameters import TUNED
from gm_bluesky.search.rig import Rig


class Setpoint:
    """The drive about which the lock dithers. A fitted ``response`` tells of crosstalk."""

    def __init__(
        self, rig: Rig, volts: Floats, v2pi: Floats, response: MirrorResponse | None
    ) -> None:
        self._rig, self._actuator, self._response = rig, rig.actuator, response
        self._low, self._high = rig.actuator.effort(rig.limits)
        period = rig.actuator.turn_effort(v2pi)
        self._live = np.abs(period) < TUNED.dead_shifter * (self._high - self._low)
        self._period = np.where(self._live, period, 0)  # the effort of 2π, with its sign
        self.set(volts)
        # The phase common to all inputs is free, and can keep heaters cool if it warms them all.
        common = self._efforts(np.ones(len(period)))
        self._common = common * np.sign(common.sum())
        self._cools = rig.actuator.heats and bool(np.all(self._common[self._live] > 0))

    def set(self, volts: Floats) -> None:
        self._effort = self._actuator.effort(volts)

    def volts(self, phases: Floats | None = None) -> Floats:
        """The setpoint, or the volts at which the inputs are ``phases`` from it."""
        effort = self._effort if phases is None else self._effort + self._efforts(phases)
        return self._rig.bench.allowed(self._actuator.volts(effort))

    def phases(self, volts: Floats) -> Floats:
        """The inverse of `volts`, for each row."""
        moved = self._actuator.effort(volts) - self._effort
        own = TURN * moved / np.where(self._live, self._period, np.inf)
        return self._response.mixed(own) if self._response else np.asarray(own)

    def shift(self, phases: Floats) -> None:
        self._effort = self._effort + self._efforts(phases)

    def keep_in_range(self, dither: float) -> list[int]:
        """Keep within the limits and the power cap. Returns the shifters that were reset by 2π."""
        return sorted(set(self._reset_heaters() if self._cools else self._reset_at_limits(dither)))

    def _efforts(self, phases: Floats) -> Floats:
        own = self._response.unmixed(phases) if self._response else phases
        return np.asarray(own * self._period / TURN)

    def _reset_at_limits(self, dither: float) -> list[int]:
        low, high, period = self._low, self._high, np.abs(self._period)
        headroom = np.minimum(dither * period / TURN, (high - low) / 4)
        # In a short range the margin shrinks, so that a reset does not land in the other one.
        margin = np.minimum(TUNED.reset_margin * period, (high - low - period) / 3)
        direction = (self._effort < low + margin) * 1.0 - (self._effort > high - margin)
        direction *= margin > headroom
        if direction.any():
            self.shift(TURN * direction * np.sign(self._period))
        self._effort = np.clip(self._effort, low + headroom, high - headroom)
        return np.flatnonzero(direction).tolist()

    def _reset_heaters(self) -> list[int]:
        """Keep the coldest heater barely warm; when that is not enough, reset one by 2π."""
        reset: list[int] = []
        period, cap, bias = np.abs(self._period), self._rig.cap, TUNED.heater_bias
        effort = self._coolest(self._effort)
        for _ in range(len(effort)):
            cycles = (effort - self._low) / np.where(self._live, period, np.nan)
            at_top = (effort > self._high - bias * period) & (cycles > 1 + 2 * bias)
            beyond = at_top | (cycles > 1 + TUNED.reset_margin)
            if beyond.any():
                heater = int(np.nanargmax(cycles * beyond))
                effort = self._after_reset(effort, heater, -1)
            elif cap and self._watts(effort) > cap.watts:
                ends = (int(np.nanargmax(cycles)), -1), (int(np.nanargmin(cycles)), 1)
                options = [(self._after_reset(effort, *end), end[0]) for end in ends]
                cooler, heater = min(options, key=lambda option: self._watts(option[0]))
                if self._watts(cooler) > TUNED.reset_saving * self._watts(effort):
                    # The coldest few go without, which costs less light than dimming them all.
                    excess = self._watts(effort) - cap.watts
                    effort = effort - self._common * excess / (self._common @ cap.weights)
                    break
                effort = cooler
            else:
                break
            reset.append(heater)
        self._effort = np.clip(effort, self._low - TUNED.reset_margin * period, self._high)
        return reset

    def _coolest(self, effort: Floats) -> Floats:
        """The same phase differences, with the coldest heater at its bias."""
        spare = (effort - self._low - TUNED.heater_bias * np.abs(self._period))[self._live]
        return np.asarray(effort - self._common * np.min(spare / self._common[self._live]))

    def _after_reset(self, effort: Floats, heater: int, direction: int) -> Floats:
        phases = TURN * direction * np.sign(self._period) * (np.arange(len(effort)) == heater)
        return self._coolest(effort + self._efforts(phases))

    def _watts(self, effort: Floats) -> float:
        cap = self._rig.cap
        return float(cap.power(self._actuator.volts(effort))) if cap else 0.0
