"""Turn rough codewords into a verified codebook, with no model."""

from dataclasses import replace

import numpy as np

from gm_bluesky._util.arrays import Floats, shares_of
from gm_bluesky._util.wording import numbered
from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.search import diagnosis
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.model_free.polish import Polish
from gm_bluesky.search.patterns import random_patterns
from gm_bluesky.search.protocol import Routine
from gm_bluesky.search.repeatability import Repeatability, unsteady
from gm_bluesky.search.rig import Rig
from gm_bluesky.search.v2pi_scan import filled
from gm_bluesky.search.verify import assemble, measure

#: The window of a search with no model, in units of 2π. It needs room on both sides of a peak.
MODEL_FREE_WINDOW = 2.2
# In units of 2π: how far above mid-window codewords are sought, as a piezo is too nonlinear near
# the bottom; how far from there a shifter may be; and the room that is kept above.
_RAISED, _FAR, _MARGIN = 0.3, 0.55, 0.75
_FRESH = 0.985  # of its polished level: a codeword with less is polished again
_FAINT, _DEAD = 0.3, 0.1  # all fringes over the peak; one shifter's over the usual one
_PERIOD_TRIALS = 3  # shifters that are stepped by 2π to look for crosstalk
_DEEPER = 1.4  # times the deepest possible fringes: a V2π that is 25 % too high gives as much
_CROSSTALK = (
    "Too much crosstalk for a search with no model: the light is not a simple fringe in each phase "
    'shifter\'s drive. Use method="fit", which models crosstalk, or isolate the shifters.'
)


def home(rig: Rig, v2pi: Floats) -> Floats:
    """The volts around which codewords are sought with no model."""
    effort = rig.actuator.effort(rig.around(v2pi)).mean(axis=0)
    if rig.route.window is not None:
        period = np.abs(rig.actuator.turn_effort(v2pi))
        above = rig.actuator.effort(rig.room[1]) - effort
        effort += np.clip(above - _MARGIN * period, 0, _RAISED * period)
    return rig.actuator.volts(effort)


def centred(rig: Rig, volts: Floats, v2pi: Floats) -> Floats:
    """The same phases, roughly, with far shifters moved towards `home` by multiples of 2π.

    That leaves room to lock them, and over many periods a piezo's volts say little of its phase.
    """
    effort, period = rig.actuator.effort, np.abs(rig.actuator.turn_effort(v2pi))
    off = effort(volts) - effort(home(rig, v2pi))
    far = np.abs(off) > np.minimum(_FAR * period, (np.ptp(effort(rig.limits), axis=0) - period) / 2)
    moved = effort(volts) - far * period * np.round(off / period)
    return np.clip(rig.actuator.volts(moved), *rig.room)


def finish(rig: Rig, volts: Floats, scanned: Floats, sparing: bool = False) -> Routine[Codebook]:
    """Polish the codewords, and measure them. ``scanned`` is each V2π, or NaN for a dead shifter.

    If ``sparing``, the worst goes first, and the polishing ends with one that gains little.
    """
    volts, v2pi, order, polishes = volts.copy(), filled(scanned), np.arange(rig.ports), []
    if sparing:
        order = np.argsort(np.diag(shares_of((yield from measure(rig, volts)))))
    for port in order.tolist():
        start = volts[port] if sparing else centred(rig, volts[port], v2pi)
        polishes.append(polish := Polish(rig, port + 1, start, v2pi))
        passes = yield from polish.run(10)
        volts[port] = polish.volts
        if sparing and passes == 1:
            break
    powers = yield from measure(rig, volts)
    own = np.diag(rig.signal(powers))
    if any(own[each.port - 1] < _FRESH * each.level for each in polishes):
        for polish in polishes:  # This round is short, so the codewords are all fresh at its end.
            yield from polish.run(2)
            volts[polish.port - 1] = polish.volts
        own = np.diag(rig.signal(powers := (yield from measure(rig, volts))))
    return assemble(rig, volts, powers, (yield from verdict(rig, polishes, scanned, own)), v2pi)


