"""Find the phase shifters' V2π from their fringes: each one alone, or all together if alike."""

from itertools import combinations

import numpy as np

from gm_bluesky._util.arrays import TURN, Bools, Floats
from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.estimation.initialisers.gains import Fringe, fringe
from gm_bluesky.model.butterfly import Wiring, lines_of
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.diagnosis import no_response
from gm_bluesky.search.protocol import Routine, Step
from gm_bluesky.search.rig import Rig
from gm_bluesky.search.route import Route

# Offsets of effort, as fractions of the range. They only rise, so that a piezo stays on one branch
# of its loop. They grow until the fringe is clear, and no two gaps are in a simple ratio, so that
# no faster fringe fits them by chance.
_OFFSETS = (0.019, 0.065, 0.129, 0.22, 0.337, 0.49, 0.6, 0.72)
_HEATER_OFFSETS, _MOST_HEATER_PERIODS = (0.023, 0.104, 0.231, 0.373, 0.531, 0.72, 0.9), 16
_DENSE_OFFSETS = np.sort(0.15 + 0.15 * np.sin(np.arange(1, 15) * 2.4))
_START, _LOCAL = 0.23, (-0.15, 0.5)  # where a piezo's offsets begin, and a window about that
_MORE_REPEATS = 3
_PERIODS_IN_RANGE = np.geomspace(0.15, 45, 600)  # of 2π, that are tried
# Likewise for the scan of half the inputs in concert, which must span 0.7 of a fringe.
_AROUND_MIDDLE = (0.5, 0.519, 0.454, 0.583, 0.363, 0.708, 0.183, 0.97, 0.01)
_FROM_COLD = (0.0, 0.057, 0.139, 0.248, 0.373, 0.531, 0.72, 0.9)
_COMMON_PERIODS, _FEWEST, _SPANNED, _PHOTONS = np.geomspace(0.5, 25, 300), 5, 0.7, 40


def scan_v2pi(rig: Rig, local: bool = False, among: Bools | None = None) -> Routine[Floats]:
    """Each shifter's V2π, unsigned; NaN for one to which the light does not respond.

    A piezo rises from its low limit, or if ``local``, as it will from the bottom of a window.
    Shifters that are not ``among`` those to scan get NaN too.
    """
    low, high = rig.actuator.effort(rig.limits)
    start = low + (0.04 * _uneven(rig) + _START * (not rig.actuator.heats)) * (high - low)
    windowed = local and rig.policy.windowed and rig.actuator.memory
    window = low + np.outer(_START + np.array(_LOCAL), high - low) if windowed else None
    rig.take(Route(rig.route.wipe, window))
    yield from rig.read(rig.actuator.volts(start), "survey", approach=Approach.FROM_BELOW)
    noises = [(yield from _noise(rig))]

    v2pi, anchor = np.full(rig.shifters, np.nan), len(rig.volts) - 1
    for shifter in range(rig.shifters) if among is None else np.flatnonzero(among).tolist():
        # A piezo cannot be sent back to where it was, and a heater should not be left hot.
        anchor = anchor if rig.actuator.heats else len(rig.volts) - 1
        # Air currents are too slow to show in the repeats, but they show in the fringes so far.
        found = yield from _fringe_of(rig, shifter, anchor, noises)
        if found.gain:
            v2pi[shifter] = TURN / found.gain
            noises.append(found.noise)
    rig.known &= not windowed
    if np.isnan(v2pi).all():
        raise no_response(rig)
    return rig.actuator.turn_volts(v2pi)


