"""The supervisor's copy of the store's items, in the queue's folder.

`queue list` shows it when the manager cannot be asked, and a store that has lost changes is
filled from it: a Redis that restarts without its data, or a Valkey whose files were damaged.
"""

import time
from collections.abc import Callable

from gm_bluesky._util.wording import counted, moment
from gm_bluesky.app.queue.client import Reply
from gm_bluesky.app.queue.folder import QueueFolder
from gm_bluesky.app.queue.items import Contents, interrupted, was_returned
from gm_bluesky.app.queue.store import QueueStore

# A copy holds every item. While they only move on, this many a second are written at most.
ITEMS_PER_SECOND = 500


class Backup:
    """Keeps a folder's last known items up with one store. `report` is told of each repair."""

    def __init__(
        self, folder: QueueFolder, store: QueueStore, report: Callable[[str], None]
    ) -> None:
        self._folder, self._store, self._report = folder, store, report
        self.known = folder.read_contents() or Contents([], {}, [])
        self._version: tuple[str, str] | None = None
        self._total, self._due = 0, 0.0

    def is_ahead(self) -> bool:
        """Tell whether the store has lost changes that the copy has."""
        return self._store.stamp() < self.known.stamp

    def catch_up(self, status: Reply) -> bool:
        """Move the copy on to the item that a manager runs. Tell whether they then agree."""
        known = self.known.at(status.get("running_item_uid"))
        # Not by its version, which is that of a status from just before the copy was made.
        keys = ("items_in_history", "running_item_uid", "items_in_queue")
        place = [len(known.history), known.running.get("item_uid"), len(known.waiting)]
        if agree := place == [status.get(key) for key in keys]:
            self.known = known
        return agree

    def restore(self, *, crashed: bool) -> None:
        """Fill the store from the copy. Unless the manager has `crashed`, its plan still runs."""
        known = self.known.after_crash(self._folder.runs_by_item()) if crashed else self.known
        # Reading moves the store's stamp on, which would let a waiting manager in too early.
        lost = not crashed or self._store.read().uids() != known.uids()
        self._store.write(known)
        if lost:
            when = f" of {moment(known.time, zone=False)}" if known.time else ""
            self._report(
                f"The items were restored from the last known state{when}: "
                f"{counted(len(known.waiting), 'item')} waiting and {len(known.history)} finished."
            )

    def update(self, status: Reply) -> None:
        """Make a new copy if the manager's status calls for one."""
        total = status["items_in_queue"] + status["items_in_history"]
        total += bool(status["running_item_uid"])
        edited = total != self._total and not self._folder.adding.exists()
        if self._version != _version(status) and (edited or time.monotonic() > self._due):
            self.copy()
            self._version = _version(status)
            self._total = self._total if self._folder.adding.exists() else total
            self._due = time.monotonic() + total / ITEMS_PER_SECOND

    def copy(self) -> None:
        """Make a new copy now."""
        contents = self._store.read()
        if contents.stamp > self.known.stamp:  # or the store has forgotten this very moment
            self._folder.write_contents(contents)
            self.known = contents

    def account_for_lost(self) -> None:
        """Enter in the history an item that a manager died with, on its way between two lists."""
        now = self._store.read()
        if now.running or self._folder.adding.exists():
            return
        present = set(now.uids())
        for item in (self.known.running, *self.known.waiting[:1]):
            plan = item.get("item_type") == "plan" and not was_returned(item)
            if plan and item["item_uid"] not in present:
                self._store.note(interrupted(item))


def _version(status: Reply) -> tuple[str, str]:
    return status.get("plan_queue_uid", ""), status.get("plan_history_uid", "")
