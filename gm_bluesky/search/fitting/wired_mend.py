"""Lead a wired fit out of its false minima, which are local: a few ports, or a few mirrors."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gm_bluesky._util.arrays import TURN, Floats
from gm_bluesky.search.fitting.wired_descend import WiredDescent
from gm_bluesky.search.fitting.wired_network import Network

# All tuned.
_ROUNDS, _BETTER = 8, 0.9  # it ends once no remedy leaves less than this part of the misfit
_STEPS = (30, 1e-3)
_STANDS_OUT, _LEAST_MISFIT = 2.5, 0.05  # times the better ports' misfit, and of the mean power
_FADED, _CLEARLY = 0.85, 1.15  # of the usual input's amplitude, and of a faded one's own
_MUCH_FADED, _ALIKE = 0.65, 0.15  # of the usual amplitude; and beyond that of the most faded
_FADING = 0.1  # of an input's amplitude: what a remedy may take from them all
_NEAR = 8  # lines, within which an input's error bends the couplers
_GAINS = np.r_[-np.geomspace(0.5, 2, 15), 0, np.geomspace(0.4, 2.5, 19)]  # over the usual one


def mend(descent: WiredDescent, rng: np.random.Generator) -> WiredDescent:
    """The best fit that is found near the one that ``descent`` has reached."""
    for _ in range(_ROUNDS):
        before = least = np.sum(descent.port_residuals**2)
        faded = _fading(descent.network)
        for changed in filter(None, _remedies(descent, rng)):
            tried = WiredDescent(descent.readings, changed, descent.terms)
            tried.run(*_STEPS)
            # On a large bench further steps alone gain more than one wrong mirror loses.
            worse = _fading(tried.network) > faded + _FADING
            if (misfit := np.sum(tried.port_residuals**2)) < least and not worse:
                descent, least = tried, misfit
            if least < _BETTER * before:
                break
        else:
            break
    return descent


def _remedies(descent: WiredDescent, rng: np.random.Generator) -> Iterator[Network | None]:
    """The likeliest first; None for one that the fit shows no need of."""
    network, misfit = descent.network, descent.port_residuals
    yield _better_mirrors(descent)
    yield _shaken(network, misfit, None)
    yield _restored(network, rng)
    yield _shaken(network, misfit, rng)
    yield _restored(network, None)
    yield _shaken(network, misfit, rng)


def _sizes(network: Network) -> Floats:
    """Each input line's amplitude over the usual one."""
    return np.asarray(np.abs(network.fields) / np.median(np.abs(network.fields)))


def _fading(network: Network) -> float:
    return float(np.sum(np.maximum(_FADED - _sizes(network), 0)))


def _restored(network: Network, rng: np.random.Generator | None) -> Network | None:
    """Faded inputs as usual ones, where the fit has bent to hide what is wrong with them.

    With ``rng`` they get new phases. Without, the most faded have their mirrors turned round.
    """
    size, response = _sizes(network), network.response
    faded = size < min(_MUCH_FADED, np.inf if rng else size.min() + _ALIKE)
    if not faded.any():
        return None
    mirrors = faded[network.inputs]
    expected = np.where(mirrors & (rng is None), -network.expected, network.expected)
    swing = np.where(
        mirrors, np.median(response.swing / network.expected) * expected, response.swing
    )
    weights = np.where(
        mirrors, np.median(response.weights, axis=1, keepdims=True), response.weights
    )
    fields, angles, logs = network.fields.copy(), network.angles.copy(), network.logs.copy()
    fields[faded] /= size[faded] + 1e-12
    if rng:
        fields[faded] *= np.exp(1j * rng.uniform(0, TURN, faded.sum()))
    for stage in range(len(angles)):
        reached = np.asarray(faded.reshape(-1, 2 << stage).any(axis=1))
        angles[stage].reshape(len(reached), -1)[reached] = np.pi / 4
        logs[stage].reshape(len(reached), -1).real[reached] = 0
        if 2 << stage >= _NEAR:
            break
    response = replace(response, swing=swing, weights=weights)
    return replace(
        network, fields=fields, angles=angles, logs=logs, expected=expected, response=response
    )


def _better_mirrors(descent: WiredDescent) -> Network | None:
    """A mirror with the wrong gain or sign shows as an input that has faded."""
    network = descent.network
    size = np.abs(network.fields[network.inputs])
    faded = np.flatnonzero(size < _FADED * np.median(size))
    if not len(faded):
        return None
    # The input fields that the readings ask for: the fitted ones, and what is missing, sent back.
    stages, phases = network.butterfly(np.ones(len(size))), descent.phases - network.drift
    fields = stages.send(np.exp(1j * phases))
    wanted = np.sqrt(np.maximum(descent.readings.powers - network.floor, 0))
    missing = (wanted * np.exp(1j * np.angle(fields)) - fields) * network.seen
    columns = stages.matrix()[:, faded]
    back = 2 * missing @ columns.conj() / (np.sum(np.abs(columns) ** 2, axis=0) + 1e-12)
    asked = np.exp(1j * phases[:, faded]) + back

    response = network.response
    usual = np.median(response.swing / network.expected) * network.expected[faded]
    travel = descent.readings.phases(replace(response, swing=np.ones(len(size)), crosstalk=None))
    swings = np.outer(_GAINS, usual)
    factors = np.mean(asked * np.exp(-1j * swings[:, None] * travel[:, faded]), axis=1)
    best = np.abs(factors).argmax(axis=0), np.arange(len(faded))
    better = np.abs(factors[best]) > _CLEARLY
    if not better.any():
        return None
    mirrors, found = faded[better], swings[best][better]
    swing, expected, entering = (
        response.swing.copy(),
        network.expected.copy(),
        network.fields.copy(),
    )
    swing[mirrors] = found
    expected[mirrors] *= np.where(found * expected[mirrors] < 0, -1, 1)
    lines = network.inputs[mirrors]
    turned = np.angle(entering[lines] * factors[best][better])
    entering[lines] = np.median(size) * np.exp(1j * turned)
    return replace(
        network, fields=entering, expected=expected, response=replace(response, swing=swing)
    )


def _shaken(network: Network, misfit: Floats, rng: np.random.Generator | None) -> Network | None:
    """No flaws, and with ``rng`` new phases, on the lines to the ports that the fit misses."""
    bad = misfit > max(_STANDS_OUT * np.percentile(misfit, 25), _LEAST_MISFIT)
    if not bad.any():
        return None
    bad, stages = bad[np.argsort(network.outputs)], len(network.angles)
    angles, logs = network.angles.copy(), network.logs.copy()
    for stage in range(stages):
        # A coupler leads to the output lines that share its lines' lower bits.
        behind = bad.reshape(-1, 1 << stage).mean(axis=0) >= 0.5
        angles[stage].reshape(-1, 1 << stage)[:, behind] = np.pi / 4
        if stage:
            lines = logs[stage - 1].reshape(-1, 1 << stage)
            kicks = 0 if rng is None else rng.uniform(0, TURN, lines[:, behind].shape)
            lines[:, behind] = 1j * (lines[:, behind].imag + kicks)
    logs[-1, bad] = 0
    return replace(network, angles=angles, logs=logs)
