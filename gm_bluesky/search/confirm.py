"""Put a fitted model to the test of fresh readings, and of its own codewords."""

import numpy as np

from gm_bluesky._util.arrays import Bools, Floats
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.search import diagnose
from gm_bluesky.search.fitting.dense import Fit
from gm_bluesky.search.placing import place
from gm_bluesky.search.protocol import Routine
from gm_bluesky.search.rig import Rig
from gm_bluesky.search.verify import assemble, measure, shortfall


def prediction_error(rig: Rig, first: int, found: Fit, count: int) -> float:
    """How far the last readings, which the fit has not seen, are from its prediction."""
    seen, level, readings = found.seen, found.level[found.seen], rig.readings(first)
    predicted = found.model.powers(readings.phases(found.model.response)[-count:])[:, seen] / level
    measured = readings.powers[-count:, seen] / level
    if seen.sum() >= rig.shifters:  # Take out the laser's noise.
        predicted *= measured.sum(axis=1, keepdims=True) / predicted.sum(axis=1, keepdims=True)
    return float(np.sqrt(np.mean((measured - predicted) ** 2)))


def lags(rig: Rig, noise: float) -> Routine[bool]:
    """Read again without moving: whether that differs from the last reading, as if it had lagged.

    Nothing else shows a lag that is the same in every reading, the verification's included.
    """
    again = yield from rig.again("check", photons=0)
    return diagnose.difference(rig, again, rig.powers[-2]) > max(diagnose.LAG, 2 * noise)


def verified(
    rig: Rig, model: TransferModel, ports: Bools, idle: Bools, turn: Floats
) -> Routine[Codebook | None]:
    """The codebook, good or with a known fault; None if it falls short for no known cause."""
    volts, pinned = place(rig, model, idle)
    powers = yield from measure(rig, volts, ports)
    reason = (
        diagnose.dead_mirrors(idle)
        or ("" if model.matrix.any(axis=1).all() else diagnose.dark_detectors(rig) or model.reason)
        or (diagnose.capped(rig, volts) if pinned.any() else "")
        or diagnose.short_range(rig, model.volts_per_turn, pinned)
        or diagnose.clipped_codewords(model, volts, powers)
    )
    if not reason and shortfall(model, volts, powers).any():
        return None
    return assemble(rig, volts, powers, reason, turn, model)