def verdict(rig: Rig, polishes: list[Polish], scanned: Floats, own: Floats) -> Routine[str]:
    """Why polished codewords cannot be trusted, or nothing. ``own`` is each port's signal."""

    def move(count: int) -> Routine[Floats]:
        patterns = random_patterns(
            rig.bench, np.random.default_rng(len(rig.volts)), rig.room, count
        )
        return rig.measure(
            [rig.step(v, "check", approach=Approach.FROM_ANYWHERE) for v in patterns]
        )

    repeats, v2pi = Repeatability(rig), filled(scanned)
    lag = yield from repeats.lag(move)
    allowed = CRITERIA.model_free_fall + min(2 * repeats.scatter / np.sqrt(rig.ports), 0.04)
    doubtful, pinned = np.zeros(rig.ports, dtype=bool), np.zeros(rig.shifters, dtype=bool)
    depth = np.zeros(rig.shifters)
    for polish in polishes:
        port, level = polish.port - 1, max(polish.level, 1e-300)
        # Fringe amplitudes add up to about twice the peak, or at least half of it on two inputs.
        doubtful[port] = not polish.settled or polish.depth.sum() < _FAINT * level
        doubtful[port] |= own[port] < (1 - allowed) * level
        if polish.denied.sum() > CRITERIA.range_loss * level:
            pinned |= polish.denied > 0.2 * polish.denied.max()
        depth = np.maximum(depth, polish.depth / level)
    several = len(polishes) > 1
    # Jitter can hide a shifter from the V2π scan, so its fringes must be shallow here too.
    dead = np.isnan(scanned) & (depth < depth.max() / 2)
    dead |= several & (depth < _DEAD * np.median(depth))
    reason = lag or diagnosis.saturated_detectors(rig)
    if reason := reason or (diagnosis.dark_detectors(rig) if several or doubtful.any() else ""):
        return reason
    drift = (yield from unsteady(rig, strict=True)) if doubtful.any() and not dead.any() else ""
    cramped = rig.periods_in(rig.limits, v2pi) < 1.1
    judged = not (drift or np.any(pinned & cramped))  # Fringes must be steady, and at their peaks.
    if judged and (_too_deep(polishes) or (yield from _aperiodic(rig, polishes, own))):
        return _CROSSTALK
    short = pinned & (not doubtful.any() or cramped)
    reason = diagnosis.dead_shifters(dead) or diagnosis.short_range(rig, v2pi, short) or drift
    if reason or not doubtful.any():
        return reason
    return diagnosis.capped(rig, np.array([polish.volts for polish in polishes])) or (
        f"The codeword of {numbered('port', doubtful)} did not settle, though a repeated reading "
        "was the same. Look for crosstalk between the phase shifters, and check that the actuator "
        f"is a {rig.actuator.name}."
    )


def _too_deep(polishes: list[Polish]) -> bool:
    """Whether the fringes are deeper than those of N single phases can be at a peak.

    Their amplitudes then add up to 2 (1 − 1/N) times the peak at the most.
    """
    sums = [each.depth.sum() / max(each.level, 1e-300) for each in polishes]
    return bool(np.median(sums) > _DEEPER * 2 * (1 - 1 / len(polishes[0].depth)))


def _aperiodic(rig: Rig, polishes: list[Polish], own: Floats) -> Routine[bool]:
    """Polishing takes each shifter to move one phase. If so, a step of 2π changes nothing.

    With strong crosstalk it does, and a polish can then settle far below the ceiling.
    """
    effort, changes, depths = rig.actuator.effort, [], []
    low, high = effort(rig.room)
    for trial in range(_PERIOD_TRIALS):
        polish = polishes[trial % len(polishes)]
        here = effort(polish.volts)
        there = here + np.where(here > (low + high) / 2, -polish.period, polish.period)
        room = np.minimum(there - low, high - there) > polish.period / 10
        if len(choices := np.flatnonzero(room & (polish.depth >= np.median(polish.depth) / 2))):
            shifter = int(choices[trial * len(choices) // _PERIOD_TRIALS])
            start = rig.actuator.volts(np.where(np.arange(len(here)) == shifter, there, here))
            stepped = replace(polish, volts=start, stage="check", allowed=lambda volts: True)
            yield from stepped.run(1, [shifter])
            if rig.cap is None or rig.cap.allows(start):
                changes.append(abs(stepped.level - own[polish.port - 1]))
                depths.append(polish.depth[shifter])
    return bool(sum(changes) > CRITERIA.aperiodicity * sum(depths))
