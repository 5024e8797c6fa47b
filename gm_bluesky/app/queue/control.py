"""What a user or the supervisor does to a running queue."""

from collections.abc import Callable

from gm_bluesky.app.queue.client import Client, RefusedError
from gm_bluesky.app.queue.folder import QueueError, QueueFolder
from gm_bluesky.app.queue.items import Stored, Ticket, batch_of, next_attempt, was_returned
from gm_bluesky.app.queue.processes import wait_until

ABORT_TIMEOUT = 60.0  # seconds, for a plan to take its mirrors to a safe place
AT_ONCE = 50  # items in one request, which takes the manager about half a second
_BUSY = ("starting_queue", "executing_queue")


class WorkerClosedError(QueueError):
    """Another client has closed the worker's environment."""


def is_busy(client: Client) -> bool:
    """Tell whether the queue is going from item to item."""
    return client("status")["manager_state"] in _BUSY


def front(client: Client) -> Stored:
    """Return the first waiting item, which is empty if there is none."""
    try:
        return dict(client("queue_item_get", pos="front")["item"])
    except RefusedError:
        return {}


def pause(folder: QueueFolder, client: Client) -> None:
    """Pause the running plan at its next checkpoint, and start no other."""
    folder.pause_request.touch()
    client.attempt("queue_stop")
    client.attempt("re_pause", option="deferred")


def resume(folder: QueueFolder, client: Client) -> None:
    """Go on with the paused plan, or else with the first waiting item."""
    folder.pause_request.unlink(missing_ok=True)
    client.attempt("queue_stop_cancel")

    def settled() -> bool:
        # A pause cannot be withdrawn, so it has to happen before it can be undone.
        status = client("status")
        pausing = status["pause_pending"] or status["re_state"] in ("pausing", "paused")
        return status["manager_state"] not in _BUSY or not pausing

    if not wait_until(settled, ABORT_TIMEOUT):
        raise QueueError("The plan has yet to reach its pause. Resume when it has.")
    if client("status")["manager_state"] == "paused":
        client("re_resume")
    else:
        start(folder, client)


def skip(folder: QueueFolder, client: Client) -> bool:
    """Abort the running item and go on. Tell whether there was one."""
    if not client("status")["running_item_uid"]:
        return False
    if not abort_running(client):
        raise QueueError("The plan does not stop. `gm-bluesky queue stop` ends it by force.")
    if not folder.pause_request.exists():
        start(folder, client)
    return True


def remove(client: Client, chosen: Callable[[Stored], object]) -> int:
    """Remove the waiting items that `chosen` picks, and return their number."""
    uids = [item["item_uid"] for item in client("queue_get")["items"] if chosen(item)]
    # From the back, so that an instruction at the front holds the queue off the rest.
    for end in range(len(uids), 0, -AT_ONCE):
        client("queue_item_remove_batch", uids=uids[max(end - AT_ONCE, 0) : end][::-1])
    return len(uids)


def remove_items(client: Client, items: list[Stored]) -> int:
    """Remove those of these items that are still waiting, and return their number."""
    uids = {item["item_uid"] for item in items}
    return remove(client, lambda item: item["item_uid"] in uids)


def move(client: Client, item: Stored, other: Stored, *, after: bool) -> None:
    """Put one waiting item before another, or after it."""
    place = {"after_uid" if after else "before_uid": other["item_uid"]}
    try:
        client("queue_item_move", uid=item["item_uid"], **place)
    except RefusedError:
        raise QueueError(
            "Nothing was moved, as one of the two has just started. See `gm-bluesky queue list`."
        ) from None


def abort_running(client: Client) -> bool:
    """Abort the running plan, which closes its run, and start no other. Tell whether it ended."""
    client.attempt("queue_stop")
    aborted = False

    def ended() -> bool:
        nonlocal aborted
        status = client("status")
        if status["manager_state"] == "paused":
            aborted = client.attempt("re_abort")
        elif status["re_state"] == "running" and not aborted:
            client.attempt("re_pause", option="immediate")
        return bool(status["manager_state"] == "idle")

    return wait_until(ended, ABORT_TIMEOUT)


def drop_returned(client: Client) -> None:
    """Remove the failed or aborted items that the manager has put back in the queue.

    Here an item's ticket decides whether it runs again. Other clients' items are left as the
    manager leaves them.
    """
    remove(client, was_returned)


def follow_up(folder: QueueFolder, client: Client, finished: Stored, step: str | None) -> bool:
    """Take the `step` that follows the item at which the queue went idle, as `sequel` names it.

    Tell whether the queue goes on. Doing it twice does no harm, as an answer may have been lost.
    """
    drop_returned(client)
    if step == "retry" and (ticket := Ticket.of(finished)):
        again = next_attempt(finished, ticket)
        if front(client).get("meta") != again["meta"]:
            who = {"user": finished["user"], "user_group": finished["user_group"]}
            client("queue_item_add", item=again, pos="front", **who)
    goes_on = step in ("retry", "continue") and not folder.pause_request.exists()
    return goes_on and start(folder, client)


def start(folder: QueueFolder, client: Client) -> bool:
    """Set the queue going, and tell whether it is. A batch that is not whole starts when it is."""
    drop_returned(client)
    if not client("status")["worker_environment_exists"]:
        raise WorkerClosedError(
            "Another client has closed the worker. Run `qserver environment open`, or stop and "
            "start the queue."
        )
    if (batch := folder.unfinished_batch()) and batch_of(front(client)) == batch:
        return False
    try:
        client("queue_start")
    except RefusedError:
        if client("status")["manager_state"] == "idle":  # otherwise it is already running
            raise
    return True
