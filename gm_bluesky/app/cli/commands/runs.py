"""``gm-bluesky runs``: list and search the stored runs."""

import argparse
import contextlib
import math
from datetime import datetime
from typing import Any

from gm_bluesky.app.cli import catalog_options, table_options
from gm_bluesky.app.cli.options import add_catalog, add_json, jsonable, print_json
from gm_bluesky.errors import InputError
from gm_bluesky.records.outcomes import RUNNING

_SCREENFUL = 50
_MD_WIDTH = 60


def configure(parser: argparse.ArgumentParser) -> None:
    catalog_options.add_filters(parser)
    parser.add_argument(
        "--all", action="store_true", help=f"list more than {_SCREENFUL} runs, as --json does"
    )
    table_options.add_table_options(parser, "every column of every run that matches")
    add_catalog(parser)
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from gm_bluesky.catalog import search_runs

    filters = catalog_options.filters(args)
    tabled = table_options.asked(args) or args.output or args.reverse
    cut = not (args.all or args.json or args.limit)
    if catalog_options.is_absent(args.catalog):
        rows: list[Any] = []
        catalog_options.note(catalog_options.no_catalog(args.catalog))
    else:
        if cut and not tabled:
            filters["limit"] = _SCREENFUL + 1
        # Programs take a run in the JSON for a finished one, unless they ask for the others.
        running = not args.json or (args.outcome or "").lower() == RUNNING
        listing = catalog_options.open_existing(args.catalog, running=running)
        rows = search_runs(listing, **filters)
        if not rows:
            catalog_options.note("No run matches.")
    if tabled and rows:
        table = table_options.ordered(_table(listing, rows, args), args)
        names = [table_options.column(table, word) for word in args.columns]
        table_options.save_and_plot(table, args)
        rows = [
            rows[at] | {"columns": {name: table.at[at, name] for name in names}}
            if names
            else rows[at]
            for at in table.index
        ]
    elif args.output or args.plot:
        raise InputError("There are no runs to save or to draw. Give wider filters.")
    if args.json:
        print_json(jsonable(rows) if args.columns else rows)
    elif rows:
        header = "scan uid started plan bench ports outcome worst readings actuator readout"
        last = rows[0].get("columns", ["metadata"])
        catalog_options.print_table(
            [[*header.split(), *last], *map(_cells, rows[:_SCREENFUL] if cut else rows)]
        )
        if cut and len(rows) > _SCREENFUL:
            which = "first" if args.sort or args.reverse else "newest"
            catalog_options.note(
                f"These are the {which} {_SCREENFUL}. Add a filter, --limit N or --all."
            )
    return 0


def _table(listing: Any, rows: list[Any], args: argparse.Namespace) -> Any:
    """The runs as a DataFrame. Their events are read only for a column that needs them."""
    import pandas
    from dateutil.tz import tzlocal

    from gm_bluesky.catalog.columns import SHIFTERS, shortened, user_columns

    def table(read: bool) -> Any:
        records = []
        for row in rows:
            run = listing[row["uid"]] if read else None
            own = {key: value for key, value in row.items() if key != "md"}
            records.append(own | (_measured(run) if read else {}) | user_columns(row["md"], run))
        frame = shortened(pandas.DataFrame(records, dtype=object))
        times = pandas.to_datetime(frame["time"].astype(float), unit="s", utc=True)
        return frame.assign(time=times.dt.tz_convert(tzlocal()))

    if not table_options.wants_csv(args):
        with contextlib.suppress(InputError):
            quick = table(read=False)
            names = {table_options.column(quick, word) for word in table_options.asked(args)}
            if names.isdisjoint(SHIFTERS):
                return quick
    return table(read=True)


def _measured(run: Any) -> dict[str, Any]:
    """The V2π and hysteresis that a run measured, with the V2π of each phase shifter."""
    from gm_bluesky.catalog import record_of, stored_codebook, stored_tuning
    from gm_bluesky.catalog.columns import CHECK, shifter_columns
    from gm_bluesky.catalog.query import metadata_of, tuned_words
    from gm_bluesky.views.sweep_fits import sweep_fit

    metadata = metadata_of(run)
    plan, result = metadata["start"].get("plan_name"), None
    if plan == "phase_sweep" and (fit := sweep_fit(record_of(run))):
        return {"volts_per_turn": fit.volts_per_turn, "hysteresis": fit.hysteresis}
    if plan != CHECK and metadata.get("summary", {}).get("has_codebook"):
        result = stored_codebook(run)
    found: Any = stored_tuning(run) if tuned_words(metadata) else result
    means = shifter_columns(found)
    each = [] if math.isnan(means["volts_per_turn"]) else found.volts_per_turn.tolist()
    return means | {f"volts_per_turn_{n}": v for n, v in enumerate(each, 1)}


def _cells(row: Any) -> list[object]:
    md = " ".join(f"{key}={value}" for key, value in row["md"].items())
    chosen = [table_options.cell(*pair) for pair in row.get("columns", {}).items()]
    return [
        row["scan_id"],
        row["uid"][:8],
        f"{datetime.fromtimestamp(row['time']):%Y-%m-%d %H:%M:%S}",
        *(row[key] for key in ("plan_name", "bench", "ports", "outcome")),
        catalog_options.worst_share(
            row["worst_share"], row["ports"], row["measured"], row["predicted"]
        ),
        *(row[key] for key in ("readings", "actuator", "readout")),
        *(chosen or [md if len(md) <= _MD_WIDTH else md[: _MD_WIDTH - 3] + "..."]),
    ]
