"""What a sweep measured, for its figure, its report and the commands. Imports no Matplotlib."""

import re
from functools import lru_cache

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky._util.wording import counted, numbered
from gm_bluesky.errors import InputError
from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.optics.fringes import FringeFit, fit_fringes
from gm_bluesky.records.run import RunRecord
from gm_bluesky.views.apparatus import apparatus_of

_MEMBER = r"mirrors_m([1-9]\d{0,3})"  # the name of a bench's phase shifter
_MOST_NAMES = 3  # that fit under an axis
_SPAN_NOTE = (
    "A piezo's gain and its hysteresis loop both grow with the span of volts. A calibration drives "
    "a span of its own, often much narrower than a full sweep, and then finds a larger V2π and "
    "less hysteresis. To compare the two, sweep the same span."
)


@lru_cache(maxsize=1)  # a sheet or a report asks once for each port
def sweep_fit(record: RunRecord) -> FringeFit | None:
    """The fit of a sweep's fringes, or None if it shows none."""
    if not len(record.readings.get("gm_shares", ())):
        return None
    try:
        return fit_fringes(*swept(record), actuator=apparatus_of(record).actuator.name)
    except InputError:
        return None


def swept(record: RunRecord) -> tuple[Floats, Floats]:
    """The swept volts, and the powers, at each reading."""
    volts = record.readings["gm_volts"]
    return volts[:, np.ptp(volts, axis=0).argmax()], record.readings["gm_powers"]


def swept_names(record: RunRecord) -> str:
    """The phase shifters that were swept: by number, or else by the names of their devices."""
    noun = apparatus_of(record).shifter.lower()
    names = [*map(str, record.start.get("motors", ()))]
    numbers = [int(found[1]) for name in names if (found := re.fullmatch(_MEMBER, name))]
    if numbers and len(numbers) == len(names):
        return numbered(noun, (number in numbers for number in range(1, max(numbers) + 1)))
    if len(names) > _MOST_NAMES:
        return counted(len(names), noun)
    return ", ".join(names) or f"the {noun}"


def span_note(fit: FringeFit) -> str:
    """Why a sweep's V2π and hysteresis differ from a calibration's; empty where they do not."""
    return _SPAN_NOTE * ACTUATORS[fit.actuator].memory
