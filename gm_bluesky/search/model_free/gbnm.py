"""Globalized Bounded Nelder-Mead, after Luersen and Le Riche (2004), as a generator.

Their paper is in Computers and Structures 82, 2251. This knows nothing of optics: it yields a
`Trial`, is sent the cost there, and returns the best feasible point of each start. Inside,
the box is scaled to the unit cube.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gm_bluesky._util.arrays import Floats

Constraint = Callable[[Floats], float]  # satisfied where it is at most 0

# Of the method.
_CANDIDATES = 10  # random points from which a restart is chosen
_KERNEL_VARIANCE = 0.01
_SIZES = (0.02, 0.10)  # of a starting simplex
# Tuned.
_DEGENERATE = 1e-3
_PENALTY_STEP = 10.0
_CONSTRAINED = 50  # times as many candidates, so that some are feasible
_RETRIED, _SAME = 20, 10  # times a small simplex: a new one at a bound, and the same end again


class Trial(NamedTuple):
    x: Floats
    start: int  # from 1
    iteration: int  # 0 while a start's first simplex is measured


@dataclass(frozen=True, eq=False)
class Vertex:
    x: Floats
    cost: float
    violation: Floats

    @property
    def feasible(self) -> bool:
        return not self.violation.any()


class GBNM:
    """Minimise within ``low`` and ``high``.

    A start ends when its simplex is smaller than ``small`` (of the box), when its costs differ
    by less than ``flat``, or after ``iterations``. The search ends after ``starts``, or once
    ``agree`` of them (0: never) have ended within ``tolerance`` of the best.
    """

    def __init__(
        self,
        low: Floats,
        high: Floats,
        rng: np.random.Generator,
        *,
        starts: int = 12,
        iterations: int = 100,
        constraints: Sequence[Constraint] = (),
        small: float = 1e-4,
        flat: float = 1e-9,
        agree: int = 0,
        tolerance: float = 0.0,
    ) -> None:
        self.low, self.high, self.rng = low, high, rng
        self.starts, self.iterations, self.constraints = starts, iterations, constraints
        self.small, self.flat, self.agree, self.tolerance = small, flat, agree, tolerance
        self._penalties = np.zeros(len(constraints))
        self._visited: list[Floats] = []
        self._start = self._iteration = 0
        self._leader: Vertex | None = None  # the lowest penalised cost of this start
        self._best: Vertex | None = None  # the lowest feasible cost of this start

    def run(self) -> Generator[Trial, float, list[Vertex]]:
        """The feasible ends, best first, in the caller's coordinates."""
        ends: list[Vertex] = []
        for start in range(1, self.starts + 1):
            self._start, self._iteration, self._leader, self._best = start, 0, None, None
            origin = self._restart_point()
            end = yield from self._local_search(origin)
            self._visited += [origin, end]
            if self._best is not None:
                ends.append(Vertex(self._place(self._best.x), self._best.cost, np.empty(0)))
                ends.sort(key=lambda vertex: vertex.cost)
            if self.agree and len(ends) >= self.agree:
                gap = ends[self.agree - 1].cost - ends[0].cost
                if gap <= self.tolerance:
                    break
        return ends

    def _place(self, x: Floats) -> Floats:
        return np.clip(self.low + x * (self.high - self.low), self.low, self.high)

    def _violation(self, x: Floats) -> Floats:
        return np.array([max(0.0, float(bound(self._place(x)))) for bound in self.constraints])

    def _restart_point(self) -> Floats:
        """Of a few random points, feasible if possible, the one farthest from earlier searches."""
        points = self.rng.random(
            (_CANDIDATES * (_CONSTRAINED if self.constraints else 1), len(self.low))
        )
        if self.constraints:
            excess = np.array([self._violation(point).sum() for point in points])
            count = int(np.clip(np.sum(excess == 0), 1, _CANDIDATES))
            points = points[np.argsort(excess, kind="stable")[:count]]
        if not self._visited:
            return np.asarray(points[0])
        squares = np.sum((points[:, None] - np.array(self._visited)) ** 2, axis=-1)
        log_density = np.logaddexp.reduce(-squares / (2 * _KERNEL_VARIANCE), axis=1)
        return np.asarray(points[log_density.argmin()])

    def _local_search(self, origin: Floats) -> Generator[Trial, float, Floats]:
        size = self.rng.uniform(*_SIZES)
        simplex = yield from self._simplex(origin, size)
        doubted: Floats | None = None  # where the simplex was last built anew
        while self._iteration < self.iterations:
            self._iteration += 1
            yield from self._step(simplex)
            simplex.sort(key=self._penalised)
            points = np.array([vertex.x for vertex in simplex])
            edges, best = points[1:] - points[0], points[0]
            bounded = bool(np.any((best <= 0) | (best >= 1)))
            small = np.abs(edges).sum(axis=1).max() < self.small
            flat = self._penalised(simplex[-1]) - self._penalised(simplex[0]) < self.flat
            if small or flat:
                if not bounded and simplex[0].feasible:
                    break
                # Projection can flatten a simplex against a bound that is not the minimum.
                fresh = max(_RETRIED * self.small, 0.1 * _SIZES[0])
            elif not bounded and _degenerate(edges):
                fresh = size
            else:
                continue
            if doubted is not None and np.abs(best - doubted).sum() < _SAME * self.small:
                break
            doubted = best
            simplex = yield from self._simplex(best, fresh)
        if not simplex[0].feasible and self._best is not None:
            yield from self._retreat(simplex[0].x, self._best.x)
        return simplex[0].x

    def _retreat(self, outside: Floats, inside: Floats) -> Generator[Trial, float, None]:
        """Try the last feasible point on the way to an end that a penalty left just outside."""
        for _ in range(40):
            middle = (outside + inside) / 2
            outside, inside = (
                (middle, inside) if self._violation(middle).any() else (outside, middle)
            )
        yield from self._measure(inside, [])

    def _simplex(self, origin: Floats, size: float) -> Generator[Trial, float, list[Vertex]]:
        """A regular simplex with edges of ``size``, turned away from the nearer bounds."""
        n = len(origin)
        across = size * (np.sqrt(n + 1) - 1) / (n * np.sqrt(2))
        edges = (across + size / np.sqrt(2) * np.eye(n)) * np.where(origin > 0.5, -1, 1)
        simplex: list[Vertex] = []
        for x in (origin, *(origin + edges)):
            simplex.append((yield from self._measure(x, simplex)))
        return sorted(simplex, key=self._penalised)

    def _step(self, simplex: list[Vertex]) -> Generator[Trial, float, None]:
        """One reflection, expansion, contraction or shrink of a sorted simplex."""
        value = self._penalised
        best, second, worst = simplex[0], simplex[-2], simplex[-1]
        centre = np.mean([vertex.x for vertex in simplex[:-1]], axis=0)
        reflected = yield from self._measure(2 * centre - worst.x, simplex)
        if value(reflected) < value(best):
            expanded = yield from self._measure(2 * reflected.x - centre, simplex)
            simplex[-1] = min(reflected, expanded, key=value)
        elif value(reflected) <= value(second):
            simplex[-1] = reflected
        else:
            simplex[-1] = nearer = min(worst, reflected, key=value)
            contracted = yield from self._measure((centre + nearer.x) / 2, simplex)
            if value(contracted) <= value(nearer):
                simplex[-1] = contracted
            else:
                for index in range(1, len(simplex)):
                    halfway = (best.x + simplex[index].x) / 2
                    simplex[index] = yield from self._measure(halfway, simplex)

    def _measure(self, x: Floats, simplex: list[Vertex]) -> Generator[Trial, float, Vertex]:
        x = np.clip(x, 0, 1)
        cost = yield Trial(self._place(x), self._start, self._iteration)
        vertex = Vertex(x, cost, self._violation(x))
        if vertex.feasible and (self._best is None or cost < self._best.cost):
            self._best = vertex
        # A penalty grows whenever breaking its constraint still pays.
        leader = self._leader or vertex
        if self._penalised(vertex) <= self._penalised(leader):
            self._penalties += _PENALTY_STEP * np.sqrt(vertex.violation)
            leader = min(vertex, leader, *simplex, key=self._penalised)
        self._leader = leader
        return vertex

    def _penalised(self, vertex: Vertex) -> float:
        return vertex.cost + float(self._penalties @ vertex.violation)


def _degenerate(edges: Floats) -> bool:
    """Whether the simplex has collapsed towards fewer dimensions."""
    lengths = np.linalg.norm(edges, axis=1)
    if lengths.min() < _DEGENERATE * lengths.max():
        return True
    return bool(np.linalg.svd(edges / lengths[:, None], compute_uv=False)[-1] < _DEGENERATE)
