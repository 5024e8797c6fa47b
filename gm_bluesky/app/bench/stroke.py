"""Where `check --move` may take the mirrors, and how it moves and looks."""

import bluesky.plan_stubs as bps
import numpy as np
from bluesky.utils import MsgGenerator

from gm_bluesky._util.arrays import Floats, shares_of
from gm_bluesky.app.bench.build import Bench
from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.model.readouts import READOUTS

GOLDEN = (5**0.5 - 1) / 2  # its multiples fall evenly on a circle, and never repeat
# All tuned.
_MOST_TURNS = 40  # of a piezo's sweep; `fit_fringes` takes 50
_STAGE_TURNS = 4
_HEATER_TURNS = 1.5
_CLEAR = 0.85  # of the range: only what has a memory is taken to its limits
_SCATTER_TURNS = 1.2
_SCATTER_RANGE = 0.5  # where the volts per turn are unknown


class Stroke:
    """Each mirror's way from `low` to `high`, while the others are at `rest`."""

    def __init__(self, bench: Bench) -> None:
        self.bench = bench
        self.actuator = kind = ACTUATORS[bench.mirrors.actuator]
        self._limits = bench.mirrors.limits
        least, most = map(kind.effort, self._limits)
        given = np.full(bench.mirrors.size, bench.volts_per_turn or np.inf)
        self._turn = turn = kind.effort(np.abs(given))
        if kind.heats:
            span = np.minimum(_HEATER_TURNS * turn, _CLEAR * (most - least))
            if cap := bench.mirrors.power_cap:
                span = np.minimum(span, (cap.watts - cap.power(self._limits[0])) / cap.weights)
            self._start = rest = least
        else:
            turns, part = (_MOST_TURNS, 1.0) if kind.memory else (_STAGE_TURNS, _CLEAR)
            span, rest = np.minimum(turns * turn, part * (most - least)), (least + most) / 2
            self._start = rest - span / 2
        self._span, self._rest = span, rest
        self.low, self.high, self.rest = self.at(0.0), self.at(1.0), self._volts(rest)
        self.turns: Floats = span / turn  #: 0 where that is unknown

    def at(self, part: float) -> Floats:
        """Each mirror's drive at this part of its way."""
        return self._volts(self._start + part * self._span)

    def scattered(self, rng: np.random.Generator) -> Floats:
        """A random setting of all mirrors at once, within about a turn and within the power cap."""
        kind, cap = self.actuator, self.bench.mirrors.power_cap
        unknown = self._span * (1.0 if kind.heats else _SCATTER_RANGE)
        reach = np.where(self.turns, np.minimum(_SCATTER_TURNS * self._turn, self._span), unknown)
        offset = reach * (rng.random(len(reach)) - (0.0 if kind.heats else 0.5))
        if cap:
            offset *= np.minimum(1.0, (cap.watts - cap.power(self.rest)) / (cap.weights @ offset))
        return self._volts(self._rest + offset)

    def go(self, device: object, volts: float | Floats, wait: float) -> MsgGenerator[None]:
        """Move and wait. The wait is the bank's own, so it holds on the simulator's clock too."""
        yield from bps.mv(self.bench.mirrors.settle_time, wait)
        yield from bps.mv(device, volts)

    def shares(self) -> MsgGenerator[Floats]:
        return shares_of((yield from self.powers()))

    def powers(self) -> MsgGenerator[Floats]:
        detectors = self.bench.detectors
        yield from bps.trigger(detectors, wait=True)
        reading = yield from bps.read(detectors)
        return READOUTS[detectors.readout].linear(reading[detectors.name]["value"])

    def _volts(self, effort: Floats) -> Floats:
        return np.clip(self.actuator.volts(effort), *self._limits)
