"""One run that is being recorded, and what the page shows of it."""

import time
from collections import deque
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from gm_bluesky._util.arrays import shares_of
from gm_bluesky._util.wording import duration, moment, percent
from gm_bluesky.app.monitor.spectrum import FEWEST_IN_MEAN, Corrections, v2pi_of
from gm_bluesky.app.monitor.trace import Trace
from gm_bluesky.app.monitor.values import Message, numbers, text
from gm_bluesky.catalog.journal.tail import JournalTail
from gm_bluesky.catalog.query import run_row
from gm_bluesky.records.outcomes import INTERRUPTED, outcome
from gm_bluesky.records.pages import Page
from gm_bluesky.records.run import RunRecord
from gm_bluesky.search.lock.parameters import TUNED
from gm_bluesky.views.apparatus import apparatus_of

_RATE_LOOKS = 120  # looks with new readings over which the rate is taken: a minute of a busy run
_SILENCE = 10.0  # seconds without a reading from which the page says so
_MOST_FIELDS = 12  # of a reading or of the metadata, which fill a phone's screen
_LOCK_STATES = {"hold": "locked", "unwind": "locked", "light": "no light", "survey": "V2π scan"}
_LEVELS = {
    **dict.fromkeys(("locked", "success"), "good"),
    **dict.fromkeys(("relocking", "off the peak", "stopped", "abort"), "warning"),
    **dict.fromkeys(("no light", "unverified", "fail", "interrupted"), "bad"),
}


