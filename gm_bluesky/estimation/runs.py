"""Fit a model to any stored run."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from gm_bluesky._util.arrays import TURN, Floats
from gm_bluesky._util.choices import chosen
from gm_bluesky.errors import InputError
from gm_bluesky.estimation.any_readings import fit_readings
from gm_bluesky.estimation.arrays import MAX_VALUES, check_readings, checked_turns
from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.model.bench import BenchDescription
from gm_bluesky.model.butterfly import Wiring
from gm_bluesky.model.readings import Readings
from gm_bluesky.model.readout_checks import linear
from gm_bluesky.model.readouts import READOUTS
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.records.run import RunRecord

_MOST_PER_MIRROR = 60  # tuned, in readings; more add time, and drift, but no knowledge


def fit_record(
    record: RunRecord,
    volts_per_turn: ArrayLike | None = None,
    *,
    actuator: str | None = None,
    readout: str | None = None,
    wiring: Wiring | None = None,
) -> TransferModel:
    """The model of the bench on which ``record`` was taken, from its readings alone.

    The actuator and the readout are by default those of the run.
    """
    readings = record.readings
    if "gm_volts" not in readings or len(readings["gm_volts"]) < 2:
        raise InputError(
            f"This run of {record.start.get('plan_name', 'a plan')} holds no volts and powers to "
            "fit. Choose a calibration or a search."
        )
    volts, powers = (np.array(readings[key], dtype=float) for key in ("gm_volts", "gm_powers"))
    book = record.codebook or record.previous
    # A run that was somebody else's, as under `stub_wrapper`, describes no bench.
    bench = record.bench or (book.bench if book else BenchDescription(np.empty((2, 0)), 0))
    actuator, readout = actuator or bench.actuator.name, readout or bench.readout.name
    if volts_per_turn is None:
        volts_per_turn = _known_turn(record)
    kinds = chosen("actuator", actuator, ACTUATORS), chosen("readout", readout, READOUTS)
    if bench.readout.name != "dB":  # If it was, `gm_powers` has been made linear.
        powers = linear(powers, kinds[1])
    turn = None if volts_per_turn is None else checked_turns(volts_per_turn, volts.shape[1])
    wiped = readings["gm_approached"].astype(bool) | (not kinds[0].memory)
    probes = np.isin(readings["gm_stage"], ("probe", "check"))
    probes &= (readings["gm_stage"] == "probe").any()
    most = MAX_VALUES // (volts.shape[1] + powers.shape[1])
    window = book.window if book else None
    if wiped[probes if probes.any() else slice(None)].mean() < 0.5:
        rows = np.flatnonzero(probes | (not probes.any()))[-most:]
        if not probes.any():
            rows, window = rows[-5 * _MOST_PER_MIRROR * volts.shape[1] :], None
        flags = wiped[rows]
        # A reading that follows another at the same volts was taken without a move.
        flags[1:] &= np.diff(volts[rows], axis=0).any(axis=1)
    else:  # These readings do not depend on those before, so any subset of them serves.
        if window is not None:  # The survey had another.
            wiped &= readings["gm_stage"] != "survey"
        staged = wiring is not None and probes.any()
        rows = np.flatnonzero(wiped & (probes | (not staged and probes.sum() < 3 * volts.shape[1])))
        most = most if kinds[1].counted else min(most, _MOST_PER_MIRROR * volts.shape[1])
        turns = None if turn is None else kinds[0].turn_effort(turn)
        rows = rows[_spread(kinds[0].effort(volts[rows]), turns, most)]
        flags = wiped[rows]
    check_readings(volts[rows], powers[rows])
    taken = Readings.in_order(volts[rows], powers[rows], *kinds).approached(flags, window)
    numbers = 1 + np.flatnonzero(record.streams["primary"]["gm_used"])[rows].astype(float)
    taken = replace(taken, clock=numbers, numbers=numbers)
    model = fit_readings(taken, turn, wiring, book.limits if book else None, window)
    return replace(model, residuals=None) if len(rows) < len(volts) else model


def _known_turn(record: RunRecord) -> Floats | None:
    if record.codebook is not None:
        return record.codebook.volts_per_turn
    return record.details.get("volts_per_turn")


def _spread(efforts: Floats, turns: Floats | None, most: int) -> slice | list[int]:
    """The readings that differ most: an optimiser spends most of its own near one point."""
    if len(efforts) <= most:
        return slice(None)
    points = efforts + 0j if turns is None else np.exp(1j * TURN * efforts / turns)
    taken, distance = [0], np.full(len(efforts), np.inf)
    for _ in range(most - 1):
        distance = np.minimum(distance, np.linalg.norm(points - points[taken[-1]], axis=1))
        taken.append(int(distance.argmax()))
    return sorted(set(taken))
