"""Whether numbers can be what their readout says, and what else they look like."""

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.errors import InputError
from gm_bluesky.model.readouts import Readout

_MOST_DECIBELS = 300  # no meter reads more, so a larger number is a power
DECIBELS = 'Readings in dB or dBm need readout="dB".'


def linear(values: Floats, readout: Readout) -> Floats:
    """Readings in proportion to the light, or an error if they cannot be of this kind."""
    if readout.name == "dB" and values.max() > _MOST_DECIBELS:
        raise InputError(f"A reading of {values.max():g} cannot be in dB. Correct the readout.")
    if readout.counted and 0 < np.abs(values).max() < 1:
        raise InputError(
            f'The largest reading is {values.max():g}, but readout="counts" needs the photons in '
            "each reading, not scaled or averaged. Correct the readout or the detectors' gain."
        )
    return readout.linear(values)


def in_decibels(rows: Floats) -> bool:
    """Whether readings are negative, and differ, as no noise or offset of a photodiode does."""
    usual = np.median(rows, axis=0)
    negative = (
        usual.min() < -1 and np.mean(usual) < 0 and np.mean(rows[:, usual.argmin()] < 0) > 0.7
    )
    return bool(negative and np.ptp(rows) > 1 and np.abs(rows).max() < _MOST_DECIBELS)


def in_photons(rows: Floats) -> bool:
    """Whether readings are whole numbers, and not all zero."""
    return bool(rows.min() >= 0 and rows.any() and np.array_equal(rows, np.round(rows)))


def readout_hint(rows: Floats) -> str:
    """What to say of readings that were taken as powers, if they look like something else."""
    if in_decibels(rows):
        return DECIBELS
    return 'Photon counts need readout="counts".' if in_photons(rows) else ""
