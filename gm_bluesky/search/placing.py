"""Choose volts: for probes, and for the codewords of a fitted model."""

import numpy as np

from gm_bluesky._util.arrays import TURN, Bools, Floats
from gm_bluesky.model.bench import BenchDescription
from gm_bluesky.model.response import DEAD_BAND, MirrorResponse
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.protocol import Routine
from gm_bluesky.search.rig import Rig

# All tuned.
_TRUSTED = 2.0  # a fitted curve is used this far from its centre, in half of the range probed
_COMMON_PHASES, _COMMON_WORK = 48, 4096  # tried, and the most of those times the mirrors
_FAR_COST = 1e-5  # share per rad⁴ from the middle of the probes
_HEAT_COST = 1e-3  # share per radian that the mean heater is from cold
#: How far short of its phase, in rad, a heater may stay to save a turn. The larger serve a cap.
_SHORTFALLS = (0.04, 0.4, 0.8, 1.3)
_ROUNDS = 12  # of choosing whole turns against crosstalk
SPOILED = 0.005  # the share that a codeword may lose to the limits


def spread(rng: np.random.Generator, count: int, mirrors: int, centred: bool = False) -> Floats:
    """Fractions from 0 to 1, even for each mirror: a Latin hypercube (McKay et al., 1979)."""
    strata = rng.permuted(np.tile(np.arange(count)[:, None], mirrors), axis=0)
    return np.asarray((strata + (0.5 if centred else rng.random(strata.shape))) / count)


def probe(
    rig: Rig,
    rng: np.random.Generator,
    span: Floats,
    count: int,
    stage: str = "probe",
    approach: Approach | None = None,
    photons: float = 0,
) -> Routine[None]:
    """Read at random phases between the two rows of ``span``."""
    low, high = rig.actuator.effort(span)
    approach = rig.policy.probes if approach is None else approach
    for fractions in spread(rng, count, rig.shifters):
        volts = rig.actuator.volts(low + fractions * (high - low))
        if rig.cap is not None:
            volts = _thinned(rig, rng, volts)
        yield from rig.read(volts, stage, approach=approach, photons=photons)


def _thinned(rig: Rig, rng: np.random.Generator, volts: Floats) -> Floats:
    """A probe within the cap. Some heaters stay cold, so that the rest still span a turn."""
    assert rig.cap is not None
    order = rng.permutation(rig.shifters)
    used = np.cumsum((rig.cap.weights * (volts**2 - rig.low**2))[order])
    cold = order[1:][used[:-1] > rig.cap.watts - rig.cap.power(rig.low)]
    volts[cold] = rig.low[cold]
    return volts


def place(
    rig: Rig, model: TransferModel, idle: Bools | None = None, tolerated: float = SPOILED
) -> tuple[Floats, Bools]:
    """Each port's codeword in volts, and the mirrors whose limits or cap spoil one.

    The phase common to all inputs is free. It is chosen to keep within the rig's room, and then
    to take the least heat, or to stay near the middle of the probes, where the model is best.
    """
    wanted, response, heats = model.codewords(), model.response, rig.actuator.heats
    weights = np.abs(model.matrix) / (np.abs(model.matrix).sum(axis=1, keepdims=True) + 1e-300)
    live = np.ones(rig.shifters, dtype=bool) if idle is None else ~idle
    least, most = _reachable(rig, response) * live
    half = np.minimum(np.pi, (most - least) / 2)
    cold = np.where(response.swing > 0, least, most)
    centre = np.clip(cold if heats else 0, least + half, most - half)

    def volts_of(own: Floats) -> Floats:
        rest = rig.low if heats else rig.middle
        return rig.bench.allowed(np.where(live, response.own_volts(own), rest))

    best = np.full(len(wanted), np.inf)
    chosen, lost = np.zeros_like(wanted), np.zeros_like(wanted)
    commons = min(_COMMON_PHASES, _COMMON_WORK // rig.shifters)
    for short in _SHORTFALLS[: None if rig.cap else 1] if heats else (0.0,):
        for common in np.linspace(0, TURN, commons, endpoint=False):
            aim = centre - short * np.sign(response.swing)
            free = _turned(wanted + common, aim, least - short, most + short, response)
            held = reached = np.clip(free, least, most)
            if rig.cap is not None:
                reached = response.own_phases(volts_of(held))
            loss = 2 * weights * live * (1 - np.cos(free - reached))
            effort = _HEAT_COST * np.abs(held - cold) if heats else _FAR_COST * (held * held) ** 2
            cost = loss.sum(axis=1) + effort.mean(axis=1)
            better = cost < best
            best[better], chosen[better], lost[better] = cost[better], held[better], loss[better]
        if lost.sum(axis=1).max() < tolerated / 2:
            break
    spoiled = lost[lost.sum(axis=1) > tolerated]
    return volts_of(chosen), (spoiled > 0.2 * spoiled.max(initial=0)).any(axis=0)


def unbounded(model: TransferModel) -> Floats:
    """The codewords in volts where no limits are known. Heaters take the least heat from zero."""
    response = model.response
    if not response.actuator.heats:
        return response.volts(model.codewords())
    high = response.unscaled(_TRUSTED)
    return place(
        Rig(BenchDescription(np.array([0 * high, high]), len(model.matrix), response.actuator)),
        model,
    )[0]


def _reachable(rig: Rig, response: MirrorResponse) -> Floats:
    """2 x mirrors: the least and the most of its own phase that each mirror can be given."""
    bottom, top = rig.room
    if rig.route.window is not None:
        bottom = bottom + DEAD_BAND * (top - bottom)
    ends = np.clip(response.scaled(np.array([bottom, top])), -_TRUSTED, _TRUSTED)
    reached = response.own_phases(response.unscaled(np.linspace(ends[0], ends[1], 33)))
    return np.array([reached.min(axis=0), reached.max(axis=0)])


def _turned(
    phases: Floats, centre: Floats, least: Floats, most: Floats, response: MirrorResponse
) -> Floats:
    """Own phases that give these input phases up to whole turns, within bounds where they can."""
    own = response.unmixed(phases)
    for round_ in range(1 if response.crosstalk is None else _ROUNDS):
        if round_ < 3:
            turns = np.round((centre - own) / TURN)
        else:
            turns = (least - own > np.maximum(own + TURN - most, 0)).astype(float)
            turns -= own - most > np.maximum(least - own + TURN, 0)
            if not turns.any():
                break
        own = own + TURN * response.unmixed(turns)
    return own
