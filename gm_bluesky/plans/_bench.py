"""Describes a plan's bench, from its arguments, its devices and its codebook, in that order."""

from dataclasses import replace
from typing import Any

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky._util.choices import chosen, is_stated, most_trusted
from gm_bluesky.errors import InputError
from gm_bluesky.model.actuators import ACTUATORS, DEFAULT_ACTUATOR, Actuator
from gm_bluesky.model.bench import BenchDescription
from gm_bluesky.model.readouts import DEFAULT_READOUT, READOUTS, Readout
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.tuning import Tuning
from gm_bluesky.plans import _checks
from gm_bluesky.plans._channels import Channels
from gm_bluesky.search.approach import APPROACHES

Earlier = Codebook | Tuning | None


def actuator_of(mirrors: Channels, given: str | None, book: Earlier = None) -> Actuator:
    """If nobody has stated one, it is the plan's own default."""
    name = most_trusted(given, mirrors.actuator, book and book.actuator, given or DEFAULT_ACTUATOR)
    return chosen("actuator", name, ACTUATORS)


def readout_of(detectors: Channels, given: str | None, book: Earlier = None) -> Readout:
    name = most_trusted(given, detectors.readout, book and book.readout, DEFAULT_READOUT)
    return chosen("readout", name, READOUTS)


def describe(
    detectors: Channels, mirrors: Channels, limits: Floats, actuator: Actuator, readout: Readout
) -> BenchDescription:
    _checks.within_cap("The low limits", np.clip(0, *limits), mirrors)
    return BenchDescription(limits, detectors.size, actuator, readout, mirrors.power_cap)


def for_search(
    detectors: Channels,
    mirrors: Channels,
    limits: Any,
    actuator: str | None,
    readout: str | None,
    approach: str,
    book: Earlier = None,
) -> tuple[BenchDescription, dict[str, Any]]:
    """The bench of a plan that takes these four arguments, and those as its run records them."""
    kind = actuator_of(mirrors, actuator, book)
    if chosen("approach", approach, APPROACHES).probes.wipes and not kind.memory:
        raise InputError(
            f"approach={str(approach)!r} resets the hysteresis, and actuator={kind.name!r} has "
            "none. Leave the approach out."
        )
    bounds = np.maximum(_checks.limits(limits, mirrors), kind.least_drive)
    if np.any(bounds[1] <= kind.least_drive):
        raise InputError("A heater's limits must reach above zero. Give limits=(0, most).")
    bench = describe(detectors, mirrors, bounds, kind, readout_of(detectors, readout, book))
    return bench, kinds(bench) | {"approach": str(approach), "limits": bounds.tolist()}


def for_codebook(
    detectors: Channels, mirrors: Channels, book: Codebook | Tuning
) -> BenchDescription:
    """The bench of a plan that uses a `codebook`, whose volts hold only for its own actuator."""
    limits, readout = _checks.codebook_limits(book, mirrors), readout_of(detectors, None, book)
    return describe(detectors, mirrors, limits, ACTUATORS[book.actuator], readout)


def kinds(bench: BenchDescription) -> dict[str, Any]:
    """As ``plan_args`` records them."""
    return {"actuator": bench.actuator.name, "readout": bench.readout.name}


def codebook(
    name: str,
    given: Any,
    mirrors: Channels,
    detectors: Channels | None,
    actuator: str | None = None,
    readout: str | None = None,
) -> Codebook:
    """The argument ``name`` as a codebook, with what it leaves unstated taken from the bench."""
    book = _checks.codebook(name, given, mirrors, detectors)
    kind = actuator_of(mirrors, actuator, book)
    own = ACTUATORS[book.actuator] if is_stated(book.actuator) else kind
    approach = book.approach if is_stated(book.approach) else own.usual_approach
    if kind.heats and approach != "direct":
        raise InputError(
            f"The codebook is for piezos: its approach {approach!r} takes every phase shifter to "
            "its limits, and these are heaters. Calibrate again without it or, if its volts are "
            "right for heaters, set its actuator to 'heater' and its approach to 'direct'."
        )
    if detectors is not None and not is_stated(book.readout):
        book = replace(book, readout=readout_of(detectors, readout).name)
    return replace(book, actuator=own.name, approach=approach)
