"""What a fit's residuals say of the noise, and which values are outliers."""

from dataclasses import replace

import numpy as np

from gm_bluesky._util.arrays import Bools, Floats
from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.estimation.objective import Fit
from gm_bluesky.model.likelihood import Noise

# The ratios of dark to bright variance that are tried, and a log-normal prior on that ratio.
_RATIOS, _USUAL_RATIO, _RATIO_WIDTH = np.geomspace(0.03, 8, 9)[:, None], 0.25, 1.2
# A prior on the rms noise, and the residuals that it counts for. With few to spare, a low estimate
# would loosen the other priors, and so lower itself.
_USUAL_NOISE, _PRIOR_RESIDUALS = 0.02, 4
_LEAST_NOISE = 0.003
_WORSE_PORT = 4.0  # times the median port's variance: beyond it a port counts for less


def outliers(fit: Fit) -> Bools:
    """Readings x ports: the values that lie far from the model, as long as they are rare."""
    deviance = fit.likelihood.deviance(fit.readings.powers, fit.predicted)[0]
    allowed = 1 + int(CRITERIA.outlier_fraction * len(deviance))
    next_worst = np.sort(deviance, axis=0)[max(len(deviance) - allowed - 1, 0)]
    return np.asarray(deviance > np.maximum(CRITERIA.outlier_deviations**2, next_worst))


def port_misfits(fit: Fit, spare: float = 1.0) -> Floats:
    """Each port's rms residual beyond shot noise, outliers aside.

    ``spare`` is the fraction of the readings that the parameters have not used up.
    """
    readings = fit.readings
    weights = readings.value_weights * ~outliers(fit)
    count = np.maximum(np.count_nonzero(weights, axis=0), 1)
    variance = np.sum(weights * fit.residuals**2, axis=0) / (spare * count)
    # The mean of n squared Poisson residuals scatters by about 2 / √n of itself. Allow three times.
    shot = readings.shot * np.maximum(fit.predicted.mean(axis=0), 1)
    shot = shot * (1 + 6 / np.sqrt(spare * count))
    return np.asarray(np.sqrt(np.maximum(variance - shot, 0)))


def estimate_noise(fit: Fit, spare: float) -> Noise:
    """The likeliest noise. Outliers are judged twice, as the first noise may be far off."""
    for _ in range(2):
        fit = replace(fit, noise=_likeliest(fit, spare))
    return fit.noise


def _likeliest(fit: Fit, spare: float) -> Noise:
    readings, variances = fit.readings, port_misfits(fit, spare) ** 2
    usual = np.max([np.median(variances[readings.seen]), np.mean(readings.shot), _USUAL_NOISE**2])
    factors = np.maximum(1, variances / (_WORSE_PORT * usual))
    used = (readings.value_weights > 0) & ~outliers(fit)
    light = np.maximum(fit.predicted, 0)
    squares = (readings.value_weights * fit.residuals**2 / (spare * factors))[used]
    shot = (readings.shot * light / factors)[used]

    shapes = (light[used] + _RATIOS) / (1 + _RATIOS)  # each is 1 at the mean power
    excess = (squares - shot) / shapes
    chance = 2 * shot.any() * excess.std(axis=1) / np.sqrt(spare * len(shot))
    freedom, sizes = spare * len(shot), np.maximum(excess.mean(axis=1) - chance, 0)
    sizes = (freedom * sizes + _PRIOR_RESIDUALS * _USUAL_NOISE**2) / (freedom + _PRIOR_RESIDUALS)
    sizes = np.maximum(sizes, _LEAST_NOISE**2)
    expected = shot + sizes[:, None] * shapes
    deviance = spare * np.sum(np.log(expected) + squares / expected, axis=1)
    best = np.argmin(deviance + (np.log(_RATIOS[:, 0] / _USUAL_RATIO) / _RATIO_WIDTH) ** 2)
    bright = float(sizes[best] / (1 + _RATIOS[best, 0]))
    return Noise(float(sizes[best]) - bright, bright, factors)
