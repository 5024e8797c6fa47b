"""``gm-bluesky runs``: list and search the stored runs."""

import argparse
from datetime import datetime
from typing import Any

from gm_bluesky.app.cli import catalog_options
from gm_bluesky.app.cli.options import add_catalog, add_json, print_json
from gm_bluesky.records.outcomes import RUNNING

_SCREENFUL = 50
_MD_WIDTH = 60


def configure(parser: argparse.ArgumentParser) -> None:
    catalog_options.add_filters(parser)
    parser.add_argument(
        "--all", action="store_true", help=f"list more than {_SCREENFUL} runs, as --json does"
    )
    add_catalog(parser)
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from gm_bluesky.catalog import search_runs

    filters = catalog_options.filters(args)
    cut = not (args.all or args.json or args.limit)
    if catalog_options.is_absent(args.catalog):
        rows = []
        catalog_options.note(catalog_options.no_catalog(args.catalog))
    else:
        if cut:
            filters["limit"] = _SCREENFUL + 1
        # Programs take a run in the JSON for a finished one, unless they ask for the others.
        running = not args.json or (args.outcome or "").lower() == RUNNING
        rows = search_runs(catalog_options.open_existing(args.catalog, running=running), **filters)
        if not rows:
            catalog_options.note("No run matches.")
    if args.json:
        print_json(rows)
    elif rows:
        header = (
            "scan uid started plan bench ports outcome worst readings actuator readout metadata"
        )
        catalog_options.print_table(
            [header.split(), *map(_cells, rows[:_SCREENFUL] if cut else rows)]
        )
        if cut and len(rows) > _SCREENFUL:
            catalog_options.note(
                f"These are the newest {_SCREENFUL}. Add a filter, --limit N or --all."
            )
    return 0


def _cells(row: Any) -> list[object]:
    md = " ".join(f"{key}={value}" for key, value in row["md"].items())
    return [
        row["scan_id"],
        row["uid"][:8],
        f"{datetime.fromtimestamp(row['time']):%Y-%m-%d %H:%M:%S}",
        *(row[key] for key in ("plan_name", "bench", "ports", "outcome")),
        catalog_options.worst_share(
            row["worst_share"], row["ports"], row["measured"], row["predicted"]
        ),
        *(row[key] for key in ("readings", "actuator", "readout")),
        md if len(md) <= _MD_WIDTH else md[: _MD_WIDTH - 3] + "...",
    ]
