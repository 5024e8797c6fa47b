"""Find a butterfly one stage at a time, from its output side. It starts the wired fit.

A probe of stage s differs from a base probe by one phase on each block of 2^s input lines. Nothing
before stage s mixes two such blocks, so there the light only turns with its block. If a coupler's
two blocks turn by m₀ and m₁, the fields z that leave it at the base probe become

    (m₀ + m₁)/2 z + (m₀ − m₁)/2 (q z₁, q* z₀),

where q, of size 1 in an even coupler, is all that is unknown: one number for two ports. It is
found from q = 0, which favours no phase. Undoing the coupler then gives z for the stage before.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gm_bluesky._util.arrays import TURN, Bools, Complexes
from gm_bluesky.model.butterfly import Lines, paired
from gm_bluesky.model.response import MirrorResponse
from gm_bluesky.search.fitting.ends import Outputs, usual_terms
from gm_bluesky.search.fitting.parameters import Block, Parameters, Values
from gm_bluesky.search.fitting.readings import Readings
from gm_bluesky.search.fitting.wired_descend import STIFFNESS, WiredDescent, scaled_tolerance
from gm_bluesky.search.fitting.wired_network import Light, Network

# All tuned.
_NOISE = 0.1  # what unknown gains and couplers add to a reading, over the mean power
_FLOOR = 0.03
_SOLVE, _REFINE = (30, 1e-3), (15, 1e-3)  # iterations, and the tolerance
_RESTARTS = 3  # of the third stage from the outputs, whose problems have only eight ports
_RELAXED = np.sqrt(0.5)  # derived: the spread of the two parts of a number of size 1


def unknown_network(
    base: Readings, response: MirrorResponse, inputs: Lines, outputs: Lines, seen: Bools
) -> Network:
    """No stages yet: the fields at the outputs, as the first of these readings shows them."""
    ports = len(outputs)
    fields = np.sqrt(np.where(seen, np.maximum(base.powers[0] - _FLOOR, _FLOOR), 1))
    return Network(
        inputs,
        outputs,
        seen,
        fields[np.argsort(outputs)] + 0j,
        np.empty((0, ports // 2)),
        np.empty((0, ports), complex),
        response,
        response.swing,
        base.phases(response)[0],
        np.full(ports, _FLOOR),
        _NOISE,
    )


def peel(network: Network, readings: Readings, own: Bools) -> tuple[Network, float]:
    """The network with one more stage, and the misfit of that stage's ``own`` probes.

    The other readings are the probes of the stages that are known.
    """
    probes, terms = rows_of(readings, own), usual_terms(readings) - {"crosstalk"}
    # The stages join only lines whose numbers agree in all lower bits. So each such group of
    # lines is a problem of its own, and takes its own best try.
    groups, tries, misfits = 1 << network.unknown - 1, [], []
    for known, guess in _starts(network):
        descent = WiredDescent(readings, _grown(known, _reflection(known, probes, guess)), terms)
        tries.append(descent.run(*_REFINE))
        by_line = descent.port_residuals[np.argsort(network.outputs)] ** 2
        misfits.append(by_line.reshape(-1, groups).sum(axis=0))
    best = np.argmin(misfits, axis=0)[None, None]
    parts: dict[str, Any] = {}
    for name in ("fields", "angles", "logs"):
        values = np.array([getattr(each, name) for each in tries])
        chosen = np.take_along_axis(values.reshape(len(tries), -1, groups), best, axis=0)
        parts[name] = chosen.reshape(values.shape[1:])
    descent = WiredDescent(readings, replace(tries[0], **parts), terms)
    return descent.run(*_REFINE), descent.misfit(network.seen, own)


def _starts(network: Network) -> Iterator[tuple[Network, Complexes]]:
    """What may be known so far, each with a first q for the next stage."""
    known, none = len(network.angles), np.zeros(len(network.fields) // 2, complex)
    if known == 1:
        # A fringe does not show which of a coupler's two lines is the brighter.
        fields = network.fields.reshape(2, 2, -1)
        swapped = np.abs(fields[::-1]) * np.exp(1j * np.angle(fields))
        for which in ((False, False), (False, True), (True, False), (True, True)):
            tried = np.where(np.array(which)[:, None], swapped, fields)
            yield replace(network, fields=tried.ravel()), none
        return
    # For the same reason the last stage has a saddle at q = 0.
    yield network, none if known else none + _RELAXED
    rng = np.random.default_rng(0)
    for _ in range(_RESTARTS if known == 2 else 0):
        yield network, _RELAXED * np.exp(1j * TURN * rng.random(len(none)))


def _grown(network: Network, reflection: Complexes) -> Network:
    """The network behind even couplers that have these q."""
    turn = np.angle(-1j * reflection.conj())
    after = np.stack([np.zeros_like(turn), turn], axis=1)
    lower, upper = (paired(network.fields, network.unknown - 1) * np.exp(-1j * after)).swapaxes(
        0, 1
    )
    return replace(
        network,
        fields=np.stack([lower - 1j * upper, upper - 1j * lower], axis=1).ravel() / np.sqrt(2),
        angles=np.vstack([np.full(turn.size, np.pi / 4), network.angles]),
        logs=np.vstack([1j * after.ravel(), network.logs]),
    )


def _reflection(network: Network, probes: Readings, guess: Complexes) -> Complexes:
    """The q of each coupler of the next stage, as blocks x couplers in a block."""
    stage, count = network.unknown - 1, len(probes.volts)
    masks = network.masks(probes.phases(network.response), stage).mean(axis=1)
    lower, upper = masks.reshape(-1, 2, 1, 1, count).swapaxes(0, 1)
    leaving = paired(network.fields[:, None], stage).astype(np.complex64)
    known, crossed = (lower + upper) / 2 * leaving, (lower - upper) / 2 * leaving[:, ::-1]
    outputs = Outputs(probes, network.floor, network.port_noise, ())
    held = {"level": np.zeros(1), "floor": network.floor, "laser": np.zeros((count, 1))}

    def cost(p: Values) -> tuple[float, Values]:
        q = (p["real"] + 1j * p["imag"]).astype(np.complex64)
        fields = known + crossed * np.stack([q, q.conj()], axis=1)[..., None]
        light = Light(fields.reshape(-1, count), network.angles, network.logs, network.outputs)
        misfit, by_light, _ = outputs.cost(held, light.coherent)
        slopes = np.vecdot(crossed, light.back(by_light)[0].reshape(crossed.shape))
        by_q = slopes[:, 0] + slopes[:, 1].conj()
        return misfit, {"real": by_q.real, "imag": by_q.imag}

    curvature = STIFFNESS * np.sum(np.abs(crossed) ** 2 @ probes.weights, axis=1)
    first = guess.reshape(curvature.shape)
    parts = {"real": first.real, "imag": first.imag}
    blocks = {name: Block(part, curvature, 0, _RELAXED) for name, part in parts.items()}
    parameters = Parameters(blocks, outputs.variance)
    found = parameters.descend(cost, _SOLVE[0], scaled_tolerance(_SOLVE[1], len(network.fields)))[0]
    return found["real"] + 1j * found["imag"]


def rows_of(readings: Readings, chosen: Bools) -> Readings:
    """Some of the readings, on the path of all."""
    return replace(
        readings,
        volts=readings.volts[chosen],
        powers=readings.powers[chosen],
        weights=readings.weights[chosen],
        rows=None if readings.rows is None else readings.rows[chosen],
        risen=None if readings.risen is None else readings.risen[chosen],
    )
