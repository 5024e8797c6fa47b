"""``gm-bluesky export``: write a run, its readings or its codebook to a file."""

import argparse

from gm_bluesky._util.wording import counted
from gm_bluesky.app.cli import catalog_options
from gm_bluesky.app.cli.options import add_catalog, add_json, print_json
from gm_bluesky.errors import InputError

_KINDS = (
    "the ending chooses the content: .json the codebook; .csv, .nc or .h5 the readings; "
    ".jsonl or .jsonl.gz the whole run, for 'gm-bluesky import'"
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "run",
        nargs="?",
        metavar="RUN",
        help=f"{catalog_options.RUN_HELP} (default: the last run, or the last that has a codebook)",
    )
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help=_KINDS)
    what = parser.add_mutually_exclusive_group()
    what.add_argument("--codebook", action="store_true", help="put the codebook in the .csv file")
    what.add_argument("--stream", metavar="NAME", help="the readings' stream (default: primary)")
    add_catalog(parser)
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from gm_bluesky.catalog import find_run, stored_codebook
    from gm_bluesky.catalog.codebooks import named_codebook
    from gm_bluesky.catalog.exchange import readings, results, runs

    name = args.output.lower()
    if not name.endswith((".json", *readings.SUFFIXES, *runs.SUFFIXES)):
        raise InputError(f"Cannot tell what to put in {args.output}: {_KINDS}.")
    listing = catalog_options.open_existing(args.catalog)
    codebook = None
    wants_codebook = args.codebook or (name.endswith(".json") and not args.stream)
    if wants_codebook and args.run in (None, "latest"):
        codebook = named_codebook(args.run, lambda: listing)
        args.run = codebook.uid
    found = find_run(listing, "last" if args.run is None else args.run)
    uid = found.metadata["start"]["uid"]
    if wants_codebook:
        results.save_codebook(codebook or stored_codebook(found), args.output)
        content = "the codebook"
    elif name.endswith(runs.SUFFIXES) and not args.stream:
        runs.export_run(found, args.output)
        content = "all documents"
    else:
        count = readings.export_readings(found, args.output, args.stream or "primary")
        content = counted(count, "event")
    if args.json:
        print_json({"uid": uid, "file": args.output})
    else:
        print(f"Wrote {content} of run {uid[:8]} to {args.output}.")
    return 0
