"""Options and output shared by the commands that work on stored runs. Imports nothing heavy."""

import argparse
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from gm_bluesky._util.wording import aligned
from gm_bluesky._util.wording import worst_share as worst_share
from gm_bluesky.app.cli.hints import hint
from gm_bluesky.app.cli.options import at_least, parse_value
from gm_bluesky.errors import InputError
from gm_bluesky.records.outcomes import OUTCOMES, RUNNING

RUN_HELP = "a scan id, the start of a uid, or 'last'"
FILE_HELP = "; or the file of a codebook, a tuning or a fit"


def add_run(parser: argparse.ArgumentParser, *, files: bool = False) -> None:
    """Add the argument RUN, which defaults to the newest run."""
    parser.add_argument(
        "run",
        nargs="?",
        default="last",
        metavar="RUN",
        help=f"{RUN_HELP} (the default){FILE_HELP * files}",
    )


def add_filters(parser: argparse.ArgumentParser) -> None:
    """Add the options that select runs. Pass the result to `filters`."""
    when = "2026-03-31, '2026-03-31 14:00', monday, 'last month' or '2 hours ago', in local time"
    parser.add_argument("--since", metavar="WHEN", help=f"started at or after: {when}")
    parser.add_argument("--until", metavar="WHEN", help="started before; a day is included whole")
    parser.add_argument("--plan", metavar="NAME", help="the plan, such as learn_codebook")
    parser.add_argument("--bench", metavar="NAME_OR_FILE", help="the bench's name, or its file")
    parser.add_argument("--ports", type=at_least(1), metavar="N", help="the number of ports")
    outcomes = ", ".join((*OUTCOMES, RUNNING))
    parser.add_argument("--outcome", metavar="WORD", help=f"one of {outcomes}")
    for side, word in (("min", "least"), ("max", "most")):
        text = f"the worst port's power fraction is at {word} X, from 0 to 1"
        parser.add_argument(f"--{side}-share", type=float, metavar="X", help=text)
    parser.add_argument(
        "--md",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="your own metadata; also with >=, >, <=, < or !=, in quotes; may be repeated",
    )
    parser.add_argument("-n", "--limit", type=at_least(1), metavar="N", help="only the newest N")


def filters(args: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of `search_runs` for the options of `add_filters`."""
    names = ("since", "until", "plan", "ports", "outcome", "min_share", "max_share", "limit")
    chosen = {name: getattr(args, name) for name in names}
    return chosen | {"bench": _bench_name(args.bench), "md": _md_filters(args.md)}


def _md_filters(texts: Iterable[str]) -> dict[str, Any]:
    """A comparison's sign goes to the end of its key, where `search_runs` looks for it."""
    md: dict[str, Any] = {}
    for text in texts:
        if not (match := re.fullmatch(r"(?s)\s*([^<>=]+?)\s*(?:=|([<>]=?|!=)\s*)(.*)", text)):
            raise InputError(
                f"{text!r} is not of the form KEY=VALUE, such as sample=chip7. Put a range in "
                "quotes, as in 'wavelength_nm>=1540', or the shell takes > and < for itself."
            )
        key = match[1] + (match[2] or "")
        while match[2] and key in md:  # as in sample!=a and sample!=b
            key += " "
        if key in md:
            raise InputError(f"{key!r} is given twice. Give each key once.")
        md[key] = parse_value(match[3])
    return md


def _bench_name(text: str | None) -> str | None:
    if text is None or not (text.lower().endswith(".toml") or Path(text).expanduser().is_file()):
        return text
    from gm_bluesky.app.bench.build import bench_name

    return bench_name(text)


def add_receiver_options(parser: argparse.ArgumentParser) -> None:
    """Add what the figures of information per photon assume."""
    for name, metavar, text in (
        ("--loss-db", "DB", "the receiver's loss, detectors included"),
        ("--dark-counts", "X", "mean dark counts per detector and codeword"),
    ):
        parser.add_argument(
            name,
            type=at_least(0.0),
            default=0.0,
            metavar=metavar,
            help=f"{text} (default: 0)",
        )


def short_name(uid: str) -> str:
    """The start of a uid, fit for a file's name even if the run was imported."""
    return re.sub(r"\W", "_", uid[:8])


def is_absent(location: str | None) -> bool:
    """Whether `location` is a folder without a catalog. Looking must not create one."""
    from gm_bluesky.catalog.journal.folder import CatalogFolder

    store = CatalogFolder.at(location)
    return not store.server and not store.exists()


def open_existing(location: str | None, *, running: bool = False) -> Any:
    """Open a catalog for the queries of `gm_bluesky.catalog`, but refuse a mistyped folder.

    With `running`, it also has the runs that are being recorded.
    """
    from gm_bluesky.catalog.listing import open_listing

    if is_absent(location):
        raise InputError(no_catalog(location))
    return open_listing(location, running=running)


def no_catalog(location: str | None) -> str:
    """Say that there is nothing at `location`."""
    if location is None:
        return "There are no runs yet. Take one with: gm-bluesky calibrate"
    return f"There is no catalog in {location}. Check the folder's name."


def open_run(args: argparse.Namespace, *, running: bool = False) -> Any:
    """Return the run that RUN and ``--catalog`` name: it has `metadata`, and suits `record_of`."""
    from gm_bluesky.catalog import find_run

    listing = open_existing(args.catalog, running=running)
    try:
        return find_run(listing, args.run)
    except InputError:
        if running or not is_open(open_run(args, running=True)):
            raise
    raise InputError(f"The run {args.run!r} is still being recorded. Wait until it has ended.")


def result_file(name: str | None) -> Any:
    """The codebook, tuning or fit in the file that RUN names; None if it names a run."""
    if not (name and Path(name).suffix):
        return None
    from gm_bluesky.catalog.exchange.result_files import load_result

    return load_result(name)


def is_open(run: Any) -> bool:
    """Whether a run is still being recorded."""
    return bool((run.metadata.get("summary") or {}).get("outcome") == RUNNING)


def note_if_open(run: Any) -> None:
    """Say that what was written of a run is not all of it."""
    if is_open(run):
        note("The run is still being recorded. This is what it has so far.")


def note(text: str) -> None:
    """Print a remark that is not part of the result."""
    hint(text)


def printable(value: object) -> str:
    """Return stored text for a terminal: on one line, and without control codes."""
    text = "-" if value is None else str(value)
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def print_table(rows: Iterable[Sequence[object]]) -> None:
    """Print rows in aligned columns."""
    print(aligned([[printable(value) for value in row] for row in rows]))
