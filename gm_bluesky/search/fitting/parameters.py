"""Named blocks of parameters with Gaussian priors, and their descent by L-BFGS.

L-BFGS-B is SciPy's (Byrd, Lu, Nocedal and Zhu, SIAM J. Sci. Comput. 16, 1190, 1995). Every
parameter is scaled to about unit curvature, which is what makes it converge quickly.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from gm_bluesky._util.arrays import Floats

Values = dict[str, Floats]
Cost = Callable[[Values], tuple[float, Values]]  # and its gradient, for each block

# Tuned: the steps from which L-BFGS estimates the curvature. Up to this size, more of them pay.
_MEMORY, _LONG_MEMORY, _SMALL = 8, 30, 500


class Block(NamedTuple):
    first: Floats
    curvature: Floats | float  #: of the cost, roughly
    mean: Floats | float = 0.0
    deviation: Floats | float = np.inf  #: 0 holds the parameter at its mean


class Parameters:
    """Blocks as one vector. ``variance`` is the noise, in the units of twice the cost."""

    def __init__(self, blocks: Mapping[str, Block], variance: float) -> None:
        ends = np.cumsum([block.first.size for block in blocks.values()])
        self._places = {
            name: (slice(end - block.first.size, end), block.first.shape)
            for (name, block), end in zip(blocks.items(), ends, strict=True)
        }
        first, curvature, self._mean, deviation = (
            np.concatenate(
                [np.broadcast_to(b[part], b.first.shape).ravel() for b in blocks.values()]
            )
            for part in range(4)
        )
        free = deviation > 0
        self._first, self._variance = np.where(free, first, self._mean), variance
        self._precision = free * variance / np.where(free, deviation, 1) ** 2
        self._scale = free / np.sqrt(curvature + self._precision + 1e-300)
        self.size = len(first)

    def objective(self, scaled: Floats, cost: Cost) -> tuple[float, Floats]:
        values = self._first + self._scale * scaled
        misfit, gradients = cost(self._unpack(values))
        away = values - self._mean
        gradient = self._precision * away
        total = misfit + gradient @ away / 2
        for name, (place, _) in self._places.items():
            gradient[place] += gradients[name].ravel()
        # In units of the noise, so that L-BFGS's relative tolerance means the same at any size.
        return float(total / self._variance), gradient * self._scale / self._variance

    def descend(self, cost: Cost, iterations: int, tolerance: float) -> tuple[Values, float]:
        """The best values, and twice what the priors add to the cost there."""
        memory = _LONG_MEMORY if self.size <= _SMALL else _MEMORY
        options = {"maxiter": iterations, "ftol": tolerance, "gtol": 1e-9, "maxcor": memory}
        found = minimize(
            self.objective, np.zeros(self.size), (cost,), "L-BFGS-B", True, options=options
        )
        values = self._first + self._scale * found.x
        return self._unpack(values), float(self._precision @ (values - self._mean) ** 2)

    def _unpack(self, values: Floats) -> Values:
        return {name: values[place].reshape(shape) for name, (place, shape) in self._places.items()}
