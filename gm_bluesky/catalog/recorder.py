"""The RunEngine callback that records runs."""

import atexit
import contextlib
import io
import logging
import sys
import tempfile
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from gm_bluesky._util.files import Location, replacing
from gm_bluesky.catalog import backlog
from gm_bluesky.catalog.access import adopt_journals, open_catalog, store_waiting_runs
from gm_bluesky.catalog.errors import CatalogError
from gm_bluesky.catalog.feeder import Feeder, warn_of_backlog
from gm_bluesky.catalog.journal.file import Document, JournalWriter, journal_lines, parse_journal
from gm_bluesky.catalog.journal.folder import CatalogFolder
from gm_bluesky.errors import GreenMachineError, InputError

# For each kind of document, the field that leads towards its run.
_PARENT = {
    "descriptor": "run_start",
    "resource": "run_start",
    "stream_resource": "run_start",
    "stop": "run_start",
    "event": "descriptor",
    "event_page": "descriptor",
    "stream_datum": "descriptor",
    "datum": "resource",
    "datum_page": "resource",
}

logger = logging.getLogger(__name__)


@dataclass
class _OpenRun:
    uid: str
    journal: JournalWriter
    claim: contextlib.ExitStack
    uids: set[str] = field(default_factory=set)
    stopped: bool = False


