"""Find each mirror's volts per turn by moving it alone."""

import numpy as np

from gm_bluesky._util.arrays import TURN, Floats
from gm_bluesky.errors import NoLightError
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.diagnose import too_few_photons
from gm_bluesky.search.fitting.gains import Fringe, fringe
from gm_bluesky.search.protocol import Routine
from gm_bluesky.search.rig import Rig
from gm_bluesky.search.route import Route

# Offsets of effort, as fractions of the range; tuned. They only rise, so that a piezo stays on one
# branch of its loop. They grow until the fringe is clear, and no two gaps are in a simple ratio,
# so that no faster fringe fits them by chance.
_OFFSETS = (0.019, 0.065, 0.129, 0.22, 0.337, 0.49, 0.6, 0.72)
_HEATED, _MOST_HEATED_TURNS = (0.023, 0.104, 0.231, 0.373, 0.531, 0.72, 0.9), 16
_DENSE = np.sort(0.15 + 0.15 * np.sin(np.arange(1, 15) * 2.4))
_ORIGIN, _LOCAL = 0.23, (-0.15, 0.5)  # where they begin, and a window about that
_TURNS_IN_RANGE = np.geomspace(0.15, 45, 600)


def survey(rig: Rig, local: bool = False) -> Routine[Floats]:
    """Unsigned volts per turn; NaN for a mirror to which the light does not respond.

    A piezo rises from its low limit, or if ``local``, as it will from the bottom of a window.
    """
    # Unequal by irrational steps: equal volts may be a codeword, where fringes are faint.
    spread = 0.04 * ((np.arange(rig.shifters) * 0.618034) % 1)
    low, high = rig.actuator.effort(rig.limits)
    origin = low + (spread if rig.actuator.heats else _ORIGIN + spread) * (high - low)
    approach = Approach.DIRECT if rig.policy.windowed else Approach.FROM_BELOW
    windowed = local and rig.policy.windowed and rig.actuator.memory
    window = low + np.outer(_ORIGIN + np.array(_LOCAL), high - low) if windowed else None
    rig.take(Route(rig.route.wipe, window))
    repeats = [
        (yield from rig.read(rig.actuator.volts(origin), "survey", approach=Approach.FROM_BELOW))
    ]
    for _ in range(max(1, 8 // rig.ports)):
        repeats.append((yield from rig.again("survey")))
    signals = rig.signal(np.array(repeats))
    noise = float(np.sqrt(np.var(signals, axis=0, ddof=1).mean()))
    noise = max(noise, 1e-3 * float(np.abs(signals[-1]).mean()))

    turns, anchor = np.full(rig.shifters, np.nan), len(rig.volts) - 1
    for mirror in range(rig.shifters):
        # A piezo cannot be sent back to where it was, and a heater should not be left hot.
        anchor = anchor if rig.actuator.heats else len(rig.volts) - 1
        if gain := (yield from _gain(rig, mirror, anchor, noise, approach)):
            turns[mirror] = TURN / gain
    rig.known &= not windowed
    if np.isnan(turns).all():
        raise no_response(rig)
    return rig.actuator.turn_volts(turns)


def no_response(rig: Rig) -> NoLightError:
    faint = rig.readout.counted and np.mean(rig.powers) < 0.2
    return NoLightError(
        "The detectors do not respond to any mirror: either no light reaches them, or no "
        f"mirror moves. Check the laser, the shutters and the {rig.actuator.name} driver."
        + (f" {too_few_photons(rig)}" if faint else "")
    )


def _gain(rig: Rig, mirror: int, anchor: int, noise: float, approach: Approach) -> Routine[float]:
    """One mirror's radians per effort, from around the reading at index ``anchor``."""
    actuator, first = rig.actuator, len(rig.volts)
    origin, span = (
        actuator.effort(rig.volts[anchor]),
        np.ptp(actuator.effort(rig.limits)[:, mirror]),
    )

    def read(offset: float, approach: Approach = approach) -> Routine[Floats]:
        effort = origin + offset * span * (np.arange(rig.shifters) == mirror)
        return rig.read(actuator.volts(effort), "survey", start=mirror + 1, approach=approach)

    def analyse(reach: float, fewest_turns: float) -> Fringe:
        rows = [anchor, *range(first, len(rig.volts))]
        path = actuator.effort(np.array([rig.volts[row][mirror] for row in rows]))
        near = np.abs(path - origin[mirror]) <= reach * span
        signal = rig.signal(np.array([rig.powers[row] for row in rows]))
        most = _MOST_HEATED_TURNS if actuator.heats else np.inf
        turns = _TURNS_IN_RANGE[(fewest_turns <= _TURNS_IN_RANGE) & (most >= _TURNS_IN_RANGE)]
        gains = TURN * turns / span
        return fringe(path[near], signal[near], gains, noise)

    for count, offset in enumerate(_HEATED if actuator.heats else _OFFSETS, 1):
        yield from read(offset)
        if count >= 4 + actuator.heats and (found := analyse(1, 0)).fits and found.sharp:
            return found.gain
    if found.fits or actuator.heats:
        return found.gain
    # No sinusoid, as when a detector saturates: only a dense sweep rules out its aliases.
    for offset in _DENSE:
        yield from read(offset, Approach.FROM_BELOW if offset == _DENSE[0] else approach)
    return analyse(0.34, 2.5).gain


def filled(turns: Floats) -> Floats:
    """The surveyed turns, with the typical one in place of those that are unknown."""
    return np.where(np.isnan(turns), np.nanmedian(np.abs(turns)), turns)
