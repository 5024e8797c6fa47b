"""``gm-bluesky export``: write a run, its readings, its codebook or its tuning to a file."""

import argparse
import json
from typing import Any

from gm_bluesky._util.files import replacing
from gm_bluesky._util.wording import counted
from gm_bluesky.app.cli import catalog_options
from gm_bluesky.app.cli.options import add_catalog, add_json, print_json
from gm_bluesky.errors import InputError

_KINDS = (
    "the ending chooses the content: .json the codebook, the tuning or the symbols received; "
    ".csv, .nc or .h5 the readings; .jsonl or .jsonl.gz the whole run, for 'gm-bluesky import'"
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "run",
        nargs="?",
        metavar="RUN",
        help=f"{catalog_options.RUN_HELP} (default: the last run, or the last with such a result)",
    )
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help=_KINDS)
    what = parser.add_mutually_exclusive_group()
    what.add_argument("--codebook", action="store_true", help="put the codebook in the .csv file")
    what.add_argument("--tuning", action="store_true", help="put the tuning in the .csv file")
    what.add_argument("--stream", metavar="NAME", help="the readings' stream (default: primary)")
    add_catalog(parser)
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from gm_bluesky.catalog import find_run, save_codebook, save_tuning
    from gm_bluesky.catalog.codebooks import CODEBOOKS
    from gm_bluesky.catalog.exchange import readings, runs
    from gm_bluesky.catalog.tunings import TUNINGS

    name = args.output.lower()
    if not name.endswith((".json", *readings.SUFFIXES, *runs.SUFFIXES)):
        raise InputError(f"Cannot tell what to put in {args.output}: {_KINDS}.")
    listing = catalog_options.open_existing(args.catalog, running=True)
    wants_result = args.codebook or args.tuning or (name.endswith(".json") and not args.stream)
    tuned = wants_result and not args.codebook and (args.tuning or _is_tuned(listing, args.run))
    kind: Any = TUNINGS if tuned else CODEBOOKS
    save: Any = save_tuning if tuned else save_codebook
    result = None
    if wants_result and args.run in (None, "latest"):
        result = kind.named(args.run, lambda: listing)
        args.run = result.uid
    found = find_run(listing, "last" if args.run is None else args.run)
    uid = found.metadata["start"]["uid"]
    if wants_result and not (args.codebook or args.tuning) and _save_reception(found, args.output):
        content = "the symbols and their figures"
    elif wants_result:
        save(result or kind.stored(found), args.output)
        content = f"the {kind.name}"
    elif name.endswith(runs.SUFFIXES) and not args.stream:
        runs.export_run(found, args.output)
        content = "all documents"
    else:
        count = readings.export_readings(found, args.output, args.stream or "primary")
        content = counted(count, "event")
    catalog_options.note_if_open(found)
    if args.json:
        print_json({"uid": uid, "file": args.output})
    else:
        print(f"Wrote {content} of run {uid[:8]} to {args.output}.")
    return 0


def _save_reception(run: Any, output: str) -> bool:
    """Write the result of a run that received symbols, and say whether it is one."""
    from gm_bluesky.catalog import record_of

    if run.metadata["start"].get("plan_name") != "receive_symbols":
        return False
    if (got := record_of(run).reception) is None:
        raise InputError("This run ended before it had a result. Export its readings, as .csv.")
    arrays = {name: getattr(got, name).tolist() for name in ("confusion", "sent", "decided")}
    with replacing(output) as draft:
        draft.write_text(json.dumps(got.to_dict() | arrays))
    return True


def _is_tuned(listing: Any, run: str | None) -> bool:
    """Whether the run is of a circuit. With none named, whether the newest result is a tuning."""
    from gm_bluesky.catalog import find_run, search_runs

    if run not in (None, "latest"):
        layout = find_run(listing, run).metadata["start"].get("gm")
        return isinstance(layout, dict) and "transmitted" in layout.get("bench", {})
    outcome = "success" if run else None
    tunings = search_runs(listing, has_tuning=True, outcome=outcome, limit=1)
    books = search_runs(listing, has_codebook=True, outcome=outcome, limit=1)
    return bool(tunings) and (not books or tunings[0]["time"] > books[0]["time"])