class Recorder:
    """Records every run of a RunEngine in a catalog.

    ::

        recorder = Recorder("my-catalog")
        RE = RunEngine(scan_id_source=recorder.next_scan_id)
        RE.subscribe(recorder)

    A document is in the run's journal file when the call returns, and nothing else happens on
    the RunEngine's thread. If the disk is full, the call raises, which stops the plan; what could
    not be written is kept in memory until there is room.
    """

    def __init__(self, path_or_uri: Location = None) -> None:
        self._store = CatalogFolder.at(path_or_uri)
        self._store.create()
        self._runs: list[_OpenRun] = []
        self._lock = threading.RLock()  # monitored signals emit from their own threads
        self._feeder: Feeder | None = None
        try:
            adopt_journals(self._store)
        except OSError as error:  # damaged Tiled files must not keep the bench idle
            logger.warning("%s", error)
        if self._store.pending():
            self._wake_feeder()

    @property
    def location(self) -> str:
        """The catalog's folder, or its server's address."""
        return str(self._store)

    @property
    def catalog(self) -> Any:
        """The databroker catalog. The first use imports Tiled, which takes seconds."""
        if not self._store.exists():
            raise self._store.gone()
        return open_catalog(self.location)

    def next_scan_id(self, md: Mapping[str, Any] | None = None) -> int:
        """Reserve a scan id that no other process has. Fits the RunEngine's `scan_id_source`."""
        last = (md or {}).get("scan_id")
        try:
            return self._store.next_scan_id(last if isinstance(last, int) else 0)
        except OSError as error:
            raise self._store.cannot_write(error) from error

    def __call__(self, name: str, document: Document) -> None:
        """Journal one document."""
        with self._lock:
            run = self._begin(document) if name == "start" else self._run_of(name, document)
            if run is None:
                return  # subscribed in the middle of a run
            if name in ("start", "descriptor", "resource"):
                run.uids.add(document["uid"])
            run.stopped = name == "stop"
            already_failed = run.journal.behind and name != "start"
            try:
                run.journal.write(name, document)
                if run.stopped:
                    self._end(run)
            except OSError as error:
                if name == "start":
                    self._drop(run)
                if not already_failed:  # let the plan clean up after the first failure
                    raise self._store.cannot_write(error) from error

    def flush(self) -> None:
        """Store every finished run in Tiled now, or raise an error that says why not."""
        self._end_stopped_runs()
        store_waiting_runs(self._store)

    def close(self, *, wait: bool | None = True) -> None:
        """Store what is finished, and mark any open run as interrupted.

        If Tiled cannot take the runs, this warns and leaves them for the next open. With
        ``wait=False`` it returns at once, and another process stores them. ``wait=None`` leaves no
        process behind either: unless many runs are waiting, the next `open_catalog` stores them.
        """
        with self._lock:
            if (feeder := self._feeder) is None:
                return
            for run in self._runs:
                run.stopped = True
            self._end_stopped_runs()  # if this fails, closing can be tried again
            self._feeder = None
            atexit.unregister(self._close_at_exit)
        try:
            self._store_the_rest(feeder, wait)
        except (GreenMachineError, OSError) as error:
            warn_of_backlog(self._store, error)

    def _store_the_rest(self, feeder: Feeder, wait: bool | None) -> None:
        """Use whichever process has Tiled already. This one cannot while Python exits."""
        exiting = not threading.main_thread().is_alive()
        try:
            if wait is None and len(self._store.pending()) <= backlog.SHORT:
                return
            if exiting or not wait or (feeder.started and "tiled.client" not in sys.modules):
                feeder.hand_over(wait=bool(wait))
        finally:
            feeder.stop()
        if wait and not exiting:
            store_waiting_runs(self._store)
        elif wait and self._store.waiting():
            raise CatalogError("Tiled has not taken all the runs.")

    def _close_at_exit(self) -> None:
        try:
            self.close()
        except CatalogError as error:
            logger.warning("%s", "\n".join([str(error), *map(self._rescue, self._runs)]))

    def _rescue(self, run: _OpenRun) -> str:
        """Put a run that is partly in memory on another disk, and say what became of it."""
        journal = self._store.journal(run.uid)
        copy = Path(tempfile.gettempdir(), f"gm-bluesky-{journal.name}")
        try:
            with replacing(copy, durable=True, private=True) as draft, draft.open("wb") as file:
                lines = io.BytesIO(journal.read_bytes() + run.journal.unwritten)
                file.writelines(journal_lines(parse_journal(lines, str(journal))))
        except InputError:
            return f"The end of run {run.uid[:8]} is lost. What came before is in {journal}."
        return (
            f"Run {run.uid[:8]} was saved elsewhere. Once there is room, run: "
            f"gm-bluesky import {copy} --catalog {self._store}"
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _wake_feeder(self) -> None:
        if self._feeder is None:
            self._feeder = Feeder(self._store)
            atexit.register(self._close_at_exit)
        self._feeder.wake()

    def _begin(self, start: Document) -> _OpenRun:
        self._end_stopped_runs()
        path = self._store.journal(start["uid"])
        if path.exists():
            raise InputError(f"Run {start['uid']} is in the catalog {self._store} already.")
        try:
            self._store.note_scan_id(start.get("scan_id"))
            with contextlib.ExitStack() as claim:
                claim.enter_context(self._store.claim(start["uid"]))
                run = _OpenRun(start["uid"], JournalWriter(path), claim.pop_all())
        except OSError as error:
            raise self._store.cannot_write(error) from error
        self._runs.append(run)
        self._wake_feeder()
        return run

    def _run_of(self, name: str, document: Document) -> _OpenRun | None:
        parent = document.get(_PARENT.get(name, ""))
        runs = [run for run in self._runs if not run.stopped]
        if not parent:  # a resource need not name its run
            return runs[-1] if runs else None
        return next((run for run in runs if parent in run.uids), None)

    def _end(self, run: _OpenRun) -> None:
        run.journal.finish()
        self._runs.remove(run)
        run.claim.close()
        if self._feeder:
            self._feeder.wake()

    def _drop(self, run: _OpenRun) -> None:
        run.journal.abandon()
        self._store.journal(run.uid).unlink()
        self._runs.remove(run)
        run.claim.close()

    def _end_stopped_runs(self) -> None:
        with self._lock:
            try:
                for run in [run for run in self._runs if run.stopped]:
                    self._end(run)
            except OSError as error:
                raise self._store.cannot_write(error) from error
