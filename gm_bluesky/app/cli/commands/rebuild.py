"""``gm-bluesky rebuild``: make the Tiled files again from the journals."""

import argparse

from gm_bluesky._util.wording import counted
from gm_bluesky.app.cli.options import add_catalog, add_json, print_json


def configure(parser: argparse.ArgumentParser) -> None:
    add_catalog(parser)
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from gm_bluesky.catalog import rebuild_catalog

    count = rebuild_catalog(args.catalog)
    if args.json:
        print_json({"runs": count})
    else:
        print(f"Rebuilt the catalog from the journals of {counted(count, 'run')}.")
    return 0
