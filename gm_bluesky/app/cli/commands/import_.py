"""``gm-bluesky import``: add runs from files or from another catalog."""

import argparse

from gm_bluesky._util.wording import counted
from gm_bluesky.app.cli import catalog_options
from gm_bluesky.app.cli.options import add_catalog, add_json, print_json


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources",
        nargs="+",
        metavar="SOURCE",
        help="a .jsonl or .jsonl.gz file of 'gm-bluesky export', a catalog folder or a server",
    )
    parser.add_argument(
        "--run",
        action="append",
        default=[],
        metavar="RUN",
        help=f"only this run of the source catalog: {catalog_options.RUN_HELP}; may be repeated",
    )
    add_catalog(parser)
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from gm_bluesky.catalog import import_runs

    added, known = [], []
    for source in args.sources:
        result = import_runs(source, args.catalog, runs=args.run)
        added += result.added
        known += result.known
    if args.json:
        print_json({"added": added, "known": known})
    else:
        rest = f" The catalog had {len(known)} already." if known else ""
        print(f"Added {counted(len(added), 'run')}.{rest}")
    return 0
