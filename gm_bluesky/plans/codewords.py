"""Plans that use a codebook."""

import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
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
from gm_bluesky.search.lock import Tracker
from gm_bluesky.search.protocol import HoldResult, Search
from gm_bluesky.search.route import Route


def apply_codeword(mirrors: Sequence[Movable[Any]], codebook: Any, port: int) -> MsgGenerator[None]:
    """Send the light to one port. A stub: it only moves, and opens no run.

    Piezos go to their high and their low limit, twice round the codebook's window if it has one,
    and then to the codeword. That wipes out their hysteresis, so they land on the same phases
    wherever they were. Heaters and linear stages go straight there.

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
    book = _checks.codebook("codebook", codebook, movers, None)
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
        The least share that is ok. By default about 2.5 points below what was learned.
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
    book = _checks.codebook("codebook", codebook, movers, sensors)
    bounds = _checks.codebook_limits(book, movers)
    args: dict[str, Any] = {
        "codebook": book.uid,
        "threshold": _checks.share("threshold", threshold),
    }
    args |= {"verify": _checks.verify(verify, sensors.size), "seed": _checks.seed(seed)}
    settings = _bench.settings(args, sensors, movers, bounds)
    loop = Loop(sensors, movers, bounds, book.readout, wait_for_light)
    body = learn(loop, Search(build.checking(settings, book)), book)
    spec = {"kind": "check", "settings": settings}
    measured = (book.model and args["verify"]) or sensors.size
    expected = None if loop.readout.counted else 2 + measured
    layout = {"view": "check", "search": spec, "expected_readings": expected}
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
    sensors, movers = yield from interferometer(detectors, mirrors)
    book = _checks.codebook("codebook", codebook, movers, sensors)
    bounds = _checks.codebook_limits(book, movers)
    args: dict[str, Any] = {
        "codebook": book.uid,
        "port": _checks.port(port, sensors.size),
        "num": None if num is None else _checks.whole("num", num, 1, 10**12),
        "duration": _checks.seconds("duration", duration),
        "period": _checks.seconds("period", period) or 0.0,
        "seed": _checks.seed(seed),
    }
    settings = _bench.settings(args, sensors, movers, bounds)
    loop = Loop(sensors, movers, bounds, book.readout, wait_for_light)
    body = _hold(loop, build.tracker(settings, book), args["num"], args["duration"], args["period"])
    spec = {"kind": "hold", "settings": settings}
    layout = {"view": "hold", "search": spec, "expected_readings": args["num"]}
    return (yield from loop.run(body, "hold_codeword", args, md, **layout))


def _hold(
    loop: Loop, tracker: Tracker, num: int | None, duration: float | None, period: float
) -> MsgGenerator[HoldResult]:
    def report() -> MsgGenerator[HoldResult]:
        result = tracker.summary(loop.readings, loop.dark)
        if not (result.mean_share or loop.dark):
            result = replace(
                result, reason="The hold ended before it had locked. Let it run longer."
            )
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
