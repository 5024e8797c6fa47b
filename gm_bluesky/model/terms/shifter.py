"""One phase shifter's own response: ``phase = swing · (u + nonlinearity + hysteresis)``.

u is the scaled drive, from -1 to 1, so the swing is the phase of half the range, in radians.
"""

from collections.abc import Collection

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.model.stage import Array, Conditions, LinearTerm, Prior, Pullback, Term, Values

_SHARED_SHAPE = 0.15  # of half the range: shifters of one make bend and lag much alike
_LEARNED_SHAPE = (0.15, 2.0)  # wider would let a small fit follow phase jitter


class Gain(Term):
    """Each shifter's swing, as a factor on the one expected, which is ``values["swing"]``."""

    name = "gain"

    def priors(self, values: Values, conditions: Conditions) -> dict[str, Prior]:
        mean = np.ones_like(values["swing"])
        return {self.name: Prior(mean, 0.12, 0.25, learned=(0.1, 4.0), group="shifter")}

    def forward(
        self, values: Values, signal: Floats, conditions: Conditions
    ) -> tuple[Floats, Pullback]:
        swing = values["swing"] * values[self.name]

        def pullback(gradient: Floats) -> tuple[Floats, dict[str, Array]]:
            by_gain = values["swing"] * np.einsum("km,km->m", gradient, signal)
            return gradient * swing, {self.name: by_gain}

        return signal * swing, pullback

    def stored(self, values: Values) -> Values:
        return with_swing(values["swing"][0] * values[self.name][0])


def with_swing(swing: Floats) -> dict[str, Array]:
    """The values of `Gain` that give this swing, and expect it."""
    return {"swing": swing[None], "gain": np.ones((1, len(swing)))}


class Nonlinearity(LinearTerm):
    """u² and u³. For a piezo that is always approached from below, this is its hysteresis too."""

    name = "curve"

    def priors(self, values: Values, conditions: Conditions) -> dict[str, Prior]:
        mean = np.zeros((2, conditions.drive.shape[1]))
        return {self.name: Prior(mean, 0.015, _SHARED_SHAPE, _LEARNED_SHAPE, group="shifter")}

    def shapes(self, values: Values, conditions: Conditions) -> Floats:
        square = conditions.drive * conditions.drive
        return np.array([square, square * conditions.drive])


class Hysteresis(LinearTerm):
    """A weight for each operator of `model.drive`. The last stands for an unknown history."""

    name = "hysteresis"

    def priors(self, values: Values, conditions: Conditions) -> dict[str, Prior]:
        mean = np.zeros((len(conditions.slack), conditions.drive.shape[1]))
        own, shared = (np.full((len(mean), 1), width) for width in (0.008, _SHARED_SHAPE))
        own[-1], shared[-1] = conditions.unknown_history * np.array([0.05, _SHARED_SHAPE])
        return {self.name: Prior(mean, own, shared, _LEARNED_SHAPE, group="shifter")}

    def shapes(self, values: Values, conditions: Conditions) -> Floats:
        return conditions.slack

    def worth_trying(self, terms: Collection[str], shifters: int) -> bool:
        return False  # The actuator and the path say whether it belongs.


class Branch(LinearTerm):
    """Corrects the hysteresis operators on the one branch of the loop where codewords lie."""

    name = "branch"

    def priors(self, values: Values, conditions: Conditions) -> dict[str, Prior]:
        mean = np.zeros((3, conditions.drive.shape[1]))
        return {self.name: Prior(mean, 0.0, 0.03, group="shifter")}

    def shapes(self, values: Values, conditions: Conditions) -> Floats:
        linear = conditions.rising * conditions.drive
        square = linear * conditions.drive
        return np.array([linear, square, square * conditions.drive])

    def worth_trying(self, terms: Collection[str], shifters: int) -> bool:
        return "hysteresis" in terms and self.name not in terms


class Origin(LinearTerm):
    """A constant that says from which drive the phase is counted. It is set, never fitted."""

    name = "origin"

    def priors(self, values: Values, conditions: Conditions) -> dict[str, Prior]:
        return {}

    def shapes(self, values: Values, conditions: Conditions) -> Floats:
        return np.ones((1, 1, 1))

    def worth_trying(self, terms: Collection[str], shifters: int) -> bool:
        return False
