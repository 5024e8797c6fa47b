"""Turn rough codewords into a verified codebook, with no model."""

import numpy as np

from gm_bluesky._util.arrays import Bools, Floats
from gm_bluesky._util.wording import numbered
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.search import diagnose
from gm_bluesky.search.model_free.polish import Polish
from gm_bluesky.search.placing import SPOILED
from gm_bluesky.search.protocol import Routine
from gm_bluesky.search.rig import Rig
from gm_bluesky.search.turns import filled
from gm_bluesky.search.verify import assemble, measure

# All tuned.
#: Turns in the window of a search with no model, which needs room on both sides of a peak.
MODEL_FREE_WINDOW = 2.2
_RAISED = 0.3  # turns above mid-window: near the bottom a piezo's curve is too bent to peak on
_FAR, _MARGIN = 0.55, 0.75  # turns: from there, and from there to the window's top
_KEPT, _NEARLY_KEPT = 0.985, 0.97  # of its polished level, a codeword is fresh, and is still ok
_FAINT, _DEAD = 0.3, 0.1  # all fringes over the peak; one mirror's over the usual one


def home(rig: Rig, turn: Floats) -> Floats:
    """The volts around which codewords are sought with no model."""
    effort = rig.actuator.effort(rig.around(turn)).mean(axis=0)
    if rig.route.window is not None:
        step = np.abs(rig.actuator.turn_effort(turn))
        effort += np.clip(
            rig.actuator.effort(rig.room[1]) - effort - _MARGIN * step, 0, _RAISED * step
        )
    return rig.actuator.volts(effort)


def centred(rig: Rig, volts: Floats, turn: Floats) -> Floats:
    """The same phases, roughly, with far mirrors moved towards `home` by whole turns.

    That leaves room to hold them, and over many turns a piezo's volts say little of its phase.
    """
    effort, step = rig.actuator.effort, np.abs(rig.actuator.turn_effort(turn))
    off = effort(volts) - effort(home(rig, turn))
    far = np.abs(off) > np.minimum(_FAR * step, (np.ptp(effort(rig.limits), axis=0) - step) / 2)
    return np.clip(rig.actuator.volts(effort(volts) - far * step * np.round(off / step)), *rig.room)


def finish(rig: Rig, volts: Floats, turns: Floats, ports: Bools) -> Routine[Codebook]:
    """Polish the codewords of ``ports``, then measure all. ``turns`` is NaN for a dead mirror."""
    volts, turn = volts.copy(), filled(turns)
    polishes = [
        Polish(rig, port + 1, centred(rig, volts[port], turn), turn)
        for port in np.flatnonzero(ports).tolist()
    ]
    # The second round is short, so the codewords are all fresh when it ends.
    for passes in (10, 2):
        for polish in polishes:
            yield from polish.run(passes)
            volts[polish.port - 1] = polish.volts
        powers = yield from measure(rig, volts)
        own = np.diag(rig.signal(powers))
        fallen = np.array([own[each.port - 1] < _KEPT * each.level for each in polishes])
        if not fallen.any():
            break
    reason = yield from verdict(rig, polishes, turns, own)
    return assemble(rig, volts, powers, reason, turn)


def verdict(rig: Rig, polishes: list[Polish], turns: Floats, own: Floats) -> Routine[str]:
    """Why polished codewords cannot be trusted, or nothing. ``own`` is each port's signal."""
    repeat = yield from diagnose.repeat(rig)
    noise = repeat.scatter / np.sqrt(rig.ports)
    unsettled, fallen = np.zeros((2, rig.ports), dtype=bool)
    pinned = np.zeros(rig.shifters, dtype=bool)
    depth = np.zeros(rig.shifters)
    for polish in polishes:
        port, level = polish.port - 1, max(polish.level, 1e-300)
        # Fringe amplitudes add up to about twice the peak, or at least half of it on two inputs.
        unsettled[port] = not polish.settled or polish.depth.sum() < _FAINT * level
        fallen[port] = own[port] < (_NEARLY_KEPT - min(3 * noise, 0.06)) * level
        if polish.denied.sum() > SPOILED * level:
            pinned |= polish.denied > 0.2 * polish.denied.max()
        depth = np.maximum(depth, polish.depth / level)
    dead = np.isnan(turns)
    if len(polishes) > 1:
        dead |= depth < _DEAD * np.median(depth)
    turn = filled(turns)
    faults = repeat.lagging or diagnose.dead_mirrors(dead) or diagnose.saturated_detectors(rig)
    if faults := faults or (diagnose.dark_detectors(rig) if len(polishes) > 1 else ""):
        return faults
    if not (unsettled.any() or fallen.any()):
        return diagnose.short_range(rig, turn, pinned)
    return (
        diagnose.dark_detectors(rig)
        or diagnose.short_range(rig, turn, pinned & (rig.turns_in(rig.limits, turn) < 1.1))
        or repeat.unsteady(strict=True)
        or diagnose.capped(rig, np.array([polish.volts for polish in polishes]))
        or f"The codeword of {numbered('port', unsettled | fallen)} did not settle, though a "
        "repeated reading was the same. Look for crosstalk between the mirrors, and check that "
        f"the actuator is a {rig.actuator.name}."
    )
