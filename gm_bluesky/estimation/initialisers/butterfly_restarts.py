"""Lead a butterfly's fit out of its false minima, which are local: a few ports or a few shifters.

The numbers here were tuned on the simulators. Without these restarts a calibration takes twice as
many readings on average.
"""

from collections.abc import Iterator

import numpy as np

from gm_bluesky._util.arrays import TURN, Floats
from gm_bluesky.estimation.objective import Effort, Fit, minimise
from gm_bluesky.model.forward import Model
from gm_bluesky.model.networks.butterfly import ButterflyNetwork
from gm_bluesky.model.readings import Readings

_ROUNDS, _BETTER = 8, 0.9  # it ends once no restart leaves less than this fraction of the misfit
_STANDS_OUT, _LEAST_MISFIT = 2.5, 0.05  # times the better ports' misfit, and of the mean power
_FADED, _CLEARLY = 0.85, 1.15  # of the usual input's amplitude, and of a faded one's own
_MUCH_FADED, _ALIKE = 0.65, 0.15  # of the usual amplitude; and beyond that of the most faded
_FADING = 0.1  # of an input's amplitude: what a restart may take from them all
_NEAR = 8  # waveguides, within which an input's error bends the couplers
_GAINS = np.r_[-np.geomspace(0.5, 2, 15), 0, np.geomspace(0.4, 2.5, 19)]  # over the usual one


def scaled_effort(iterations: int, readings: Readings) -> Effort:
    """On a large bench a good step gains a smaller fraction of the cost, and must not end a fit."""
    return Effort(iterations, min(1e-3, 0.032 / readings.powers.shape[1]))


def restarted(fit: Fit, rng: np.random.Generator) -> Fit:
    """The best fit that is found near this one."""
    for _ in range(_ROUNDS):
        before = least = np.mean(fit.residuals**2)
        faded = _fading(fit.model)
        for start in filter(None, _restarts(fit, rng)):
            tried = minimise(start, fit.readings, fit.noise, scaled_effort(30, fit.readings))
            # On a large bench further steps alone gain more than one wrong shifter loses.
            worse = _fading(tried.model) > faded + _FADING
            if (misfit := np.mean(tried.residuals**2)) < least and not worse:
                fit, least = tried, misfit
            if least < _BETTER * before:
                break
        else:
            break
    return fit


def _restarts(fit: Fit, rng: np.random.Generator) -> Iterator[Model | None]:
    """The likeliest first; None for one that the fit shows no need of."""
    model, network = fit.model, fit.model.network
    assert isinstance(network, ButterflyNetwork)
    misfits = np.sqrt(np.mean(fit.residuals**2, axis=0))
    yield _better_shifters(fit, network)
    yield _fresh_outputs(model, network, misfits, None)
    yield _fresh_inputs(model, network, rng)
    yield _fresh_outputs(model, network, misfits, rng)
    yield _fresh_inputs(model, network, None)
    yield _fresh_outputs(model, network, misfits, rng)


def _amplitudes(model: Model) -> Floats:
    """Each input waveguide's amplitude over the usual one."""
    sizes = np.abs(model.values["fields"][0])
    return np.asarray(sizes / np.median(sizes))


def _fading(model: Model) -> float:
    return float(np.sum(np.maximum(_FADED - _amplitudes(model), 0)))


