"""Find the volts per turn of mirrors that are alike, by moving half of a butterfly's in concert."""

import numpy as np

from gm_bluesky._util.arrays import TURN, Floats
from gm_bluesky.model.butterfly import Wiring, lines_of
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.fitting.gains import fringe
from gm_bluesky.search.protocol import Routine
from gm_bluesky.search.rig import Rig

# All tuned. Efforts are fractions of the range, and no two of their gaps are in a simple ratio.
_AROUND_MIDDLE = (0.5, 0.519, 0.454, 0.583, 0.363, 0.708, 0.183, 0.97, 0.01)
_FROM_COLD = (0.0, 0.057, 0.139, 0.248, 0.373, 0.531, 0.72, 0.9)
_TURNS_IN_RANGE = np.geomspace(0.5, 25, 300)
_FEWEST, _ENOUGH = 5, 0.7  # readings, and the turns that they must span
_PHOTONS = 40


def common_turn(rig: Rig, wiring: Wiring) -> Routine[Floats | None]:
    """One volts per turn for all mirrors, from a few readings; None if they show no fringe.

    The two halves of the inputs meet only in the last stage, so every port sees a plain fringe.
    """
    upper = lines_of(wiring, rig.ports)[0] >= rig.ports // 2
    low, high = rig.actuator.effort(rig.limits)
    parts, span = _FROM_COLD if rig.actuator.heats else _AROUND_MIDDLE, float(np.min(high - low))
    approach = Approach.DIRECT if rig.policy.windowed else Approach.FROM_BELOW
    # Unequal by irrational steps: equal volts may be a codeword, where fringes are faint.
    origin = low + parts[0] * (high - low) + 0.02 * span * (np.arange(rig.shifters) * 0.618034 % 1)
    efforts, signals = span * (np.array(parts) - parts[0]), []
    for count, effort in enumerate(efforts, 1):
        volts = rig.actuator.volts(origin + effort * upper)
        powers = yield from rig.read(volts, "survey", approach=approach, photons=_PHOTONS)
        rig.known &= approach.wipes
        signals.append(rig.signal(powers))
        if count >= _FEWEST:
            found = fringe(efforts[:count], np.array(signals), TURN * _TURNS_IN_RANGE / span, 0.0)
            if found.gain * np.ptp(efforts[:count]) > _ENOUGH * TURN:
                return rig.actuator.turn_volts(np.full(rig.shifters, TURN / found.gain))
    return None
