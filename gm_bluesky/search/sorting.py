"""From a circuit's model to the drive that sorts a code: each word to a port of its own.

With f_k the power fraction of word k at its port, the cost is √(mean (1 − f_k)²), which cares most
for the worst words, plus a small price for heat.

Which port a word can have depends on those of the others, and on the circuit. So the words are
sorted one by one, and each takes the free port where most of its light already is. Many different
choices sort equally well, and of a few the coolest is kept.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment, minimize

from gm_bluesky._util.arrays import TURN, Bools, Floats, shares_of
from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.estimation.objective import one_thread
from gm_bluesky.model.circuit import Numbers
from gm_bluesky.optics.circuit_model import CircuitModel
from gm_bluesky.search.placing import reachable, wrapped_into
from gm_bluesky.search.rig import Rig

Penalty = Callable[[Floats], tuple[float, Floats]]  #: of the own phases, with its gradient

_HEAT_PRICE = 1e-3  # loss per radian that the mean heater is from cold
_CAP_STIFFNESS, _CAP_ROUNDS = 300.0, 2  # 1 % over the power cap costs as much as a loss of 3 %
_NEGLIGIBLE = 1e-3  # a loss, below which the cost flattens and so stays smooth
_SHORT = 0.04  # rad that a heater may stay short of its phase, to save 2π. It loses 0.04 %.
# Most couplers sort as well with π more or less, so the coolest choice is the one nearest to this.
_WARM, _SCATTER = np.pi / 2, 0.6  # rad from cold; and the rms by which starts differ
_WORK, _STARTS = 2048, (1, 6)  # starts x words x shifters; and the fewest and the most starts
_MORE_STARTS = 5  # times as many, while the code is not sorted within the limits and the cap
_RESETS = 6  # rounds of taking phases that are out of range 2π further
_STEPS_A_WORD, _STEPS = 25, 300  # of L-BFGS


class Setting(NamedTuple):
    volts: Floats
    ports: Numbers  #: of each word, from 0
    cost: float
    #: The fraction of its light that the worst word loses to the limits or the power cap.
    range_loss: float
    pinned: Bools  #: the shifters that are at an end of their range
    capped: bool = False  #: whether the power cap binds


def resets(own: Floats, least: Floats, most: Floats) -> Floats:
    """1 or -1 for each phase that lies outside its bounds, and would not with 2π more or less."""
    return np.asarray(
        (own < least) * (own + TURN < most) * 1.0 - (own > most) * (own - TURN > least)
    )


class Sorter:
    """``idle`` are shifters that do nothing. They are left at rest."""

    def __init__(self, rig: Rig, model: CircuitModel, idle: Bools) -> None:
        assert rig.code is not None
        self._rig, self._model, self._response, self._idle = rig, model, model.response, idle
        self._entering = model.network.entering(model.values, rig.code)
        self._least, self._most = reachable(rig, model.response) * ~idle
        self._sign = np.sign(model.response.swing)
        self._cold = np.where(self._sign > 0, self._least, self._most)

    @one_thread()
    def search(self, rng: np.random.Generator, ports: Numbers | None = None) -> Setting:
        """The best of several starts. The words keep their ``ports``, if any, where they can."""
        count = int(np.clip(_WORK // (len(self._entering) * len(self._cold)), *_STARTS))
        warm = self._cold + _WARM * self._sign if self._rig.actuator.heats else 0 * self._cold
        found: list[Setting] = []
        while len(found) < count * _MORE_STARTS:
            start = (warm + _SCATTER * rng.standard_normal(len(warm))) * ~self._idle
            kept = ports if len(found) < count else None
            found.append(self._placed(*self._word_by_word(start, kept)))
            best = min(found, key=lambda each: each.cost)
            sorts = best.cost < 1 - CRITERIA.sorted_fraction
            if len(found) >= count and sorts and best.range_loss < CRITERIA.pinched_loss:
                break
        return best

    @one_thread()
    def near(self, volts: Floats, ports: Numbers) -> Setting:
        """The best setting for these ports that is reached from an earlier one."""
        return self._placed(self._response.own_phases(volts[None])[0], ports)

    def polished(self, own: Floats, ports: Numbers) -> Floats:
        """The nearest own phases that sort best, whatever the limits."""
        return self._minimised(own, ports, _STEPS)

    def _word_by_word(self, own: Floats, given: Numbers | None) -> tuple[Floats, Numbers]:
        for count in range(1, len(self._entering) + 1):
            ports = self._brightest_ports(own, count) if given is None else given[:count]
            own = self._minimised(own, ports, _STEPS_A_WORD)
        own = self.polished(own, ports)
        if given is not None or not self._rig.actuator.heats:
            return own, ports
        # A coupler before two detectors only exchanges their words, if it is given π less.
        for shifter in np.flatnonzero(self._sign * (own - self._cold) % TURN > np.pi):
            cooler = own + self._response.unmixed(np.pi * (np.arange(len(own)) == shifter))
            its_ports = self._brightest_ports(cooler, len(ports))
            if self._losses(cooler, its_ports).max() < self._losses(own, ports).max() + _NEGLIGIBLE:
                own, ports = cooler, its_ports
        return own, ports

    def _placed(self, own: Floats, ports: Numbers) -> Setting:
        """The setting within the limits and the cap that is nearest to these own phases."""
        rig, response, heats = self._rig, self._response, self._rig.actuator.heats
        free, short = self.polished(own, ports), _SHORT * heats
        half = np.minimum(np.pi, (self._most - self._least) / 2)
        centre = np.clip(self._cold * heats, self._least + half, self._most - half)
        bounds = self._least - short, self._most + short
        own = wrapped_into(response.mixed(free), centre - short * self._sign, *bounds, response)
        for _ in range(_RESETS):  # A heater's spill makes each 2π shift the others' best phases.
            own = self.polished(own, ports)
            if not (turns := resets(own, self._least - short, self._most + short)).any():
                break
            own = own + TURN * response.unmixed(turns)
        own = self._minimised(np.clip(own, self._least, self._most), ports, _STEPS, self._heat)
        capped = rig.cap is not None and not rig.cap.allows(self._volts(own))
        for _ in range(_CAP_ROUNDS * capped):
            own = self._minimised(own, ports, _STEPS, self._excess_power(own))
        pinned = ((own <= self._least) | (own >= self._most)) & ~self._idle
        volts = rig.bench.allowed(self._volts(own))
        own = response.own_phases(volts[None])[0]
        lost = self._losses(own, ports).max() - self._losses(free, ports).max()
        return Setting(volts, ports, self._cost(own, ports, self._heat)[0], lost, pinned, capped)

    def _volts(self, own: Floats) -> Floats:
        rest = self._rig.actuator.rest(self._rig.limits)
        return np.where(self._idle, rest, self._response.own_volts(own))

    def _heat(self, own: Floats) -> tuple[float, Floats]:
        """Its price, and the gradient of that."""
        slopes = _HEAT_PRICE * self._rig.actuator.heats * self._sign / len(own)
        return float(slopes @ (own - self._cold)), slopes

    def _excess_power(self, near: Floats) -> Penalty:
        """A penalty on the power beyond the cap, which is taken as linear in the phases."""
        cap, volts = self._rig.cap, self._volts(near)
        assert cap is not None
        period = self._rig.actuator.turn_effort(self._response.v2pi)
        slopes = np.where(self._idle, 0, cap.weights * period / TURN) / cap.watts

        def penalty(own: Floats) -> tuple[float, Floats]:
            excess = max(float(cap.power(volts) / cap.watts + slopes @ (own - near)) - 1, 0.0)
            return _CAP_STIFFNESS * excess**2, 2 * _CAP_STIFFNESS * excess * slopes

        return penalty

    def _minimised(
        self, own: Floats, ports: Numbers, steps: int, penalty: Penalty | None = None
    ) -> Floats:
        """For the first ``len(ports)`` words. Without a ``penalty`` the phases have no bounds."""
        free = np.where(self._idle, 0, np.inf)
        bounds = np.transpose((-free, free) if penalty is None else (self._least, self._most))
        options = {"maxiter": steps, "ftol": 1e-7, "gtol": 1e-6}
        found = minimize(
            self._cost, own, (ports, penalty), "L-BFGS-B", jac=True, bounds=bounds, options=options
        )
        return np.asarray(found.x)

    def _cost(self, own: Floats, ports: Numbers, penalty: Penalty | None) -> tuple[float, Floats]:
        """And its gradient."""
        model, words = self._model, np.arange(len(ports))
        phases = self._response.mixed(own[None]) + model.offset
        fields, pullback = model.network.propagate(model.values, phases, self._entering[words])
        light = np.abs(fields).astype(float) ** 2
        total, losses = light.sum(axis=1), 1 - shares_of(light)[words, ports]
        cost = float(np.sqrt(np.mean(losses**2) + _NEGLIGIBLE**2))
        by_light = (1 - losses)[:, None] - (np.arange(light.shape[1]) == ports[:, None])
        by_light *= (losses / (len(ports) * cost * total))[:, None]
        by_phase = pullback(2 * by_light * fields)[0].sum(axis=0)
        crosstalk = self._response.crosstalk
        gradient = by_phase if crosstalk is None else by_phase + by_phase @ crosstalk
        added, its_gradient = penalty(own) if penalty else (0.0, 0 * own)
        return cost + added, gradient + its_gradient

    def _light(self, own: Floats, count: int) -> Floats:
        """The power fractions of the first ``count`` words."""
        model, entering = self._model, self._entering[:count]
        phases = self._response.mixed(own[None]) + model.offset
        fields = model.network.propagate(model.values, phases, entering)[0]
        return shares_of(np.abs(fields).astype(float) ** 2)

    def _brightest_ports(self, own: Floats, count: int) -> Numbers:
        return np.asarray(linear_sum_assignment(self._light(own, count), maximize=True)[1])

    def _losses(self, own: Floats, ports: Numbers) -> Floats:
        return np.asarray(1 - self._light(own, len(ports))[np.arange(len(ports)), ports])
