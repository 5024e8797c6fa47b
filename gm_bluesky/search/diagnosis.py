"""Why a calibration failed, as a sentence with its fix; or nothing, if the evidence is lacking.

No single reading decides. A cause is named only once it has shown again and again.
"""

import numpy as np

from gm_bluesky._util.arrays import Bools, Floats
from gm_bluesky._util.wording import numbered, percent
from gm_bluesky.errors import NoLightError
from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.model.readout_checks import DECIBELS, in_photons
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.search.rig import Rig

_DARK = 0.15  # of the usual swing of a detector
_CROSSTALK = 0.02  # the fraction of its phase that a shifter gives its nearest neighbour
_AMPLE_RANGE = 1.4  # of 2π: if codewords are out of reach all the same, crosstalk is the cause
_WEAKER = 1.5  # times less phase than the usual heater's, which no spread of one chip explains
_FAINT = 0.2  # photons for each port in a reading
DECIBELS_FOR_POWERS = f"The readings are in dB, and were taken for powers. {DECIBELS}"


def heaters(rig: Rig) -> str:
    return (
        f"These are heaters, taken for {rig.actuator.name}s: their phase follows the square of the "
        'drive. Give actuator="heater", which also spares them the trips to their limits.'
    )


def no_response(rig: Rig) -> NoLightError:
    faint = rig.readout.counted and np.mean(rig.powers) < _FAINT
    gate = "shutters" if rig.code is None else "transmitter"
    return NoLightError(
        "The detectors do not respond to any phase shifter: either no light reaches them, or no "
        f"shifter moves. Check the laser, the {gate} and the {rig.actuator.name} driver."
        + (f" {too_few_photons(rig)}" if faint else "")
    )


def no_model(rig: Rig, model: TransferModel, scanned: Floats) -> str:
    """Why no model holds on a bench that is steady. ``scanned`` is NaN for a dead shifter."""
    short = rig.periods_in(rig.limits, scanned) < 1
    return (
        dead_shifters(np.isnan(scanned))
        or dark_detectors(rig)
        or saturated_detectors(rig)
        or short_range(rig, scanned, short)
        or crosstalk(model)
        or "The model does not describe this bench, and it is too large to refine without one. "
        f"Check that the actuator is a {rig.actuator.name}, and that the detectors are linear."
    )


def out_of_reach(rig: Rig, model: TransferModel, volts: Floats, pinned: Bools) -> str:
    """``pinned`` are the shifters that cannot give some codeword its phase."""
    if not pinned.any():
        return ""
    ample = rig.periods_in(rig.limits, model.volts_per_turn).min() > _AMPLE_RANGE
    return (
        capped(rig, volts)
        or (crosstalk(model) if ample else "")
        or short_range(rig, model.volts_per_turn, pinned)
    )


def dead_shifters(dead: Bools) -> str:
    if not dead.any():
        return ""
    return (
        f"Dead phase shifter: the light does not respond to {numbered('shifter', dead)}. Check the "
        "driver, the cable, and that the beam is not blocked."
    )


def short_range(rig: Rig, v2pi: Floats, pinned: Bools) -> str:
    if not pinned.any():
        return ""
    if reason := sluggish(rig, v2pi, pinned):
        return reason
    periods = rig.periods_in(rig.limits, v2pi)
    short = periods < 1.1
    return (
        f"Less than 2π of range: the limits keep {numbered('phase shifter', short | pinned)} from "
        f"some codewords (the shortest range is {periods.min():.2f} × 2π). Widen the limits."
    )


def sluggish(rig: Rig, v2pi: Floats, pinned: Bools) -> str:
    """Wider limits cannot help a shifter that does not follow its drive as the others do."""
    periods = rig.periods_in(rig.limits, v2pi)
    weak = pinned & (periods < min(np.median(periods) / _WEAKER, 1)) & rig.actuator.heats
    if not (rig.clamps or weak.any()):
        return ""
    seen = "; ".join(clamps(rig)) or (
        f"the phase of {numbered('shifter', weak)} follows the drive far less than the others' do"
    )
    return (
        f"Too little drive: {seen}. Raise the source's current limit or compliance, and check the "
        "load."
    )


def clamps(rig: Rig) -> list[str]:
    return [
        f"shifter {shifter + 1} stops following its drive near {volts:.2g}, as at a current limit"
        for shifter, volts in sorted(rig.clamps.items())
    ]


def remarks(rig: Rig) -> str:
    """What is wrong with the instruments, although the result may be good."""
    sizes = np.abs(rig.powers)
    # A port may be bright in most readings, or in a few, but not in both.
    ratios = np.array(
        [
            each / max(np.median(each), 1e-300)
            for each in (np.median(sizes, axis=0), sizes.max(axis=0))
        ]
    )
    odd = (ratios.min(axis=0) > CRITERIA.odd_scale) | (ratios.max(axis=0) < 1 / CRITERIA.odd_scale)
    told = [f"{each.capitalize()}." for each in clamps(rig)]
    if odd.any():
        told.append(
            f"The scale of {numbered('detector', odd)} is {ratios[1, odd][0]:.2g} times the "
            "others', so the power fractions are wrong. Give all the same unit, or each its `gain`."
        )
    return " ".join(told)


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
        f"Too much crosstalk: a phase shifter gives another about {percent(part, 0)} of its own "
        "phase, in a way that the model cannot undo. Isolate them, or let them settle longer."
    )


def too_few_photons(rig: Rig) -> str:
    return (
        f"Too few photons: {np.mean(rig.powers):.2g} a port in each reading. Count for longer, or "
        "raise the laser power."
    )


def counts_for_powers(rig: Rig) -> str:
    """Whole numbers so small that shot noise would matter. An ADC's are far larger."""
    powers = np.array(rig.powers)
    if rig.readout.name != "power" or not in_photons(powers):
        return ""
    faint = powers.mean() * CRITERIA.noise**2 < 1
    return 'The readings look like photon counts, which need readout="counts".' * bool(faint)


def dark_detectors(rig: Rig) -> str:
    powers = np.array(rig.powers)
    swing = np.ptp(np.sort(powers, axis=0)[:-1], axis=0)  # The highest may be a spike.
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
    if len(own) < volts.shape[1]:
        return ""  # The light may as well have gone to a port that is not read.
    lost = predicted.sum(axis=1) - powers.sum(axis=1)
    margin = 0.1 + 4 * model.residual
    return _saturated((own < (1 - margin) * due) & (lost > 0.8 * (due - own)))


def _saturated(ports: Bools) -> str:
    if not ports.any():
        return ""
    return (
        f"Saturated detector: {numbered('detector', ports)} cannot read all the light of a "
        "codeword. Lower the laser power or the detector gain. If it changes its range by itself, "
        "give it `discard = 1` or a fixed range."
    )
