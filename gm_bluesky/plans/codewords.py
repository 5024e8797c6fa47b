"""Plans that use a codebook."""

import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from statistics import median
from typing import Any

from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator, RunEngineControlException

from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.plans import _bench, _checks
from gm_bluesky.plans._channels import interferometer, join
from gm_bluesky.plans._loop import Loop
from gm_bluesky.plans._results import learn
from gm_bluesky.plans._run import Spent
from gm_bluesky.records.run import codebook_streams, result_row
from gm_bluesky.search import build
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.light import LightWatch
from gm_bluesky.search.lock import Tracker
from gm_bluesky.search.options import CheckOptions, HoldOptions
from gm_bluesky.search.protocol import HoldResult, Search
from gm_bluesky.search.route import Route

_ENDED_WELL = 0.85  # tuned, of the calibrated power: the dither and the laser's wander cost some


def apply_codeword(mirrors: Sequence[Movable[Any]], codebook: Any, port: int) -> MsgGenerator[None]:
    """Send the light to one port. A stub: it only moves, and opens no run.

    Piezos go to their high and their low limit, twice round the codebook's window if it has one,
    and then to the codeword. That wipes out their hysteresis, so they land on the same phases
    wherever they were. Heaters and linear stages go straight there. If the codebook does not say
    which they are, the mirrors' bench does.

    Parameters
    ----------
    mirrors : list of Movable
        The mirrors that the codebook was learned with.
    codebook : Codebook or run
        The result of learn_codebook, or its run in the catalog.
    port : int
        The port to light, from 1.
    """
    movers = yield from join(mirrors, "mirrors")
    book = _bench.codebook("codebook", codebook, movers, None)
    row = _checks.port(port, len(book.volts)) - 1
    route = Route.of(book, _checks.codebook_limits(book, movers))
    for volts in (*route.via(Approach.FROM_ANYWHERE, False), book.volts[row]):
        yield from movers.move(volts)


def check_codebook(
    detectors: Sequence[Readable[Any]],
    mirrors: Sequence[Movable[Any]],
    codebook: Any,
    *,
    threshold: float | None = None,
    verify: int | None = None,
    seed: int | None = None,
    wait_for_light: float | None = None,
    md: Mapping[str, Any] | None = None,
) -> MsgGenerator[Codebook]:
    """Measure every codeword again, and return the codebook with today's shares and verdict.

    Parameters
    ----------
    detectors : list of Readable
        The photodiodes, in the order of the ports.
    mirrors : list of Movable
        The mirrors that the codebook was learned with.
    codebook : Codebook or run
        The result of learn_codebook, or its run in the catalog.
    threshold : float
        The least share that is ok. By default about 2.5 points below the calibration.
    verify : int
        Measure only this many codewords, drawn at random. A fit predicts the other shares.
    seed : int
        Makes that draw repeatable. By default one is drawn and recorded.
    wait_for_light : float
        Seconds to wait in the dark. By default none at the start, and 60 later.
    md : dict
        Your own metadata for the run.
    """
    sensors = yield from join(detectors, "detectors")
    movers = yield from join(mirrors, "mirrors")
    book = _bench.codebook("codebook", codebook, movers, sensors)
    bench = _bench.for_codebook(sensors, movers, book)
    args: dict[str, Any] = {
        "codebook": book.uid,
        "threshold": _checks.share("threshold", threshold),
    }
    args |= _checks.options(verify=verify, seed=seed)
    setup = build.Setup(bench, CheckOptions.from_dict(args))
    loop = Loop(sensors, movers, bench, wait_for_light)
    body = learn(loop, Search(build.checking(setup, book)), book)
    measured = min((book.model and setup.options.verify) or bench.ports, bench.ports)
    expected = None if bench.readout.counted else 2 + measured
    layout = {"view": "check", "search": setup.stored(), "expected_readings": expected}
    return (yield from loop.run(body, "check_codebook", args, md, **layout))


