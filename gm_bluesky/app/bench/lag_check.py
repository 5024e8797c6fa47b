"""How long the light takes to follow a move, measured from the light itself.

Three things hide a lag from a plain trial of two waits. A reading may be of an earlier trigger,
however long the wait. The lag may be longer than both waits. And a slow reading is a wait in
itself, which a move with no reading after it, such as a trip to wipe hysteresis, does not get.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
from bluesky.utils import MsgGenerator

from gm_bluesky._util.arrays import Floats
from gm_bluesky._util.wording import counted
from gm_bluesky.app.bench.check import Findings
from gm_bluesky.app.bench.stroke import GOLDEN, Stroke

_TRIAL_TIMES = (0.0, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0)
_LONGEST = _TRIAL_TIMES[-1]
# All tuned.
_MARGIN = 2  # a trial sees the last 1 % or so of a step; twice as long leaves 0.01 %
_NOISES = 3.5  # two readings that differ by less are the same
_CREEP = 0.15  # and so are two that differ by this part of the step, as creep never ends
_QUEUE = 6  # readings in a row, one more than the longest queue that is found
_SHORTEST_PATIENCE = 0.2  # seconds
_PASSES = 4  # a wait of half a scan's period passes so often by luck one time in 16


def _apart(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.sqrt(np.mean((first - second) ** 2, axis=-1)))


class LagCheck:
    def __init__(self, stroke: Stroke, findings: Findings) -> None:
        self._stroke, self._findings = stroke, findings
        self._mirrors = stroke.bench.mirrors
        self._least = max(_NOISES * (findings.noise or 0.0), 1e-9)
        self._patience = _SHORTEST_PATIENCE  # a wait that is surely long enough
        self._rng = np.random.default_rng(0)

    def settle_time(self, tell: Callable[[str], None]) -> MsgGenerator[float | None]:
        """The `settle_time` to advise, or None if the findings say why there is none."""
        findings = self._findings
        tell("Timing the light")
        if not (yield from self._readings_are_new()):
            return None
        overall = yield from self._time_all()
        yield from self._stroke.go(self._mirrors, self._stroke.rest, self._patience)
        for index, row in enumerate(findings.mirrors):
            tell(f"Timing phase shifter {index + 1} of {self._mirrors.size}")
            row["settling_time"] = yield from self._time_one(index)
            if row["settling_time"] == math.inf:
                findings.notes.append(
                    f"Phase shifter {index + 1} still moves after {_LONGEST:g} s."
                )
        times = [row["settling_time"] for row in findings.mirrors]
        lag = min(max(overall if time is None else time for time in times), _LONGEST)
        enough = _MARGIN * lag
        if self._stroke.actuator.memory and self._mirrors.driver.blocking:
            tell("Timing moves that have no reading")
            lag, enough = yield from self._time_unread(lag)
        findings.lag = lag
        return enough

    def _readings_are_new(self) -> MsgGenerator[bool]:
        """Whether the first reading long after a move shows that move."""
        settings = []
        for _ in range(4):
            yield from self._stroke.go(self._mirrors, self._stroke.scattered(self._rng), _LONGEST)
            rows = np.empty((_QUEUE, self._stroke.bench.detectors.size))
            for row in rows:
                row[:] = yield from self._stroke.shares()
            settings.append(rows)
            if len(settings) > 1 and _apart(settings[-2][-1], rows[-1]) > 2 * self._least:
                break
        else:
            self._findings.notes.append(
                "The light changes too little, compared with its noise, to time the phase "
                "shifters. Try again with more light, or give `settle_time` from their data sheet."
            )
            return False
        if old := int(np.sum(_apart(rows, settings[-2][-1]) < _apart(rows, rows[-1]) / 3)):
            more = old * round(self._stroke.bench.detectors.averages.get())
            self._findings.advise_discard(self._stroke.bench, more)
            self._findings.problems.append(
                f"The readings lag the moves by {counted(old, 'reading')}, even after a wait of "
                f"{_LONGEST:g} s. The detector hands out old values: raise `discard` by {more}, or "
                "make its query or trigger start a new measurement."
            )
        return not old

    def _time_all(self) -> MsgGenerator[float]:
        """Watch one step of all mirrors until long after it. Roughly when it had settled."""
        before, volts = (yield from self._stroke.shares()), self._stroke.scattered(self._rng)
        rows = np.empty((len(_TRIAL_TIMES), len(before)))
        for row, wait in zip(rows, _TRIAL_TIMES, strict=True):
            yield from self._stroke.go(self._mirrors, volts, wait)
            row[:] = yield from self._stroke.shares()
        same = max(self._least, _CREEP * _apart(np.vstack([before, rows]), rows[-1]).max())
        first = int(np.flatnonzero(_apart(rows, rows[-1]) > same).max(initial=-1)) + 1
        time = sum(_TRIAL_TIMES[: first + 1]) + first * (self._findings.reading_time or 0.0)
        self._patience = max(self._patience, _MARGIN * time)
        return time

    def _time_one(self, index: int) -> MsgGenerator[float | None]:
        """The shortest wait after which a reading agrees with a much later one, twice running.

        It is None if the mirror changes the light too little, and infinite if it never settles.
        """
        stroke, mirror = self._stroke, self._mirrors.members[index]
        early, late, found = [], [], math.inf
        for trial, wait in enumerate(_TRIAL_TIMES):
            target, long_wait = self._target(trial, index), max(4 * wait, self._patience)
            yield from stroke.go(mirror, stroke.low[index], long_wait)
            yield from stroke.go(mirror, target, wait)
            early.append((yield from stroke.shares()))
            yield from stroke.go(mirror, target, long_wait)
            late.append((yield from stroke.shares()))
            swing = np.sqrt(2 * np.var(early + late, axis=0).mean())
            unsettled = _apart(np.array(early), np.array(late)) > max(self._least, _CREEP * swing)
            first = np.flatnonzero(unsettled).max(initial=-1) + 1
            if trial >= 2 and first < trial:
                found = _TRIAL_TIMES[first]
                break
        yield from stroke.go(mirror, stroke.rest[index], long_wait)
        return found if swing > self._least else None

    def _time_unread(self, lag: float) -> MsgGenerator[tuple[float, float]]:
        """The lag and the wait to advise, once moves with no reading are allowed for.

        Such a move needs at most the lag that a reading shows and the time that it takes.
        """
        most = lag + (self._findings.reading_time or 0.0)
        waits = [wait for wait in _TRIAL_TIMES if wait >= lag]
        trials = itertools.count()
        for index in range(self._mirrors.size):
            passes = 0
            while passes < _PASSES:
                if not waits or _MARGIN * waits[0] >= most:
                    return max(lag, most / _MARGIN), max(_MARGIN * lag, float(f"{1.05 * most:.2g}"))
                if (yield from self._trip_counts(index, waits[0], next(trials), most)):
                    passes += 1
                else:
                    passes, waits = 0, waits[1:]
            mirror = self._mirrors.members[index]
            yield from self._stroke.go(mirror, self._stroke.rest[index], self._patience)
        return waits[0], _MARGIN * waits[0]

    def _trip_counts(self, index: int, wait: float, trial: int, most: float) -> MsgGenerator[bool]:
        """Whether a trip upwards with this wait leaves the mark that a slow one does.

        Hysteresis is the witness. Where it leaves no mark, a lost trip does no harm either.
        """
        stroke, mirror = self._stroke, self._mirrors.members[index]
        target, patience = self._target(trial, index), max(self._patience, most)
        seen = []
        for end, stay in ((stroke.low, patience), (stroke.high, wait), (stroke.high, patience)):
            yield from stroke.go(
                mirror, target, most * (trial * GOLDEN % 1)
            )  # out of step with a scan
            yield from stroke.go(mirror, end[index], stay)
            yield from stroke.go(mirror, target, patience)
            seen.append((yield from stroke.shares()))
        below, quick, above = seen
        mark = float(_apart(below, above))
        return float(_apart(quick, above)) <= max(self._least, 2 * _CREEP * mark)

    def _target(self, trial: int, index: int) -> float:
        return float(self._stroke.at(0.25 + 0.45 * (trial * GOLDEN % 1))[index])
