"""Vibration: one mechanical mode moves all the input phases in a fixed ratio.

    phases[reading] += amplitude[reading] · pattern / rms(pattern)

Jitter that is independent from input to input is part of the likelihood's noise. This kind is not
like that noise, and a fit that took it for such would follow it with its other terms.
"""

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.model.stage import Array, Conditions, Prior, Pullback, Term, Values

_USUAL_AMPLITUDE = 0.1  # rad rms
_MOST_CORRELATED = 0.45  # from one reading to the next: 30 independent ones stay below it


class Vibration(Term):
    name, transient = "vibration", True

    def priors(self, values: Values, conditions: Conditions) -> dict[str, Prior]:
        readings, shifters = conditions.drive.shape
        # Any pattern will do as a start, if it has a part along the true one.
        first = np.random.default_rng(0).standard_normal((1, shifters))
        return {
            self.name: Prior(np.zeros((1, readings)), _USUAL_AMPLITUDE, learned=(0.05, 5.0)),
            "vibration pattern": Prior(values.get("vibration pattern", first), 1.0),
        }

    def forward(
        self, values: Values, signal: Floats, conditions: Conditions
    ) -> tuple[Floats, Pullback]:
        given = values["vibration pattern"]
        pattern = (given - given.mean()) / (size := given.std())

        def pullback(gradient: Floats) -> tuple[Floats, dict[str, Array]]:
            by_pattern = values[self.name] @ gradient
            by_pattern -= by_pattern.mean() + pattern * np.mean(by_pattern * pattern)
            return gradient, {
                self.name: pattern @ gradient.T,
                "vibration pattern": by_pattern / size,
            }

        return signal + values[self.name].T @ pattern, pullback

    def plausible(self, values: Values) -> bool:
        """Amplitudes that follow one another are drift or a step."""
        amplitudes = values[self.name][0]
        return bool(amplitudes[1:] @ amplitudes[:-1] < _MOST_CORRELATED * amplitudes @ amplitudes)

    def jitter(self, values: Values) -> float:
        return float(np.sqrt(np.mean(values[self.name] ** 2)))
