"""``gm-bluesky plot``: draw a stored run, in a window or a file."""

import argparse

from gm_bluesky._util.files import replacing
from gm_bluesky.app.cli import catalog_options, options
from gm_bluesky.errors import InputError

_ENDINGS = (".png", ".pdf", ".svg")


def configure(parser: argparse.ArgumentParser) -> None:
    catalog_options.add_run(parser)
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
    catalog_options.add_receiver_options(parser)
    options.add_catalog(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    if args.output and not args.output.lower().endswith(_ENDINGS):
        raise InputError(f"Cannot draw into {args.output}: end its name in {', '.join(_ENDINGS)}.")
    from matplotlib.figure import Figure

    from gm_bluesky.catalog import codebook_history, find_run, record_of
    from gm_bluesky.views.screens import start_qt, window_for
    from gm_bluesky.views.sheets import LARGEST, plot_run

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
    window = not (args.output or args.json) and start_qt()
    figure = plot_run(
        record,
        window_for(*LARGEST) if window else Figure(),
        kinds=args.kind,
        port=args.port,
        loss_db=args.loss_db,
        dark_counts=args.dark_counts,
        history=history,
    )
    catalog_options.note_if_open(found)
    if window:
        import matplotlib.pyplot as plt

        plt.show()
        return 0
    output = args.output or f"{catalog_options.short_name(start['uid'])}.png"
    with replacing(output) as draft:
        figure.savefig(draft, dpi=120)
    if args.json:
        options.print_json({"uid": start["uid"], "file": output})
    else:
        print(f"Wrote {output}.")
    return 0
