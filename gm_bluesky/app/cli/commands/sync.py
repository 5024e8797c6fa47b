"""``gm-bluesky sync``: store the runs that so far are only in the journal."""

import argparse

from gm_bluesky._util.wording import counted
from gm_bluesky.app.cli import catalog_options
from gm_bluesky.app.cli.options import add_catalog, add_json, print_json
from gm_bluesky.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    add_catalog(parser)
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from gm_bluesky.catalog import sync_catalog

    if catalog_options.is_absent(args.catalog):
        raise InputError(catalog_options.no_catalog(args.catalog))
    count = sync_catalog(args.catalog)
    if args.json:
        print_json({"runs": count})
    else:
        print(f"Stored {counted(count, 'run')}." if count else "No run is waiting.")
    return 0
