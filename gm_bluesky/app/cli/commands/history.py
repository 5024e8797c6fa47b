"""``gm-bluesky history``: follow a bench's codebooks over time."""

import argparse
import math
from collections.abc import Sequence
from typing import Any

from gm_bluesky._util.wording import percent
from gm_bluesky.app.cli import catalog_options, table_options
from gm_bluesky.app.cli.options import add_catalog, add_json, print_json
from gm_bluesky.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    catalog_options.add_filters(parser)
    table_options.add_table_options(parser, "each port's power fraction, drift and phases")
    add_catalog(parser)
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from gm_bluesky.catalog import codebook_history, search_runs

    table_options.asked(args)
    catalog, filters = catalog_options.open_existing(args.catalog), catalog_options.filters(args)
    history = codebook_history(catalog, **filters)
    if history.empty and search_runs(catalog, **filters, has_tuning=True):
        raise InputError(
            "The history follows codebooks, and only tunings match. List those with: "
            "gm-bluesky runs --plan tune_circuit"
        )
    if not history.empty:
        history = table_options.ordered(history, args)
    names = [table_options.column(history, word) for word in args.columns if len(history)]
    table_options.save_and_plot(history, args)
    if args.json:
        print_json(table_options.with_plain_times(history).to_dict("records"))
    elif history.empty:
        catalog_options.note("No run with a codebook matches.")
    else:
        own = [name for full, name in history.attrs.items() if full.startswith("md.")]
        _print(history, names or own, args)
    return 0


def _print(history: Any, names: list[str], args: argparse.Namespace) -> None:
    """A line for each codebook, with the columns `names` at its end."""
    from gm_bluesky.catalog.columns import SHIFTERS

    names = [name for name in names if name not in SHIFTERS]
    ports = history.groupby("uid", sort=False)
    sizes, measured = ports.size(), ports["measured"].sum()
    runs = history.drop_duplicates("uid")
    drift = (history["drift"] ** 2).groupby(history["uid"]).mean() ** 0.5
    runs = runs.assign(drift=runs["uid"].map(drift), share=runs["worst_share"])
    header = "scan uid started plan bench ok worst mean drift actuator readout V2π hysteresis"
    rows: list[Sequence[object]] = [[*header.split(), *names]]
    for _, run in (table_options.ordered(runs, args) if args.sort else runs).iterrows():
        size, known = int(sizes[run["uid"]]), int(measured[run["uid"]])
        rows.append(
            [
                *(run["scan_id"], run["uid"][:8], f"{run['time']:%Y-%m-%d %H:%M:%S}"),
                *(run["plan_name"], run["bench"], "yes" if run["ok"] else "no"),
                catalog_options.worst_share(run["worst_share"], size, known, size - known),
                percent(run["mean_share"]) if size > 1 else "-",
                "-" if math.isnan(run["drift"]) else f"{run['drift']:.3f} rad",
                *(run["actuator"], run["readout"]),
                *(table_options.cell(name, run[name]) for name in (*SHIFTERS, *names)),
            ]
        )
    catalog_options.print_table(rows)
