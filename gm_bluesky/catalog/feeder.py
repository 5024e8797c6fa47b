"""Feeds finished runs to Tiled from another process.

A thread would share the interpreter lock with the RunEngine, and slow the next plan for the
seconds that Tiled takes to import. The process stays between runs, so that it imports Tiled once.
Readers that use `open_catalog` do not depend on it: they store whatever it has not reached.
"""

import contextlib
import logging
import subprocess
import sys
import threading

from gm_bluesky.catalog.errors import CatalogError
from gm_bluesky.catalog.journal.folder import CatalogFolder
from gm_bluesky.catalog.tiled import remote

_DELAY_SECONDS = 2.0  # spares the process where the catalog is read or closed at once
_LONGEST_DELAY_SECONDS = 30.0
_IDLE_SECONDS = 900.0  # after this long with no run, the process gives its memory back
_STUCK_SECONDS = 180.0  # with no run stored; doubled each time, as a large run may need longer

logger = logging.getLogger(__name__)


class Feeder:
    """Asks the process to store a run a moment after it ends, and again until that succeeds."""

    def __init__(self, store: CatalogFolder) -> None:
        self._store = store
        self._wanted = threading.Event()
        self._stopped = threading.Event()
        self._process: _Process | None = None
        self._lock = threading.Lock()
        self._patience = _STUCK_SECONDS
        threading.Thread(target=self._work, name="catalog feeder", daemon=True).start()

    @property
    def started(self) -> bool:
        """Whether there is a process, which has imported Tiled or is about to."""
        return self._process is not None

    def wake(self) -> None:
        """Say that there may be a run to store."""
        self._wanted.set()

    def stop(self) -> None:
        """End the thread and the process. An upload that is cut short is finished by the next."""
        with self._lock:
            self._stopped.set()
            self._wanted.set()
            self._end_process()

    def hand_over(self, *, wait: bool) -> None:
        """End the thread, and leave the waiting runs to the process, which ends after them.

        Unlike Tiled itself, this works while Python exits.
        """
        if not _is_needed(self._store):
            self.stop()
            return
        with self._lock:
            self._stopped.set()
            self._wanted.set()
            process, self._process = self._living_process(), None
        process.finish(wait=wait)

    def _work(self) -> None:
        delay = _DELAY_SECONDS
        while True:
            if not self._wanted.wait(_IDLE_SECONDS):
                with self._lock:
                    self._end_process()
                continue
            if self._stopped.wait(delay):
                return
            self._wanted.clear()
            try:
                self._feed()
                delay = _DELAY_SECONDS
            except OSError as error:
                if delay == _DELAY_SECONDS and not self._stopped.is_set():
                    warn_of_backlog(self._store, error)
                delay = min(2 * delay, _LONGEST_DELAY_SECONDS)
                self._wanted.set()

    def _feed(self) -> None:
        if not _is_needed(self._store):
            return
        with self._lock:
            if self._stopped.is_set():
                return
            process = self._living_process()
            process.ask()
        answered = threading.Event()
        threading.Thread(target=self._end_if_stuck, args=[answered], daemon=True).start()
        problem = process.answer()
        answered.set()
        if problem:
            if not self._store.server:  # a fresh one opens the files anew, but costs seconds
                with self._lock:
                    self._end_process()
            raise CatalogError(problem)

    def _end_if_stuck(self, answered: threading.Event) -> None:
        """A process that hangs has the locks for which every reader and other feeder waits."""
        with contextlib.suppress(OSError):
            waiting = set(self._store.pending())
            while not answered.wait(self._patience):
                before, waiting = waiting, set(self._store.pending())
                if before <= waiting:
                    self._patience *= 2
                    with self._lock:
                        self._end_process()
                    return

    def _living_process(self) -> "_Process":
        if self._process and self._process.ended:
            self._end_process()
        self._process = self._process or _Process(self._store)
        return self._process

    def _end_process(self) -> None:
        if self._process:
            self._process.kill()
            self._process = None


class _Process:
    """A running ``python -m gm_bluesky.catalog``."""

    def __init__(self, store: CatalogFolder) -> None:
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-m", "gm_bluesky.catalog", str(store)],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            # Ctrl-C is meant for the RunEngine. The first is for POSIX, the second for Windows.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        assert self._child.stdin and self._child.stdout
        self._requests, self._answers = self._child.stdin, self._child.stdout

    @property
    def ended(self) -> bool:
        return self._child.poll() is not None

    def ask(self) -> None:
        with contextlib.suppress(OSError):  # `answer` tells that it has died
            self._requests.write(b"\n")

    def answer(self) -> str:
        """Wait for the process, and return what went wrong or an empty string."""
        with contextlib.suppress(ValueError):  # closed meanwhile
            if line := self._answers.readline():
                return line.decode(errors="replace").strip()
        return "The process that feeds Tiled was ended."

    def finish(self, *, wait: bool) -> None:
        self.ask()
        self._requests.close()
        if wait:
            self._child.wait()
        else:
            self._child.returncode = 0  # it is meant to outlive this object, so no ResourceWarning
        self._answers.close()

    def kill(self) -> None:
        self._child.kill()
        self.finish(wait=True)


def warn_of_backlog(store: CatalogFolder, error: Exception) -> None:
    """Tell the user that runs are waiting, and that none is lost."""
    logger.warning(
        "%s\nThe runs are safe in %s. They are added as soon as that works again, or by: "
        "gm-bluesky sync --catalog %s",
        error,
        store.folder / "journal",
        store,
    )


def _is_needed(store: CatalogFolder) -> bool:
    with contextlib.suppress(FileNotFoundError):  # the folder was removed
        if store.waiting():
            if store.server:
                remote.check_reachable(store.server)
            return True
    return False
