"""Starting, reaching and stopping a queue from outside its processes."""

import os
import subprocess
import sys
import threading
import time
from contextlib import suppress
from dataclasses import replace

import psutil
from filelock import Timeout

from gm_bluesky.app.queue import processes
from gm_bluesky.app.queue.client import Client, NoAnswerError
from gm_bluesky.app.queue.folder import QueueError, QueueFolder, Settings, State, open_private
from gm_bluesky.app.queue.items import Contents, Stored, batch_of, was_returned
from gm_bluesky.app.queue.manager import SILENCE_TIMEOUT, Manager
from gm_bluesky.app.queue.pulse import BEAT, Pulse
from gm_bluesky.app.queue.valkey import valkey_binary

READY_TIMEOUT = 700.0  # seconds; the supervisor's own limits come first
STOP_TIMEOUT = 120.0
OUTAGE_TIMEOUT = 60.0
MAX_LOG_BYTES = 20_000_000


class NotRunningError(QueueError):
    """The queue has no supervisor."""


class OutageError(QueueError):
    """The queue is waiting for its store or its bench."""


def survivors(folder: QueueFolder) -> list[psutil.Process]:
    """Return the queue's processes."""
    return processes.survivors(folder.read_state().processes, folder.path)


def has_supervisor(folder: QueueFolder) -> bool:
    """Tell whether the queue runs. A manager that has outlived its supervisor gets a new one."""
    if _is_held(folder):
        return True
    if folder.read_state().phase not in ("ready", "recovering"):
        return False
    for process in survivors(folder):
        # What it starts later needs the EPICS settings, keys and folder of the first start.
        with suppress(psutil.Error):
            environment = process.environ()
            if "GM_BLUESKY_STORE" in environment and not processes.is_store(process):
                supervisor = _spawn(folder, "", environment, process.cwd())
                break
    else:
        return False
    processes.wait_until(lambda: supervisor.poll() is not None or _is_held(folder), READY_TIMEOUT)
    supervisor.returncode = 0  # it is meant to outlive this object, so no ResourceWarning
    return _is_held(folder)


def guard_supervisor(folder: QueueFolder) -> None:
    """Have this process, one of the queue's, replace a supervisor that dies or hangs."""

    def guard() -> None:
        pulse = Pulse(folder.supervisor_pulse)
        while True:
            time.sleep(BEAT)
            with suppress(OSError, QueueError):
                if pulse.still_for() > SILENCE_TIMEOUT:
                    processes.end(filter(processes.is_supervisor, survivors(folder)))
                    pulse = Pulse(folder.supervisor_pulse)  # its successor gets as long
                has_supervisor(folder)

    threading.Thread(target=guard, name="supervisor guard", daemon=True).start()


def _is_held(folder: QueueFolder) -> bool:
    state = folder.read_state()
    if not state.processes or state.home not in ("", folder.home):
        return False
    try:
        # Another command's probe holds the lock too, but only for a moment.
        with folder.lock("supervisor").acquire(timeout=0.1, poll_interval=0.01):
            return False
    except Timeout:
        return True


def connect(folder: QueueFolder, patience: float = OUTAGE_TIMEOUT) -> Client:
    """Return a client of a healthy queue, waiting while it starts or recovers from a crash.

    `patience` is the seconds to wait for what the queue itself is waiting for.
    """
    state, deadline = State(), time.monotonic() + patience

    def ready() -> bool:
        nonlocal state
        running = has_supervisor(folder)
        state = folder.read_state()
        if not running:
            reason = f" {state.error}" if state.error else ""
            raise NotRunningError(
                f"The queue is not running.{reason} Start it with `gm-bluesky queue start`."
            )
        why = outage(folder)
        if why and time.monotonic() >= deadline:
            raise OutageError(f"The queue is waiting: {why}. It goes on by itself.")
        healthy = state.phase == "ready" and _is_whole(state) and not why
        return healthy and bool(Client(state, timeout=2).status())

    if not processes.wait_until(ready, READY_TIMEOUT):
        raise QueueError(f"The queue does not answer. See {folder.log}, then stop and start it.")
    return Client(state)


def outage(folder: QueueFolder) -> str:
    """Say what keeps a running queue from answering, if anything is known to."""
    state = folder.read_state()
    return ("" if _is_whole(state) else folder.lack_of_room()) or state.outage


def _is_whole(state: State) -> bool:
    return len(processes.living(state.processes)) == len(state.processes)


