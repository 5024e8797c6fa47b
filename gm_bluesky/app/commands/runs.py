"""``gm-bluesky runs``: list and search the stored runs."""

import argparse
from datetime import datetime
from typing import Any

from gm_bluesky.app import stored
from gm_bluesky.app.options import add_catalog, add_json, print_json
from gm_bluesky.wording import percent

_SCREENFUL = 50
_MD_WIDTH = 60


def configure(parser: argparse.ArgumentParser) -> None:
    stored.add_filters(parser)
    parser.add_argument(
        "--all", action="store_true", help=f"list more than {_SCREENFUL} runs, as --json does"
    )
    add_catalog(parser)
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from gm_bluesky.catalog import search_runs

    filters = stored.filters(args)
    cut = not (args.all or args.json or args.limit)
    if stored.is_absent(args.catalog):
        rows = []
        stored.note(stored.no_catalog(args.catalog))
    else:
        if cut:
            filters["limit"] = _SCREENFUL + 1
        rows = search_runs(stored.open_existing(args.catalog), **filters)
        if not rows:
            stored.note("No run matches.")
    if args.json:
        print_json(rows)
    elif rows:
        header = "scan uid started plan bench ports outcome worst readings metadata"
        stored.print_table([header.split(), *map(_cells, rows[:_SCREENFUL] if cut else rows)])
        if cut and len(rows) > _SCREENFUL:
            stored.note(f"These are the newest {_SCREENFUL}. Add a filter, --limit N or --all.")
    _note_live_runs(args.catalog)
    return 0


def _cells(row: Any) -> list[object]:
    md = " ".join(f"{key}={value}" for key, value in row["md"].items())
    return [
        row["scan_id"],
        row["uid"][:8],
        f"{datetime.fromtimestamp(row['time']):%Y-%m-%d %H:%M:%S}",
        *(row[key] for key in ("plan_name", "bench", "ports", "outcome")),
        percent(row["worst_share"]) or None,
        row["readings"],
        md if len(md) <= _MD_WIDTH else md[: _MD_WIDTH - 3] + "...",
    ]


def _note_live_runs(location: str | None) -> None:
    from gm_bluesky.catalog.store import Store

    for start in Store.at(location).live_starts():
        name = stored.printable(f"{start.get('scan_id')} ({start.get('plan_name')})")
        stored.note(f"Scan {name} is being recorded, and is listed once it ends.")
