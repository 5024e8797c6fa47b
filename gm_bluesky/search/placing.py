"""From the phases of a model's codewords to volts, within the room and the power there is.

Each phase is free by whole multiples of 2π, and so is the phase common to all inputs. They are
chosen to keep within the room, and then to take the least heat, or to stay near the middle of the
test patterns, where the model is best.
"""

import numpy as np

from gm_bluesky._util.arrays import TURN, Bools, Complexes, Floats
from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.model.bench import BenchDescription
from gm_bluesky.model.response import DEAD_BAND, MirrorResponse
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.search.rig import Rig

_TRUSTED = 2.0  # a fitted nonlinearity is used this far from its centre, in half the fitted range
_COMMON_PHASES, _COMMON_WORK = 48, 4096  # tried, and the most of those times the shifters
_FAR_COST = 1e-5  # loss per rad⁴ from the middle of the test patterns
_HEAT_COST = 1e-3  # loss per radian that the mean heater is from cold
#: How far short of its phase, in rad, a heater may stay to save 2π. The larger serve a cap.
_SHORTFALLS = (0.04, 0.4, 0.8, 1.3)
_ROUNDS = 12  # of choosing multiples of 2π against crosstalk
_SAMPLED_PORTS = 32  # show whether a window is too narrow
_SWEEP_STEPS = 4000  # tried along a sweep: within 0.03 rad of the peak, even over 40 x 2π


def place(rig: Rig, model: TransferModel, idle: Bools | None = None) -> tuple[Floats, Bools]:
    """Each port's codeword in volts, and the shifters whose limits or cap spoil one."""
    wanted, sizes = model.codewords(), np.abs(model.matrix)
    return _volts_for(rig, model.response, wanted, sizes, idle, CRITERIA.range_loss)


def pinched(rig: Rig, response: MirrorResponse, matrix: Complexes, idle: Bools) -> bool:
    """Whether codewords lose light to the narrowness of the window."""
    rows = matrix[:_SAMPLED_PORTS]
    wanted, sizes = -np.angle(rows), np.abs(rows)
    return bool(_volts_for(rig, response, wanted, sizes, idle, CRITERIA.pinched_loss)[1].any())


def _volts_for(
    rig: Rig,
    response: MirrorResponse,
    wanted: Floats,
    sizes: Floats,
    idle: Bools | None,
    tolerated: float,
    referenced: bool = False,
) -> tuple[Floats, Bools]:
    """``sizes`` are the amplitudes that the ``wanted`` phases (codewords x inputs) turn.

    Against a reference arm, no phase common to all inputs is free.
    """
    weights, heats = sizes / (sizes.sum(axis=1, keepdims=True) + 1e-300), rig.actuator.heats
    live = np.ones(rig.shifters, dtype=bool) if idle is None else ~idle
    least, most = reachable(rig, response) * live
    half = np.minimum(np.pi, (most - least) / 2)
    cold = np.where(response.swing > 0, least, most)
    centre = np.clip(cold if heats else 0, least + half, most - half)

    def volts_of(own: Floats) -> Floats:
        return rig.bench.allowed(
            np.where(live, response.own_volts(own), rig.actuator.rest(rig.limits))
        )

    best = np.full(len(wanted), np.inf)
    chosen, lost = np.zeros_like(wanted), np.zeros_like(wanted)
    commons = 1 if referenced else min(_COMMON_PHASES, _COMMON_WORK // rig.shifters)
    for short in _SHORTFALLS[: None if rig.cap else 1] if heats else (0.0,):
        for common in np.linspace(0, TURN, commons, endpoint=False):
            aim = centre - short * np.sign(response.swing)
            free = wrapped_into(wanted + common, aim, least - short, most + short, response)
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


def within_fitted_range(model: TransferModel, codewords: Floats) -> tuple[Floats, Floats, Bools]:
    """The model's ``codewords`` as volts within the fitted range, and the phases that those give.

    Also returns the shifters whose range spoils one. Piezos with hysteresis are taken to come by
    the top and then the bottom of that range. Heaters get no negative volts.
    """
    limits, settled, lead = _settled(model)
    rig = Rig(BenchDescription(limits, len(model.matrix), settled.actuator))
    wanted, sizes = codewords - lead, np.abs(model.matrix)
    fixed = model.reference is not None
    volts, pinned = _volts_for(rig, settled, wanted, sizes, None, CRITERIA.range_loss, fixed)
    return volts, settled.phases(volts) + lead, pinned


def along_a_sweep(model: TransferModel, swept: int, rest: Floats) -> tuple[Floats, Floats]:
    """The same volts and phases, if all shifters but the ``swept`` one stay at ``rest``."""
    limits, settled, lead = _settled(model)
    volts = np.tile(rest, (_SWEEP_STEPS, 1))
    volts[:, swept] = np.linspace(limits[0, swept], limits[1, swept], _SWEEP_STEPS)
    phases = settled.phases(volts) + lead
    brightest = model.powers(phases).argmax(axis=0)
    return volts[brightest], phases[brightest]


def _settled(model: TransferModel) -> tuple[Floats, MirrorResponse, Floats]:
    """The fitted volts' limits, the response after a trip to both, and the phases that it adds."""
    limits = model.response.scale.unscaled(np.array([[-1.0], [1.0]]))
    if "hysteresis" in model.response.values:
        return limits, *model.response.settled(limits)
    return limits, model.response, np.zeros(limits.shape[1])


def reachable(rig: Rig, response: MirrorResponse) -> Floats:
    """2 x shifters: the least and the most of its own phase that each shifter can be given."""
    bottom, top = rig.room
    if rig.route.window is not None:
        bottom = bottom + DEAD_BAND * (top - bottom)
    ends = np.clip(response.scale.scaled(np.array([bottom, top])), -_TRUSTED, _TRUSTED)
    reached = response.own_phases(response.scale.unscaled(np.linspace(ends[0], ends[1], 33)))
    return np.array([reached.min(axis=0), reached.max(axis=0)])


def wrapped_into(
    phases: Floats, centre: Floats, least: Floats, most: Floats, response: MirrorResponse
) -> Floats:
    """Own phases that give these input phases modulo 2π, within the bounds where they can."""
    own = response.unmixed(phases)
    for round_ in range(1 if response.crosstalk is None else _ROUNDS):
        if round_ < 3:
            periods = np.round((centre - own) / TURN)
        else:
            periods = (least - own > np.maximum(own + TURN - most, 0)).astype(float)
            periods -= own - most > np.maximum(least - own + TURN, 0)
            if not periods.any():
                break
        own = own + TURN * response.unmixed(periods)
    return own
