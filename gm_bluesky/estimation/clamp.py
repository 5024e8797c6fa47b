"""Finds a phase shifter that stops following its drive, as when its source reaches compliance.

The other terms can bend far enough to hide that, and then promise less light than there could be.
"""

from dataclasses import replace

import numpy as np

from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.estimation.objective import Effort, Fit, minimise
from gm_bluesky.estimation.posterior import Estimate, estimate
from gm_bluesky.estimation.selection import clearly_better

_SUSPECTS = 2  # shifters that are tried: those whose phase rises least over the top of their range
_LEVELS = np.linspace(-0.6, 0.8, 8)  # of the scaled drive, from -1 to 1
_FINER = np.linspace(-0.15, 0.15, 7)
_MOST_SHIFTERS = 256  # the trials are about thirty fits, which take too long above this
_TRIAL = Effort(40, 1e-3)


def find_clamp(found: Estimate) -> tuple[int, float, Estimate] | None:
    """The shifter, the drive at which it stops, and the fit with that; None if there is none."""
    if found.readings.volts.shape[1] > _MOST_SHIFTERS:
        return None
    response, scale = found.model.response, found.model.scale
    top, middle = response.own_phases(scale.unscaled(np.array([[1.0], [0.3]])))
    slopes = np.abs(top - middle) / scale.reach
    flat = slopes < CRITERIA.clamped_slope * np.median(slopes)
    suspects = [int(each) for each in np.argsort(slopes)[:_SUSPECTS] if flat[each]]
    trials = {(each, u): _clamped(found, each, u) for each in suspects for u in _LEVELS}
    if not trials:
        return None
    shifter, coarse = min(trials, key=lambda key: trials[key].cost)
    level, fit = coarse, trials[shifter, coarse]
    for _ in range(2):  # The other terms had bent to hide it, and straighten as it is found.
        finer = {u: _clamped(found, shifter, u, fit) for u in level + _FINER}
        level, fit = min(finer.items(), key=lambda trial: trial[1].cost)
    better = estimate(fit.model, fit.readings, found.noise)
    if not clearly_better(better, found) or better.scatter.rms > 0.75 * found.scatter.rms:
        return None
    return shifter, float(scale.unscaled(level)[shifter]), better


def _clamped(found: Estimate, shifter: int, level: float, near: Fit | None = None) -> Fit:
    """The fit if that shifter responds as the others do, up to this ``level`` of its drive."""
    near = near or found
    model, volts = near.model, found.readings.volts.copy()
    volts[:, shifter] = np.minimum(volts[:, shifter], model.scale.unscaled(level)[shifter])
    readings, usual = replace(found.readings, volts=volts), {}
    for name in model.values.keys() & {"gain", "curve"}:
        usual[name] = model.values[name].copy()
        usual[name][:, shifter] = np.median(np.delete(usual[name], shifter, axis=1), axis=1)
    start = model.updated(**usual)
    turned = np.exp(1j * (near.phases - start.phases(readings))).mean(axis=0)
    start = replace(start, offset=start.offset + np.angle(turned))
    return minimise(start, readings, found.noise, _TRIAL)
