"""A butterfly's couplers and waveguides with their errors, from its own fit or a dense one."""

from dataclasses import replace

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.estimation.initialisers.butterfly import raw_misfit
from gm_bluesky.estimation.objective import Effort, Fit, minimise
from gm_bluesky.estimation.posterior import DRAW_SCALE, Estimate, assess, thorough
from gm_bluesky.model.butterfly import Butterfly, Wiring
from gm_bluesky.model.forward import Model
from gm_bluesky.model.networks.butterfly import ButterflyNetwork, values_of
from gm_bluesky.optics.butterfly_flaws import imbalances
from gm_bluesky.optics.wiring import nearest_butterfly

_WIDE_PRIORS = {"angles": 2.5, "losses": 7.5, "outputs": 3.0}  # factors: too wide to hold a flaw
_PORTS_IN_ALL_DRAWS, _DRAWS = 128, (2, 6)
_DRAW_EFFORT = Effort(75, 1e-5)  # a draw that ends sooner understates the errors
_OWN_ERROR = 0.6  # a coupler's own few draws count once they exceed its stage's by 1 / this
_MOST_VALUES, _FEWEST_READINGS = 40_000, 64  # more add time, but little knowledge
# A butterfly explains a dense fit's readings if its misfit is at most this many times that fit's
# noise, plus a little of the mean power, plus a fraction of the shot noise.
_WORSE, _SLACK, _OF_SHOT = 1.2, 0.01, 0.4


def couplers_of(fit: Fit) -> Butterfly:
    """The device in the readings' units, with what the readings alone say of each coupler.

    That is its spread under priors too wide to hold it, and how far it moves under them.
    """
    readings, level = fit.readings, fit.readings.level
    wide = replace(fit.model, widths={**fit.model.widths, **_WIDE_PRIORS})
    count = int(np.clip(_PORTS_IN_ALL_DRAWS // len(level), *_DRAWS))
    loose = assess(minimise(wide, readings, fit.noise, thorough(readings)), (), count, _DRAW_EFFORT)
    best, freed, *drawn = (_device(each, level) for each in (fit.model, loose.model, *loose.draws))
    errors = []
    for read in (lambda device: device.splitting, imbalances):
        own = (
            np.sqrt(np.mean([(read(each) - read(freed)) ** 2 for each in drawn], axis=0))
            / DRAW_SCALE
        )
        # The median of so few draws' rms is low by a part in three times their number.
        usual = np.median(own, axis=1, keepdims=True) / (1 - 1 / (3 * len(drawn)))
        spread = np.maximum(usual, _OWN_ERROR * own)
        errors.append(np.maximum(spread, np.abs(read(freed) - read(best))))
    return replace(best, splitting_errors=errors[0], imbalance_errors=errors[1])


def butterfly_near(dense: Estimate, wiring: Wiring) -> Fit | None:
    """The butterfly next to a dense fit; None if it explains the readings less well."""
    readings, model = dense.readings, dense.model
    count, ports = readings.powers.shape
    if readings.volts.shape[1] != ports or not readings.seen.all():
        return None
    used = np.zeros(count, dtype=bool)
    used[np.linspace(count - 1, 0, max(_MOST_VALUES // ports, _FEWEST_READINGS)).astype(int)] = True
    device = nearest_butterfly(model.network.matrix(model.values), wiring)
    network = ButterflyNetwork(device.inputs, device.outputs)
    widths = {**model.widths, **_WIDE_PRIORS}
    start = replace(model.updated(**values_of(device)), network=network, widths=widths)
    fit = minimise(start, readings[used], dense.noise, thorough(readings)._replace(iterations=30))
    allowed = _WORSE * dense.noise.rms + _SLACK + _OF_SHOT * np.sqrt(np.mean(readings.shot))
    return fit if raw_misfit(fit) < max(allowed, _WORSE * raw_misfit(dense)) else None


def _device(model: Model, level: Floats) -> Butterfly:
    assert isinstance(model.network, ButterflyNetwork)
    device = model.network.device(model.values).shifted(np.asarray(model.offset))
    return replace(device, gains=device.gains * level[np.argsort(device.outputs)])
