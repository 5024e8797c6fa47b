"""A bench as a search sees it: how to reach a point, and what has been read."""

from dataclasses import replace

import numpy as np

from gm_bluesky._util.arrays import Complexes, Floats, shares_of
from gm_bluesky.model.bench import BenchDescription
from gm_bluesky.model.readings import Readings, clock_of
from gm_bluesky.search.approach import APPROACHES, Approach, Policy
from gm_bluesky.search.protocol import Batch, Routine, Step
from gm_bluesky.search.route import Route

# A window's width, in units of 2π. Over a small range a piezo gives less than its data sheet says.
_WINDOW = 1.26
# Derived: one input's fringe is 2/√N of a port's light, and these photons for each port and shifter
# make it ten times the shot noise.
_PHOTONS = 25
MOST_REPEATS = 1000


class Rig:
    """All that a search knows of a bench. No step leaves its limits or exceeds its power cap."""

    volts: list[Floats]  #: of each reading so far

    def __init__(
        self,
        bench: BenchDescription,
        policy: Policy = APPROACHES["auto"],
        code: Complexes | None = None,
    ) -> None:
        self.bench, self.policy = bench, policy
        self.code = code  #: words x inputs, if there is a transmitter
        self._word = int(code is not None)  # of the last step
        self.ports, self.shifters, self.limits = bench.ports, bench.shifters, bench.limits
        self.actuator, self.readout, self.cap = bench.actuator, bench.readout, bench.power_cap
        self.low: Floats = bench.limits[0]
        self.high: Floats = bench.limits[1]
        self.route = Route(self.limits if self.actuator.memory else None)
        self.known = False  #: whether the route's long trip has been made
        self.clamps: dict[int, float] = {}  #: by shifter, the drive beyond which it does not follow
        self.forget()

    @property
    def middle(self) -> Floats:
        return (self.low + self.high) / 2

    @property
    def span(self) -> Floats:
        return self.high - self.low

    @property
    def room(self) -> Floats:
        """2 x shifters: where test patterns and codewords may lie."""
        return self.limits if self.route.window is None else self.route.window

    def periods_in(self, volts: Floats, v2pi: Floats) -> Floats:
        """How many times 2π each shifter has between two rows of volts."""
        effort = np.ptp(self.actuator.effort(volts), axis=0)
        return np.asarray(effort / np.abs(self.actuator.turn_effort(v2pi)))

    def around(self, v2pi: Floats, periods: float = 1.0) -> Floats:
        """2 x shifters: that many times 2π, around mid-range or, for heaters, from the coldest."""
        low, high = self.actuator.effort(self.limits)
        width = np.minimum(periods * np.abs(self.actuator.turn_effort(v2pi)), high - low)
        bottom = low if self.actuator.heats else (low + high - width) / 2
        return np.clip(self.actuator.volts(np.array([bottom, bottom + width])), *self.limits)

    def open_window(self, v2pi: Floats, periods: float = _WINDOW) -> Floats:
        """Choose the route for these V2π, and return the span of the test patterns."""
        if not self.actuator.memory:
            return self.around(v2pi)
        self.take(Route(self.limits, self.around(v2pi, periods) if self.policy.windowed else None))
        return self.room if self.policy.windowed else self.around(v2pi)

    def take(self, route: Route) -> None:
        """Use this route from now on. A wider window needs no new trip, but any other does."""
        same_kind = route.name == self.route.name
        before, self.route, self._since = self.room, route, len(self.volts)
        wider = np.all((self.room[0] <= before[0]) & (before[1] <= self.room[1]))
        self.known &= bool(wider) and same_kind

    def clamp(self, shifter: int, volts: float) -> None:
        """This shifter stops at these volts: so it has done, and further it is not sent."""
        self.clamps[shifter], self.limits = volts, self.limits.copy()
        self.limits[1, shifter] = volts
        self.bench, self.high = replace(self.bench, limits=self.limits), self.limits[1]
        self.volts[:] = [np.minimum(each, self.high) for each in self.volts]

    def step(
        self,
        volts: Floats,
        stage: str,
        port: int = 0,
        start: int = 0,
        iteration: int = 0,
        approach: Approach | None = None,
        word: int = 0,
    ) -> Step:
        """The next step, which must be taken. By default it is that of a rough search.

        A transmitter goes on with the word of the step before, unless it is given another.
        """
        self._word = int(word) or self._word
        approach = self.policy.rough if approach is None else approach
        volts, route = self.bench.allowed(volts), self.route
        via = route.via(approach, self.known)
        if via and not self.known:
            self.known = True
            self._path: list[Floats] = via[2:]  # every stop since the long trip
        else:
            self._path += via
        path, before = self._path, len(self._path)
        path.append(volts)

        def recall() -> list[Floats]:
            if approach is Approach.TRACED:
                return route.retrace(path[:before])
            return route.via(approach, False)

        step = Step(volts, stage, port, start, iteration, approach, via, recall, self._word)
        self._places[step] = before
        return step

    def measure(self, steps: Batch, photons: float | None = None) -> Routine[Floats]:
        """The powers at these steps (steps x ports), which are taken as one batch.

        Photon counters count at each step until every port has had ``photons`` on average, by
        default enough to show one shifter's fringe. The repeats are further batches, and their
        mean is returned. 0 asks for single readings.
        """
        photons = self.readout.counted * (_PHOTONS * self.shifters if photons is None else photons)
        for batch in [[step] for step in steps] if photons or not steps else [steps]:
            powers, times, numbers = yield batch
            repeats = 1
            while photons and powers.mean() < photons and repeats < MOST_REPEATS:
                # No more than have been taken: so few photons say little of the rate.
                lacking = repeats * (photons / max(powers.mean(), photons / 2) - 1)
                more = min(int(np.ceil(lacking)), MOST_REPEATS - repeats)
                powers = powers + (yield [replace(batch[0], via=())] * more).powers.sum(axis=0)
                repeats += more
            for step, row, time, number in zip(batch, powers, times, numbers, strict=True):
                self._rows.append(self._places.pop(step))
                self._approaches.append(step.approach)
                self.volts.append(step.volts)
                self.words.append(step.word)
                self.powers.append(row / repeats)
                self.repeats.append(repeats)
                self.times.append(time)
                self.numbers.append(int(number))
        return np.array(self.powers[len(self.powers) - len(steps) :])

    def read(
        self,
        volts: Floats,
        stage: str,
        port: int = 0,
        start: int = 0,
        iteration: int = 0,
        approach: Approach | None = None,
        photons: float | None = None,
    ) -> Routine[Floats]:
        """The powers at one `step`: a batch of one."""
        step = self.step(volts, stage, port, start, iteration, approach)
        return np.asarray((yield from self.measure([step], photons))[0])

    def again(self, stage: str, photons: float | None = None) -> Routine[Floats]:
        """Read once more where the shifters are."""
        still = Approach.TRACED if self.known and self.route.window is not None else Approach.DIRECT
        powers = yield from self.read(self.volts[-1], stage, approach=still, photons=photons)
        self._approaches[-1] = self._approaches[-2]
        return powers

    def readings(self, first: int) -> Readings:
        """The readings from index ``first``, ready to fit.

        No long trip may lie between them, unless each had its own.
        """
        volts, powers, weights, times, numbers = (
            np.array(column[first:], dtype=float)
            for column in (self.volts, self.powers, self.repeats, self.times, self.numbers)
        )
        readings = Readings(
            volts, powers, weights, clock_of(times), numbers, self.actuator, self.readout
        )
        if self.code is not None:
            readings = replace(readings, sent=self.code[np.array(self.words[first:]) - 1])
        rising = np.array(self._approaches[first:]) == Approach.FROM_ANYWHERE
        return readings.along(np.array(self._path), np.array(self._rows[first:]), rising)

    def repeatable(self) -> list[int]:
        """The readings, oldest first, that a step by the present route would find as they were."""
        return [
            index
            for index in range(self._since, len(self.volts))
            if self._approaches[index] is Approach.FROM_ANYWHERE or not self.actuator.memory
        ]

    def forget(self) -> None:
        """Drop the readings so far, as a search must that never ends."""
        self.volts = []
        self.words: list[int] = []
        self.powers: list[Floats] = []  #: linear, whatever the readout
        self.repeats: list[int] = []  #: how many readings each is the mean of
        self.times: list[float] = []
        self.numbers: list[int] = []  #: each reading's place in the run
        self._approaches: list[Approach] = []
        self._path = []
        self._rows: list[int] = []  # each reading's place in the path
        self._places: dict[Step, int] = {}  # likewise, for the steps that are not yet read
        self._since = 0  # the first reading on the present route

    def signal(self, powers: Floats) -> Floats:
        """What to maximise: power fractions, which cancel laser noise, if all the light is seen."""
        return shares_of(powers) if self.ports >= self.bench.inputs else powers