def contents(folder: QueueFolder) -> Contents:
    """Return the queue's items, or the last known ones if the manager cannot be asked."""
    unfinished = {folder.unfinished_batch()}
    found = _contents(folder)
    unfinished = {*unfinished, folder.unfinished_batch()} - {None}

    def waits(item: Stored) -> bool:
        return not (was_returned(item) or (unfinished and batch_of(item) in unfinished))

    return replace(found, waiting=list(filter(waits, found.waiting)))


def _contents(folder: QueueFolder) -> Contents:
    timeout = 5.0
    while True:
        try:
            client = connect(folder, patience=0).with_timeout(timeout)
            # In the order in which items move, so that one may be seen twice but is never missed.
            queue, history = client("queue_get"), client("history_get")["items"]
        except NoAnswerError:
            timeout = min(2 * timeout, 60.0)
            continue
        except (NotRunningError, OutageError) as error:
            if (known := folder.read_contents()) is None:
                raise
            runs_on = isinstance(error, OutageError) and folder.read_state().phase == "ready"
            return known if runs_on else known.after_crash(folder.runs_by_item())
        ended, running = {item["item_uid"] for item in history}, queue["running_item"]
        waiting = [item for item in queue["items"] if item["item_uid"] not in ended]
        return Contents(history, {} if running.get("item_uid") in ended else running, waiting)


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
    found = survivors(folder)
    for process in found:
        with suppress(psutil.Error):
            process.resume()
    with suppress(OSError):  # if the folder cannot be written, what follows still parks and ends
        if has_supervisor(folder):
            folder.stop_request.touch()
            processes.wait_until(lambda: not has_supervisor(folder), STOP_TIMEOUT)
    Manager(folder, folder.read_state(), {*found, *survivors(folder)}).end()
    return bool(found)


def clear(folder: QueueFolder, *, history: bool) -> int | None:
    """Remove the waiting items, and return their number if it is known."""
    requests = ["queue_clear", "history_clear"][: 1 + history]
    if not folder.read_state().private_key:  # it never ran, so the folder may be anybody's
        connect(folder)  # says how to start it
    with folder.lock("command"), folder.lock("adding"):
        try:
            client = connect(folder)
        except NotRunningError:
            return _clear_stopped(folder, requests)
        removed = int(client("status")["items_in_queue"])
        for request in requests:
            client(request)
    return removed


def _clear_stopped(folder: QueueFolder, requests: list[str]) -> int | None:
    state, known = folder.read_state(), folder.read_contents()
    if known:
        known = known.after_crash(folder.runs_by_item())
        history = [] if "history_clear" in requests else known.history
        folder.write_contents(replace(known, history=history, waiting=[]))
    state.owed = list(dict.fromkeys(state.owed + requests))
    state.has_items, state.waiting, state.history = False, None, []
    folder.write_state(state)
    return len(known.waiting) if known else None


def _launch(folder: QueueFolder, asked: Settings) -> None:
    stop(folder)  # a store that has outlived the rest
    state, known = folder.read_state(), folder.read_contents()
    settings = asked
    if state.has_items or (known and known.waiting):
        kept = state.settings.model_copy(update={"ports": None} if asked.bench else {})
        settings = kept.model_copy(update=asked.model_dump(exclude_none=True))
    if not settings.redis:
        valkey_binary()
    # Whoever starts a queue may have moved the mirrors since, and expects them to stay.
    for stale in (folder.stop_request, folder.pause_request, folder.parking):
        stale.unlink(missing_ok=True)
    if state.processes and not state.error:  # the last start worked, and told of its repairs
        state.repair = ""
    state.phase, state.error, state.outage, state.processes = "stopped", "", "", {}
    folder.write_state(state)
    if folder.log.exists() and folder.log.stat().st_size > MAX_LOG_BYTES:
        folder.log.replace(folder.log.with_suffix(".old.log"))
    supervisor = _spawn(folder, settings.model_dump_json(), {**os.environ, "MPLBACKEND": "Agg"})
    try:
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


def _spawn(
    folder: QueueFolder, settings: str, environment: dict[str, str], cwd: str | None = None
) -> subprocess.Popen[bytes]:
    with open(folder.log, "ab", opener=open_private) as log:
        supervisor = subprocess.Popen(
            [sys.executable, "-P", "-m", processes.SUPERVISOR, str(folder.path)],
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            env=environment,
            cwd=cwd if cwd and os.path.isdir(cwd) else None,
            start_new_session=True,  # out of reach of this terminal's Ctrl-C and hang-up
        )
    assert supervisor.stdin is not None
    with supervisor.stdin:
        supervisor.stdin.write(settings.encode())
    return supervisor
