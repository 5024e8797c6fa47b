"""Starting, reaching and stopping a queue from outside its processes."""

import os
import subprocess
import sys
from dataclasses import dataclass

from filelock import Timeout

from gm_bluesky.app.queue import processes
from gm_bluesky.app.queue.client import Client, NoAnswerError
from gm_bluesky.app.queue.folder import QueueError, QueueFolder, Settings, State, open_private
from gm_bluesky.app.queue.items import Stored
from gm_bluesky.app.queue.store import valkey_binary

READY_TIMEOUT = 700.0  # seconds; the supervisor's own limits come first
STOP_TIMEOUT = 120.0
MAX_LOG_BYTES = 20_000_000


class NotRunningError(QueueError):
    """The queue has no supervisor."""


@dataclass(frozen=True)
class Contents:
    """A queue's items, each list oldest first."""

    history: list[Stored]
    running: Stored
    waiting: list[Stored]


def is_running(folder: QueueFolder) -> bool:
    """Tell whether a supervisor holds the folder."""
    if not folder.read_state().processes:
        return False
    try:
        # Another command's probe holds the lock too, but only for a moment.
        with folder.lock("supervisor").acquire(timeout=0.1, poll_interval=0.01):
            return False
    except Timeout:
        return True


def connect(folder: QueueFolder) -> Client:
    """Return a client of a healthy queue, waiting while it starts or recovers from a crash."""
    state = State()

    def ready() -> bool:
        nonlocal state
        running = is_running(folder)
        state = folder.read_state()
        if not running:
            reason = f" {state.error}" if state.error else ""
            raise NotRunningError(
                f"The queue is not running.{reason} Start it with `gm-bluesky queue start`."
            )
        alive = {process.pid for process in processes.survivors(state.processes)}
        whole = state.phase == "ready" and alive >= set(state.processes)
        return whole and bool(Client(state, timeout=1).status())

    if not processes.wait_until(ready, READY_TIMEOUT):
        raise QueueError(f"The queue does not answer. See {folder.log}, then stop and start it.")
    return Client(state)


def contents(folder: QueueFolder) -> Contents:
    """Return the items of a running queue, or those of a stopped one as it left them."""
    while True:
        try:
            client = connect(folder).with_timeout(5)
            # Items move from one list to the other, so read again if any has meanwhile.
            before = client("status")
            queue, history = client("queue_get"), client("history_get")
            if client("status")["plan_queue_uid"] == before["plan_queue_uid"]:
                return Contents(history["items"], queue["running_item"], queue["items"])
        except NoAnswerError:
            continue
        except NotRunningError:
            state = folder.read_state()
            if state.waiting is None:
                raise
            return Contents(state.history, {}, state.waiting)


def start(folder: QueueFolder, asked: Settings) -> bool:
    """Make sure that the queue runs with the settings asked for. Tell whether this started it."""
    folder.create()
    with folder.lock("command"):
        try:
            connect(folder)
        except NotRunningError:
            _launch(folder, asked)
            return True
    running = folder.read_state().settings.model_dump()
    for option, value in asked.model_dump(exclude_none=True).items():
        if value != running[option]:
            raise QueueError(
                f"The queue is already running, with another --{option}. Stop it with "
                "`gm-bluesky queue stop`, or start a second one with --queue FOLDER."
            )
    return False


def stop(folder: QueueFolder) -> bool:
    """Abort the running plan and end every process. Tell whether there were any."""
    found = processes.survivors(folder.read_state().processes)
    if is_running(folder):
        folder.stop_request.touch()
        processes.wait_until(lambda: not is_running(folder), STOP_TIMEOUT)
    processes.end([*found, *processes.survivors(folder.read_state().processes)])
    return bool(found)


def clear(folder: QueueFolder, *, history: bool) -> int | None:
    """Remove the waiting items, and return their number, which a crashed queue cannot tell."""
    requests = ["queue_clear", "history_clear"][: 1 + history]
    if not folder.read_state().private_key:  # it never ran, so the folder may be anybody's
        connect(folder)  # says how to start it
    with folder.lock("command"):
        try:
            client = connect(folder)
        except NotRunningError:
            state = folder.read_state()
            removed = None if state.waiting is None else len(state.waiting)
            state.owed = list(dict.fromkeys(state.owed + requests))
            state.has_items, state.waiting = False, state.waiting and []
            state.history = [] if history else state.history
            folder.write_state(state)
            return removed
    removed = int(client("status")["items_in_queue"])
    for request in requests:
        client(request)
    return removed


def _launch(folder: QueueFolder, asked: Settings) -> None:
    stop(folder)  # whatever outlived a killed supervisor
    state = folder.read_state()
    settings = asked
    if state.has_items:
        kept = state.settings.model_copy(update={"ports": None} if asked.bench else {})
        settings = kept.model_copy(update=asked.model_dump(exclude_none=True))
    if not settings.redis:
        valkey_binary()
    folder.stop_request.unlink(missing_ok=True)
    folder.pause_request.unlink(missing_ok=True)
    folder.write_state(state.model_copy(update={"phase": "stopped", "error": "", "processes": {}}))
    if folder.log.exists() and folder.log.stat().st_size > MAX_LOG_BYTES:
        folder.log.replace(folder.log.with_suffix(".old.log"))
    with open(folder.log, "ab", opener=open_private) as log:
        supervisor = subprocess.Popen(
            [sys.executable, "-P", "-m", "gm_bluesky.app.queue.supervisor", str(folder.path)],
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            env={**os.environ, "MPLBACKEND": "Agg"},
            # Out of reach of this terminal's Ctrl-C and hang-up, on POSIX and on Windows.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)
            | getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    try:
        assert supervisor.stdin is not None
        with supervisor.stdin:
            supervisor.stdin.write(settings.model_dump_json().encode())
        processes.wait_until(
            lambda: supervisor.poll() is not None or folder.read_state().phase == "ready",
            READY_TIMEOUT,
        )
        state = folder.read_state()
        if state.phase != "ready":
            raise QueueError(state.error or f"The queue did not start. See {folder.log}.")
    except BaseException:
        stop(folder)
        supervisor.kill()
        supervisor.wait()
        raise
    supervisor.returncode = 0  # it is meant to outlive this object, so no ResourceWarning