def hold_codeword(
    detectors: Sequence[Readable[Any]],
    mirrors: Sequence[Movable[Any]],
    codebook: Any,
    port: int,
    *,
    num: int | None = None,
    duration: float | None = None,
    period: float = 0.0,
    seed: int | None = None,
    wait_for_light: float | None = None,
    md: Mapping[str, Any] | None = None,
) -> MsgGenerator[HoldResult]:
    """Keep a port lit against drift, until ``num`` or ``duration`` is reached or you stop it.

    It steps a mirror back a turn before it runs out of range, waits through a loss of light, and
    relocks after a bump. When it ends or is stopped, the mirrors stay locked where they are.

    Parameters
    ----------
    detectors : list of Readable
        The photodiodes, in the order of the ports.
    mirrors : list of Movable
        The mirrors that the codebook was learned with.
    codebook : Codebook or run
        The result of learn_codebook, or its run in the catalog.
    port : int
        The port to keep lit, from 1.
    num : int
        The number of readings, those in the dark included.
    duration : float
        Seconds.
    period : float
        The least number of seconds from one reading to the next.
    seed : int
        Makes the dither repeatable. By default one is drawn and recorded.
    wait_for_light : float
        Seconds to wait in the dark. By default none at the start, and without end later.
    md : dict
        Your own metadata for the run.
    """
    sensors, movers = yield from interferometer(detectors, mirrors, needs_shares=False)
    book = _bench.codebook("codebook", codebook, movers, sensors)
    bench = _bench.for_codebook(sensors, movers, book)
    args: dict[str, Any] = {
        "codebook": book.uid,
        "port": _checks.port(port, sensors.size),
        "num": None if num is None else _checks.whole("num", num, 1, 10**12),
        "duration": _checks.seconds("duration", duration),
        "period": _checks.seconds("period", period) or 0.0,
        **_checks.options(seed=seed),
    }
    setup = build.Setup(bench, HoldOptions.from_dict(args))
    loop = Loop(sensors, movers, bench, wait_for_light)
    loop.watch = LightWatch(bench.readout)  # Even a lone detector is steady while it is held.
    body = _hold(loop, build.tracker(setup, book), args["num"], args["duration"], args["period"])
    layout = {"view": "hold", "search": setup.stored(), "expected_readings": args["num"]}
    return (yield from loop.run(body, "hold_codeword", args, md, **layout))


def _by_power(result: HoldResult, power: float, calibrated: float | None) -> HoldResult:
    """A lone detector's share is always 1, so its hold is judged by the power at the end."""
    reason = result.reason
    if calibrated and power < _ENDED_WELL * calibrated and not reason:
        reason = (
            f"The hold ended with a power of {power:.4g}, against {calibrated:.4g} in the "
            "codebook. Check the laser's power, and recalibrate."
        )
    return replace(result, power=power, ok=not reason, reason=reason)


def _hold(
    loop: Loop, tracker: Tracker, num: int | None, duration: float | None, period: float
) -> MsgGenerator[HoldResult]:
    def report() -> MsgGenerator[HoldResult]:
        result = tracker.summary(loop.readings, loop.dark)
        if not (result.mean_share or loop.dark):
            result = replace(
                result, reason="The hold ended before it had locked. Let it run longer."
            )
        if loop.bench.ports == 1:
            result = _by_power(result, median(loop.totals or [0.0]), tracker.codebook.power)
        details = asdict(result) | {"volts": result.volts.tolist()}
        row = result_row(result.ok, result.reason, result.mean_share, result.readings, details)
        yield from loop.interruptions.emit({"result": [row]})
        return result

    loop.when_stopped = lambda: tracker.volts
    try:
        yield from loop.interruptions.emit(codebook_streams(tracker.codebook, "previous_"))
        loop.aside = "light"
        yield from loop.check_light()
        loop.aside = "primary"  # Readings in the dark count towards `num`.
        loop.patience = math.inf if loop.patience is None else loop.patience
        end = time.monotonic() + (math.inf if duration is None else duration)
        loop.spent = lambda: (
            loop.readings >= (num or math.inf) or (loop.readings > 0 and time.monotonic() >= end)
        )
        with suppress(Spent):
            yield from loop.drive(Search(tracker.run()), period)
        yield from loop.go(tracker.volts)
    except RunEngineControlException:
        yield from report()
        raise
    return (yield from report())
