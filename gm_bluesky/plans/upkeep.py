"""The plan that keeps a codebook good, unattended."""

import math
import time
from collections.abc import Mapping, Sequence
from itertools import count
from typing import Any

from bluesky import plan_stubs as bps
from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator

from gm_bluesky.channels.ownership import owning
from gm_bluesky.estimation.arrays import checked_turns
from gm_bluesky.model.actuators import DEFAULT_ACTUATOR
from gm_bluesky.model.readouts import DEFAULT_READOUT
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.plans import _bench, _checks
from gm_bluesky.plans._channels import join
from gm_bluesky.plans._parking import Move, coolest, parking
from gm_bluesky.plans.codewords import apply_codeword, check_codebook
from gm_bluesky.plans.learning import learn_codebook
from gm_bluesky.search.options import SearchOptions


def maintain_codebook(
    detectors: Sequence[Readable[Any]],
    mirrors: Sequence[Movable[Any]],
    codebook: Any = None,
    *,
    threshold: float | None = None,
    interval: float = 600.0,
    checks: int | None = None,
    duration: float | None = None,
    port: int | None = None,
    volts_per_turn: float | Sequence[float] | None = None,
    limits: Sequence[Any] | None = None,
    seed: int | None = None,
    actuator: str = DEFAULT_ACTUATOR,
    readout: str = DEFAULT_READOUT,
    approach: str = SearchOptions.approach,
    wiring: Mapping[str, Sequence[int]] | None = None,
    verify: int | None = None,
    wait_for_light: float | None = 3600.0,
    md: Mapping[str, Any] | None = None,
) -> MsgGenerator[Codebook]:
    """Check a codebook at intervals, and recalibrate from it when a power fraction has fallen.

    Each check and each calibration is a run of its own. A calibration that is not ok is tried
    again at the next check. Returns the last codebook.

    Parameters
    ----------
    detectors : list of Readable
        The photodiodes, in the order of the ports.
    mirrors : list of Movable
        The phase shifters, at least two.
    codebook : Codebook or run
        Where to start. By default one is learned first.
    threshold : float
        The least power fraction that is ok. By default about 2.5 points below the calibration.
    interval : float
        Seconds from one check to the next.
    checks : int
        Stop after this many checks.
    duration : float
        Stop after this many seconds. With neither, it runs until you stop it.
    port : int
        The port to leave lit between checks.
    volts_per_turn : float or list of float
        A rough V2π, for all phase shifters or for each. Without it a full calibration measures it.
    limits : (low, high)
        In volts. By default the codebook's, or the phase shifters' own.
    seed : int
        Makes the test patterns repeatable. By default one is drawn for each calibration.
    actuator : str
        "piezo"; "heater", whose phase follows its power; or "linear", which has no memory.
    readout : str
        "power"; "counts", for photons; or "dB", for dB or dBm.
    approach : str
        How the hysteresis is reset before a reading: "auto", "direct", "window" or "full".
    wiring : dict
        The port mapping, as for learn_codebook. By default the codebook's.
    verify : int
        Measure only this many codewords, drawn at random. A fit predicts the other power fractions.
    wait_for_light : float
        Seconds to wait in the dark.
    md : dict
        Your own metadata for every run.
    """
    sensors = yield from join(detectors, "detectors")
    movers = yield from join(mirrors, "mirrors")
    _checks.share("threshold", threshold)
    pause = _checks.seconds("interval", interval) or 0.0
    last = math.inf if checks is None else _checks.whole("checks", checks, 1)
    allowed = _checks.seconds("duration", duration)
    if port is not None:
        _checks.port(port, sensors.size)
    if volts_per_turn is not None:
        checked_turns(volts_per_turn, movers.size)
    first_seed = _checks.options(seed=seed)["seed"]
    book = None
    if codebook is not None:
        book = _bench.codebook("codebook", codebook, movers, sensors, actuator, readout)
    if limits is None and book is not None and book.limits is not None:
        limits = _checks.RealVolts(book.limits)
    bench, told = _bench.for_search(sensors, movers, limits, actuator, readout, approach, book)
    told["limits"] = _checks.RealVolts(bench.limits)
    shared = {"wait_for_light": wait_for_light, "md": md, **_checks.options(verify=verify)}

    safe = coolest(movers, None if bench.actuator.heats else bench.limits)

    def learn(previous: Codebook | None, number: int) -> MsgGenerator[Codebook]:
        return learn_codebook(
            detectors,
            mirrors,
            volts_per_turn=volts_per_turn,
            previous=previous,
            seed=first_seed + number,
            wiring=wiring,
            **told,
            **shared,
        )

    def upkeep(book: Codebook) -> MsgGenerator[Codebook]:
        for number in count(1):
            due = time.monotonic() + pause
            checked = yield from check_codebook(
                detectors, mirrors, book, threshold=threshold, seed=first_seed + number, **shared
            )
            places[:] = movers.moves_to(safe)
            if not checked.ok:
                book = yield from learn(book, number)
            if port is not None:
                yield from apply_codeword(mirrors, book, port)
            if number >= last or max(due, time.monotonic()) >= end:
                break
            while (left := due - time.monotonic()) > 0:
                yield from bps.checkpoint()  # so that a pause need not wait for the next check
                yield from bps.sleep(min(left, 1.0))
        return book

    def body() -> MsgGenerator[Codebook]:
        first = book or (yield from learn(None, 0))
        # Between runs, and at the start of each, the shifters are where the last one left them.
        places[:] = movers.moves_to(safe) if book is None else []
        return (yield from parking(upkeep(first), lambda _: places))

    end, places = time.monotonic() + (math.inf if allowed is None else allowed), list[Move]()
    return (yield from owning(movers.devices, body()))
