"""Soft saturation: a detector reads ``P · tanh(light / P)``, and so never more than P.

The parameter is c = 1 / P², in which the reading is smooth at a linear detector's c = 0.
"""

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky._util.wording import numbered, percent
from gm_bluesky.model.stage import Array, Conditions, Prior, Pullback, Term, Values

_LINEAR = 1e-4  # (light / P)², below which the first term of the series is exact enough
_NOTABLE = 0.03  # the fraction that the brightest reading must lose to be reported


class Saturation(Term):
    name, power_exponent = "saturation", -2

    def priors(self, values: Values, conditions: Conditions) -> dict[str, Prior]:
        """P is about the brightest reading or more, and detectors of one make are alike."""
        width, mean = conditions.powers.max() ** -2, np.zeros((1, conditions.powers.shape[1]))
        return {self.name: Prior(mean, width / 4, width, (0.1, 10.0), group="saturation")}

    def forward(
        self, values: Values, signal: Floats, conditions: Conditions
    ) -> tuple[Floats, Pullback]:
        x = values[self.name] * signal**2
        soft = np.maximum(x, _LINEAR)
        ratio = np.where(x > _LINEAR, np.tanh(np.sqrt(soft)) / np.sqrt(soft), 1 - x / 3)

        def pullback(gradient: Floats) -> tuple[Floats, dict[str, Array]]:
            by_x = gradient * np.where(x > _LINEAR, (1 - ratio) / soft - ratio**2, -2 / 3) / 2
            by_value = np.sum(by_x * signal**3, axis=0, keepdims=True)
            return gradient * ratio + 2 * x * by_x, {self.name: by_value}

        return signal * ratio, pullback

    def finding(self, values: Values, conditions: Conditions) -> str:
        top = conditions.powers.max(axis=0) * np.sqrt(np.maximum(values[self.name][0], 0))
        top = np.clip(top, _LINEAR, 0.999)  # each port's brightest reading, over P
        lost = 1 - top / np.arctanh(top)
        if not (compresses := lost > _NOTABLE).any():
            return ""
        return (
            f"{numbered('detector', compresses)} compress{'es' * int(compresses.sum() == 1)}, by "
            f"up to {percent(lost.max(), 0)} in the brightest reading"
        )
