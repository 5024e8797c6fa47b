"""The page's two lists: the past runs and the queue."""

from gm_bluesky._util.wording import duration, moment, worst_share
from gm_bluesky.app.monitor.values import Message, text
from gm_bluesky.app.queue.folder import QueueFolder
from gm_bluesky.app.queue.items import Contents, Outcome, was_returned
from gm_bluesky.app.queue.processes import living
from gm_bluesky.catalog.journal.folder import CatalogFolder
from gm_bluesky.catalog.listing import FolderListing
from gm_bluesky.catalog.query import RunRow, search_runs

MOST_PAST = 50  # runs, as `gm-bluesky runs` lists
MOST_WAITING, _MOST_FINISHED = 10, 3  # items, so that the queue fits on one screen


def past_runs(store: CatalogFolder) -> Message:
    """The newest finished runs. Of a server, those that this machine recorded."""
    rows = search_runs(FolderListing(store), limit=MOST_PAST + 1) if store.exists() else []
    note = "" if rows else "There are no finished runs yet."
    if len(rows) > MOST_PAST:
        note = f"These are the newest {MOST_PAST}. List the others with: gm-bluesky runs --all"
    return {"note": note, "rows": [_past_run(row) for row in rows[:MOST_PAST]]}


def _past_run(row: RunRow) -> Message:
    cells = [
        row["scan_id"],
        row["plan_name"],
        row["outcome"],
        worst_share(row["worst_share"], row["ports"], row["measured"], row["predicted"]),
        moment(row["time"], zone=False),
        duration(row["duration"]),
        " ".join(f"{key}={value}" for key, value in row["md"].items()),
    ]
    return {"uid": row["uid"], "cells": [text(cell) for cell in cells]}


def queue(folder: QueueFolder) -> Message:
    """From the supervisor's files. Asking the manager would cost it time, and may restart it."""
    state, contents = folder.read_state(), folder.read_contents() or Contents([], {}, [])
    waiting = [item for item in contents.waiting if not was_returned(item)]
    up = state.phase != "stopped" and state.home in ("", folder.home) and living(state.processes)
    doing: str = state.phase if up else "stopped"
    if doing == "ready" and folder.pause_request.exists():
        doing = "paused"
    elif doing == "ready":
        doing = "running" if contents.running else "waiting" if waiting else "idle"
    items = [Outcome.of(item, {}) for item in contents.history[-_MOST_FINISHED:]]
    if contents.running:
        items.append(Outcome.of(contents.running, {}, "running" if up else "interrupted"))
    items += [Outcome.of(item, {}, "waiting") for item in waiting[:MOST_WAITING]]
    note = f"The queue is {doing}: {len(waiting):,} waiting, {len(contents.history):,} finished."
    trouble = state.outage if up else state.error
    return {"note": text(f"{note} {trouble}".strip()), "rows": [_item(item) for item in items]}


def _item(item: Outcome) -> Message:
    given = (f"{key}={value}" for key, value in item.kwargs.items() if value != [key])
    arguments = " ".join([*map(str, item.args), *given])
    cells = [item.status, item.plan, duration(item.seconds), arguments, item.message]
    return {"cells": [text(cell) for cell in cells]}
