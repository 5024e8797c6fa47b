"""Other people's methods, with every advantage that is fair.

The optimisers start within a turn of mid-range, take steps sized to the volts per turn, restart
from their best point when they stall, and are stopped by an oracle the moment they try a point that
is truly good enough. They pay for no verification, and their score ignores later drift.

On the standard bench only readings count, so each is approached by both limits and hysteresis costs
nothing. On the others travel counts too: the optimisers move directly, and need not find their
point a second time, and phase stepping goes by the ends of a small window. Heaters are driven in
power, so that phase is nearly in proportion. With photon counters, each point is ten readings.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy

import numpy as np
from scipy.optimize import Bounds, minimize

from gm_bluesky._util.arrays import Floats
from gm_bluesky.sim import SimBench

GOAL = 0.99  # of the ceiling
BUDGET = 100  # points for each port, per mirror
TURN = 15.0  # in the units that the peers work in, which for piezos are volts
WINDOW = 0.63  # turns on either side of mid-range
REPEATS = 10


class StopError(Exception):
    """The oracle is content, or the budget is spent."""


class Knobs:
    """A bench as a peer drives it."""

    def __init__(self, bench: SimBench) -> None:
        self.bench, self.limits = bench, np.array(bench.limits)
        self._heater_turn = bench.volts_per_turn if bench.actuator == "heater" else None
        if self._heater_turn:
            self.limits = TURN * (self.limits / self._heater_turn) ** 2
        self.middle = np.full(bench.mirrors, self.limits.mean())

    def go(self, point: Floats, repeatably: bool = False) -> None:
        stops = [] if self._heater_turn else self.limits[::-1]
        if self.bench.settings.slew_rate or self.bench.readout == "counts":
            stops = self.limits.mean() + WINDOW * TURN * np.array([1, -1]) if repeatably else []
        for stop in (*stops, point):
            volts = self._heater_turn * np.sqrt(stop / TURN) if self._heater_turn else stop
            self.bench.move(np.clip(volts * np.ones(self.bench.mirrors), *self.bench.limits))

    def read(self) -> Floats:
        repeats = REPEATS if self.bench.readout == "counts" else 1
        return np.sum([self.bench.read() for _ in range(repeats)], axis=0)


class Cost:
    """Minus the measured share of one port."""

    def __init__(self, bench: SimBench, port: int, rng: np.random.Generator) -> None:
        self.bench, self.knobs, self.port, self.rng = bench, Knobs(bench), port, rng
        self.bounds = Bounds(*np.outer(self.knobs.limits, np.ones(bench.mirrors)))
        self.best = self.knobs.middle + TURN * rng.uniform(-0.5, 0.5, bench.mirrors)
        self.lowest, self.score = 0.0, 0.0
        self.ceiling = bench.truth.ceilings()[port]
        self.left = BUDGET * bench.mirrors

    def __call__(self, volts: Floats) -> float:
        volts = np.clip(volts, *self.knobs.limits)
        self.knobs.go(volts)
        self.score = max(self.score, self.bench.truth.shares()[self.port] / self.ceiling)
        powers = self.knobs.read()
        cost = -powers[self.port] / powers.sum()
        if cost < self.lowest:
            self.best, self.lowest = volts, cost
        self.left -= 1
        if self.score >= GOAL or not self.left:
            raise StopError
        return float(cost)

    @property
    def step(self) -> float:
        """Wide at first, and narrower once the peak is near."""
        return TURN * (0.25 if self.lowest > -0.8 else 0.08)


def cobyqa(cost: Cost) -> None:
    options = {"initial_tr_radius": cost.step, "final_tr_radius": TURN / 100}
    minimize(cost, cost.best, method="COBYQA", bounds=cost.bounds, options=options)


def nelder_mead(cost: Cost) -> None:
    size = len(cost.best)
    edges = cost.step * np.diag(cost.rng.choice((-1, 1), size))
    options = {
        "initial_simplex": np.vstack([cost.best, cost.best + edges]),
        "xatol": TURN / 50,
        "fatol": 0.02,
        "adaptive": size > 4,
        "maxfev": 25 * size,
    }
    minimize(cost, cost.best, method="Nelder-Mead", bounds=cost.bounds, options=options)


def cma_es(cost: Cost) -> None:
    import cma

    options = {"seed": int(cost.rng.integers(1, 2**31)), "verbose": -9, "tolx": TURN / 100}
    cma.CMAEvolutionStrategy(cost.best, 0.6 * cost.step, options).optimize(cost)


def interior_point(cost: Cost, step: float = TURN / 16) -> None:
    """With central differences over a step that stands well clear of the noise."""

    def slope(volts: Floats) -> Floats:
        steps = step * np.eye(len(volts))
        return np.array([cost(volts + each) - cost(volts - each) for each in steps]) / (2 * step)

    options = {"initial_tr_radius": cost.step, "xtol": TURN / 200, "maxiter": 30}
    options |= {"initial_barrier_parameter": 1e-4, "initial_barrier_tolerance": 1e-4}
    minimize(cost, cost.best, jac=slope, method="trust-constr", bounds=cost.bounds, options=options)


def interior_point_stock(cost: Cost) -> None:
    """With SciPy's own tiny differences, which measure nothing but noise."""
    minimize(cost, cost.best, method="trust-constr", bounds=cost.bounds, options={"maxiter": 30})


def optimise(method: Callable[[Cost], None], bench: SimBench, seed: int) -> float:
    """The worst port's score."""
    rng, scores = np.random.default_rng(seed), []
    for port in range(bench.ports):
        cost = Cost(bench, port, rng)
        with suppress(StopError), warnings.catch_warnings(action="ignore"):
            while True:
                method(cost)
        scores.append(cost.score)
    return min(scores)


def phase_stepping(bench: SimBench, seed: int) -> float:
    """Four steps of each mirror against all the others, corrected for its own part in them."""
    knobs, quarters = Knobs(bench), np.arange(4) / 4 - 3 / 8
    fringes = np.zeros((bench.ports, bench.mirrors), dtype=complex)
    for mirror, along in enumerate(np.eye(bench.mirrors)):
        for part in quarters:
            knobs.go(knobs.middle + TURN * part * along, repeatably=True)
            powers = knobs.read()
            fringes[:, mirror] += powers / powers.mean() * np.exp(2j * np.pi * part) / 4
    codewords = knobs.middle + TURN * np.angle(fringes + 1 / bench.mirrors) / (2 * np.pi)
    judge, shares = Knobs(deepcopy(bench)), []  # so that the bench is not charged for the score
    for port, codeword in enumerate(codewords):
        judge.go(codeword, repeatably=True)
        shares.append(judge.bench.truth.shares()[port])
    return float(np.min(shares / judge.bench.truth.ceilings()))
