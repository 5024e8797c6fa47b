"""A tuning's drives as phases, for reports and tables."""

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.optics.tuning import Tuning


def shifter_phases(tuning: Tuning) -> Floats | None:
    """The radians that each phase shifter adds from its lowest drive; None without a model.

    What its neighbours add by crosstalk is not counted.
    """
    if tuning.model is None:
        return None
    lowest = 0 * tuning.volts if tuning.limits is None else tuning.limits[0]
    low, tuned = tuning.model.response.own_phases(np.array([lowest, tuning.volts]))
    return np.asarray(tuned - low)
