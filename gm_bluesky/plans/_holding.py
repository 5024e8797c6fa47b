"""The body of a run that drives a lock, until its readings or its time are used up."""

import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from statistics import median
from typing import Any, Protocol

import numpy as np
from bluesky.preprocessors import msg_mutator
from bluesky.utils import MsgGenerator, RunEngineControlException

from gm_bluesky._util.arrays import Floats, wrap
from gm_bluesky.plans import _checks
from gm_bluesky.plans._loop import Loop
from gm_bluesky.plans._rows import Means
from gm_bluesky.plans._run import Spent
from gm_bluesky.plans._uptime import DARK, FROZEN, RELOCK, Uptime
from gm_bluesky.records.run import Row, result_row
from gm_bluesky.search.lock import Tracker
from gm_bluesky.search.lock.parameters import TUNED
from gm_bluesky.search.protocol import HoldResult, Search

_ENDED_WELL = 0.85  # tuned, of the calibrated power: the dither and the laser's wander cost some
_DARK = 0.1  # of the calibrated power: a lone detector with less has lost its light
# The setpoint is recorded every hundredth of the hold's age, but within these many seconds.
_PHASE_ROWS, _PHASE_SECONDS = 100, (0.2, 10.0)
_CORRECTIONS = 10  # batches, at least, in a hold of a given number of readings


class Overseer(Protocol):
    """What runs a hold in the background."""

    def ends(self, loop: Loop, tracker: Tracker) -> bool:
        """Look at the hold before each reading, and say whether it is to end."""


def pace(
    loop: Loop, duration: Any, period: Any, store_every: Any, num: Any = None
) -> dict[str, Any]:
    """These arguments of a hold, checked and as its run records them, and its pairs a batch."""
    args: dict[str, Any] = {
        "num": None if num is None else _checks.whole("num", num, 1, 10**12),
        "duration": _checks.seconds("duration", duration),
        "period": _checks.seconds("period", period) or 0.0,
        "store_every": _checks.whole("store_every", store_every, 1, 10**9),
    }
    # Counters repeat each reading, and a transmitter that is not in the burst ends it at each pair.
    alone = args["period"] or loop.bench.readout.counted or (loop.others and not loop.sends_words)
    if loop.flyer is None or alone:
        return args
    readings = min(TUNED.burst_seconds * loop.flyer.timing.rate, (num or math.inf) / _CORRECTIONS)
    return args | {"pairs": max(1, min(int(readings / 2), TUNED.burst_pairs))}


def hold(
    loop: Loop,
    tracker: Tracker,
    given: Mapping[str, Sequence[Row]],
    args: Mapping[str, Any],
    overseer: Overseer | None,
    power: float | None = None,
) -> MsgGenerator[HoldResult]:
    """``given`` are the streams of what is held, and ``power`` that of its calibration."""
    if overseer is not None:
        loop.stages, loop.called_off = False, partial(overseer.ends, loop, tracker)
    return _held(loop, tracker, given, args, power)


def _held(
    loop: Loop,
    tracker: Tracker,
    given: Mapping[str, Sequence[Row]],
    args: Mapping[str, Any],
    power: float | None,
) -> MsgGenerator[HoldResult]:
    num, duration, log = args["num"], args["duration"], _PhaseLog(loop, tracker)

    def cause() -> str:
        # A lone detector's light is not watched, so only its power tells.
        alone = loop.bench.ports == 1 and len(loop.totals) > 2
        if loop.dark or (alone and max(loop.totals) < _DARK * (power or 0)):
            return DARK
        return FROZEN if loop.frozen else RELOCK if tracker.locked is False else ""

    uptime = Uptime(cause, lambda: loop.interruptions.count)

    def report() -> MsgGenerator[HoldResult]:
        yield from loop.store(last=True)
        result = tracker.summary(loop.readings, loop.dark)
        if not (result.mean_share or loop.dark):
            result = replace(
                result, reason="The run ended before the phase had locked. Let it run longer."
            )
        if loop.frozen:
            result = replace(result, ok=False, reason=loop.frozen)
        if loop.bench.ports == 1:
            result = _by_power(result, median(loop.totals or [0.0]), power)
        result = uptime.judged(result)
        details = result.to_dict()
        yield from log(last=True)
        row = result_row(result.ok, result.reason, result.mean_share, result.readings, details)
        yield from loop.interruptions.emit({"result": [row]})
        return result

    loop.when_stopped = lambda: tracker.volts
    loop.means = Means(args["store_every"]) if args["store_every"] > 1 else None
    try:
        yield from loop.interruptions.emit(given)
        loop.aside = "light"
        with suppress(Spent):
            yield from loop.check_light()
            loop.aside = "primary"  # Readings in the dark count towards `num`.
            loop.patience = math.inf if loop.patience is None else loop.patience
            loop.end = time.monotonic() + (math.inf if duration is None else duration)
            loop.most_readings = num or math.inf
            uptime.start()
            held = loop.drive(Search(tracker.run()), args["period"], log)
            yield from msg_mutator(held, uptime.look)
        if loop.readings:
            yield from loop.go(tracker.volts)
        if loop.frozen:
            yield from loop.cool()
    except RunEngineControlException:
        yield from report()
        raise
    return (yield from report())


class _PhaseLog:
    """Records the lock's setpoint in the stream ``phases``, less often as the hold goes on."""

    def __init__(self, loop: Loop, tracker: Tracker) -> None:
        self._loop, self._tracker = loop, tracker
        self._began, self._due = time.monotonic(), 0.0
        self._last: Floats | None = None

    def __call__(self, last: bool = False) -> MsgGenerator[None]:
        age = time.monotonic() - self._began
        if self._tracker.batches and (last or age >= self._due):
            self._due = age + float(np.clip(age / _PHASE_ROWS, *_PHASE_SECONDS))
            phases = self._tracker.phases()
            # A 2π reset changes no light, so it is taken out.
            self._last = phases if self._last is None else self._last + wrap(phases - self._last)
            row = {"phases": self._last, "reading": self._loop.readings}
            yield from self._loop.interruptions.emit({"phases": [row]})


def _by_power(result: HoldResult, power: float, calibrated: float | None) -> HoldResult:
    """A lone detector's share is always 1, so its hold is judged by the power at the end."""
    reason = result.reason
    if calibrated and power < _ENDED_WELL * calibrated and not reason:
        reason = (
            f"The phase lock ended with a power of {power:.4g}, against {calibrated:.4g} in the "
            "codebook. Check the laser's power, and recalibrate."
        )
    return replace(result, power=power, ok=not reason, reason=reason)
