"""From the phases that a hold wants to volts: the actuator's law, crosstalk, range and heat."""

import numpy as np

from gm_bluesky._util.arrays import TURN, Floats
from gm_bluesky.model.response import MirrorResponse
from gm_bluesky.search.rig import Rig

# All tuned.
_MARGIN = 0.3  # turns from a limit, or past a heater's first turn, at which it is stepped back
_WARM = 0.05  # turns that the coldest heater is given, so that it has room for the dither
_DEAD = 10  # a mirror that needs this many times its range for a turn is left alone
_COOLER = (
    0.98  # a step by a turn must bring the heaters' power down to this part, or it is not made
)


class Steering:
    """The lock point, kept as effort. A fitted ``response`` tells of crosstalk."""

    def __init__(
        self, rig: Rig, volts: Floats, turn: Floats, response: MirrorResponse | None
    ) -> None:
        self._rig, self._actuator = rig, rig.actuator
        self._low, self._high = rig.actuator.effort(rig.limits)
        turn = rig.actuator.turn_effort(turn)
        self._live = np.abs(turn) < _DEAD * (self._high - self._low)
        self._turn = np.where(self._live, turn, 0)
        self._response = response
        self.go(volts)
        # The phase common to all inputs is free, and can keep heaters cool if it warms them all.
        common = self._efforts(np.ones(len(turn)))
        self._common = common * np.sign(common.sum())
        self._cools = rig.actuator.heats and bool(np.all(self._common[self._live] > 0))

    def go(self, volts: Floats) -> None:
        self._effort = self._actuator.effort(volts)

    def volts(self, phases: Floats | None = None) -> Floats:
        """The lock point, or the volts at which the inputs are ``phases`` from it."""
        effort = self._effort if phases is None else self._effort + self._efforts(phases)
        return self._rig.bench.allowed(self._actuator.volts(effort))

    def phases(self, volts: Floats) -> Floats:
        """The inverse of `volts`, for each row."""
        moved = self._actuator.effort(volts) - self._effort
        own = TURN * moved / np.where(self._live, self._turn, np.inf)
        return self._response.mixed(own) if self._response else np.asarray(own)

    def shift(self, phases: Floats) -> None:
        self._effort = self._effort + self._efforts(phases)

    def unwind(self, dither: float) -> list[int]:
        """Keep within the range and the power cap. Returns the mirrors stepped by a turn."""
        stepped = self._cool() if self._cools else self._step_back(dither)
        return sorted(set(stepped))

    def _efforts(self, phases: Floats) -> Floats:
        own = self._response.unmixed(phases) if self._response else phases
        return np.asarray(own * self._turn / TURN)

    def _step_back(self, dither: float) -> list[int]:
        low, high, turn = self._low, self._high, np.abs(self._turn)
        edge = np.minimum(dither * turn / TURN, (high - low) / 4)
        margin = np.minimum(_MARGIN * turn, (high - low - turn) / 3)
        direction = (self._effort < low + margin) * 1.0 - (self._effort > high - margin)
        direction *= margin > edge
        if direction.any():
            self.shift(TURN * direction * np.sign(self._turn))
        self._effort = np.clip(self._effort, low + edge, high - edge)
        return np.flatnonzero(direction).tolist()

    def _cool(self) -> list[int]:
        """Keep the coldest heater barely warm; when that is not enough, step one by a turn."""
        stepped: list[int] = []
        turn, cap = np.abs(self._turn), self._rig.cap
        effort = self._coolest(self._effort)
        for _ in range(len(effort)):
            turns = np.where(
                self._live, (effort - self._low) / np.where(self._live, turn, 1), np.nan
            )
            at_top = (effort > self._high - _WARM * turn) & (turns > 1 + 2 * _WARM)
            beyond = at_top | (turns > 1 + _MARGIN)
            if beyond.any():
                mirror = int(np.nanargmax(turns * beyond))
                effort = self._stepped(effort, mirror, -1)
            elif cap and self._watts(effort) > cap.watts:
                ends = (int(np.nanargmax(turns)), -1), (int(np.nanargmin(turns)), 1)
                options = [(self._stepped(effort, *end), end[0]) for end in ends]
                cooler, mirror = min(options, key=lambda option: self._watts(option[0]))
                if self._watts(cooler) > _COOLER * self._watts(effort):
                    # The coldest few go without, which costs less light than dimming them all.
                    excess = self._watts(effort) - cap.watts
                    effort = effort - self._common * excess / (self._common @ cap.weights)
                    break
                effort = cooler
            else:
                break
            stepped.append(mirror)
        self._effort = np.clip(effort, self._low - _MARGIN * turn, self._high)
        return stepped

    def _coolest(self, effort: Floats) -> Floats:
        spare = (effort - self._low - _WARM * np.abs(self._turn))[self._live]
        return np.asarray(effort - self._common * np.min(spare / self._common[self._live]))

    def _stepped(self, effort: Floats, mirror: int, direction: int) -> Floats:
        phases = TURN * direction * np.sign(self._turn) * (np.arange(len(effort)) == mirror)
        return self._coolest(effort + self._efforts(phases))

    def _watts(self, effort: Floats) -> float:
        cap = self._rig.cap
        return float(cap.power(self._actuator.volts(effort))) if cap else 0.0
