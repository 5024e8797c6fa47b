"""Every term that a model may have. A new one is a file here and a line in a table.

The signal passes through them in the order of the tables. The widths of their priors were chosen
on simulated benches, and matter only where the readings say little.
"""

from collections.abc import Collection

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.model.stage import Array, Term, Values
from gm_bluesky.model.terms.background import Background, Laser
from gm_bluesky.model.terms.crosstalk import Crosstalk
from gm_bluesky.model.terms.drift import Drift, PhaseJump, RoomLight, StepChange
from gm_bluesky.model.terms.saturation import Saturation
from gm_bluesky.model.terms.shifter import Branch, Gain, Hysteresis, Nonlinearity, Origin
from gm_bluesky.model.terms.vibration import Vibration

#: From the scaled drive to the phase of each input.
ACTUATOR_TERMS: list[Term] = [
    Nonlinearity(),
    Hysteresis(),
    Branch(),
    Origin(),
    Gain(),
    Crosstalk(),
    Drift(),
    PhaseJump(),
    Vibration(),
]
#: From the light that interferes at each port to what its detector reads.
DETECTOR_TERMS: list[Term] = [
    Background(),
    Laser(),
    RoomLight(),
    Saturation(),
]
TERMS = {term.name: term for term in ACTUATOR_TERMS + DETECTOR_TERMS}
STEP_TERMS = frozenset(name for name, term in TERMS.items() if isinstance(term, StepChange))


def among(terms: list[Term], names: Collection[str]) -> list[Term]:
    return [term for term in terms if term.name in names]


def rescaled(values: Values, factors: Floats | float) -> dict[str, Array]:
    """The detector terms' values, were each port's powers multiplied by its factor."""
    lit = np.greater(factors, 0)
    safe = np.where(lit, factors, 1.0)
    return {name: lit * v * safe ** TERMS[name].power_exponent for name, v in values.items()}
