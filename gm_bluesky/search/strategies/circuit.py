"""A circuit behind a transmitter: a few patterns for each column, and then some near its tuning.

`estimation.initialisers.circuit_column` says what a column's patterns are, and solves them.
Once the tuning is roughly known, patterns lie around it. The shifters' response and their crosstalk
are then measured where they matter.
"""

from collections.abc import Set
from dataclasses import replace
from typing import ClassVar

import numpy as np

from gm_bluesky._util.arrays import TURN, Bools, Floats
from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.estimation.initialisers.circuit import fit_circuit, refit_circuit
from gm_bluesky.estimation.initialisers.known import HELD
from gm_bluesky.estimation.posterior import Estimate
from gm_bluesky.model.circuit import Circuit, Numbers, distances
from gm_bluesky.model.drive import DriveScale
from gm_bluesky.model.forward import Model
from gm_bluesky.model.networks.circuit import CircuitNetwork
from gm_bluesky.model.readings import Readings
from gm_bluesky.model.terms.crosstalk import laid_out
from gm_bluesky.model.terms.shifter import with_swing
from gm_bluesky.optics.circuit_model import CircuitModel
from gm_bluesky.optics.tuning import Tuning
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.diagnosis import no_response
from gm_bluesky.search.patterns import latin_hypercube
from gm_bluesky.search.protocol import Routine
from gm_bluesky.search.rig import Rig
from gm_bluesky.search.route import Route
from gm_bluesky.search.sorting import Setting, Sorter
from gm_bluesky.search.strategies import Strategy

_STAGED = 5  # patterns for each column
_FEWEST_RANDOM, _VALUES_A_COUPLER = 6, 4  # random patterns; and the values that they give, at least
_ROUNDS = 3  # of all those patterns, while no fit explains them
# Of 2π: where the shifters rest. They differ, or a well-made chip might send all its light one way.
_BASE, _BASE_OF_CAP = (0.25, 0.6), 0.5  # and the fraction of the power cap that they may take there
# Of 2π. A fit is trusted over half as much again as its patterns span, but only inside a window.
_NARROW, _NARROW_WINDOW = 0.7, 1.08
_FLAT = 0.1  # of its mean: a port that varies less does not respond
_BUDGET = 3  # times the first patterns
_SPIKES = 0.01  # the fraction of the values, beyond one, that may be outliers in that fit
_EXCESS = 0.08  # misfit beyond an earlier model's own, over the mean power: it loses about 0.3 %


