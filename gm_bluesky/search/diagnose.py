"""Causes of a failed calibration, each as a sentence with its fix, or nothing."""

import numpy as np

from gm_bluesky.optics.model import TransferModel
from gm_bluesky.optics.types import Bools, Floats
from gm_bluesky.search.protocol import Approach, Rig, Routine
from gm_bluesky.wording import numbered, percent


def dead_mirrors(dead: Bools) -> str:
    if not dead.any():
        return ""
    return (
        f"Dead mirror: the light does not respond to {numbered('mirror', dead)}. "
        "Check the driver, the cable, and that the beam is not blocked."
    )


def short_range(rig: Rig, turn: Floats, pinned: Bools) -> str:
    if not pinned.any():
        return ""
    short = rig.span < 1.1 * np.abs(turn)
    return (
        f"Less than a turn of range: the limits keep {numbered('mirror', short | pinned)} from "
        f"some codewords ({np.min(rig.span / np.abs(turn)):.2f} turns at the least). Widen them."
    )


def dark_detectors(rig: Rig) -> str:
    powers = np.array(rig.powers)
    swing = powers.max(axis=0) - powers.min(axis=0)
    dark = swing <= 0.15 * np.percentile(swing, 75)
    if not dark.any():
        return ""
    return (
        f"Dark detector: {numbered('detector', dark)} hardly responds. "
        "Check its cable, its gain, and that the beam reaches it."
    )


def saturated_detectors(rig: Rig) -> str:
    """From readings that stick at a detector's largest value while the other ports change."""
    powers = np.array(rig.powers)
    top, totals = powers.max(axis=0), powers.sum(axis=1)
    stuck = np.zeros(rig.ports, dtype=bool)
    for port in np.flatnonzero(top > powers.min(axis=0)):
        at_top = totals[powers[:, port] == top[port]]
        stuck[port] = len(at_top) >= 3 and np.ptp(at_top) > 0.1 * abs(top[port])
    return _saturated(stuck)


def clipped_codewords(model: TransferModel, volts: Floats, powers: Floats) -> str:
    """From codewords that empty the other ports but leave their own short of light."""
    predicted = model.predict(volts)
    own, due = np.diag(powers), np.diag(predicted)
    lost = predicted.sum(axis=1) - powers.sum(axis=1)
    margin = 0.1 + 4 * model.residual
    return _saturated((own < (1 - margin) * due) & (lost > 0.8 * (due - own)))


def _saturated(ports: Bools) -> str:
    if not ports.any():
        return ""
    return (
        f"Saturated detector: {numbered('detector', ports)} cannot read all the light of a "
        "codeword. Lower the laser power or the detector gain."
    )


def repeat(rig: Rig, index: int) -> Routine[tuple[float, float]]:
    """Read an earlier point again: the noise, and the change since then, over the mean power."""
    volts, earlier = rig.volts[index], rig.signal(rig.powers[index])
    again = []
    for _ in range(max(2, 1 + 8 // rig.ports)):
        powers = yield from rig.read(volts, "check", approach=Approach.FROM_ANYWHERE)
        again.append(rig.signal(powers))
    mean = np.mean([rig.signal(powers) for powers in rig.powers])
    noise = np.sqrt(np.mean(np.diff(again, axis=0) ** 2) / 2) / mean
    return float(noise), float(np.sqrt(np.mean((again[0] - earlier) ** 2)) / mean)


def unsteady(noise: float, change: float) -> str:
    if change > max(0.35, 3 * noise):
        return drift(
            f"a reading that was repeated had changed by {percent(change, 0)} of the mean power"
        )
    if noise > 0.15:
        return (
            f"Too much noise or drift: successive readings differ by {percent(noise, 0)} of the "
            "mean power. Average longer, raise the laser power, or shield the bench."
        )
    return ""


def drift(evidence: str) -> str:
    return f"Too much drift: {evidence}. Shield the bench, let it settle, or read faster."
