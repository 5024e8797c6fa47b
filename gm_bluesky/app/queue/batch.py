"""Follows one batch of items through the queue, until each has its last outcome."""

import time
from collections.abc import Callable, Iterator, Sequence

from gm_bluesky.app.queue import control, service
from gm_bluesky.app.queue.client import NoAnswerError
from gm_bluesky.app.queue.folder import QueueFolder
from gm_bluesky.app.queue.items import Contents, Outcome, Stored, batch_of, sequel
from gm_bluesky.app.queue.processes import Timer

POLL = 0.25  # seconds
# How long a failed item's next attempt may take to appear before it counts as removed.
RETRY_TIMEOUT = 120.0


class Batch:
    """The items of one `expand`, after they have been submitted."""

    def __init__(self, folder: QueueFolder, items: Sequence[Stored]) -> None:
        self._folder = folder
        self._id = batch_of(items[0])
        self._items = dict(enumerate(items, start=1))
        self._last: dict[int, Stored] = {}  # the latest attempt of each item
        self._reported: set[str] = set()

    def __len__(self) -> int:
        return len(self._items)

    @property
    def completed(self) -> int:
        """How many items have completed, at whichever attempt."""
        return [item["result"]["exit_status"] for item in self._last.values()].count("completed")

    def follow(self, tell: Callable[[str], None]) -> Iterator[Outcome]:
        """Yield the outcome of each attempt as it ends, until nothing more of the batch runs.

        `tell` gets the reason whenever the queue begins to wait for something.
        """
        told = ""
        while True:
            version = self._version()
            began = time.monotonic()
            contents = service.contents(self._folder)
            rest = time.monotonic() - began  # a long list must not keep the manager from its work
            yield from self._news(contents)
            steps = {sequel(item) for item in self._last.values()}
            queued = any(map(self._owns, [contents.running, *contents.waiting]))
            if version is None or "stop" in steps or not (queued or "retry" in steps):
                return
            time.sleep(rest)
            missing = Timer()
            while self._version() == version:
                if missing.lasted(not queued and all(version)) > RETRY_TIMEOUT:
                    return
                why = service.outage(self._folder) or self._folder.read_worker_note().waiting
                if why and not told:
                    tell(why)
                told = why
                time.sleep(POLL)

    def withdraw(self) -> Iterator[Outcome]:
        """Take what is left of the batch out of the queue, and yield the outcomes not yet told."""
        if service.has_supervisor(self._folder):
            client = service.connect(self._folder)
            control.remove(client, self._owns)
            if self._owns(client("queue_get")["running_item"]):
                control.skip(self._folder, client)
        yield from self._news(service.contents(self._folder))
        for number, item in self._items.items():
            if number not in self._last:
                yield Outcome.of(item, {}, "not run")

    def _news(self, contents: Contents) -> Iterator[Outcome]:
        runs, notes = self._folder.runs_by_item(), self._folder.notes_by_run()
        for item in contents.history:
            if item["item_uid"] not in self._reported and self._owns(item):
                self._reported.add(item["item_uid"])
                self._last[item["meta"]["gm_queue"]["number"]] = item
                yield Outcome.of(item, runs, notes=notes)

    def _owns(self, item: Stored) -> bool:
        return batch_of(item) == self._id

    def _version(self) -> tuple[str, str] | None:
        """A value that changes with the queue's items, and is None once the queue has stopped."""
        try:
            status = service.connect(self._folder, patience=0).with_timeout(2)("status")
        except service.NotRunningError:
            return None
        except (NoAnswerError, service.OutageError):
            return "", ""
        return status["plan_queue_uid"], status["plan_history_uid"]
