"""``gm-bluesky report``: one run, or a night of them, as one HTML file."""

import argparse
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from gm_bluesky._util.files import replacing
from gm_bluesky.app.cli import catalog_options, options
from gm_bluesky.app.cli.hints import quoted
from gm_bluesky.app.defaults import HOLDS
from gm_bluesky.errors import InputError
from gm_bluesky.records.outcomes import RUNNING


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "With --since, or any other filter, the page sums up all the runs that match."
    parser.add_argument(
        "run",
        nargs="?",
        metavar="RUN",
        help=f"{catalog_options.RUN_HELP} (the default); or the file of a codebook or a tuning",
    )
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="default: report-UID.html, or summary-TIME.html"
    )
    catalog_options.add_receiver_options(parser)
    catalog_options.add_filters(parser)
    options.add_catalog(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    filters = {
        key: value
        for key, value in catalog_options.filters(args).items()
        if value not in (None, {})
    }
    if filters and args.run:
        raise InputError("Give a run, or filters such as --since, but not both.")

    catalog = partial(catalog_options.open_existing, args.catalog, running=not filters)
    receiver = {"loss_db": args.loss_db, "dark_counts": args.dark_counts}
    if filters:
        page, name, told = _night(catalog(), filters, receiver)
    elif (held := catalog_options.result_file(args.run)) is not None:
        page, name, told = _file(held, Path(args.run), receiver)
    else:
        page, name, told = _one(catalog(), args.run or "last", receiver)
    output = args.output or name
    with replacing(output) as draft:
        draft.write_text(page, encoding="utf-8")
    if args.json:
        options.print_json(told | {"file": output})
    else:
        print(f"Wrote {output}.")
    return 0


_Report = tuple[str, str, dict[str, Any]]  # the page, its default name, and what --json adds


def _file(held: Any, path: Path, receiver: dict[str, float]) -> _Report:
    from gm_bluesky.catalog.exchange.result_files import NOUNS, as_run
    from gm_bluesky.views.report import run_report

    if NOUNS[type(held)] == "fit":
        raise InputError(f"A saved fit has no report. Draw it with: gm-bluesky plot {quoted(path)}")
    return run_report(as_run(held, path), **receiver), f"report-{path.stem}.html", {"uid": held.uid}


def _one(catalog: Any, name: str, receiver: dict[str, float]) -> _Report:
    from gm_bluesky.catalog import find_run, record_of
    from gm_bluesky.views.report import run_report

    found = find_run(catalog, name)
    record = record_of(found, brief=True)
    uid = record.start["uid"]
    if catalog_options.is_open(found):
        reason = "The run is still being recorded."
        record = replace(
            record, stop={"time": time.time(), "exit_status": RUNNING, "reason": reason}
        )
    return (
        run_report(record, **receiver),
        f"report-{catalog_options.short_name(uid)}.html",
        {"uid": uid},
    )


def _night(catalog: Any, filters: dict[str, Any], receiver: dict[str, float]) -> _Report:
    from gm_bluesky.catalog import codebook_history, record_of, search_runs
    from gm_bluesky.catalog.times import local_time
    from gm_bluesky.views.night import night_report

    rows = search_runs(catalog, **filters)
    if not rows:
        raise InputError("No run matches. List the catalog's runs with: gm-bluesky runs")
    history = codebook_history(catalog, **filters)
    history = history[history["uid"].isin([row["uid"] for row in rows])]
    # Each bench's last codebook and last tuning, and the longest hold.
    uids = list(history.drop_duplicates("bench", keep="last")["uid"])
    matching = {row["uid"] for row in rows}
    tunings = search_runs(catalog, **filters, has_tuning=True)[::-1]
    uids += {row["bench"]: row["uid"] for row in tunings if row["uid"] in matching}.values()
    if holds := [row for row in rows if row["plan_name"] in HOLDS]:
        uids.append(max(holds, key=lambda row: row["duration"] or 0)["uid"])
    featured = [record_of(catalog[uid], brief=True) for uid in uids]
    page = night_report(rows, history, featured, **receiver)
    name = f"summary-{local_time(rows[-1]['time']):%Y-%m-%d-%H%M}.html"
    return page, name, {"uids": [row["uid"] for row in rows]}
