"""Checks of the plans' arguments. They all run before any mirror moves."""

import numbers
import secrets
from typing import Any

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.errors import InputError
from gm_bluesky.model.butterfly import lines_of
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.tuning import Tuning
from gm_bluesky.plans._channels import Channels
from gm_bluesky.records.run import codebook_of, tuning_of
from gm_bluesky.search.options import RANGES, LearnOptions

MAX_READINGS = 1_000_000


class RealVolts(list[Any]):
    """Limits that one plan hands to another. Under relative moves they are not offsets."""


def plain(value: Any) -> Any:
    """A NumPy number, or an array without axes, as Python's own."""
    return value.item() if isinstance(value, np.generic | np.ndarray) and not value.ndim else value


def whole(name: str, value: Any, least: int, most: int = MAX_READINGS) -> int:
    value = plain(value)
    integral = isinstance(value, numbers.Real) and float(value).is_integer()
    if isinstance(value, bool) or not integral or not least <= value <= most:
        raise InputError(f"{name} is {value!r}; give a whole number from {least} to {most:,}.")
    return int(value)


def seconds(name: str, value: Any) -> float | None:
    if (value := plain(value)) is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) >= 0:
        raise InputError(f"{name} is {value!r}; give a number of seconds, 0 or more.")
    return float(value)


def share(name: str, value: Any) -> float | None:
    if (value := plain(value)) is None:
        return None
    if not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise InputError(f"{name} is {value!r}; give a power fraction from 0 to 1, such as 0.95.")
    return float(value)


def options(**given: Any) -> dict[str, Any]:
    """A search's whole-number options, checked. A seed is drawn if need be, to be recorded."""
    if given.get("seed", 0) is None:
        given["seed"] = secrets.randbits(31)
    return {
        name: None
        if value is None is getattr(LearnOptions, name)
        else whole(name, value, *RANGES[name])
        for name, value in given.items()
    }


def port(value: Any, ports: int) -> int:
    value = plain(value)
    if isinstance(value, bool | np.ndarray) or value not in range(1, ports + 1):
        raise InputError(f"There is no port {value!r}. Ports count from 1 to {ports}.")
    return int(value)


def per_mirror(name: str, value: Any, mirrors: int) -> Floats:
    try:
        values = np.broadcast_to(np.asarray(value, dtype=float), (mirrors,)).copy()
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise InputError(
            f"{name} is {value!r}; give one finite number, or one for each of {mirrors} phase "
            "shifters."
        )
    return values


def within(name: str, volts: Floats, mirrors: Channels) -> None:
    """``volts`` has one column a mirror."""
    low, high = mirrors.own_limits()
    rows = np.atleast_2d(volts)
    for row, index in np.argwhere((rows < low) | (rows > high))[:1]:
        raise InputError(
            f"{name} would take phase shifter {index + 1} ({mirrors.owner(index)}) to "
            f"{rows[row, index]:g} V, outside its limits. Keep from {low[index]:g} to "
            f"{high[index]:g} V."
        )


def within_cap(name: str, volts: Floats, mirrors: Channels) -> None:
    if (cap := mirrors.power_cap) is not None and not cap.allows(volts):
        raise InputError(
            f"{name} would take {cap.power(volts).max():.4g} W, and the bench's max_power leaves "
            f"these heaters {cap.watts:.4g} W. Ask for less, or lower the other heaters."
        )


def limits(given: Any, mirrors: Channels) -> Floats:
    """2 x mirrors: the limits given, which must lie within the devices' own, or else those."""
    if given is None:
        own = np.array(mirrors.own_limits())
        for index in np.flatnonzero(~np.isfinite(own).all(axis=0))[:1]:
            raise InputError(
                f"Phase shifter {index + 1} ({mirrors.owner(index)}) has no limits of its own; "
                "give limits=(low, high) in volts."
            )
        return own
    try:
        low, high = given
    except (TypeError, ValueError):
        raise InputError(f"limits is {given!r}; give (low, high) in volts.") from None
    pair = np.array([per_mirror("One of the limits", side, mirrors.size) for side in (low, high)])
    if np.any(pair[0] >= pair[1]):
        raise InputError(f"limits {given!r} are empty; give (low, high) with low below high.")
    if not isinstance(given, RealVolts):
        pair += mirrors.origin
    within("limits", pair, mirrors)
    return pair


def codebook(name: str, given: Any, mirrors: Channels, detectors: Channels | None) -> Codebook:
    """A Codebook, or the one in a catalog's run, that suits these devices."""
    found = given
    if not isinstance(given, Codebook):
        if not hasattr(given, "metadata"):
            raise InputError(
                f"{name} is {given!r:.60}; give a Codebook, or a run from the catalog such as "
                "cat[-1]."
            )
        if (found := codebook_of(given)) is None:
            raise InputError(f"The run given as `{name}` holds no codebook. Choose a calibration.")
    ports, count = found.volts.shape
    if count != mirrors.size or (detectors is not None and ports != detectors.size):
        seen = f"{detectors.size} detectors and " if detectors is not None else ""
        raise InputError(
            f"The codebook is for {ports} ports and {count} phase shifters, but "
            f"{seen}{mirrors.size} shifters were given. Use the devices that it was learned with."
        )
    assert isinstance(found, Codebook)
    return found


def tuning(name: str, given: Any, shifters: Channels) -> Tuning:
    """A Tuning, or the one in a catalog's run, that suits these shifters."""
    found = given
    if not isinstance(given, Tuning):
        if not hasattr(given, "metadata"):
            raise InputError(
                f"{name} is {given!r:.60}; give a Tuning, or a catalog's run such as cat[-1]."
            )
        if (found := tuning_of(given)) is None:
            raise InputError(f"The run given as `{name}` holds no tuning. Choose a tune_circuit.")
    if len(found.volts) != shifters.size:
        raise InputError(
            f"The tuning is for {len(found.volts)} shifters, but {shifters.size} were given. Use "
            "the devices that it was made with."
        )
    assert isinstance(found, Tuning)
    return found


def codebook_limits(book: Codebook | Tuning, mirrors: Channels) -> Floats:
    """The limits within which a codebook or a tuning is used. Its approach may need all it had."""
    name = f"The {type(book).__name__.lower()}"
    within(name, book.volts, mirrors)
    within_cap(name, book.volts, mirrors)
    if book.limits is not None and book.approach == "direct":
        return np.asarray(np.clip(book.limits, *mirrors.own_limits()))
    if book.window is not None:
        within(f"{name}'s span of volts", book.window, mirrors)
    if book.limits is not None:
        within(f"{name}'s approach (recalibrate after a change of limits)", book.limits, mirrors)
        return book.limits
    low, high = mirrors.own_limits()
    volts = np.atleast_2d(book.volts)
    low = np.where(np.isfinite(low), low, volts.min(axis=0))
    return np.array([low, np.where(np.isfinite(high), high, volts.max(axis=0))])


def wiring(given: Any, detectors: Channels, mirrors: Channels) -> dict[str, list[int]]:
    """By default the lines are in order."""
    size = mirrors.size
    if size & (size - 1) or detectors.size != size:
        raise InputError(
            f"A butterfly has 2, 4, 8, ... phase shifters and as many detectors, not {size} and "
            f"{detectors.size}. Use method='fit', with no port mapping."
        )
    sides = (np.arange(size),) * 2 if given is None else lines_of(given, size)
    return {"inputs": (sides[0] + 1).tolist(), "outputs": (sides[1] + 1).tolist()}