class FollowedRun:
    """Call `look` now and then. Its memory and its `message` do not grow with the run."""

    def __init__(self, journal: Path) -> None:
        self.tail = JournalTail(journal)
        self.stop: Message | None = None
        self._row: Message = {}  # the latest reading
        self._result: Message = {}
        self._first_time: float | None = None
        self._seq_num = 0
        self._marks = deque[tuple[float, int]](maxlen=_RATE_LOOKS)  # times, and readings by then
        self._trace, self._traced = Trace(), ""
        self._corrections: Corrections | None = None
        self._due = 0.0  # the least power fraction of the calibration that a lock holds
        self._recent = deque[float](maxlen=TUNED.median_points)  # fractions of the dither

    def look(self, *, live: bool) -> None:
        """Read what is new. `live` is whether the run was being recorded just before this call."""
        pages: list[Page] = []
        for stream, page in self.tail.look():
            if stream == "primary":
                if page.seq_num[0] == 1:
                    self._first_time = float(page.time[0])
                if page.seq_num[0] > self._seq_num + 1:  # Readings were skipped.
                    pages.clear()
                    if self._corrections:
                        self._corrections.lose_track()
                self._seq_num = page.seq_num[-1]
                pages.append(page)
            elif stream == "result":
                self._result = page.row(-1)
            elif stream == "previous_result" and self._is_lock:
                bench, v2pi = self._record.bench, v2pi_of(page.row(-1)["details"])
                self._due = page.row(-1)["worst_share"]
                if bench and v2pi is not None:
                    self._corrections = Corrections(bench, v2pi)
        if pages:
            self._take([page for page in pages if page.data.keys() == pages[-1].data.keys()])
        self.stop = self.tail.stop or (None if live else {"reason": INTERRUPTED})

    def message(self) -> Message:
        start, row, state = self.tail.start, self._row, self._state()
        scan = f"Scan {start['scan_id']}: " if "scan_id" in start else ""
        own = list(run_row({"start": start})["md"].items())[:_MOST_FIELDS]
        found = {
            "uid": start["uid"],
            "title": text(f"{scan}{start.get('plan_name', 'a run')}"),
            "state": text(state),
            "level": _LEVELS.get(state, "busy"),
            "ended": self.stop is not None,
            "reason": text((self.stop or {}).get("reason") or self._result.get("reason")),
            "facts": [(text(k), text(v)) for k, v in [*self._facts(), *own] if v not in (None, "")],
        }
        if self._traced:
            label = "Power fraction (%)" if self._traced == "gm_share" else text(self._traced)
            found["trace"] = self._trace.message() | {"label": label}
        if (fractions := self._fractions()) is not None:
            found["ports"] = {"percent": numbers(100 * np.asarray(fractions), 3)}
        if "gm_volts" in row and (bench := (record := self._record).bench):
            low, high = map(numbers, bench.limits)
            drive = {"drive": numbers(row["gm_volts"]), "unit": apparatus_of(record).unit}
            found["shifters"] = drive | {"low": low, "high": high}
        return found | ({"spectrum": self._spectrum()} if self._is_lock and row else {})

    @property
    def _record(self) -> RunRecord:
        return RunRecord(self.tail.start, None, {})

    @property
    def _is_lock(self) -> bool:
        return bool(self._given("gm", "view") == "hold")

    def _given(self, table: str, key: str) -> Any:
        found = self.tail.start.get(table)
        return found.get(key) if isinstance(found, dict) else None

    def _take(self, pages: list[Page]) -> None:
        def column(key: str) -> Any:
            return np.concatenate([page.data[key] for page in pages])

        row = self._row = pages[-1].row(-1)
        times = np.concatenate([page.time for page in pages])
        times = column("gm_time") if "gm_time" in row else times
        if not self._marks:
            self._marks.append((times[0], pages[0].row(0).get("gm_reading", pages[0].seq_num[0])))
        self._marks.append((times[-1], row.get("gm_reading", self._seq_num)))
        self._traced = self._traced or self._field_to_trace()
        if isinstance(row.get(self._traced), Real):
            values = column(self._traced).astype(float) * (100 if self._traced == "gm_share" else 1)
            self._trace.add(times - self.tail.start["time"], values)
        if not self._is_lock:
            return
        dither = (column("gm_stage") == "hold") & (column("gm_used") == 1)
        self._recent.extend(column("gm_share")[dither])
        if self._corrections:
            volts = column("gm_volts")[dither]
            self._corrections.add(times[dither], volts, means="gm_count" in row)

    def _fractions(self) -> Any:
        """Each port's power fraction. A built-in plan records only the bench's own detectors."""
        if "bench_description" not in self.tail.start or "gm_stage" in self._row:
            return self._row.get("gm_shares")
        if np.ndim(signals := self._row.get("detectors", 0)) != 1:
            return None
        return shares_of(apparatus_of(self._record).readout.linear(np.asarray(signals, float)))

    def _field_to_trace(self) -> str:
        """The lit port's power fraction; or else a number, by preference a detector's."""
        if "gm_share" in self._row:
            return "gm_share"
        named = self.tail.start.get("detectors")
        detectors = tuple(map(str, named)) if isinstance(named, list | tuple) else ()
        fields = [key for key, value in self._row.items() if isinstance(value, Real)]
        return min(fields, key=lambda key: not key.startswith(detectors), default="")

    def _state(self) -> str:
        if self.stop is not None:
            ok = bool(self._result["ok"]) if "ok" in self._result else None
            return outcome(self.tail.start, self.stop, ok)
        if not self._row:
            return "checking the light" if self.tail.counts.get("light") else "starting"
        if not self._is_lock:
            return "running"
        stage = self._row["gm_stage"] if self._row["gm_used"] else "light"
        if stage == "hold" and np.median(self._recent) < TUNED.lost * self._due:
            return "off the peak"
        return _LOCK_STATES.get(stage, "relocking")

    def _facts(self) -> list[tuple[str, object]]:
        row, start = self._row, self.tail.start
        latest, readings = self._marks[-1] if self._marks else (start["time"], 0)
        silence = 0 if self.stop else time.time() - latest
        mean = self._result.get("worst_share") if self._is_lock else None
        others = [] if "gm_stage" in row else [f for f in row.items() if np.isscalar(f[1])]
        return [
            ("port", row.get("gm_port") or None),
            ("word", row.get("gm_word")),
            ("power fraction", percent(row.get("gm_share"))),
            ("mean power fraction", percent(mean)),
            ("time left", None if self.stop else self._time_left()),
            ("stage", None if self._is_lock or self.stop else row.get("gm_stage")),
            ("readings", f"{readings:,}"),
            ("readings a second", f"{float(f'{rate:.3g}'):,g}" if (rate := self._rate()) else None),
            ("no reading for", duration(silence) if silence > _SILENCE else None),
            ("started", moment(start["time"], zone=False)),
            ("bench", start.get("bench")),
            *((key, f"{v:.6g}" if isinstance(v, float) else v) for key, v in others[:_MOST_FIELDS]),
        ]

    def _rate(self) -> float:
        if not self._marks:
            return 0.0
        (began, first), (latest, last) = self._marks[0], self._marks[-1]
        return max(last - first, 0) / (latest - began) if latest > began else 0.0

    def _time_left(self) -> str:
        """Until the first of the run's ends: that of its duration, and that of its readings."""
        # A background lock outlasts each of its runs.
        timed = self._is_lock and "phase_lock" not in self.tail.start
        seconds = self._given("plan_args", "duration") if timed else None
        total = self._given("gm", "expected_readings") or self.tail.start.get("num_points")
        ends = []
        if isinstance(seconds, int | float) and self._row:
            began = self._first_time or self.tail.start["time"]
            ends.append((max(began + seconds - time.time(), 0), ""))
        if isinstance(total, int) and (rate := self._rate()) and total >= self._marks[-1][1]:
            ends.append(((total - self._marks[-1][1]) / rate, "about "))
        if ends:
            return min(ends)[1] + duration(min(ends)[0])
        return "until it is stopped" if self._is_lock and not (seconds or total) else "not known"

    def _spectrum(self) -> Message:
        if self._corrections is None:
            return {"note": "The codebook has no V2π, so the drive cannot be given in rad."}
        if 1 < (every := self._given("plan_args", "store_every") or 1) < FEWEST_IN_MEAN:
            return {
                "note": f"Means of {every} readings keep some of the dither. For a spectrum, give "
                f"store_every=1, or {FEWEST_IN_MEAN} or more."
            }
        if (found := self._corrections.message()) is None:
            return {"note": "There are too few corrections so far."}
        span = duration(found.pop("seconds"))
        return found | {"note": f"The last {span}; rms over {found.pop('shifters')} shifters."}
