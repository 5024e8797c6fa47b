"""Causes of a failed calibration, each as a sentence with its fix, or nothing."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gm_bluesky._util.arrays import Bools, Floats
from gm_bluesky._util.wording import numbered, percent
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.light import in_photons, readout_hint
from gm_bluesky.search.protocol import Routine
from gm_bluesky.search.rig import Rig

# All tuned. Changes of a reading are rms, over the mean power.
LAG = 0.1  # a change while nothing moves; it costs about 0.5 % of the light
_DRIFT, _SOME_DRIFT = 0.35, 0.12  # a change that defeats a fit, and one that can spoil a codeword
_NOISE, _SOME_NOISE = 0.15, 0.05
_WATCHED = 16  # readings
_CLEARLY = 3.0  # times the noise
_DARK = 0.15  # of the usual swing of a detector
_CROSSTALK = 0.02  # the part of its phase that a mirror gives its nearest neighbour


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
    turns = rig.turns_in(rig.limits, turn)
    short = turns < 1.1
    return (
        f"Less than a turn of range: the limits keep {numbered('mirror', short | pinned)} from "
        f"some codewords ({turns.min():.2f} turns at the least). Widen them."
    )


def capped(rig: Rig, volts: Floats) -> str:
    if rig.cap is None or rig.cap.power(volts).max() < 0.9 * rig.cap.watts:
        return ""
    return (
        f"Too little power: the cap of {rig.cap.watts:g} W keeps the heaters from some codewords. "
        "Raise max_power if the chip allows it."
    )


def crosstalk(model: TransferModel) -> str:
    coupling = model.response.crosstalk
    if coupling is None or (part := np.median(np.abs(coupling).max(axis=0))) < _CROSSTALK:
        return ""
    return (
        f"Too much crosstalk: a mirror gives another about {percent(part, 0)} of its own phase, "
        "in a way that the model cannot undo. Isolate them, or let them settle longer."
    )


def too_few_photons(rig: Rig) -> str:
    return (
        f"Too few photons: {np.mean(rig.powers):.2g} a port in each reading. Count for longer, or "
        "raise the laser power."
    )


def dark_detectors(rig: Rig) -> str:
    powers = np.array(rig.powers)
    swing = powers.max(axis=0) - powers.min(axis=0)
    dark = swing <= _DARK * np.percentile(swing, 75 if rig.ports <= 8 else 50)
    if not dark.any():
        return ""
    return (
        f"Dark detector: {numbered('detector', dark)} hardly responds. "
        "Check its cable, its gain, and that the beam reaches it."
    )


def saturated_detectors(rig: Rig) -> str:
    """From readings that stick at a detector's largest value while the other ports change."""
    powers = np.array(rig.powers)
    if rig.readout.counted or (in_photons(powers) and powers.max() < 1000):
        return ""  # Small whole numbers repeat by chance.
    top, totals = powers.max(axis=0), powers.sum(axis=1)
    stuck = np.zeros(rig.ports, dtype=bool)
    for port in np.flatnonzero(top > powers.min(axis=0)):
        at_top = totals[powers[:, port] == top[port]]
        stuck[port] = len(at_top) >= 3 and np.ptp(at_top) > 0.1 * abs(top[port])
    return _saturated(stuck)


def clipped_codewords(model: TransferModel, volts: Floats, powers: Floats) -> str:
    """From codewords that empty the other ports but leave their own short of light."""
    predicted = model.predict(volts)
    powers = np.where(np.isnan(powers), predicted, powers)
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


@dataclass(frozen=True)
class Repeat:
    """What reading a point again has shown."""

    noise: float  #: from one reading to the next, shot noise aside
    shot: float
    change: float  #: since the point was first read
    lag: float  #: from the reading just after the move to the next
    hint: str  #: a readout that the values suggest

    @property
    def scatter(self) -> float:
        """All the noise of one reading."""
        return float(np.hypot(self.noise, self.shot))

    @property
    def lagging(self) -> str:
        if self.lag < max(LAG, _CLEARLY * self.scatter * np.sqrt(2)):
            return ""
        return (
            "The readings lag the moves: with no mirror moving, the next reading differed by "
            f"{percent(self.lag, 0)} of the mean power, and later ones did not. Raise settle_time, "
            "or have the detectors take a new value when triggered; `gm-bluesky check --move` "
            "measures the lag."
        )

    def unsteady(self, strict: bool = False) -> str:
        """Drift or noise that is too much for a fit; if ``strict``, enough to matter at all."""
        if self.change > max(_SOME_DRIFT if strict else _DRIFT, _CLEARLY * self.scatter):
            return (
                "Too much drift: a reading that was repeated had changed by "
                f"{percent(self.change, 0)} of the mean power. Shield the bench, let it settle, "
                "or read faster."
            )
        if self.noise > max(_SOME_NOISE if strict else _NOISE, self.shot):
            return (
                "Too much noise, as from too few photons: successive readings differ by "
                f"{percent(self.noise, 0)} of the mean power. Average longer, or raise the laser "
                f"power. {self.hint}"
            ).strip()
        return ""


def difference(rig: Rig, one: Floats, other: Floats) -> float:
    """Between two readings: rms, over the mean power, and without the laser's noise."""
    one, other = rig.signal(one), rig.signal(other)
    mean = 1 / rig.ports if rig.ports >= rig.shifters else np.mean(rig.powers)
    return float(np.sqrt(np.mean((one - other) ** 2)) / max(mean, 1e-300))


def repeat(rig: Rig) -> Routine[Repeat]:
    """Go to the oldest point that can be reached as it was then, and read it a few times."""
    index = rig.oldest_repeatable()
    volts = rig.volts[-2 if index is None else index]
    again = [(yield from rig.read(volts, "check", approach=Approach.FROM_ANYWHERE))]
    for _ in range(max(2, 1 + 8 // rig.ports)):
        again.append((yield from rig.again("check")))
    if not rig.readout.counted and difference(rig, *again[-2:]) > _NOISE:
        for _ in range(2 * _WATCHED):  # Over time drift adds up, and noise does not.
            again.append((yield from rig.again("check")))
    lag, *steps = (difference(rig, *pair) for pair in pairwise(again))
    later = [difference(rig, *pair) for pair in zip(again[1:], again[1 + _WATCHED :], strict=False)]
    shot = rig.readout.counted / max(np.mean(rig.powers) * rig.repeats[-1], 1e-300)
    noise = np.sqrt(max(np.mean(np.square(steps)) / 2 - shot, 0))
    change = 0.0 if index is None else difference(rig, again[0], rig.powers[index])
    change = max(change, float(np.mean(later or 0)))
    hint = readout_hint(np.array(rig.powers)) if rig.readout.name == "power" else ""
    return Repeat(float(noise), float(np.sqrt(shot)), change, lag, hint)
