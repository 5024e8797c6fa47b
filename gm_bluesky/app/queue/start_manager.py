"""``start-re-manager``, made patient with its store and its worker.

The stock manager has no setting for any of this, so three of its functions are wrapped.
pyproject.toml bounds its version, and the tests in tests/system/queue try each.

- It fails for good at the first request that its store misses, and prints the store's password in
  its log. Here it waits for the store, and is never told the password.
- If the worker or the watchdog takes half a second to answer, as on a loaded computer, it fails the
  item, stops the queue or is left without plans. Here it waits for them too.
- It knows nothing of our supervisor. Here it replaces one that has died or hung.
"""

import asyncio
import multiprocessing
import os
import signal
import sys
import threading
from contextlib import suppress
from typing import Any

import redis.asyncio
from bluesky_queueserver.manager.comms import PipeJsonRpcSendAsync
from bluesky_queueserver.manager.manager import RunEngineManager
from bluesky_queueserver.manager.start_manager import start_manager

from gm_bluesky.app.queue import service
from gm_bluesky.app.queue.folder import QueueFolder
from gm_bluesky.app.queue.store import TIMEOUT, QueueStore

RETRY = 0.25  # seconds
ANSWER_TIMEOUT = 150.0  # the supervisor restarts a silent worker before

# Requests that may go unanswered. A worker that is starting drops those for its state.
POLLS = {"heartbeat", "join_re_worker", "request_state"}
_UNAVAILABLE = (redis.ConnectionError, redis.TimeoutError, redis.ReadOnlyError, OSError)
_LIST_EDITS = {"LPOP", "RPOP", "LPUSH", "RPUSH", "LINSERT", "LREM"}


class PatientRedis(redis.asyncio.Redis):
    """Repeats a command until the server takes it, and has it carried out only once."""

    async def execute_command(self, *args: Any, **options: Any) -> Any:
        execute: Any = super().execute_command
        before = None
        while True:
            with suppress(*_UNAVAILABLE):
                if args[0] in _LIST_EDITS:
                    # Only the manager edits its lists, so a new length means a lost answer.
                    length = await execute("LLEN", args[1])
                    if before not in (None, length):
                        return {"LPOP": None, "RPOP": None, "LREM": 1}.get(args[0], length)
                    before = length
                return await execute(*args, **options)
            await asyncio.sleep(RETRY)


def connect(folder: QueueFolder, store: QueueStore, **options: Any) -> redis.asyncio.Redis:
    """Return a client that keeps off a store that has lost changes, until it is restored."""

    async def greet(connection: Any) -> None:
        known = folder.read_contents()
        await connection.on_connect()
        await connection.send_command("GET", store.stamp_key)
        if int(await connection.read_response() or 0) < (known.stamp if known else 0):
            raise redis.ConnectionError("The store has yet to be restored.")

    # No time limit on an answer: a server that was only stalled would carry the command out later.
    pool = redis.asyncio.ConnectionPool.from_url(
        store.url,
        redis_connect_func=greet,
        socket_timeout=None,
        socket_connect_timeout=TIMEOUT,
        socket_keepalive=True,
        **options,
    )
    return PatientRedis.from_pool(pool)


def make_patient(folder: QueueFolder, store: QueueStore) -> None:
    """Replace the two functions, in this process and those that it forks."""
    send, stock = PipeJsonRpcSendAsync.send_msg, vars(redis.asyncio)["from_url"]

    polling = False

    async def send_msg(self: Any, method: str, *args: Any, **options: Any) -> Any:
        nonlocal polling
        # A manager that replaces another asks once for the state, to learn whether a plan runs.
        if method not in POLLS or (method == "request_state" and not polling):
            options["timeout"] = ANSWER_TIMEOUT
        polling |= method in ("start_re_worker", "request_state")
        return await send(self, method, *args, **options)

    def from_url(url: str, **options: Any) -> Any:
        ours = url == f"redis://{store.name}"  # a device in the worker may have a Redis too
        return connect(folder, store, **options) if ours else stock(url, **options)

    PipeJsonRpcSendAsync.send_msg = send_msg
    vars(redis.asyncio)["from_url"] = from_url


def _guard_from_the_manager(folder: QueueFolder) -> None:
    """The worker may die with the supervisor. The watchdog forks, so it must not take locks."""
    run = RunEngineManager.run

    def guard_and_run(self: Any) -> None:
        service.guard_supervisor(folder)
        run(self)

    RunEngineManager.run = guard_and_run


def _stop_on_sigterm(folder: QueueFolder) -> None:
    """At a shutdown, the stock watchdog would kill the worker before it has parked the mirrors."""

    def wait() -> None:
        signal.sigwait({signal.SIGTERM})
        folder.stop_request.touch()

    def undo() -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})

    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    os.register_at_fork(after_in_child=undo)
    threading.Thread(target=wait, daemon=True).start()


# Where children are not forked, multiprocessing imports this module again, by the second name.
if __name__ in ("__main__", "__mp_main__"):
    _folder = QueueFolder()
    _store = QueueStore(os.environ["GM_BLUESKY_STORE"], _folder.read_state().redis_prefix)
    make_patient(_folder, _store)
    _guard_from_the_manager(_folder)
    if __name__ == "__main__":
        if sys.platform == "linux":
            # Python 3.14 would use a fork server, which a shutdown ends before its children.
            multiprocessing.set_start_method("fork", force=True)
            _stop_on_sigterm(_folder)
        start_manager()
