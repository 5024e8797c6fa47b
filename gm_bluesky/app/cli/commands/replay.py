"""``gm-bluesky replay``: play a stored run again, or check that its search repeats."""

import argparse
import contextlib
import sys
from typing import Any

import gm_bluesky
from gm_bluesky.app.cli import catalog_options
from gm_bluesky.app.cli.options import add_catalog, add_json, print_json
from gm_bluesky.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    catalog_options.add_run(parser)
    parser.add_argument(
        "--callback",
        action="append",
        default=[],
        metavar="MODULE:NAME",
        help="give the documents to this function or class, such as my_file.py:on_document; "
        "may be repeated (default: print them)",
    )
    parser.add_argument(
        "--verify",
        action="store_true",
        help="run the search again on the recorded readings; fail unless it takes the same steps",
    )
    add_catalog(parser)
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from gm_bluesky.app.cli.replay_callbacks import DocumentPrinter, load_callback
    from gm_bluesky.catalog import documents_of, replay
    from gm_bluesky.catalog.journal.codec import strict_json

    callbacks = [load_callback(name) for name in args.callback]
    found = catalog_options.open_run(args)
    if not (callbacks or args.verify or args.json):
        callbacks = [DocumentPrinter()]
    if callbacks:
        with contextlib.redirect_stdout(sys.stderr if args.json else sys.stdout):
            replay(found, *callbacks)
    if args.verify:
        return _verify(found, args.json)
    if args.json:
        print_json([strict_json(pair) for pair in documents_of(found)])
    return 0


def _verify(found: Any, as_json: bool) -> int:
    from gm_bluesky.catalog import record_of
    from gm_bluesky.search.rerun import Rerun, verify_record

    start = found.metadata["start"]
    uid, record, release = start["uid"], record_of(found), _other_release(start)
    try:
        verdict = verify_record(record)
    except Exception:
        if not release:
            raise
        verdict = Rerun(False, 0, "This release cannot run its search.")  # its settings differ
    reason = verdict.reason
    if release and not verdict.ok:
        reason = (
            f"It was recorded by gm-bluesky {release}, and {gm_bluesky.__version__} may search "
            f"differently. To verify it, use release {release}. Here: {reason}"
        )
    if as_json:
        facts = {"ok": verdict.ok, "steps": verdict.steps, "reason": reason}
        print_json({"uid": uid, **facts, "release": release or gm_bluesky.__version__})
    elif verdict.ok:
        print(f"Run {uid[:8]} is confirmed: the search takes the same {verdict.steps} steps.")
    if not verdict.ok:
        raise InputError(catalog_options.printable(f"Run {uid[:8]} is not confirmed. {reason}"))
    return 0


def _other_release(start: Any) -> str | None:
    """The release that recorded a search, unless it is this one."""
    layout = start.get("gm")
    if not (isinstance(layout, dict) and layout.get("search")):
        return None
    # Only 0.1.0 wrote format 1. Run from a source folder, it noted the installed version instead.
    release = "0.1.0" if layout.get("format") == 1 else layout.get("release")
    return None if release in (None, gm_bluesky.__version__) else str(release)
