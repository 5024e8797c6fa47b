"""What a plan is told of its bench, checked, and recorded so that a search can be built again."""

from typing import Any

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky._util.choices import chosen
from gm_bluesky.errors import InputError
from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.model.readouts import READOUTS
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.plans import _checks
from gm_bluesky.plans._channels import Channels
from gm_bluesky.search.approach import APPROACHES


class _Unsaid(str):
    """A default, which gives way to what an earlier codebook says of the bench."""


PIEZO, POWER = _Unsaid("piezo"), _Unsaid("power")


def kinds(
    actuator: str, readout: str, approach: str = "auto", known: Codebook | None = None
) -> dict[str, Any]:
    """The three words, as a run's arguments record them."""
    if known is not None:
        actuator = known.actuator if actuator is PIEZO else actuator
        readout = known.readout if readout is POWER else readout
    kind = chosen("actuator", actuator, ACTUATORS)
    if chosen("approach", approach, APPROACHES).probes.wipes and not kind.memory:
        raise InputError(
            f"approach={str(approach)!r} wipes hysteresis, and actuator={kind.name!r} has none. "
            "Leave the approach out."
        )
    readout = chosen("readout", readout, READOUTS).name
    return {"actuator": kind.name, "readout": readout, "approach": str(approach)}


def limits(given: Any, mirrors: Channels, actuator: str) -> Floats:
    """`_checks.limits`. A heater is driven only one way from zero."""
    low, high = _checks.limits(given, mirrors)
    if ACTUATORS[actuator].heats:
        if np.any(high <= 0):
            raise InputError("A heater's limits must reach above zero. Give limits=(0, most).")
        low = np.maximum(low, 0)
    return np.array([low, high])


def settings(
    args: dict[str, Any], detectors: Channels, mirrors: Channels, bounds: Floats
) -> dict[str, Any]:
    """``args``, and all else that `gm_bluesky.search.build` needs."""
    _checks.within_cap("The low limits", np.clip(0, *bounds), mirrors)
    cap = mirrors.power_cap
    told = cap and {"weights": cap.weights.tolist(), "watts": float(cap.watts)}
    return args | {"limits": bounds.tolist(), "ports": detectors.size, "power_cap": told}