def _fresh_inputs(
    model: Model, network: ButterflyNetwork, rng: np.random.Generator | None
) -> Model | None:
    """Faded inputs as usual ones, where the fit has bent to hide what is wrong with them.

    With ``rng`` they get new phases. Without, the most faded have their shifters reversed.
    """
    size = _amplitudes(model)
    faded = size < min(_MUCH_FADED, np.inf if rng else size.min() + _ALIKE)
    if not faded.any():
        return None
    shifters, new = faded[network.inputs], {k: v.copy() for k, v in model.values.items()}
    new["swing"][:, shifters] *= 1 if rng else -1
    for name in new.keys() & {"gain", "curve", "hysteresis"}:
        new[name][:, shifters] = np.median(new[name], axis=1, keepdims=True)
    phases = rng.uniform(0, TURN, faded.sum()) if rng else 0
    new["fields"][0, faded] *= np.exp(1j * phases) / (size[faded] + 1e-12)
    after = [*new["losses"][1:], *new["outputs"]]
    for stage, angles in enumerate(new["angles"][: _NEAR.bit_length() - 1]):
        reached = np.asarray(faded.reshape(-1, 2 << stage).any(axis=1))
        angles.reshape(len(reached), -1)[reached] = np.pi / 4
        after[stage].reshape(len(reached), -1)[reached] = 0
    return model.updated(**new)


def _better_shifters(fit: Fit, network: ButterflyNetwork) -> Model | None:
    """A shifter with the wrong gain or sign shows as an input that has faded."""
    model, size = fit.model, _amplitudes(fit.model)[network.inputs]
    if not len(faded := np.flatnonzero(size < _FADED)):
        return None
    # The input fields that the readings ask for: the fitted ones, and what is missing, sent back.
    device, inputs = network.device(model.values), np.exp(1j * fit.phases)
    fields, columns = device.send(inputs), device.matrix()[:, faded]
    wanted = np.sqrt(np.maximum(fit.readings.powers - model.values["floor"], 0))
    missing = (wanted * np.exp(1j * np.angle(fields)) - fields) * fit.readings.seen
    back = 2 * missing @ columns.conj() / (np.sum(np.abs(columns) ** 2, axis=0) + 1e-12)

    swing, gain, entering = (model.values[name].copy() for name in ("swing", "gain", "fields"))
    nominal = model.with_terms(model.terms & {"gain", "curve", "hysteresis"}).updated(gain=gain**0)
    travel = (nominal.phases(fit.readings) - model.offset)[:, faded]
    gains = np.median(gain) * _GAINS
    tried = np.exp(1j * (gains[:, None, None] * travel + np.asarray(model.offset)[faded]))
    factors = np.mean((inputs[:, faded] + back) * tried.conj(), axis=1)
    best = np.abs(factors).argmax(axis=0)
    factor = factors[best, np.arange(len(faded))]
    if not (better := np.abs(factor) > _CLEARLY).any():
        return None
    shifters, found = faded[better], gains[best][better]
    swing[0, shifters] *= np.where(found < 0, -1, 1)
    gain[0, shifters], lines = np.abs(found), network.inputs[shifters]
    phases = np.angle(entering[0, lines] * factor[better])
    entering[0, lines] = np.median(np.abs(entering)) * np.exp(1j * phases)
    return model.updated(fields=entering, swing=swing, gain=gain)


def _fresh_outputs(
    model: Model, network: ButterflyNetwork, misfits: Floats, rng: np.random.Generator | None
) -> Model | None:
    """No flaws, and with ``rng`` new phases, on the way to the ports that the fit misses."""
    bad = misfits > max(_STANDS_OUT * np.percentile(misfits, 25), _LEAST_MISFIT)
    if not bad.any():
        return None
    bad = bad[np.argsort(network.outputs)]
    new = {name: model.values[name].copy() for name in ("angles", "losses", "phases", "outputs")}
    new["outputs"][0, bad] = 0
    for stage in range(len(new["angles"])):
        # A coupler leads to the output waveguides that share its waveguides' lower bits.
        behind = bad.reshape(-1, 1 << stage).mean(axis=0) >= 0.5
        angles, losses, phases = (new[k][stage].reshape(-1, 1 << stage) for k in list(new)[:3])
        angles[:, behind], losses[:, behind] = np.pi / 4, 0
        if stage and rng:
            phases[:, behind] += rng.uniform(0, TURN, phases[:, behind].shape)
    return model.updated(**new)
