"""Other people's methods, with every advantage that is fair.

Each reading is approached from below, as ours are, so hysteresis costs them nothing. The
optimisers start within a turn of mid-range, take steps sized to the volts per turn, restart from
their best point when they stall, and are stopped by an oracle the moment they try a point that is
truly good enough. They pay for no verification, and their score ignores later drift.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.optimize import Bounds, minimize

from benchmarks.drive import go, score
from gm_bluesky.optics.types import Floats
from gm_bluesky.sim import SimBench

GOAL = 0.99  # of the ceiling
BUDGET = 100  # readings for each port, per mirror
TURN = 15.0


class StopError(Exception):
    """The oracle is content, or the budget is spent."""


class Cost:
    """Minus the measured share of one port."""

    def __init__(self, bench: SimBench, port: int, rng: np.random.Generator) -> None:
        self.bench, self.port, self.rng = bench, port, rng
        self.bounds = Bounds(*np.outer(bench.limits, np.ones(bench.mirrors)))
        self.best = np.mean(bench.limits) + TURN * rng.uniform(-0.5, 0.5, bench.mirrors)
        self.lowest, self.score = 0.0, 0.0
        self.ceiling = bench.truth.ceilings()[port]
        self.left = BUDGET * bench.mirrors

    def __call__(self, volts: Floats) -> float:
        volts = np.clip(volts, *self.bench.limits)
        go(self.bench, volts)
        self.score = max(self.score, self.bench.truth.shares()[self.port] / self.ceiling)
        powers = self.bench.read()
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
    middle, quarters = np.full(bench.mirrors, np.mean(bench.limits)), np.arange(4) / 4 - 3 / 8
    fringes = np.zeros((bench.ports, bench.mirrors), dtype=complex)
    for mirror, along in enumerate(np.eye(bench.mirrors)):
        for part in quarters:
            go(bench, middle + TURN * part * along)
            powers = bench.read()
            fringes[:, mirror] += powers / powers.mean() * np.exp(2j * np.pi * part) / 4
    return score(bench, middle + TURN * np.angle(fringes + 1 / bench.mirrors) / (2 * np.pi))
