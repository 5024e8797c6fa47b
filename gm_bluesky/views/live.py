"""Plots that follow a run as its documents arrive."""

import logging
import threading
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import TYPE_CHECKING, Any

from gm_bluesky.records.run import RunRecord
from gm_bluesky.records.streams import drawn_rows
from gm_bluesky.views.screens import Screen, find_screen

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["LiveViews"]

logger = logging.getLogger(__name__)

_VIEWS = ("sweep", "map", "search", "tune", "hold")
_FIRST_FRAME = 2.0  # seconds; a shorter run cannot afford a frame, and is drawn when it is over
_REST = 15  # after a frame, the plan has this many times the frame's cost to itself
_HURRIED = 0.03  # seconds; a plan whose documents come faster than this hardly ever waits
_LONGEST_TURN = 1.0  # seconds that such a plan stands back for a frame
_QUIET = 0.1  # seconds after a run's end in which no other run began


@dataclass
class _Feed:
    """The documents of one run, as far as its view needs them."""

    start: Mapping[str, Any]
    most: int  # rows that are drawn; a longer run scrolls
    events: deque[tuple[str, Mapping[str, Any]]] = field(default_factory=deque)
    rows: int = 0
    descriptors: dict[str, Mapping[str, Any]] = field(default_factory=dict)
    stop: Mapping[str, Any] | None = None
    fresh: bool = False
    shown: bool = False
    failed: bool = False

    def add(self, name: str, document: Mapping[str, Any]) -> None:
        data = {key: value for key, value in document["data"].items() if key.startswith("gm_")}
        kept = {key: document[key] for key in ("descriptor", "seq_num", "time")}
        self.events.append((name, kept | {"data": data | {"seq_num": document["seq_num"]}}))
        self.rows += _rows(*self.events[-1])
        while self.rows - _rows(*self.events[0]) >= self.most:
            self.rows -= _rows(*self.events.popleft())
        self.fresh = True

    def record(self) -> RunRecord:
        # The RunEngine's thread goes on adding; `copy` takes each container in one step.
        stop, events, descriptors = self.stop, self.events.copy(), self.descriptors.copy()
        documents = [("start", self.start)]
        documents += [("descriptor", descriptor) for descriptor in descriptors.values()]
        streams = RunRecord.from_documents([*documents, *events]).streams
        newest = {key: values[-self.most :] for key, values in streams.get("primary", {}).items()}
        return RunRecord(self.start, stop, {"primary": newest})


class LiveViews:
    """A RunEngine callback that shows the view that each run's plan chose.

    It draws in Qt windows or in a Jupyter notebook, and does nothing where there is neither.
    One made inside a plan cannot start Qt, and says so if nothing else has. The RunEngine's thread
    never draws, though a fast plan waits for each frame. Drawing gets a sixteenth of the time, and
    an error in it is logged and ends only that view.

    Args:
        figure: Draw each run on this figure when it ends, instead of on a screen.
    """

    def __init__(self, figure: "Figure | None" = None) -> None:
        self._figure = figure
        self._feeds: dict[str, _Feed] = {}  # the newest run of each view
        self._drawing = threading.Lock()
        self._due = self._heard = 0.0
        self._ended: float | None = 0.0  # when the last run ended; None during one
        self._listening = False  # whether any document has come
        self._foreign: str | None = None  # the last run, if another plan than ours opened it
        self._screen: Screen | None = None
        try:
            if figure is None and (screen := find_screen(self._tick, self.flush)):
                import_module("gm_bluesky.views.sheets").warm_up()  # not in a plan's time
                self._screen = screen
        except Exception as error:
            logger.warning("There will be no live plots: %s", error)

    def __call__(self, name: str, doc: Mapping[str, Any]) -> None:
        if self._screen is None and self._figure is None:
            return
        try:
            self._store(name, doc)
            if self._screen is not None:
                self._screen.wake()
                self._take_turns()
            # Replayed documents come from the main thread, whose timers then cannot run.
            replayed = threading.current_thread() is threading.main_thread()
            if name == "stop" and (replayed or self._figure is not None):
                self.flush()
        except Exception as error:
            self._feeds = {}
            logger.warning("The live view has stopped; the run goes on. %r", error)

    def flush(self) -> None:
        """Draw all that has arrived, now. A script calls this before `plt.show()`."""
        with self._drawing:
            for view, feed in self._feeds.copy().items():
                if feed.fresh and not feed.failed:
                    feed.fresh, began = False, time.monotonic()
                    self._draw(view, feed)
                    ended = time.monotonic()
                    self._due = max(self._due, ended + _REST * (ended - began))

    def _store(self, name: str, doc: Any) -> None:
        if name == "start":
            now = time.monotonic()
            if self._ended is not None and now > self._ended + _QUIET:
                self._due = now + _FIRST_FRAME
            self._ended = None
            if isinstance(layout := doc.get("gm"), Mapping) and layout.get("view") in _VIEWS:
                self._feeds[layout["view"]] = _Feed(doc, drawn_rows(doc))
            self._foreign = None if isinstance(layout, Mapping) else doc["uid"]
        elif not self._listening:
            logger.warning("The live view missed this run's start, and will draw the next run.")
        elif "gm_shares" in doc.get("data_keys", ()) and doc["run_start"] == self._foreign:
            logger.warning("There is no live view of a plan that does not open its own run.")
            self._foreign = None
        if name == "stop":
            self._ended = time.monotonic()
        self._listening = True
        for feed in self._feeds.values():
            if doc.get("run_start") == feed.start["uid"]:
                if name == "stop":
                    feed.stop, feed.fresh = doc, True
                elif name == "descriptor" and doc.get("name") == "primary":
                    feed.descriptors[doc["uid"]] = doc
            elif name in ("event", "event_page") and doc["descriptor"] in feed.descriptors:
                feed.add(name, doc)

    def _take_turns(self) -> None:
        """Let a frame finish before a plan that never waits goes on.

        Fighting for the interpreter lock would cost the plan twice as much, and make the frame
        ten times as late. A plan that waits for hardware leaves room enough, and is never held.
        """
        hurried = time.monotonic() - self._heard < _HURRIED
        if hurried and self._drawing.acquire(timeout=_LONGEST_TURN):
            self._drawing.release()
        self._heard = time.monotonic()

    def _tick(self) -> None:
        now, ended = time.monotonic(), self._ended
        if now > self._due or (ended is not None and now > ended + _QUIET):
            self.flush()

    def _draw(self, view: str, feed: _Feed) -> None:
        try:
            from gm_bluesky.views.sheets import draw_live

            record = feed.record()
            if not len(record.readings.get("gm_shares", ())):
                return
            if self._figure is not None:
                draw_live(record, self._figure)
            elif self._screen is not None and (self._screen.is_open(view) or not feed.shown):
                draw_live(record, self._screen.figure(view))
                self._screen.show(view)
                feed.shown = True
        except Exception as error:
            feed.failed = True
            logger.warning("The live view has stopped; the run goes on. %r", error)


def _rows(name: str, document: Mapping[str, Any]) -> int:
    return 1 if name == "event" else len(document["seq_num"])
