"""Keeps the newest message for each part of the page, however many pages are open."""

import json
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from gm_bluesky.app.monitor import lists
from gm_bluesky.app.monitor.followed import FollowedRun
from gm_bluesky.app.monitor.values import Message, text
from gm_bluesky.app.queue.folder import QueueFolder
from gm_bluesky.catalog.journal.folder import WatchedFolder

_LIVE_PERIOD, _LIST_PERIOD = 0.5, 1.0  # seconds of rest between looks, which bound the CPU's load
_MOST_RUNS = 8  # followed at once, each of which costs up to a megabyte of decoding a look


class Watch:
    """Each part has a thread of its own, so that a slow listing does not hold up the readings."""

    def __init__(self, store: WatchedFolder, queue: QueueFolder) -> None:
        self.store, self._queue = store, queue
        self.messages = dict.fromkeys(("live", "queue", "past"), "")  #: JSON, by part
        self._followed: dict[str, FollowedRun] = {}
        self._shown: dict[str, Message] = {}
        self._ended: frozenset[str] = frozenset()  # of the pending runs, so none is probed twice
        self._past: tuple[object, Message] = (None, {})  # what it was listed at, and the list

    @contextmanager
    def running(self) -> Iterator[None]:
        done = threading.Event()

        def keep_up(part: str, make: Callable[[], Message], period: float) -> None:
            while not done.is_set():
                try:
                    self.messages[part] = json.dumps(make(), separators=(",", ":"), allow_nan=False)
                except Exception as error:  # The page says so, and the next look may succeed.
                    self.messages[part] = json.dumps({"note": text(error), "rows": []})
                done.wait(period)

        for job in (
            ("live", self.live, _LIVE_PERIOD),
            ("queue", lambda: lists.queue(self._queue), _LIST_PERIOD),
            ("past", self.past, _LIST_PERIOD),
        ):
            threading.Thread(target=keep_up, args=job, name=job[0], daemon=True).start()
        try:
            yield
        finally:
            done.set()

    def live(self) -> Message:
        """The open runs. One that has ended stays until the next of its kind starts."""
        pending = frozenset(self.store.pending())
        live = set(filter(self.store.is_live, pending - self._ended))
        self._ended = pending - live
        for uid in sorted(live - self._followed.keys())[: max(_MOST_RUNS - self._open(), 0)]:
            if self.store.journal(uid).exists():
                self._followed[uid] = FollowedRun(self.store.journal(uid))
        for uid, run in self._followed.items():
            if run.stop is None:
                self._look(uid, run, uid in live)
        starts = {uid: run.tail.start for uid, run in self._followed.items()}
        order = sorted(starts, key=lambda uid: starts[uid].get("time", 0))
        newest = {str(starts[uid].get("phase_lock")): uid for uid in order}.values()
        for uid in set(order) - live - set(newest):
            del self._followed[uid]
            self._shown.pop(uid, None)
        note = "" if live else f"Nothing is being recorded in {self.store}."
        if len(live) > _MOST_RUNS:
            note = f"These are {_MOST_RUNS} of {len(live)} open runs."
        rows = [self._shown[uid] for uid in order if uid in self._shown]
        return {"note": text(note), "rows": rows}

    def past(self) -> Message:
        """The finished runs, which are listed again only when some run has begun or ended."""
        mark = frozenset(self.store.uids()), self._ended, frozenset(self.store.pending())
        if mark != self._past[0]:
            self._past = mark, lists.past_runs(self.store)
        return self._past[1]

    def _open(self) -> int:
        return sum(run.stop is None for run in self._followed.values())

    def _look(self, uid: str, run: FollowedRun, live: bool) -> None:
        try:
            run.look(live=live)
            if run.tail.start:
                self._shown[uid] = run.message()
        except Exception as error:  # Any plan may record anything, and the others must still show.
            run.stop = None if live else {}
            self._shown[uid] = {
                "uid": uid,
                "title": text(f"Run {uid[:8]}"),
                "state": "running" if live else "ended",
                "level": "warning",
                "ended": not live,
                "reason": text(f"Its documents cannot be shown: {error!r}"),
                "facts": [],
            }
