"""Whether readings are far better explained by another actuator or readout than was declared."""

from dataclasses import replace

import numpy as np

from gm_bluesky._util.arrays import TURN, Floats
from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.estimation.initialisers.dense import fit_dense
from gm_bluesky.estimation.levels import levelled
from gm_bluesky.estimation.posterior import Estimate
from gm_bluesky.estimation.selection import clearly_better, usual_terms
from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.model.readings import Readings
from gm_bluesky.model.readouts import READOUTS

_MOST_SHIFTERS = 128  # a rival is a whole fit, which takes too long above this
_STARTS = 3
_RIVAL_NOISE, _RIVAL_LOSS = 0.1, 0.03  # the most that a rival may have, and be believed
_DECIBEL_RANGE = (5, 100)  # of readings that may be in dB
_FAINT_FRINGES = 0.4  # a background, over the mean power: decibels look like that
_NO_LOOP = 0.02  # a hysteresis loop, over the stroke, that no piezo is as narrow as


def suspicious(found: Estimate) -> bool:
    """Whether a rival is worth fitting."""
    if found.readings.volts.shape[1] > _MOST_SHIFTERS:
        return False
    faint = np.mean(found.model.values["floor"]) > _FAINT_FRINGES
    return bool(faint or found.noise.rms > 2 * CRITERIA.quiet_noise or follows_square_law(found))


def follows_square_law(found: Estimate) -> bool:
    """Whether "piezos" show no hysteresis, and the nonlinearity of heaters."""
    response = found.model.response
    if found.readings.path is None or found.readings.volts.min() < 0:
        return False
    square = response.nonlinearity[0].mean() > _heater_nonlinearity(found.readings) / 2
    return bool(square and response.loop_width < _NO_LOOP)


def in_decibels(found: Estimate, raw: Readings, gain: Floats) -> bool:
    """``raw`` are its readings in their detectors' units."""
    if (
        raw.readout.name != "power"
        or not _DECIBEL_RANGE[0] < np.ptp(raw.powers) < _DECIBEL_RANGE[1]
    ):
        return False
    decibels = READOUTS["dB"]
    powers = decibels.linear(raw.powers - raw.powers.max())
    readings = levelled(replace(raw, powers=powers, readout=decibels))
    rival = fit_dense(readings, usual_terms(readings), gain, starts=_STARTS)
    # The two are in different units, so each one's noise is compared with its own fringes.
    its, ours = (
        e.noise.rms / max(1 - e.model.values["floor"].mean(), 1e-3) for e in (rival, found)
    )
    return bool(its < 0.6 * ours and _good(rival))


def as_heaters(found: Estimate, v2pi: Floats) -> bool:
    """Whether a heater's law fits without bending, and the declared one does no better."""
    readings, heater = found.readings, ACTUATORS["heater"]
    if readings.actuator.heats or readings.volts.min() < 0:
        return False
    heated = replace(readings, actuator=heater, path=None, stops=None, rising=None)
    # The V2π given is a heater's own, or else the slope in the middle of the patterns.
    for effort in (v2pi**2, 2 * readings.volts.mean(axis=0) * np.abs(v2pi)):
        rival = fit_dense(heated, usual_terms(heated) | {"drift"}, TURN / effort, starts=_STARTS)
        # A straight response, fitted as a heater's, needs as much nonlinearity the other way.
        bend = abs(rival.model.response.nonlinearity[0].mean()) / _heater_nonlinearity(readings)
        # Where hysteresis would have shown, a tie is enough.
        tie = follows_square_law(found) and not clearly_better(found, rival)
        if _good(rival) and bend < 0.5 and (tie or clearly_better(rival, found)):
            return True
    return False


def _good(rival: Estimate) -> bool:
    flawed = rival.missed.any() or rival.idle.any() or rival.outliers.sum() > 1
    return rival.noise.rms < _RIVAL_NOISE and rival.expected_loss < _RIVAL_LOSS and not flawed


def _heater_nonlinearity(readings: Readings) -> float:
    """The weight of u² that a square law has, when u is linear in the volts."""
    low, high = readings.volts.min(axis=0), readings.volts.max(axis=0)
    return float(np.mean((high - low) / (2 * (high + low))))
