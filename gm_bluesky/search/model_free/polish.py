"""Peak a port with no model: one mirror at a time, three readings each.

A port's light is a sinusoid in each input phase, and has no false maxima. So a codeword that no
single mirror can improve is at its ceiling, which makes this a check as well as a refinement.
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
_NO_FRINGE = 0.1  # of one mirror's usual part in the light


@dataclass(eq=False)
class Polish:
    """The polish of one port, and what it has seen."""

    rig: Rig
    port: int  # from 1
    volts: Floats
    turn: Floats
    stage: str = "refine"
    approach: Approach = Approach.FROM_ANYWHERE
    allowed: Callable[[Floats], bool] = lambda volts: True
    level: float = 0.0  # the port's signal at the last peak
    settled: bool = False

    def __post_init__(self) -> None:
        self.volts = self.volts.copy()
        self.turn = self.rig.actuator.effort(np.abs(self.turn))
        self.depth = np.zeros(self.rig.shifters)  # each mirror's fringe amplitude
        self.denied = np.zeros(self.rig.shifters)  # the signal that its limits keep out of reach

    def run(self, passes: int = 6, mirrors: Iterable[int] | None = None) -> Routine[None]:
        chosen = list(range(self.rig.shifters) if mirrors is None else mirrors)
        for count in range(passes):
            gained = 0.0
            for mirror in chosen:
                gained += yield from self._peak(mirror, count + 1)
            self.settled = gained < _SETTLED * self.level
            if self.settled:
                return

    def _peak(self, mirror: int, count: int) -> Routine[float]:
        rig, effort = self.rig, self.rig.actuator.effort
        low, high = effort((rig.room if self.approach.wipes else rig.limits)[:, mirror])
        turn, here = self.turn[mirror], effort(self.volts)[mirror]
        step = min(turn / 4, (high - low) / 2)
        centre = float(np.clip(here, low + step, high - step))
        path, signal = centre + step * np.array([-1.0, 1.0, 0.0]), []
        for value in path:
            powers = yield from self.rig.read(
                self._with(mirror, value), self.stage, self.port, 0, count, self.approach
            )
            signal.append(self.rig.signal(powers)[self.port - 1])

        def basis(values: Floats) -> Floats:
            angles = TURN * (values - centre) / turn
            return np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=-1)

        terms = np.linalg.solve(basis(path), signal)
        self.depth[mirror] = np.hypot(terms[1], terms[2])
        peak = centre + turn * np.arctan2(terms[2], terms[1]) / TURN
        # The nearest peak, or else the same a turn away, or else the best limit.
        options = np.clip(peak + turn * np.array([0.0, -1.0, 1.0]), low, high)
        heights = basis(options) @ terms
        best = int(np.argmax(heights > heights.max() - _AS_HIGH * self.depth[mirror]))
        self.denied[mirror] = terms[0] + self.depth[mirror] - heights[best]
        before, target = float(basis(np.array(here)) @ terms), options[best]
        if self.depth[mirror] < _NO_FRINGE * abs(before) / self.rig.shifters:
            target = here  # There is no fringe to follow.
        for _ in range(12):
            volts = self._with(mirror, target)
            if self.allowed(volts) and (rig.cap is None or rig.cap.allows(volts)):
                self.volts = volts
                break
            target = (target + here) / 2
        self.level = float(basis(np.array(effort(self.volts)[mirror])) @ terms)
        return self.level - before

    def _with(self, mirror: int, effort: float) -> Floats:
        volts = self.volts.copy()
        volts[mirror] = self.rig.actuator.volts(np.array(effort))
        return volts
