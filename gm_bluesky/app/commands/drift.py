"""``gm-bluesky drift``: compare the codebooks of two runs."""

import argparse
from pathlib import Path
from typing import Any

from gm_bluesky.app import stored
from gm_bluesky.app.options import add_catalog, add_json, print_json
from gm_bluesky.wording import percent


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("old", metavar="OLD", help=f"a codebook file, {stored.RUN_HELP}")
    parser.add_argument("new", nargs="?", default="last", metavar="NEW", help="default: last")
    parser.add_argument(
        "--volts-per-turn", type=float, metavar="V", help="for codebooks that do not know it"
    )
    add_catalog(parser)
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    import numpy as np

    from gm_bluesky.catalog import codebook_drift

    old, new = (_codebook(name, args.catalog) for name in (args.old, args.new))
    drift = codebook_drift(old, new, args.volts_per_turn)
    rms = np.sqrt(np.mean(drift**2, axis=1))
    if args.json:
        shares = {"old_shares": old.shares, "new_shares": new.shares}
        print_json({"old": old.uid, "new": new.uid, "drift": drift, "rms": rms, **shares})
        return 0
    rows: list[list[object]] = [["port", "old share", "new share", "rms drift", "largest"]]
    for port, mirror in enumerate(np.abs(drift).argmax(axis=1)):
        pair = (percent(book.shares[port]) for book in (old, new))
        largest = f"{drift[port, mirror]:+.3f} rad at mirror {mirror + 1}"
        rows.append([port + 1, *pair, f"{rms[port]:.3f} rad", largest])
    stored.print_table(rows)
    return 0


def _codebook(name: str, location: str | None) -> Any:
    from gm_bluesky.catalog import find_run, load_codebook, stored_codebook

    if Path(name).suffix:
        return load_codebook(name)
    return stored_codebook(find_run(stored.open_existing(location), name))
