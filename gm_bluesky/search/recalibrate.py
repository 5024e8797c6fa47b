"""Update a model whose input phases alone have moved, from a handful of readings."""

from dataclasses import replace

import numpy as np

from gm_bluesky._util.arrays import Bools, Floats
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.model import TransferModel, shifted
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.fitting.retrieve import retrieve
from gm_bluesky.search.placing import place, probe
from gm_bluesky.search.protocol import Routine
from gm_bluesky.search.rig import Rig
from gm_bluesky.search.route import Route
from gm_bluesky.search.verify import assemble, measure, shortfall

# All tuned.
_EXCESS = 0.08  # misfit, over the mean power, beyond the model's own: it costs about 0.3 %
_UNCERTAINTY = 0.003  # the share that may be lost to the noise in these few readings
_PHOTONS = 100  # a port, in each probe
_STARTS, _STEPS = 12, 12


def usable_model(rig: Rig, codebook: Codebook) -> TransferModel | None:
    """The codebook's model, if it was good and the bench is driven and read as it was then."""
    model, limits = codebook.model, codebook.limits
    if model is None or limits is None or not model.determined:
        return None
    same = (codebook.actuator, codebook.readout) == (rig.actuator.name, rig.readout.name)
    return model if same and np.allclose(limits, rig.limits) else None


def recalibrate(
    rig: Rig, rng: np.random.Generator, previous: Codebook, ports: Bools
) -> Routine[Codebook | None]:
    """A fresh codebook, verified at ``ports``; None if more than the input phases has changed."""
    model = usable_model(rig, previous)
    if model is None:
        return None
    rig.take(Route.of(previous, rig.limits))
    if (model := (yield from follow(rig, rng, model, "probe"))) is None:
        return None
    volts, pinned = place(rig, model)
    if pinned.any():
        return None
    powers = yield from measure(rig, volts, ports)
    if shortfall(model, volts, powers).any():
        return None
    return assemble(rig, volts, powers, "", model.volts_per_turn, model)


def follow(
    rig: Rig, rng: np.random.Generator, model: TransferModel, stage: str
) -> Routine[TransferModel | None]:
    """The model with its input phases found anew, or None if no phases explain the readings.

    Each reading gives as many numbers as there are ports, so the count does not grow with size.
    """
    first = len(rig.volts)
    batch = -(-rig.shifters // rig.ports)
    noise = min(model.residual, _PHOTONS**-0.5) if rig.readout.counted else model.residual
    tolerated = _EXCESS**2 + (1.4 * noise) ** 2 + 4 * model.uncertainty
    span = np.clip(rig.around(model.volts_per_turn), *rig.room)
    for count in (5, 1) if rig.ports < 8 else (4, 2):
        yield from probe(rig, rng, span, count * batch, stage, Approach.FROM_ANYWHERE, _PHOTONS)
        yield None
        moved, variance, looseness = _refit(
            model, np.array(rig.volts[first:]), np.array(rig.powers[first:]), rng
        )
        if variance < tolerated and variance * looseness < _UNCERTAINTY:
            return moved
    return None


def _refit(
    model: TransferModel, volts: Floats, powers: Floats, rng: np.random.Generator
) -> tuple[TransferModel, float, float]:
    """The moved model, its residual variance, and the share lost per unit of that variance."""
    ports, mirrors = model.matrix.shape
    level = np.sum(np.abs(model.matrix) ** 2, axis=1) + model.floor
    floor, powers = model.floor / level, powers / level
    sensing = model.matrix / np.sqrt(level)[:, None] * np.exp(1j * model.phases(volts))[:, None]
    # The laser's power may have changed too, and with all the light seen, its noise is known.
    axes = (1,) if ports >= mirrors else (0, 1)
    laser = powers.mean(axis=axes, keepdims=True)
    amplitudes = np.sqrt(np.maximum(powers / laser - floor, 0))
    start = retrieve(sensing.reshape(-1, mirrors), amplitudes.reshape(-1, 1), rng, _STARTS)
    offsets = np.angle(start[0])
    for _ in range(_STEPS):  # Gauss-Newton
        terms = sensing * np.exp(1j * offsets)
        fields = terms.sum(axis=-1)
        light = np.abs(fields) ** 2 + floor
        laser = powers.sum(axis=axes, keepdims=True) / light.sum(axis=axes, keepdims=True)
        residuals = (powers / laser - light).ravel()
        jacobian = -2 * (fields.conj()[..., None] * terms).imag.reshape(-1, mirrors)
        normal = jacobian.T @ jacobian
        # The common phase is free; pinning it stiffly leaves the others as they are.
        inverse = np.linalg.inv(normal + np.trace(normal) + 1e-3 * np.eye(mirrors))
        offsets += inverse @ (jacobian.T @ residuals)
    variance = residuals @ residuals / (residuals.size - (mirrors - 1) - laser.size)
    moved = replace(shifted(model, offsets, abs(float(laser.mean()))), residuals=None)
    weights = np.mean(np.abs(sensing) ** 2, axis=(0, 1))
    return moved, float(variance), float(np.diag(inverse) @ weights / weights.sum())
