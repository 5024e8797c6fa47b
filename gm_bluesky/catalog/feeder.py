"""Feeds finished runs to Tiled from another process.

A thread would share the interpreter lock with the RunEngine, and slow the next plan for the
seconds that Tiled takes to import. Readers that use `open_catalog` never wait for this process:
they catch up by themselves. It is there for those who read with databroker alone, and for servers.
"""

import contextlib
import logging
import subprocess
import sys
import threading

from gm_bluesky.catalog import remote
from gm_bluesky.catalog.errors import CatalogError
from gm_bluesky.catalog.store import Store

_DELAY_SECONDS = 2.0  # spares the process where the catalog is read or closed at once
_LONGEST_DELAY_SECONDS = 30.0

logger = logging.getLogger(__name__)


class Feeder:
    """Starts the process a moment after a run ends, and again until it succeeds."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._wanted = threading.Event()
        self._stopped = threading.Event()
        self._process: subprocess.Popen[str] | None = None
        self._starting = threading.Lock()
        self._thread = threading.Thread(target=self._work, name="catalog feeder", daemon=True)
        self._thread.start()

    def wake(self) -> None:
        """Say that there may be a run to store."""
        self._wanted.set()

    def stop(self) -> None:
        """End the thread and its process. An upload that is cut short is finished by the next."""
        with self._starting:
            self._stopped.set()
            if self._process:
                self._process.kill()
                self._process.wait()
        self._wanted.set()

    def _work(self) -> None:
        delay = _DELAY_SECONDS
        while self._wanted.wait() and not self._stopped.wait(delay):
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
        with self._starting:
            if self._stopped.is_set():
                return
            self._process = _start(self._store)
        _finish(self._process)


def feed_from_another_process(store: Store) -> None:
    """Store the waiting runs and wait for that. Unlike Tiled, this works while Python exits."""
    if _is_needed(store):
        _finish(_start(store))


def warn_of_backlog(store: Store, error: Exception) -> None:
    """Tell the user that runs are waiting, and that none is lost."""
    logger.warning(
        "%s\nThe runs are safe in %s. They are added as soon as that works again, or by: "
        "gm-bluesky sync --catalog %s",
        error,
        store.folder / "journal",
        store,
    )


def _is_needed(store: Store) -> bool:
    with contextlib.suppress(FileNotFoundError):  # the folder was removed
        if store.waiting():
            if store.server:
                remote.check_reachable(store.server)
            return True
    return False


def _start(store: Store) -> "subprocess.Popen[str]":
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "gm_bluesky.catalog", str(store)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        errors="replace",
        start_new_session=True,  # Ctrl-C is meant for the RunEngine
    )


def _finish(process: "subprocess.Popen[str]") -> None:
    lines = process.communicate()[1].strip().splitlines()
    if process.returncode:
        raise CatalogError(lines[-1] if lines else "The process that feeds Tiled was ended.")
