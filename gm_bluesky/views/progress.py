"""A progress bar for this package's plans."""

import sys
from collections.abc import Mapping
from typing import Any

from tqdm import tqdm

from gm_bluesky.records.pages import Page

__all__ = ["Progress"]

_LOG_INTERVAL = 30.0  # seconds between bars where stderr is a file
_STAGE_WORDS = {
    "survey": "V2π scan",
    "probe": "test pattern",
    "hold": "phase lock",
    "unwind": "2π reset",
}


class Progress:
    """A RunEngine callback that counts a run's readings on stderr and names its stage.

    Runs of other plans, such as `count` and `scan`, get no bar.
    """

    def __init__(self) -> None:
        self._bar: Any = None
        self._run = ""
        self._primary: set[str] = set()

    def __call__(self, name: str, doc: Mapping[str, Any]) -> None:
        try:
            self._route(name, doc)
        except (OSError, ValueError):
            # stderr has gone, as when a terminal is closed; the run matters more than its bar.
            if self._bar is not None:
                self._bar.disable = True
            self._bar = None

    def _route(self, name: str, doc: Any) -> None:
        if name == "start" and isinstance(doc.get("gm"), Mapping):
            self._open(doc)
        elif self._bar is None:
            return
        elif name == "descriptor" and (doc["run_start"], doc.get("name")) == (self._run, "primary"):
            self._primary.add(doc["uid"])
        elif name in ("event", "event_page") and doc["descriptor"] in self._primary:
            if page := Page.of(name, doc):
                last = page.row(-1)
                self._count(last.get("gm_reading", page.seq_num[-1]), last)
        elif name == "stop" and doc["run_start"] == self._run:
            if doc.get("exit_status") == "success":
                self._bar.total = self._bar.n  # searches stop early once they are sure
            self._bar.set_postfix_str("", refresh=False)
            self._bar.close()
            self._bar = None

    def _open(self, start: Mapping[str, Any]) -> None:
        if self._bar is not None:
            self._bar.close()
        self._run, self._primary = start["uid"], set()
        watched = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._bar = tqdm(
            desc=start.get("plan_name"),
            total=start["gm"].get("expected_readings"),
            unit=" readings",
            file=sys.stderr,
            dynamic_ncols=True,
            miniters=1,
            mininterval=0.1 if watched else _LOG_INTERVAL,
        )

    def _count(self, number: int, data: Mapping[str, Any]) -> None:
        stage, port = data.get("gm_stage", ""), data.get("gm_port", 0)
        stage = _STAGE_WORDS.get(stage, stage)
        aim = f"word {data['gm_word']}" if "gm_word" in data else f"port {port}"
        self._bar.set_postfix_str(f"{stage}, {aim}" if port else stage, refresh=False)
        if self._bar.total and number > self._bar.total:
            self._bar.total = None
        # A rewind after a pause repeats numbers, so follow them instead of counting events.
        self._bar.update(number - self._bar.n)
