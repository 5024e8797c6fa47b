"""Runs the stock RE Manager on loopback, with its worker, and tells when either has died."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress

import psutil

from gm_bluesky._util.files import replace_text
from gm_bluesky.app.queue import processes
from gm_bluesky.app.queue.client import Client, Reply
from gm_bluesky.app.queue.folder import QueueError, QueueFolder, Settings, State
from gm_bluesky.app.queue.pulse import Pulse
from gm_bluesky.app.queue.store import QueueStore
from gm_bluesky.app.starter import starter_folder

START_TIMEOUT = 300.0  # seconds; a large catalog may have runs to recover
# The stock watchdog replaces a silent manager after 5 s. Past this, it has failed to.
SILENCE_TIMEOUT = 60.0
WORKER_SILENCE_TIMEOUT = 120.0
PARK_TIMEOUT = 60.0  # for a plan to take its mirrors to a safe place


class Manager:
    """A running ``start-re-manager``: a watchdog process, the manager itself and the worker.

    `family` is its processes. Without a `watchdog` they are what an earlier supervisor left.
    """

    def __init__(
        self,
        folder: QueueFolder,
        state: State,
        family: Iterable[psutil.Process],
        watchdog: subprocess.Popen[bytes] | None = None,
    ) -> None:
        self._folder, self._child = folder, watchdog
        self.family = list(family)
        self._worker: psutil.Process | None = None
        self._watchdog = self.family[0] if watchdog else None
        if not watchdog and (worker := self._find_worker()):
            with suppress(psutil.Error):
                self._watchdog = worker.parent() if worker.parent() in self.family else None
        self._impatient = Client(state, timeout=1.0)
        self._silent, self._confused = processes.Timer(), processes.Timer()
        self._pulse = Pulse(folder.worker_pulse)
        self.client = Client(state)
        #: The last answer, and whether it came at the last try.
        self.status: Reply = {}
        self.answered = False

    def fault(self, *, excused: bool = False) -> str:
        """Refresh `status`, and say what has died or hung, or return an empty string.

        A manager that is `excused` may be waiting for its store.
        """
        if not (self._watchdog and processes.is_alive(self._watchdog)):
            return "the manager died"
        self.family = processes.with_descendants(self.family)
        self._find_worker()
        gone = self._worker_gone()  # before the status, which an orderly exit changes first
        answer = self._impatient.status()
        self.status, self.answered = answer or self.status, bool(answer)
        if self._silent.lasted(not (answer or excused)) > SILENCE_TIMEOUT:
            return "the manager hung"
        if not self.status.get("worker_environment_exists"):
            return ""
        doing = self.status["manager_state"]
        # The stock manager would wait for a dead worker for ever.
        if gone and not doing.endswith("_environment"):
            return "the worker died"
        if not answer:
            return ""
        if self._pulse.still_for() > WORKER_SILENCE_TIMEOUT:
            return "the worker hung"
        if answer["re_state"] == "panicked":  # every item from now on would fail
            return "the RunEngine broke down"
        working = answer["re_state"] not in ("idle", None)
        confused = doing == "idle" if working else doing.endswith("_queue")
        seconds = self._confused.lasted(confused and not excused, answer["plan_queue_uid"])
        return "the manager lost track of the plan" if seconds > SILENCE_TIMEOUT else ""

    def _find_worker(self) -> psutil.Process | None:
        """The last worker that was seen, which may have died. Its note may be gone by now."""
        pid = self._folder.read_worker_note().pid
        self._worker = next((p for p in self.family if p.pid == pid), self._worker)
        return self._worker

    def _worker_gone(self) -> bool:
        pid = self._folder.read_worker_note().pid
        try:
            return bool(pid) and not processes.is_alive(psutil.Process(pid))
        except psutil.NoSuchProcess:
            return True

    def open_environment(self, meanwhile: Callable[[], None]) -> None:
        """Start the worker and wait for its session, calling `meanwhile` at each poll."""
        self._wait_until_idle(meanwhile)
        self.client("environment_open")
        self._wait_until_idle(meanwhile)
        if not self.status["worker_environment_exists"]:
            reason = self._folder.read_worker_note().error
            raise QueueError(reason or f"The worker did not start. See {self._folder.log}.")
        # The manager fetches the plans a moment after it reports the environment open.
        processes.wait_until(lambda: self.client("plans_existing")["plans_existing"], 30)

    def _wait_until_idle(self, meanwhile: Callable[[], None]) -> None:
        def idle() -> bool:
            meanwhile()
            if self._folder.stop_request.exists():
                raise QueueError("The queue was stopped while it was starting.")
            if fault := self.fault():
                raise QueueError(f"The queue did not start: {fault}. See {self._folder.log}.")
            if self._worker_gone() and not self._folder.read_worker_note().error:
                raise QueueError(f"The worker died while starting. See {self._folder.log}.")
            return self.answered and self.status["manager_state"] == "idle"

        if not processes.wait_until(idle, START_TIMEOUT):
            raise QueueError(f"The queue took too long to start. See {self._folder.log}.")

    def close_environment(self) -> None:
        """Let the worker of an idle manager close its session."""
        if self.client.attempt("environment_close"):
            processes.wait_until(self._worker_gone, 60)  # it has the last runs to store

    def end(self) -> None:
        """End whichever processes are left. A worker first aborts its plan, and so parks."""
        self.family = processes.with_descendants(self.family)
        worker = self._find_worker()
        # The others go first, so that no manager starts another plan.
        processes.end(process for process in self.family if process != worker)
        if worker:
            processes.ask_to_end(worker, PARK_TIMEOUT)
        processes.end(processes.with_descendants(self.family))
        if self._child:
            self._child.poll()


def launch(folder: QueueFolder, state: State, settings: Settings, store: QueueStore) -> Manager:
    """Start a manager on `store`, listening where `state` says."""
    lists = folder.path / "existing_plans_and_devices.yaml"
    for stale in (lists, folder.worker_note, folder.worker_pulse):
        stale.unlink(missing_ok=True)
    script = folder.path / "startup.py"
    replace_text(
        script,
        "from gm_bluesky.app.queue.worker import load as _load\n\n"
        f"globals().update(_load({str(folder.path)!a}, {settings.bench!a}, "
        f"{settings.catalog!a}, {settings.ports}))\n",
        private=True,
    )
    # Secrets go in the environment, because any user can read a command line.
    environment = {key: value for key, value in os.environ.items() if "QSERVER_" not in key}
    environment.update(
        GM_BLUESKY_QUEUE=str(folder.path),
        GM_BLUESKY_STORE=store.address,
        QSERVER_ZMQ_PRIVATE_KEY_FOR_SERVER=state.private_key,
    )
    options = {
        "redis-addr": store.name,
        "redis-name-prefix": state.redis_prefix,
        "zmq-control-addr": state.address,
        # Nothing is published: that socket cannot be encrypted.
        "zmq-info-addr": "tcp://127.0.0.1:*",
        "startup-script": script,
        "existing-plans-devices": lists,
        "user-group-permissions": starter_folder() / "profile" / "user_group_permissions.yaml",
    }
    command = [sys.executable, "-P", "-m", "gm_bluesky.app.queue.start_manager"]
    command += [f"--{name}={value}" for name, value in options.items()]
    watchdog = subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL)
    return Manager(folder, state, [psutil.Process(watchdog.pid)], watchdog)
