"""The process that keeps a queue going while nobody watches.

It owns the store and the manager, starts them again after a crash, and does what a failed
item's ticket asks, for which the stock manager has only one switch for the whole queue.
`service` runs it as a module, with the folder as its argument and the settings on stdin. Given no
settings, it takes over the processes of a supervisor that died.
"""

import logging
import os
import signal
import sys
import time
import uuid
from contextlib import ExitStack, suppress

import psutil
import redis
from bluesky_queueserver import generate_zmq_keys
from filelock import Timeout

from gm_bluesky.app.defaults import PATIENCE
from gm_bluesky.app.queue import adding, control, processes
from gm_bluesky.app.queue.backup import Backup
from gm_bluesky.app.queue.client import NoAnswerError, RefusedError
from gm_bluesky.app.queue.folder import DamagedError, QueueError, QueueFolder, Settings
from gm_bluesky.app.queue.items import Stored, sequel
from gm_bluesky.app.queue.manager import SILENCE_TIMEOUT, Manager, launch
from gm_bluesky.app.queue.pulse import Pulse
from gm_bluesky.app.queue.store import QueueStore
from gm_bluesky.app.queue.valkey import Valkey

POLL = 0.25  # seconds
# It gives up at this many crashes within this many seconds, unless items complete in between.
MAX_CRASHES, CRASH_WINDOW = 5, 600.0
LONGEST_PAUSE = 60.0  # between tries to start again, as the bench's IOC may be down too

log = logging.getLogger("gm_bluesky.queue")


