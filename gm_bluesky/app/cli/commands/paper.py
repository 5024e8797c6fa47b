"""``gm-bluesky paper``: the paper's experiments on the simulator, and its figures."""

import argparse
from pathlib import Path

from gm_bluesky._util.files import replacing
from gm_bluesky.app.cli import catalog_options, options
from gm_bluesky.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        default="paper",
        metavar="DIR",
        help="the folder for the figures and paper.html, or one .html file (default: paper)",
    )
    parser.add_argument(
        "--seed",
        type=options.at_least(0),
        default=0,
        metavar="N",
        help="seed of the simulated devices and of the searches (default: 0)",
    )
    parser.add_argument("--quick", action="store_true", help="coarser maps and fewer starts")
    options.add_catalog(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    output = Path(args.output).expanduser()
    alone = output.suffix.lower() in (".html", ".htm")
    page = output if alone else output / "paper.html"
    try:
        page.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {page.parent}: {error.strerror}.") from error

    from gm_bluesky.app.cli.experiments import repeat_paper
    from gm_bluesky.views.paper import PUBLISHED_SHARES, paper_panels, paper_report
    from gm_bluesky.views.sheets import to_png

    runs = repeat_paper(args.catalog, args.seed, quick=args.quick)
    files = {page: paper_report(runs).encode()}
    if not alone:
        files |= {
            output / f"{name}.png": to_png(panel) for name, panel in paper_panels(runs).items()
        }
    for path, content in files.items():
        with replacing(path) as draft:
            draft.write_bytes(content)

    visibilities = runs.visibility.streams["visibility"]["visibility"]
    if args.json:
        options.print_json(
            {
                "ok": not runs.doubts,
                "simulated": True,
                "shares": runs.shares,
                "paper_shares": PUBLISHED_SHARES,
                "visibilities": visibilities,
                "uids": [record.start["uid"] for record in runs.all],
                "files": list(files),
            }
        )
    else:
        table = runs.comparison()
        catalog_options.print_table([table.header, *table.rows])
        measured = ", ".join(f"{100 * value:.1f}" for value in visibilities)
        print(f"Pair visibilities (simulated): {measured} %. The paper: 95 to 99 %.")
        print(f"Wrote {page}{'' if alone else ', and its figures beside it'}.")
    for doubt in runs.doubts:
        catalog_options.note(f"gm-bluesky: {doubt}")
    return 1 if runs.doubts else 0
