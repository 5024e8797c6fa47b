"""Puts a batch of items in the queue, whole or not at all.

The manager answers nobody else while it takes a request, so a batch goes in a few items at a time.
Until the last is in, a ``queue_stop`` instruction stands before the first, and the folder names
the batch, so that the supervisor can take it out again if the command dies.
"""

import json
from collections.abc import Callable, Sequence
from contextlib import suppress

from filelock import Timeout

from gm_bluesky._util.files import replace_text
from gm_bluesky.app.queue import control
from gm_bluesky.app.queue.client import USER_GROUP, Client
from gm_bluesky.app.queue.folder import QueueError, QueueFolder
from gm_bluesky.app.queue.items import Stored, batch_of
from gm_bluesky.app.queue.processes import wait_until
from gm_bluesky.channels.claims import user_name
from gm_bluesky.errors import InputError

MAX_BYTES = 50_000_000


def submit(
    folder: QueueFolder, client: Client, items: Sequence[Stored], progress: Callable[[int], None]
) -> bool:
    """Queue the items of one `expand`, and tell whether they will run without a `resume`.

    `progress` is told how many are in.
    """
    _refuse_too_large(items)
    with folder.lock("adding"):
        _undo(folder, client)
        replace_text(folder.adding, batch_of(items[0]) or "", durable=True)
        try:
            first = _add(client, items, progress)
        except BaseException as error:
            with suppress(QueueError):  # the supervisor is the next to try
                _undo(folder, client.with_timeout(5))
            if isinstance(error, QueueError):
                raise QueueError(f"{error} Nothing was queued.") from None
            raise
        folder.adding.unlink()
    return _set_going(folder, client, first)


def wait_until_kept(folder: QueueFolder, items: Sequence[Stored]) -> None:
    """Wait until submitted items would be listed and kept, even if everything died now."""
    wait_until(lambda: _is_copied(folder, items[-1]), 5)


def undo_abandoned(folder: QueueFolder, client: Client) -> None:
    """Take out what there is of a batch whose command has died."""
    if folder.adding.exists():
        with suppress(Timeout), folder.lock("adding").acquire(blocking=False):
            _undo(folder, client)


def _refuse_too_large(items: Sequence[Stored]) -> None:
    size = 0
    for item in items:
        if (size := size + len(json.dumps(item))) > MAX_BYTES:
            raise InputError(
                f"The items come to over {MAX_BYTES // 10**6} MB, the limit. Shorten their "
                "metadata, or name a codebook by its file. Nothing was queued."
            )


def _add(client: Client, items: Sequence[Stored], progress: Callable[[int], None]) -> str:
    """Return the id of the first item."""

    def add(some: Sequence[Stored]) -> str:
        reply = client("queue_item_add_batch", items=some, user=user_name(), user_group=USER_GROUP)
        return str(reply["items"][0]["item_uid"])

    if len(items) <= control.AT_ONCE:
        return add(items)
    gate = add([{"item_type": "instruction", "name": "queue_stop", "meta": items[0]["meta"]}])
    firsts = []
    for done in range(0, len(items), control.AT_ONCE):
        progress(done)
        firsts.append(add(items[done : done + control.AT_ONCE]))
    if not client.attempt("queue_item_remove", uid=gate):  # the queue has got there, and stops
        wait_until(lambda: not control.is_busy(client), 5)
    return firsts[0]


def _undo(folder: QueueFolder, client: Client) -> None:
    if batch := folder.unfinished_batch():
        control.remove(client, lambda item: batch_of(item) == batch)
    folder.adding.unlink(missing_ok=True)


def _set_going(folder: QueueFolder, client: Client, first: str) -> bool:
    if folder.pause_request.exists():
        return False
    if control.is_busy(client):
        return True
    # Older items that wait in an idle queue wait for a reason, and are not started unasked.
    front = control.front(client)
    if front.get("item_uid") == first:
        return control.start(folder, client)
    return not front


def _is_copied(folder: QueueFolder, item: Stored) -> bool:
    known = folder.read_contents()
    others = [*known.history, known.running, *known.waiting] if known else []
    return any(other.get("meta") == item["meta"] for other in reversed(others))
