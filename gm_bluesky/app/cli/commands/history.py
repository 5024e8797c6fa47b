"""``gm-bluesky history``: follow a bench's codebooks over time."""

import argparse
import math
from collections.abc import Sequence

from gm_bluesky._util.wording import counted, percent
from gm_bluesky.app.cli import catalog_options
from gm_bluesky.app.cli.options import add_catalog, add_json, print_json
from gm_bluesky.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    catalog_options.add_filters(parser)
    parser.add_argument(
        "-o", "--output", metavar="FILE.csv", help="save each port's share, drift and phases"
    )
    add_catalog(parser)
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from gm_bluesky.catalog import codebook_history, search_runs
    from gm_bluesky.io.sheet import write_csv

    if args.output and not args.output.lower().endswith(".csv"):
        raise InputError(f"The history is saved as .csv, not as {args.output}.")
    catalog, filters = catalog_options.open_existing(args.catalog), catalog_options.filters(args)
    history = codebook_history(catalog, **filters)
    if history.empty and search_runs(catalog, **filters, has_tuning=True):
        raise InputError(
            "The history follows codebooks, and only tunings match. List those with: "
            "gm-bluesky runs --plan tune_circuit"
        )
    history["time"] = [moment.isoformat(timespec="seconds") for moment in history["time"]]
    if args.output:
        write_csv(args.output, list(history.columns), history.itertuples(index=False, name=None))
        catalog_options.note(f"Wrote {counted(len(history), 'row')} to {args.output}.")
    if args.json:
        print_json(history.to_dict("records"))
    elif history.empty:
        catalog_options.note("No run with a codebook matches.")
    else:
        header = "scan uid started plan bench ok worst mean drift actuator readout"
        rows: list[Sequence[object]] = [header.split()]
        for uid, ports in history.groupby("uid", sort=False):
            first, drift = ports.iloc[0], math.sqrt((ports["drift"] ** 2).mean())
            measured, shares = int(ports["measured"].sum()), ports["share"]
            rows.append(
                [
                    *(first["scan_id"], uid[:8], first["time"][:19].replace("T", " ")),
                    *(first["plan_name"], first["bench"], "yes" if first["ok"] else "no"),
                    catalog_options.worst_share(
                        shares.min(), len(ports), measured, len(ports) - measured
                    ),
                    percent(shares.mean()) if len(ports) > 1 else "-",
                    "-" if math.isnan(drift) else f"{drift:.3f} rad",
                    *(first["actuator"], first["readout"]),
                ]
            )
        catalog_options.print_table(rows)
    return 0
