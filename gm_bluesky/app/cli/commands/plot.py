"""``gm-bluesky plot``: draw a stored run, in a window or a file."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

from gm_bluesky.app.cli import catalog_options, figure_options, options
from gm_bluesky.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    catalog_options.add_run(parser, files=True)
    parser.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help="a .png, .pdf or .svg file (default: a window, or UID.png where there is no display)",
    )
    parser.add_argument(
        "--kind",
        action="append",
        default=[],
        help="crosstalk, phasors, matrix, butterfly, circuit, heaters, information, drift, search, "
        "gbnm, systematic, hold, symbols, fringes, error-space, visibility, dark or readings; may "
        "be repeated (default: all that the run has, except drift)",
    )
    parser.add_argument("--port", type=options.at_least(1), metavar="N", help="the port to show")
    parser.add_argument(
        "--since", metavar="WHEN", help="draw the drift of the run's bench since then"
    )
    figure_options.add_figure_options(parser)
    catalog_options.add_receiver_options(parser)
    options.add_catalog(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    endings = figure_options.ENDINGS
    if args.output and not args.output.lower().endswith(endings):
        raise InputError(f"Cannot draw into {args.output}: end its name in {', '.join(endings)}.")
    from gm_bluesky.catalog.exchange.result_files import as_run
    from gm_bluesky.optics.model import TransferModel
    from gm_bluesky.views.sheets import plot_fit, plot_run

    held, history = catalog_options.result_file(args.run), None
    if held is None:
        record, history = _stored(args)
        uid, name = record.start["uid"], catalog_options.short_name(record.start["uid"])
    elif args.since or "drift" in args.kind:
        raise InputError("Drift is drawn from a catalog's runs. Name a run in place of the file.")
    else:
        uid, name = getattr(held, "uid", None), Path(args.run).stem
    if isinstance(held, TransferModel):
        if args.port or set(args.kind) - {"matrix"}:
            raise InputError(
                "A saved fit has only its matrix to draw. Leave out --kind and --port."
            )
        draw = partial(plot_fit, held, Path(args.run).name)
    else:
        draw = partial(
            plot_run,
            record if held is None else as_run(held, args.run),
            kinds=args.kind,
            port=args.port,
            loss_db=args.loss_db,
            dark_counts=args.dark_counts,
            history=history,
        )
    output = figure_options.deliver(args, draw, args.output, f"{name}.png")
    if args.json:
        options.print_json(
            {"uid": uid, "file": output} | ({"data": args.data} if args.data else {})
        )
    elif output:
        print(f"Wrote {output}.")
    return 0


def _stored(args: argparse.Namespace) -> tuple[Any, Any]:
    """The run, and its bench's history if drift is to be drawn."""
    from gm_bluesky.catalog import codebook_history, find_run, record_of

    catalog = catalog_options.open_existing(args.catalog, running=True)
    found = find_run(catalog, args.run)
    record = record_of(found, brief=True)
    start, history = record.start, None
    if args.since or "drift" in args.kind:
        if record.bench and record.bench.transmitted:
            raise InputError(
                "Drift is drawn from codebooks, and a tuned circuit has none. To see how its "
                "phases move, plot a run of hold_tuning, without --since or --kind drift."
            )
        history = codebook_history(catalog, start.get("bench"), since=args.since)
        if history["uid"].nunique() < 2:
            raise InputError(
                "Drift needs two or more codebooks of the run's bench. Calibrate again."
            )
    catalog_options.note_if_open(found)
    return record, history