def _noise(rig: Rig, fewest: int = 1) -> Routine[float]:
    """The rms noise of the signal, from repeats of the last reading.

    If the first few differ much, more are taken, so that a median can tell jitter from a spike.
    """
    first = len(rig.powers) - 1
    for count in (max(fewest, 8 // max(rig.ports, 2)), _MORE_REPEATS):
        for _ in range(count):
            yield from rig.again("survey")
        signals = rig.signal(np.array(rig.powers[first:]))
        pairs = [np.mean((one - other) ** 2) / 2 for one, other in combinations(signals, 2)]
        if (noise := float(np.sqrt(np.mean(pairs)))) < _quiet(rig):
            return max(noise, _quiet(rig) / 50)
    return float(np.sqrt(min(np.mean(pairs), 2 * np.median(pairs))))


def _quiet(rig: Rig) -> float:
    """The noise of the signal, below which a bench counts as quiet."""
    return 2 * CRITERIA.quiet_noise * float(np.abs(rig.signal(np.array(rig.powers))).mean())


def _fringe_of(rig: Rig, shifter: int, anchor: int, noises: list[float]) -> Routine[Fringe]:
    """From moving one shifter alone, away from the reading at index ``anchor``.

    ``noises`` are that of the repeats, and then the residuals of the fringes so far.
    """
    actuator, first = rig.actuator, len(rig.volts)
    start, span = (
        actuator.effort(rig.volts[anchor]),
        np.ptp(actuator.effort(rig.limits)[:, shifter]),
    )
    direct = Approach.TRACED if rig.policy.windowed else Approach.FROM_BELOW

    def step(offset: float, approach: Approach = direct) -> Step:
        effort = start + offset * span * (np.arange(rig.shifters) == shifter)
        return rig.step(actuator.volts(effort), "survey", start=shifter + 1, approach=approach)

    def analyse(rows: list[int], periods: Floats) -> Fringe:
        path = actuator.effort(np.array([rig.volts[row][shifter] for row in rows]))
        signal = rig.signal(np.array([rig.powers[row] for row in rows]))
        return fringe(path, signal, TURN * periods / span, noises[0], float(np.median(noises)))

    offsets = _HEATER_OFFSETS if actuator.heats else _OFFSETS
    periods = _PERIODS_IN_RANGE[(_PERIODS_IN_RANGE <= _MOST_HEATER_PERIODS) | (not actuator.heats)]
    fewest = len(offsets) // 2 + actuator.heats * 2
    for batch in (offsets[:fewest], *zip(offsets[fewest:])):
        yield from rig.measure([step(offset) for offset in batch])
        rows = [anchor, *range(first, len(rig.volts))]
        if (found := analyse(rows, periods)).fits and found.sharp:
            return found
        # One reading may be wrong. It then leaves far more misfit than all the others together.
        for rest in combinations(rows, len(rows) - 1) if len(rows) > fewest + 1 else ():
            other = analyse(list(rest), periods)
            if other.fits and other.sharp and other.noise < found.noise / 3:
                return other
    if found.fits or actuator.heats:
        return found
    if noises[0] < _quiet(rig):  # The first repeats may have agreed by chance.
        noises[0] = max(noises[0], (yield from _noise(rig, _MORE_REPEATS)))
    if noises[0] >= _quiet(rig):
        return analyse(rows, periods)
    # No sinusoid, as when a detector saturates: only a dense sweep rules out its aliases.
    steps = [step(_DENSE_OFFSETS[0], Approach.FROM_BELOW), *map(step, _DENSE_OFFSETS[1:])]
    yield from rig.measure(steps)
    near = rows[: 1 + np.searchsorted(offsets, 0.34)] + list(range(len(rig.volts)))[-len(steps) :]
    return analyse(near, periods[periods > 2.5])


def scan_common_v2pi(rig: Rig, wiring: Wiring) -> Routine[Floats | None]:
    """One V2π for all the shifters of a butterfly; None if the readings show no fringe.

    The two halves of the inputs meet only in the last stage, so every port sees a plain fringe.
    """
    upper = lines_of(wiring, rig.ports)[0] >= rig.ports // 2
    low, high = rig.actuator.effort(rig.limits)
    parts, span = _FROM_COLD if rig.actuator.heats else _AROUND_MIDDLE, float(np.min(high - low))
    approach = Approach.DIRECT if rig.policy.windowed else Approach.FROM_BELOW
    start = low + parts[0] * (high - low) + 0.02 * span * _uneven(rig)
    efforts, signals = span * (np.array(parts) - parts[0]), []
    for count, effort in enumerate(efforts, 1):
        volts = rig.actuator.volts(start + effort * upper)
        powers = yield from rig.read(volts, "survey", approach=approach, photons=_PHOTONS)
        rig.known &= approach.wipes
        signals.append(rig.signal(powers))
        if count >= _FEWEST:
            found = fringe(efforts[:count], np.array(signals), TURN * _COMMON_PERIODS / span, 0.0)
            if found.gain * np.ptp(efforts[:count]) > _SPANNED * TURN:
                return rig.actuator.turn_volts(np.full(rig.shifters, TURN / found.gain))
    return None


def filled(v2pi: Floats) -> Floats:
    """The scanned V2π, with the typical one in place of those that are unknown."""
    return np.where(np.isnan(v2pi), np.nanmedian(np.abs(v2pi)), v2pi)


def _uneven(rig: Rig) -> Floats:
    """Fractions in irrational steps: equal volts may be a codeword, where fringes are faint."""
    return np.arange(rig.shifters, dtype=float) * 0.618034 % 1
