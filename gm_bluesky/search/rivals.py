"""Other accounts of readings that the model misses: crosstalk, heaters, decibels."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.model.readouts import READOUTS
from gm_bluesky.search.fitting.dense import Fit, fit
from gm_bluesky.search.light import DECIBELS

# All tuned.
_BETTER, _GOOD = 0.6, 0.1  # a rival leaves at most this part of the misfit, and at most this misfit
_MOST_MIRRORS = 128  # a rival is a whole fit, which takes too long above this
_STARTS = 2
_DECIBEL_RANGE = (5, 100)  # of readings that may be in dB
_HEATERS = (
    "These are heaters, taken for {}s: their phase follows the square of the drive. "
    'Give actuator="heater", which also spares them the trips to their limits.'
)


def best(found: Fit, turn: Floats) -> tuple[Fit | None, str]:
    """A fit that explains the readings far better, and what the user must change for it."""
    if cause := in_decibels(found, turn):
        return found, cause
    if len(turn) <= _MOST_MIRRORS:
        for rival, cause in _rivals(found, turn):
            if rival.estimate.misfit < min(_BETTER * found.estimate.misfit, _GOOD):
                return rival, cause
    return None, ""


def in_decibels(found: Fit, turn: Floats) -> str:
    """The cause, if the readings fit far better as decibels. Taken for powers they seem flat."""
    readings, (least, most) = found.readings, _DECIBEL_RANGE
    if readings.readout.name != "power" or len(turn) > _MOST_MIRRORS:
        return ""
    if not least < np.ptp(readings.powers) < most:
        return ""
    decibels = READOUTS["dB"]
    powers = decibels.linear(readings.powers - readings.powers.max())
    rival = fit(replace(readings, powers=powers, readout=decibels), turn, starts=_STARTS)
    if _over_fringes(rival) < min(_BETTER * _over_fringes(found), _GOOD):
        return f"The readings are in dB, and were taken for powers. {DECIBELS}"
    return ""


def _over_fringes(found: Fit) -> float:
    """The misfit, over the light that interferes and not over all of it."""
    return found.estimate.misfit / max(1 - float(found.estimate.floor.mean()), 1e-3)


def _rivals(found: Fit, turn: Floats) -> Iterator[tuple[Fit, str]]:
    readings = found.readings
    if readings.actuator.heats:
        return
    volts = readings.volts
    if volts.min() >= 0:
        heated = replace(readings, actuator=ACTUATORS["heater"], path=None, rows=None)
        middle, reach = volts.mean(axis=0), np.ptp(volts, axis=0) / 2
        # The volts per turn are a heater's own, or else the slope at the middle of the probes.
        for guess in (np.abs(turn), np.sqrt(2 * middle * np.abs(turn))):
            rival = fit(heated, guess, starts=_STARTS)
            # Derived: a straight response, fitted as a heater's, needs a curve of this much.
            straight = np.mean(reach / (2 * middle))
            if abs(rival.model.response.weights[0].mean()) < straight / 2:
                yield rival, _HEATERS.format(readings.actuator.name)
    yield fit(readings, turn, found, {*found.terms, "crosstalk"}, 1), ""
