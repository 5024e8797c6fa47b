"""`fit_transfer_matrix`: the fit of arrays that were taken anywhere."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from gm_bluesky._util.arrays import MAX_CHANNELS, Floats
from gm_bluesky._util.choices import chosen, is_stated
from gm_bluesky.errors import InputError
from gm_bluesky.estimation.unknown_bench import fit_unknown_bench
from gm_bluesky.model.actuators import ACTUATORS, DEFAULT_ACTUATOR
from gm_bluesky.model.readings import Readings
from gm_bluesky.model.readout_checks import DECIBELS, in_decibels, linear
from gm_bluesky.model.readouts import READOUTS
from gm_bluesky.optics.model import TransferModel

MAX_VALUES = 4_000_000  # readings x (mirrors + ports)
# Standard deviations by which fringes about zero may have a negative mean. That of an inverted
# detector lies a whole one below zero, or more.
_ABOUT_ZERO = 0.6


def fit_transfer_matrix(
    volts: ArrayLike,
    powers: ArrayLike,
    volts_per_turn: ArrayLike | None = None,
    *,
    approached: ArrayLike = False,
    actuator: str = DEFAULT_ACTUATOR,
    readout: str = "power",
    wiring: Mapping[str, Sequence[int]] | None = None,
) -> TransferModel:
    """Fit the transfer matrix, and each phase shifter's response, to readings.

    The model has hysteresis, crosstalk, a nonlinearity, drift, a background and detectors that
    compress only where those help it to predict readings that were held out. It ignores outliers.
    It also finds a reference arm that has no phase shifter, and an offset under the fringes.

    Parameters
    ----------
    volts : array
        Readings x phase shifters, in the order they were taken, in any units. Random test patterns
        over about 2π do best; take at least three for each shifter. Sweeps of one phase shifter at
        a time work too.
    powers : array
        Readings x ports, in any units. One column of volts or of powers may be a plain list.
    volts_per_turn : float or list of float
        A rough V2π, for all phase shifters or for each, in the units of ``volts``. For a heater it
        is the drive that gives 2π from zero. Without it the fit needs more readings.
    approached : bool or list of bool
        For all readings or for each: whether it was reached by way of the top and then the bottom
        of the range, as a codeword is.
    actuator : str
        "piezo", "heater" (phase follows the square of ``volts``) or "linear". If you give none,
        the readings choose between the first two.
    readout : str
        "power", "counts" (photons) or "dB" (dB or dBm). The model predicts linear powers.
    wiring : dict
        The port mapping: the waveguide of each phase shifter ("inputs") and port ("outputs"), if
        you know them. If they fit, the model has ``stages``.

    Returns
    -------
    TransferModel
        Check ``determined``, ``reason`` and ``prediction_error`` before you rely on it.
    """
    kinds = chosen("actuator", actuator, ACTUATORS), chosen("readout", readout, READOUTS)
    path, light = _table("volts", volts), _table("powers", powers)
    if len(path) != len(light):
        raise InputError(
            f"volts has {len(path)} rows and powers has {len(light)}; give one row a reading in "
            "both (transpose them if they hold one column a reading)."
        )
    if readout != "dB" and in_decibels(light):
        raise InputError(f"powers holds no light, unless it is in dB. {DECIBELS}")
    light = linear(light, kinds[1])
    check_readings(path, light)
    turn = None if volts_per_turn is None else checked_turns(volts_per_turn, path.shape[1])
    flags = np.asarray(approached, dtype=bool)
    if flags.shape not in ((), (len(path),)):
        raise InputError(f"approached must be True or False, or one for each of {len(path)} rows.")
    readings = Readings.in_order(path, light, *kinds)
    readings = readings.approached(np.broadcast_to(flags, len(path)))
    return fit_unknown_bench(readings, turn, wiring, choose_law=not is_stated(actuator))


def check_readings(path: Floats, light: Floats) -> None:
    if path.size + light.size > MAX_VALUES:
        raise InputError(f"A fit takes at most {MAX_VALUES:,} values; give fewer readings.")
    if not np.ptp(path, axis=0).any():
        raise InputError("No phase shifter moves in these readings; vary each phase over about 2π.")
    if not (light.mean(axis=0) > -light.std(axis=0) * _ABOUT_ZERO).any():
        raise InputError(
            "powers holds no light: every port is mostly negative. If the detectors' voltage falls "
            "with the light, change its sign; if it has a negative offset, subtract that."
        )


def checked_turns(volts_per_turn: ArrayLike, mirrors: int) -> Floats:
    """One finite, non-zero volts per turn for each mirror."""
    try:
        turns = np.broadcast_to(np.asarray(volts_per_turn, dtype=float), (mirrors,))
    except (TypeError, ValueError):
        turns = np.zeros(mirrors)
    if not (np.isfinite(turns).all() and turns.all()):
        raise InputError(
            f"volts_per_turn is {volts_per_turn!r}; give one non-zero number, one for each of the "
            f"{mirrors} phase shifters, or None to have it found."
        )
    return turns.copy()


def _table(name: str, values: ArrayLike) -> Floats:
    try:
        table = np.asarray(values)
        if np.iscomplexobj(table):
            raise TypeError
        table = table.astype(float)[:, None] if table.ndim == 1 else table.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a table of real numbers, one row a reading.") from None
    if table.ndim != 2 or len(table) < 2 or not table.size:
        raise InputError(f"{name} has shape {table.shape}; give a table with one row a reading.")
    if table.shape[1] > MAX_CHANNELS:
        raise InputError(
            f"{name} has {table.shape[1]} columns and the limit is {MAX_CHANNELS}; "
            "it must have one row a reading."
        )
    if not np.isfinite(table).all():
        row, column = np.argwhere(~np.isfinite(table))[0] + 1
        raise InputError(
            f"{name} is not a finite number in row {row}, column {column}; leave that reading out."
        )
    return table
