"""What every bench adds to the interference: a background, and the laser's intensity noise."""

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.model.stage import Array, Conditions, LinearTerm, Prior, Pullback, Term, Values

USUAL_BACKGROUND = 0.03  # of a port's mean power: fringes of 97 % visibility
_STEADIEST_LASER, _UNSEEN_LASER = 0.005, 0.02  # relative intensity noise, rms
_MAD_TO_RMS = 1.48  # of a Gaussian


class Background(LinearTerm):
    """Light that does not interfere, plus each detector's dark offset."""

    name, power_exponent = "floor", 1

    def priors(self, values: Values, conditions: Conditions) -> dict[str, Prior]:
        mean = np.full((1, conditions.powers.shape[1]), USUAL_BACKGROUND)
        return {self.name: Prior(mean, 0.015, 0.1, (0.15, 10.0), group="port")}

    def shapes(self, values: Values, conditions: Conditions) -> Floats:
        return np.ones((1, 1, 1))


class Laser(Term):
    """A factor on all ports, which is new in each reading."""

    name, transient = "laser", True

    def priors(self, values: Values, conditions: Conditions) -> dict[str, Prior]:
        readings, ports = conditions.powers.shape
        width = _UNSEEN_LASER
        if ports >= conditions.inputs:  # The total then varies by little else.
            total = conditions.powers.mean(axis=1)
            scatter = _MAD_TO_RMS * np.median(np.abs(total - np.median(total))) / total.mean()
            # Counting gives the total this much, give or take as much again.
            variance = scatter**2 - 2 * conditions.shot / ports
            width = float(np.sqrt(np.clip(variance, _STEADIEST_LASER**2, 1)))
        return {self.name: Prior(np.zeros((1, readings)), width, learned=(0.05, 3.0))}

    def forward(
        self, values: Values, signal: Floats, conditions: Conditions
    ) -> tuple[Floats, Pullback]:
        factor = 1 + values[self.name].T

        def pullback(gradient: Floats) -> tuple[Floats, dict[str, Array]]:
            return gradient * factor, {self.name: np.einsum("kp,kp->k", gradient, signal)[None]}

        return signal * factor, pullback
