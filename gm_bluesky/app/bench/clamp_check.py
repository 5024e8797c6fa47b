"""Finds the drive at which a sweep's fringes stop, as they do when a source reaches its limit."""

from contextlib import suppress

import numpy as np

from gm_bluesky._util.arrays import Floats, shares_of
from gm_bluesky.app.bench.check import Findings
from gm_bluesky.app.bench.stroke import Stroke
from gm_bluesky.errors import InputError
from gm_bluesky.optics.fringes import fit_fringes

# All tuned.
_FLAT = 0.025  # of the fringes' swing; light that changes by less stands still
_NOISES = 4.0  # and so does light that changes by less than this times its noise
_CLEAR = 0.12  # of the swing; with more noise than this, nothing can be told
_FEWEST = 3  # readings that must stand still
_MISSED = 0.45  # of the swing, that the fringes before the stop would have gone on to make
_MARGIN = 1.5  # on the length of a fringe's crest, as no actuator keeps quite the same pace
_MOST_OF_IT = 0.6  # of the sweep, where too little of a fringe is left to measure a turn by
_SPARE = 1.05  # turns below the stop, with which narrower limits are enough


def find_stop(stroke: Stroke, index: int, powers: Floats, findings: Findings) -> bool:
    """Whether the light stops following this sweep, out and back. If so, that is a problem."""
    kind, mirrors = stroke.actuator, stroke.bench.mirrors
    rows = shares_of(powers[: len(powers) // 2])
    volts = np.linspace(stroke.low[index], stroke.high[index], len(rows))
    effort = kind.effort(volts)
    apart = np.sqrt(np.mean((rows - np.median(rows[-3:], axis=0)) ** 2, axis=1))
    swing = np.sort(apart)[-3]  # the largest may be spikes
    flat = max(_FLAT * swing, _NOISES * (findings.noise or 0.0))
    if not 0 < flat <= _CLEAR * swing:
        return False
    stop = min(int(np.flatnonzero(apart > flat)[-1]) + 1, len(rows) - 1)
    if len(rows) - stop < _FEWEST:
        return False
    turn, missing = np.inf, 0.0
    with suppress(InputError):
        fit = fit_fringes(volts[:stop], powers[:stop], actuator=kind.name)
        turn = float(kind.effort(np.array(fit.volts_per_turn)))
        due = shares_of(fit.predict(volts[stop:]))
        missing = 0.0 if fit.warning else np.sqrt(np.mean(np.ptp(due, axis=0) ** 2))
    crest = np.arccos(1 - 4 * flat / swing) / np.pi  # turns, for which a fringe can be as flat
    is_long = effort[-1] - effort[stop] > min(_MARGIN * crest * turn, _MOST_OF_IT * np.ptp(effort))
    if not is_long and missing < _MISSED * swing:
        return False
    limit = "voltage" if mirrors.units == "A" else "current"
    problem = (
        f"Phase shifter {index + 1} stops following its drive at about "
        f"{volts[stop]:.2g} {mirrors.units}. Is {mirrors.driver.sources[index]} at its {limit} "
        "limit (compliance)? Raise that on the source, if the load allows it"
    )
    limits = findings.mirrors[index]["limits"]
    if effort[stop - 1] - kind.effort(np.array(limits[0])) > _SPARE * turn:
        findings.mirrors[index]["usable"] = [limits[0], float(f"{volts[stop - 1]:.3g}")]
        usable = [row.get("usable", row["limits"]) for row in findings.mirrors]
        findings.advise("mirrors", "limits", usable)
        problem += ", or give the narrower `limits` that are shown"
    findings.problems.append(f"{problem}.")
    return True