class Supervisor:
    """Serves one queue folder until it is told to stop."""

    _store: QueueStore
    _backup: Backup
    _manager: Manager

    def __init__(self, folder: QueueFolder, settings: Settings | None) -> None:
        self._folder = folder
        self._identity = folder.path.stat()
        self._state = folder.read_state()
        self._settings = settings or self._state.settings
        self._served = settings is None
        self._crashes: list[float] = []
        self._completed = ""  # the last item that did
        self._family: list[psutil.Process] = []

    def run(self) -> None:
        """Serve, and leave the reason in the state if that ends unasked."""
        state = self._state
        if self._served:
            state.phase = "recovering"
            self._note_crash("the supervisor died or hung")
        else:
            self._begin()
        orphans = self._served
        try:
            while fault := self._serve(orphans):
                orphans = False
                self._count_crash(fault)
        except (QueueError, OSError) as error:
            state.error = str(error)
            log.error("%s", error)
        finally:
            state.phase, state.outage, self._family = "stopped", "", []
            self._save()

    def _begin(self) -> None:
        state = self._state
        state.phase, state.error, state.crash, state.going = "starting", "", "", False
        # A copy must not share its original's keys, least of all those in a facility's Redis.
        if moved := state.home not in ("", self._folder.home):
            self._note_repair(f"This folder was {state.home}, and is now a queue of its own.")
        if moved or not state.private_key:
            state.public_key, state.private_key = generate_zmq_keys()
            state.redis_prefix = f"gm_bluesky_{uuid.uuid4().hex[:12]}"
        state.home = self._folder.home

    def _serve(self, orphans: bool) -> str:
        """Run the store and the manager until a stop request or a fault, which is returned."""
        with self._take_over() if orphans else self._start_patiently():
            if fault := self._watch():
                log.error("Restarting, because %s.", fault)
                self._state.phase = "recovering"
                self._note_crash(fault)
                self._save()
            else:
                with suppress(QueueError, redis.RedisError, OSError):
                    self._wind_down()
        return "" if self._must_stop() else fault

    def _start_patiently(self) -> ExitStack:
        """Start. After a crash, try again for a while, and wait for a store without end."""
        pause, deadline = 1.0, time.monotonic() + PATIENCE
        while True:
            try:
                return self._start()
            except redis.RedisError as error:
                why = self._store.explain(error)
                pause, deadline = 1.0, time.monotonic() + PATIENCE
                failure = QueueError(f"Cannot start: {why}. Check --redis and its password.")
            except (QueueError, OSError) as error:
                why, failure = str(error).rstrip("."), QueueError(str(error))
            if not self._served or time.monotonic() > deadline:
                raise failure
            self._note_outage(why)
            self._save()
            if processes.wait_until(self._must_stop, pause):
                raise failure
            pause = min(2 * pause, LONGEST_PAUSE)

    def _start(self) -> ExitStack:
        state, folder = self._state, self._folder
        state.control_port = self._choose_port()
        self._save()
        with ExitStack() as cleanup:
            self._open_store(cleanup)
            self._store.revive()
            self._list_family([])
            if self._backup.is_ahead():
                self._backup.restore(crashed=True)
            self._manager = manager = launch(folder, state, self._settings, self._store)
            cleanup.callback(manager.end)
            manager.open_environment(self._while_starting)
            if not self._served:
                # What failed before this start is not retried, and what waits goes on waiting.
                while state.owed:
                    manager.client(state.owed.pop())
                state.followed_up = self._last_finished().get("item_uid", "")
                control.drop_returned(manager.client)
                adding.undo_abandoned(folder, manager.client)
                self._backup.copy()
                state.settings, self._served = self._settings, True
            return cleanup.pop_all()

    def _while_starting(self) -> None:
        self._store.revive()
        if self._backup.is_ahead():
            raise QueueError("The store lost its items while the queue was starting.")
        self._list_family(self._manager.family)

    def _take_over(self) -> ExitStack:
        """Go on with the store and the manager that the last supervisor left."""
        left = processes.survivors(self._state.processes, self._folder.path)
        cleanup = ExitStack()
        self._open_store(cleanup, os.environ.get("GM_BLUESKY_STORE"))
        self._store.process = next(filter(processes.is_store, left), None)
        others = [p for p in left if p != self._store.process]
        self._manager = Manager(self._folder, self._state, others)
        cleanup.callback(self._manager.end)
        self._list_family(others)
        return cleanup

    def _open_store(self, cleanup: ExitStack, own_address: str | None = None) -> None:
        prefix = self._state.redis_prefix
        if self._settings.redis:
            self._store = QueueStore(self._settings.redis, prefix)
        else:
            self._store = Valkey(self._folder, prefix, self._note_repair, own_address)
        cleanup.callback(self._store.close)
        self._backup = Backup(self._folder, self._store, self._note_repair)

    def _watch(self) -> str:
        state, manager, backup = self._state, self._manager, self._backup
        store_down, seen = processes.Timer(), ("", "")
        while not self._must_stop():
            try:
                if self._store.revive():
                    self._note_crash("the store died")
                if fault := manager.fault(excused=bool(state.outage)):
                    return fault
                # Noted before the store is asked, which may be down and come back empty.
                status = manager.status
                if manager.answered and status["manager_state"] != "idle":
                    state.going = not (status["queue_stop_pending"] or status["pause_pending"])
                if backup.is_ahead():
                    if not backup.catch_up(manager.status):
                        return "the store lost its items"
                    backup.restore(crashed=False)
                if manager.answered:
                    with suppress(NoAnswerError):
                        seen = self._steer(*seen)
                    backup.update(manager.status)
                    state.phase, state.waiting, state.history = "ready", None, []
                    state.has_items = bool(manager.status["items_in_queue"])
                self._note_outage("")
            except redis.RedisError as error:
                self._note_outage(self._store.explain(error))
            except (QueueError, OSError) as error:  # a full disk must not end the plan
                self._note_outage(str(error).rstrip("."))
            hung = store_down.lasted(state.outage and self._store.process) > SILENCE_TIMEOUT
            if hung and self._store.fault() and not self._folder.lack_of_room():
                return "the store hung"
            self._list_family(manager.family)
            time.sleep(POLL)
        return ""

    def _steer(self, last_manager: str, last_history: str) -> tuple[str, str]:
        """Set an idle queue going where it should be. Takes and returns what has been seen."""
        state, status, client = self._state, self._manager.status, self._manager.client
        # Each manager process numbers the list of devices anew.
        manager, history = status["devices_existing_uid"], status["plan_history_uid"]
        go_on, started = state.going and manager != last_manager, False
        if go_on:
            self._backup.account_for_lost()
        adding.undo_abandoned(self._folder, client)
        if status["manager_state"] != "idle":
            return manager, last_history
        if history != last_history:
            finished = self._last_finished()
            step = "continue" if go_on else None
            new = finished.get("item_uid", state.followed_up) != state.followed_up
            if new and finished["result"]["exit_status"] != "completed":
                step = sequel(finished)
            try:
                started = control.follow_up(self._folder, client, finished, step)
            except (RefusedError, control.WorkerClosedError) as error:
                log.error("Cannot go on after %s: %s", finished.get("name"), error)
            state.followed_up = finished.get("item_uid", "")
        state.going = started
        return manager, history

    def _last_finished(self) -> Stored:
        history: list[Stored] = self._manager.client("history_get")["items"]
        return history[-1] if history else {}

    def _wind_down(self) -> None:
        """Have a healthy manager end its plan. What is left is for `Manager.end`."""
        manager = self._manager
        healthy = not (self._store.fault() or self._backup.is_ahead())
        if healthy and not manager.fault() and control.abort_running(manager.client):
            control.drop_returned(manager.client)
            self._backup.copy()
            self._state.has_items = bool(self._backup.known.waiting)
            manager.close_environment()

    def _must_stop(self) -> bool:
        return self._folder.stop_request.exists() or not self._at_home()

    def _at_home(self) -> bool:
        """Whether the folder is still there. If not, nobody could reach or stop the queue."""
        try:
            return os.path.samestat(self._identity, self._folder.path.stat())
        except OSError as error:
            return not isinstance(error, FileNotFoundError)

    def _count_crash(self, fault: str) -> None:
        history = self._backup.known.history
        completed = [item for item in history if item["result"]["exit_status"] == "completed"]
        if completed and completed[-1]["item_uid"] != self._completed:
            self._completed, self._crashes = completed[-1]["item_uid"], []
        now = time.monotonic()
        self._crashes = [then for then in self._crashes if now - then < CRASH_WINDOW] + [now]
        if len(self._crashes) >= MAX_CRASHES:
            raise QueueError(f"The queue gave up after {MAX_CRASHES} crashes: {fault}.")

    def _note_crash(self, fault: str) -> None:
        self._state.crash = f"{time.strftime('%Y-%m-%d %H:%M:%S')}: {fault}"

    def _note_outage(self, why: str) -> None:
        if bool(why) != bool(self._state.outage):
            log.warning("%s", f"Waiting: {why}." if why else "Going on.")
        self._state.outage = why

    def _note_repair(self, repair: str) -> None:
        log.error("%s", repair)
        earlier = self._state.repair if self._state.phase == "starting" else ""
        self._state.repair = f"{earlier} {repair}".strip()

    def _choose_port(self) -> int:
        asked = self._settings.port
        port = processes.free_port(asked or self._state.control_port)
        if asked and not port:
            raise QueueError(
                f"Port {asked} is in use by another program. Choose another with --port, or "
                "leave that option out to get a free one."
            )
        return port or processes.free_port() or 0

    def _list_family(self, others: list[psutil.Process]) -> None:
        self._family = [*others, *filter(None, [self._store.process])]
        self._save()

    def _save(self) -> None:
        self._state.processes = processes.start_times([psutil.Process(), *self._family])
        with suppress(OSError, QueueError):  # the next poll tries again
            if self._at_home() and not self._is_saved():
                self._folder.write_state(self._state)

    def _is_saved(self) -> bool:
        with suppress(DamagedError):
            return self._state == self._folder.read_state()
        return False


def main() -> None:
    """Serve the folder that is named on the command line."""
    logging.basicConfig(format="[%(levelname).1s %(asctime)s %(name)s] %(message)s")
    folder, given = QueueFolder(sys.argv[1]), sys.stdin.read()
    signal.signal(signal.SIGTERM, lambda *_: folder.stop_request.touch())
    # Several commands may have found the same supervisor dead. One successor is enough.
    with suppress(Timeout), folder.lock("supervisor").acquire(timeout=120 if given else 1):
        if given or folder.read_state().phase in ("ready", "recovering"):
            Pulse(folder.supervisor_pulse).start()
            Supervisor(folder, Settings.model_validate_json(given) if given else None).run()


if __name__ == "__main__":
    main()
