"""``gm-bluesky drift``: compare the codebooks of two runs."""

import argparse
from contextlib import suppress
from functools import partial
from typing import Any

from gm_bluesky.app.cli import catalog_options
from gm_bluesky.app.cli.options import add_catalog, add_json, print_json
from gm_bluesky.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "old", metavar="OLD", help=f"a codebook file, 'latest', {catalog_options.RUN_HELP}"
    )
    parser.add_argument(
        "new", nargs="?", metavar="NEW", help="default: the bench's newest calibration"
    )
    parser.add_argument(
        "--volts-per-turn",
        type=float,
        metavar="V",
        help="V2π (2Vπ for a piezo, √2 Vπ for a heater), if neither codebook has it",
    )
    add_catalog(parser)
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    import numpy as np

    from gm_bluesky.catalog import codebook_drift, find_run, search_runs
    from gm_bluesky.catalog.codebooks import named_codebook
    from gm_bluesky.catalog.columns import CHECK
    from gm_bluesky.optics.codebook import share_text

    catalog = partial(catalog_options.open_existing, args.catalog)

    def start_of(uid: str | None) -> Any:
        with suppress(InputError):  # a file may come from another catalog
            return find_run(catalog(), uid).metadata["start"] if uid else {}
        return {}

    old, name = named_codebook(args.old, catalog), args.new
    bench = start_of(old.uid).get("bench") if name in (None, "latest") else None
    new = named_codebook(name, catalog, bench)
    if name in (None, "latest") and start_of(new.uid).get("plan_name") == CHECK:
        found = search_runs(catalog(), bench=bench, has_codebook=True, outcome=name and "success")
        uids = (row["uid"] for row in found if row["plan_name"] != CHECK)
        newest = next(uids, None)
        if newest and start_of(newest)["time"] > start_of(old.uid).get("time", 0):
            new = named_codebook(newest, catalog)
    for book in (new, old) if np.array_equal(old.volts, new.volts) else (new,):
        if book.calibrated_shares is not None or start_of(book.uid).get("plan_name") == CHECK:
            raise InputError(
                f"Run {catalog_options.printable(book.uid)[:8]} is a check, which measures power "
                "fractions and no phases. Calibrate again, and compare the two calibrations."
            )
    drift = codebook_drift(old, new, args.volts_per_turn)
    rms = np.sqrt(np.mean(drift**2, axis=1))
    if args.json:
        shares: dict[str, object] = {"old_shares": old.shares, "new_shares": new.shares}
        shares |= {"old_measured": old.measured, "new_measured": new.measured}
        print_json({"old": old.uid, "new": new.uid, "drift": drift, "rms": rms, **shares})
        return 0
    rows: list[list[object]] = [["port", "old fraction", "new fraction", "rms drift", "largest"]]
    for port, mirror in enumerate(np.abs(drift).argmax(axis=1)):
        pair = (share_text(book, port) for book in (old, new))
        largest = f"{drift[port, mirror]:+.3f} rad at shifter {mirror + 1}"
        rows.append([port + 1, *pair, f"{rms[port]:.3f} rad", largest])
    if old.uid and new.uid:
        catalog_options.note(
            catalog_options.printable(f"From run {old.uid[:8]} to run {new.uid[:8]}:")
        )
    catalog_options.print_table(rows)
    return 0
