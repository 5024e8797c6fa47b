"""What changes while the readings are taken: slow drift, and sudden steps.

Each of these terms is zero at the last reading. So the rest of the model describes the bench as it
is now, and these say how it differed before.
"""

from collections.abc import Collection

import numpy as np

from gm_bluesky._util.arrays import Floats, wrap
from gm_bluesky._util.wording import percent
from gm_bluesky.model.stage import Conditions, LinearTerm, Prior, Values

DRIFT_RATE = 0.003  # rad per √reading: the prior's guess, which the readings then correct
_DRIFT_MODES = 5  # faster changes count as phase jitter
_NOTABLE_JUMP, _NOTABLE_LIGHT = 0.12, 0.02  # rad rms; of the mean power. Less is not reported.


class Drift(LinearTerm):
    """A random walk of the input phases, as its slowest cosine modes (Karhunen–Loève)."""

    name, transient = "drift", True

    def priors(self, values: Values, conditions: Conditions) -> dict[str, Prior]:
        modes = np.arange(1, _DRIFT_MODES + 1)[:, None]
        width = DRIFT_RATE * np.sqrt(2 * (1 + np.ptp(conditions.clock))) / (np.pi * modes)
        mean = np.zeros((_DRIFT_MODES, conditions.drive.shape[1]))
        return {self.name: Prior(mean, width, learned=(0.2, 30.0))}

    def shapes(self, values: Values, conditions: Conditions) -> Floats:
        clock = conditions.clock - conditions.clock[0] + 0.5
        modes = np.cos(np.pi * np.outer(np.arange(1, _DRIFT_MODES + 1), clock / (clock[-1] + 0.5)))
        return np.asarray((modes - modes[:, -1:])[..., None])


class StepChange(LinearTerm):
    """Sudden changes. ``values[times]`` holds when each came, and is set by a search for it."""

    transient = True

    @property
    def times(self) -> str:
        return f"{self.name} times"

    def shapes(self, values: Values, conditions: Conditions) -> Floats:
        return -(conditions.clock < values[self.times][:, None])[..., None].astype(float)

    def worth_trying(self, terms: Collection[str], shifters: int) -> bool:
        return True  # There may be another.

    def first_readings(self, values: Values, conditions: Conditions) -> list[int]:
        """The number of the first reading after each step."""
        places = np.searchsorted(conditions.clock, values[self.times])
        return [int(number) for number in conditions.numbers[places]]


class PhaseJump(StepChange):
    """A step of all the input phases, as from a mode hop of the laser or a knock on the table."""

    name = "jump"

    def priors(self, values: Values, conditions: Conditions) -> dict[str, Prior]:
        shape = len(values[self.times]), conditions.drive.shape[1]
        return {self.name: Prior(np.zeros(shape), 0.5)}

    def finding(self, values: Values, conditions: Conditions) -> str:
        steps = values[self.name]
        sizes = wrap(steps - steps[:, :1]).std(axis=1, ddof=1)
        return "; ".join(
            f"the input phases jumped at reading {number}, by {size:.2f} rad rms"
            for number, size in zip(self.first_readings(values, conditions), sizes, strict=True)
            if size > _NOTABLE_JUMP
        )


class RoomLight(StepChange):
    """A step of the background at all ports, as when a lamp is switched on."""

    name, power_exponent = "room light", 1

    def priors(self, values: Values, conditions: Conditions) -> dict[str, Prior]:
        shape = len(values[self.times]), conditions.powers.shape[1]
        return {self.name: Prior(np.zeros(shape), 0.04, 0.3, (0.3, 10.0), group="port")}

    def finding(self, values: Values, conditions: Conditions) -> str:
        sizes = values[self.name].mean(axis=1)
        return "; ".join(
            f"the background {'rose' if size > 0 else 'fell'} by {percent(abs(size), 0)} of the "
            f"mean power at reading {number}"
            for number, size in zip(self.first_readings(values, conditions), sizes, strict=True)
            if abs(size) > _NOTABLE_LIGHT
        )
