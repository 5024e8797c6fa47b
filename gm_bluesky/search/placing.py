"""Choose volts: for probes, and for the codewords of a fitted model."""

import numpy as np

from gm_bluesky.optics.model import TransferModel
from gm_bluesky.optics.types import TURN, Bools, Floats, wrap
from gm_bluesky.search.protocol import Approach, Rig, Routine


def probe(
    rig: Rig, rng: np.random.Generator, turn: Floats, count: int, stage: str = "probe"
) -> Routine[None]:
    """Read at random phases over a turn around mid-range, spread evenly for each mirror."""
    strata = rng.permuted(np.tile(np.arange(count)[:, None], rig.mirrors), axis=0)
    fractions = (strata + rng.random(strata.shape)) / count - 0.5
    for volts in rig.middle + fractions * np.minimum(np.abs(turn), rig.span):
        yield from rig.read(volts, stage, approach=Approach.FROM_ANYWHERE)


def place(rig: Rig, model: TransferModel, idle: Bools | None = None) -> tuple[Floats, Bools]:
    """Each port's codeword in volts, and the mirrors whose limits spoil one.

    The phase common to all inputs is free. It is chosen to keep within the limits, and then to
    stay near the middle of the probes, where the model is best.
    """
    wanted = model.codewords()
    weights = np.abs(model.matrix) / (np.abs(model.matrix).sum(axis=1, keepdims=True) + 1e-300)
    live = np.ones(rig.mirrors, dtype=bool) if idle is None else ~idle
    grid = np.linspace(rig.low, rig.high, 65)
    near = np.abs(grid - model.response.centre) <= 2 * model.response.reach
    reached = np.ma.array(model.phases(grid), mask=~near)
    least, most = reached.min(axis=0).filled(0), reached.max(axis=0).filled(0)
    least, most = np.where(live, least, 0), np.where(live, most, 0)
    centre = np.clip(0, np.minimum(least + np.pi, (least + most) / 2), np.inf)
    centre = np.minimum(centre, np.maximum(most - np.pi, (least + most) / 2))

    best = np.full(len(wanted), np.inf)
    phases, lost = np.zeros_like(wanted), np.zeros_like(wanted)
    for common in np.linspace(0, TURN, 48, endpoint=False):
        free = centre + wrap(wanted + common - centre)
        held = np.clip(free, least, most)
        loss = 2 * weights * (1 - np.cos(free - held))
        cost = loss.sum(axis=1) + 1e-5 * np.mean(held**4, axis=1)
        better = cost < best
        best[better], phases[better], lost[better] = cost[better], held[better], loss[better]
    volts = np.where(live, np.clip(model.response.volts(phases), rig.low, rig.high), rig.middle)
    spoiled = lost[(lost * live).sum(axis=1) > 0.005]
    return volts, live & (spoiled > 0.2 * spoiled.max(initial=0)).any(axis=0)
