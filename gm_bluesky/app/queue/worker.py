"""What the worker of a `gm-bluesky queue` loads: the profile's session, and notes on itself."""

import gc
import json
import os
import signal
from contextlib import suppress
from typing import Any, NoReturn

from gm_bluesky._util.files import replace_text
from gm_bluesky.app.defaults import PATIENCE
from gm_bluesky.app.queue import service
from gm_bluesky.app.queue.folder import QueueFolder, WorkerNote, append_line
from gm_bluesky.app.queue.pulse import Pulse
from gm_bluesky.errors import GreenMachineError


def load(path: str, bench: str | None, catalog: str | None, ports: int | None) -> dict[str, Any]:
    """Return the worker's namespace."""
    folder = QueueFolder(path)

    def note(**facts: Any) -> None:
        text = WorkerNote(pid=os.getpid(), **facts).model_dump_json()
        replace_text(folder.worker_note, text, private=True)

    def note_run(_: str, start: dict[str, Any]) -> None:
        if item := start.get("queue_server", {}).get("queue_item_uid"):
            append_line(folder.runs, item, start["uid"])

    results: dict[str, str] = {}  # each open run's uid, by the descriptor of its result

    def note_result(name: str, doc: dict[str, Any]) -> None:
        if name == "descriptor" and doc["name"] == "result":
            results[doc["uid"]] = doc["run_start"]
        elif name == "event" and (run := results.pop(doc["descriptor"], None)):
            with suppress(KeyError, TypeError, ValueError):  # Not every result has a note.
                if text := json.loads(doc["data"]["details"])["note"]:
                    append_line(folder.notes, run, str(text))

    def note_wait(why: str) -> None:
        with suppress(OSError):  # the full disk may be this folder's too
            note(bench=session.bench.name, simulated=session.bench.simulated, waiting=why)

    def rehearse_items(items: list[dict[str, Any]]) -> dict[str, list[str]]:
        return {"problems": rehearse(session, items), "warnings": warnings_on(session, items)}

    note()
    try:  # imported here, so that a failure is noted too
        from gm_bluesky.app.queue.parking import Parking
        from gm_bluesky.app.queue.readiness import Readiness
        from gm_bluesky.app.queue.rehearsal import rehearse, warnings_on
        from gm_bluesky.app.session.profile import open_namespace
        from gm_bluesky.catalog.journal.folder import CatalogFolder

        namespace = open_namespace(bench, catalog, ports)
        session = namespace["session"]
        parking = Parking(folder.parking, session.bench)
        parking.make_up()
    except Exception as error:
        known = isinstance(error, GreenMachineError | OSError)
        note(error=str(error) if known else f"The worker failed with {error!r}. See {folder.log}.")
        raise
    session.RE.subscribe(note_run, "start")
    session.RE.subscribe(note_result)
    session.RE.subscribe(parking)
    disk = CatalogFolder.at(catalog).folder
    session.RE.preprocessors.append(Readiness(session.bench, disk, parking, note_wait, PATIENCE))
    # Each plan leaves cycles of garbage, and beside the libraries' many objects Python would not
    # look for them for hours. With those set aside, it takes milliseconds after each run.
    gc.collect()
    gc.freeze()
    session.RE.subscribe(lambda *_: gc.collect(), "stop")
    signal.signal(signal.SIGTERM, lambda *_: _abort_and_leave(session.RE))
    Pulse(folder.worker_pulse).start()
    service.guard_supervisor(folder)
    note(bench=session.bench.name, simulated=session.bench.simulated)
    return namespace | {"rehearse_items": rehearse_items}


def _abort_and_leave(engine: Any) -> NoReturn:
    """End the plan as an abort does, which needs neither the manager nor its store."""
    from gm_bluesky.app.endings import end_plan
    from gm_bluesky.channels.ownership import close_keepers

    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    try:
        close_keepers()
        end_plan(engine, "The queue was ended.")
    finally:
        os._exit(0)  # the run is in its journal, from which the next session stores it