def first_patterns(circuit: Circuit, again: bool = False) -> int:
    """How many the first fit has, or with ``again``, that of a circuit which was tuned before."""
    network = CircuitNetwork(circuit)
    unknown = network.free_segments.sum() / 2 + network.shared.sum()
    values = int(np.ceil(_VALUES_A_COUPLER * unknown / circuit.waveguides))
    if again:
        return max(values * 2 // 3, 3)
    if network.shared.any():
        return 2 * max(values, _FEWEST_RANDOM)
    return 1 + _STAGED * len(network.columns.partners) + max(values, _FEWEST_RANDOM)


class CircuitStrategy(Strategy):
    """The words keep the ``ports`` (from 0) of an earlier tuning, if there are any."""

    method, photons, last_resort = "fit", 40, True
    around = 1.0  #: rad from the tuning that later patterns go, at the most

    def __init__(
        self,
        rig: Rig,
        rng: np.random.Generator,
        v2pi: Floats,
        circuit: Circuit,
        ports: Numbers | None = None,
    ) -> None:
        super().__init__(rig, rng, v2pi)
        assert rig.code is not None
        self.network, self._code, self._ports = CircuitNetwork(circuit, rig.code), rig.code, ports
        self.setting: Setting | None = None  #: the tuning of the last fit that was believable
        #: Counting back from the outputs, the first column that no fit has explained, if any.
        self.unexplained: int | None = None
        self._words: list[int] = []  # those that come next
        self._patterns = first_patterns(circuit)

    def begin(self) -> Routine[Estimate | None]:
        for round_ in range(_ROUNDS):
            staged = {} if self.network.shared.any() else (yield from self._read_staged(round_))
            # A later round has another base, and earlier rounds serve as its random patterns.
            yield from self.take(0 if round_ and staged else self._patterns - len(staged))
            yield None
            readings = self.readings()
            columns = np.array([staged.get(self.first + k, -1) for k in range(len(readings))])
            start = self._blank(readings)
            found, self.unexplained = fit_circuit(start, readings, columns, self.rng)
            if self.unexplained is None:
                break
        return self._with_setting(found)

    def refit(self, earlier: Estimate) -> Estimate:
        found = refit_circuit(earlier.model, self.readings(earlier), earlier.noise, self.held)
        return self._with_setting(found)

    def completed(self, found: Estimate, terms: Set[str]) -> Estimate:
        richer = super().completed(found, terms)
        return found if richer is found else self._with_setting(richer)

    def spent(self, found: Estimate) -> float:
        return len(found.readings) / (_BUDGET * self._patterns + len(self._code) + 30)

    def holds(self, found: Estimate) -> bool:
        return found.noise.rms < CRITERIA.lost_noise and not self.too_narrow(found)

    def too_narrow(self, found: Estimate) -> bool:
        """Whether V2π has proved so much larger than was said, that the fit must begin again."""
        rig, v2pi = self.rig, found.model.response.v2pi
        periods = np.median(rig.periods_in(self.span, v2pi))
        narrow = periods < (_NARROW if rig.route.window is None else _NARROW_WINDOW)
        room = np.median(rig.periods_in(rig.limits, v2pi)) > 1.1 * periods
        return bool(narrow and room and self.explains(found))

    def widen(self, found: Estimate) -> bool:
        return False

    def take(
        self, count: int, stage: str = "probe", approach: Approach | None = None
    ) -> Routine[Floats]:
        if self.setting is None:
            return super().take(count, stage, approach)
        rig, offsets = self.rig, 2 * latin_hypercube(self.rng, count, self.rig.shifters) - 1
        patterns = rig.actuator.shifted(self.setting.volts, self.around * offsets / TURN, self.v2pi)
        return self.read(np.clip(patterns, *rig.room), stage, approach)

    def read(
        self, patterns: Floats, stage: str = "probe", approach: Approach | None = None
    ) -> Routine[Floats]:
        """Every word comes once, in a random order, before any comes again."""
        while len(self._words) < len(patterns):
            self._words += (1 + self.rng.permutation(len(self._code))).tolist()
        rig, approach = self.rig, self.approach if approach is None else approach
        steps = [rig.step(v, stage, approach=approach, word=self._words.pop(0)) for v in patterns]
        return rig.measure(steps, self.photons)

    def model(self, found: Estimate) -> CircuitModel:
        return CircuitModel.of(
            found.model, found.readings.level, found.scatter, found.expected_loss
        )

    def best_setting(self, found: Estimate) -> Setting:
        """By this fit, however poor it is."""
        model = CircuitModel.of(found.model, found.readings.level, found.scatter, 0.0)
        sorter = Sorter(self.rig, model, found.idle)
        if self.setting is not None:
            near = sorter.near(self.setting.volts, self.setting.ports)
            if near.cost < 2 * self.setting.cost + CRITERIA.range_loss:
                return near
        return sorter.search(self.rng, self._ports)

    def _with_setting(self, found: Estimate) -> Estimate:
        """The estimate knows where it will be used, so that its expected loss is the one there."""
        if not self.explains(found):
            return found
        self.setting = self.best_setting(found)
        return replace(found, model=replace(found.model, setting=self.setting.volts))

    def _read_staged(self, round_: int) -> Routine[dict[int, int]]:
        """A base, and the patterns of all columns, as one batch. Returns each reading's column."""
        rig, (shifter, column, _) = self.rig, self.network.columns.sites
        count, base = (
            len(self.network.columns.partners),
            self._volts(self.rng.uniform(*_BASE, rig.shifters)),
        )
        if rig.cap is not None:
            base = replace(rig.cap, watts=_BASE_OF_CAP * rig.cap.watts).within(base, rig.low)
        low, high = rig.actuator.effort(self.span)
        resting = (rig.actuator.effort(base) - low) / (high - low)
        at = np.full(rig.shifters, -1)
        at[shifter] = column
        patterns = [base]
        for each in reversed(range(count)):
            random = latin_hypercube(self.rng, _STAGED, rig.shifters)
            evenly = (resting + (1 + np.floor(random * _STAGED)) / (_STAGED + 1)) % 1
            rows = np.where(at < each, base, self._volts(np.where(at == each, evenly, random)))
            patterns += [self._within_cap(row, at >= each) for row in rows]
        labels = [count, *np.repeat(np.arange(count)[::-1], _STAGED).tolist()]
        staged = dict(enumerate(labels, len(rig.volts)))
        # The best word lights all inputs evenly, and failing that, those in the middle.
        powers = np.abs(self._code) ** 2
        off_centre = powers @ np.linspace(-1, 1, rig.ports) ** 2
        unevenness = np.round(powers.var(axis=1) + off_centre / rig.ports, 6)
        word = 1 + np.argsort(unevenness, kind="stable")[round_ % len(powers)]
        steps = [rig.step(each, "probe", approach=self.approach, word=word) for each in patterns]
        powers = yield from rig.measure(steps, self.photons)
        if np.all(powers.std(axis=0) <= _FLAT * np.abs(powers.mean())):
            raise no_response(rig)
        return staged

    def _within_cap(self, volts: Floats, moving: Bools) -> Floats:
        """As many of the ``moving`` heaters as need be are left cold. No others may change."""
        cap, volts = self.rig.cap, volts.copy()
        for heater in self.rng.permutation(np.flatnonzero(moving)) if cap else ():
            if cap is not None and not cap.allows(volts):
                volts[heater] = self.rig.low[heater]
        return volts

    def _volts(self, fractions: Floats) -> Floats:
        low, high = self.rig.actuator.effort(self.span)
        return self.rig.actuator.volts(low + fractions * (high - low))

    def _blank(self, readings: Readings) -> Model:
        """The circuit as it was drawn, with the shifters as they were described."""
        circuit, scale = self.network.circuit, DriveScale.over(self.span, self.rig.actuator)
        values = self.network.ideal() | with_swing(self.gain * scale.reach)
        values |= laid_out(distances(circuit), circuit.positions is not None)
        terms = frozenset(self.terms(readings))
        return Model(scale, self.network, terms, values, np.zeros(circuit.shifters))


class RetuneStrategy(CircuitStrategy):
    """An earlier model, of which only the static phases have moved."""

    method, photons, last_resort = "fit, from previous", 100, False
    around = 1.8  # The response is known, and wider patterns light more of the couplers.
    held: ClassVar[Set[str]] = HELD
    validation_patterns = 0  # Most values read are spare, and so already test the model.

    def __init__(self, rig: Rig, rng: np.random.Generator, previous: Tuning) -> None:
        assert previous.model is not None
        self._earlier, ports = previous.model, previous.ports - 1
        rig.take(Route.of(previous, rig.limits))
        super().__init__(rig, rng, previous.model.response.v2pi, previous.circuit, ports)
        self.setting = Setting(previous.volts, ports, np.inf, 0.0, np.zeros(rig.shifters, bool))
        self._patterns = first_patterns(previous.circuit, again=True)

    def begin(self) -> Routine[Estimate | None]:
        yield from self.take(self._patterns)
        yield None
        earlier = self._earlier
        model = replace(earlier.forward, network=replace(self.network, earlier=earlier.values))
        model = model.with_terms(model.terms | {"laser"})
        return self._with_setting(refit_circuit(model, self.readings(), earlier.noise, self.held))

    def readings(self, earlier: Estimate | None = None) -> Readings:
        return self.rig.readings(self.first).over(self._earlier.level)

    def spent(self, found: Estimate) -> float:
        return len(found.readings) / (_BUDGET * self._patterns + len(self._code) + 6)

    def holds(self, found: Estimate) -> bool:
        """If no static phases explain the readings, more has changed. One more look is allowed."""
        return self.explains(found) or len(found.readings) <= self._patterns

    def explains(self, found: Estimate) -> bool:
        allowed = _EXCESS**2 + 2 * self._earlier.noise.rms**2
        # In so few readings, a coupler that is far off passes for a few outliers.
        spikes = found.outliers.sum() <= 1 + _SPIKES * found.outliers.size
        return bool(found.scatter.rms**2 < allowed and spikes and super().explains(found))

    def _open(self) -> Floats:
        return self.rig.room
