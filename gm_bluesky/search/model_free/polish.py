"""Peak a port with no model: one shifter at a time, three readings each.

A port's light is a sinusoid in each input phase, and has no false maxima. So a codeword that no
single shifter can improve is at its ceiling, which makes this a check as well as a refinement.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from gm_bluesky._util.arrays import TURN, Floats
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.protocol import Routine
from gm_bluesky.search.rig import Rig

# All tuned.
_SETTLED = 0.012  # a pass that gains less than this part of the light ends the polish
_AS_HIGH = 0.01  # of a fringe's amplitude: the nearest peak is taken unless another is this better
_NO_FRINGE = 0.1  # of one shifter's usual part in the light


@dataclass(eq=False)
class Polish:
    """The polish of one port, and what it has seen."""

    rig: Rig
    port: int  # from 1
    volts: Floats
    v2pi: Floats
    stage: str = "refine"
    approach: Approach = Approach.FROM_ANYWHERE
    allowed: Callable[[Floats], bool] = lambda volts: True
    level: float = 0.0  # the port's signal at the last peak
    settled: bool = False

    def __post_init__(self) -> None:
        self.volts = self.volts.copy()
        self.period = self.rig.actuator.effort(np.abs(self.v2pi))  # the effort of 2π
        self.depth = np.zeros(self.rig.shifters)  # each shifter's fringe amplitude
        self.denied = np.zeros(self.rig.shifters)  # the signal that its limits keep out of reach

    def run(self, passes: int = 6, shifters: Iterable[int] | None = None) -> Routine[int]:
        """Peak the shifters in turn until a pass gains little. Returns the passes made."""
        chosen = list(range(self.rig.shifters) if shifters is None else shifters)
        for count in range(passes):
            gained = 0.0
            for shifter in chosen:
                gained += yield from self._peak(shifter, count + 1)
            self.settled = gained < _SETTLED * self.level
            if self.settled:
                break
        return count + 1

    def _peak(self, shifter: int, count: int) -> Routine[float]:
        rig, effort = self.rig, self.rig.actuator.effort
        low, high = effort((rig.room if self.approach.wipes else rig.limits)[:, shifter])
        period, here = self.period[shifter], effort(self.volts)[shifter]
        step = min(period / 4, (high - low) / 2)
        centre = float(np.clip(here, low + step, high - step))
        # Once a piezo has risen from the bottom of its window, it can go straight on upwards.
        rising = self.approach.wipes and rig.route.window is not None
        path = centre + step * np.array([-1.0, 0.0, 1.0] if rising else [-1.0, 1.0, 0.0])
        approaches = self.approach, *[Approach.TRACED if rising else self.approach] * 2
        steps = [
            rig.step(self._with(shifter, effort), self.stage, self.port, 0, count, approach)
            for effort, approach in zip(path, approaches, strict=True)
        ]
        powers = yield from rig.measure(steps)
        signal = rig.signal(powers)[:, self.port - 1]

        def basis(values: Floats) -> Floats:
            angles = TURN * (values - centre) / period
            return np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=-1)

        terms = np.linalg.solve(basis(path), signal)
        self.depth[shifter] = np.hypot(terms[1], terms[2])
        peak = centre + period * np.arctan2(terms[2], terms[1]) / TURN
        # The nearest peak, or else the same 2π away, or else the best limit.
        options = np.clip(peak + period * np.array([0.0, -1.0, 1.0]), low, high)
        heights = basis(options) @ terms
        best = int(np.argmax(heights > heights.max() - _AS_HIGH * self.depth[shifter]))
        self.denied[shifter] = terms[0] + self.depth[shifter] - heights[best]
        before, target = float(basis(np.array(here)) @ terms), options[best]
        if self.depth[shifter] < _NO_FRINGE * abs(before) / self.rig.shifters:
            target = here  # There is no fringe to follow.
        for _ in range(12):
            volts = self._with(shifter, target)
            if self.allowed(volts) and (rig.cap is None or rig.cap.allows(volts)):
                self.volts = volts
                break
            target = (target + here) / 2
        self.level = float(basis(np.array(effort(self.volts)[shifter])) @ terms)
        # A step of 2π may have moved other phases too, which the next pass will show.
        return self.level if abs(target - here) > period / 2 else self.level - before

    def _with(self, shifter: int, effort: float) -> Floats:
        volts = self.volts.copy()
        volts[shifter] = self.rig.actuator.volts(np.array(effort))
        return volts
