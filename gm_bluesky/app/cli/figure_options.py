"""Options and output shared by the commands that draw. Imports nothing heavy."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gm_bluesky._util.files import replacing
from gm_bluesky._util.wording import suggest
from gm_bluesky.app.cli.catalog_options import note
from gm_bluesky.errors import InputError

ENDINGS = (".png", ".pdf", ".svg")
_PER_INCH = {"in": 1.0, "cm": 2.54, "mm": 25.4}
_SIDES = (1, 100)  # inches: less holds no labels, and more takes gigabytes as pixels
_DEFAULTS = {"savefig.dpi": 120}  # which a style may change
_TEXT_AS_TEXT = {"pdf.fonttype": 42, "svg.fonttype": "none"}  # 42 is TrueType


def add_figure_options(parser: argparse.ArgumentParser) -> None:
    """Add ``--size``, ``--style`` and ``--data``. Pass `args` to `deliver`."""
    parser.add_argument(
        "--size", type=_size, metavar="WxH", help="of the figure: 7x4 in inches, or 18x10cm"
    )
    parser.add_argument(
        "--style",
        action="append",
        default=[],
        metavar="NAME_OR_FILE",
        help="a Matplotlib style, such as ggplot or paper.mplstyle; may be repeated",
    )
    parser.add_argument(
        "--data", metavar="FILE", help="also save the numbers that are drawn, as .csv or .nc"
    )


def deliver(
    args: argparse.Namespace, draw: Callable[[Any], object], output: str | None, default: str
) -> str | None:
    """Draw into `output`, a window or else `default`, and return the file's name if it is one."""
    import matplotlib.style
    from matplotlib.figure import Figure

    from gm_bluesky.views.screens import start_qt, window_for
    from gm_bluesky.views.sheets import LARGEST

    if args.data and not args.data.lower().endswith((".csv", ".nc")):
        raise InputError(f"A figure's data is saved as .csv or .nc, not as {args.data}.")
    known = [name for name in ("default", *matplotlib.style.available) if name[0] != "_"]
    for style in args.style:
        if style not in known and not Path(style).is_file():
            fix = suggest(style, known) or f"Choose from: {', '.join(known)}."
            raise InputError(f"{style!r} is neither a Matplotlib style nor a file. {fix}")
    window = not (output or args.json or args.data) and start_qt()
    with matplotlib.style.context([_DEFAULTS, *args.style, _TEXT_AS_TEXT]):
        draw(figure := window_for(*LARGEST) if window else Figure())
        if args.size:
            figure.set_size_inches(args.size)
        if args.data:
            _save_data(figure, args.data)
        if window:
            import matplotlib.pyplot as plt

            plt.show()
            return None
        with replacing(output or default) as draft:
            figure.savefig(draft)
    return output or default


def _save_data(figure: Any, path: str) -> None:
    from gm_bluesky.io.sheet import write_csv
    from gm_bluesky.views.plotted import plotted, plotted_rows

    data = plotted(figure)
    if path.lower().endswith(".csv"):
        rows = plotted_rows(data)
        write_csv(path, next(rows), rows)
    else:
        with replacing(path) as draft:
            data.to_netcdf(draft, engine="h5netcdf")
    note(f"Wrote the figure's data to {path}.")


def _size(text: str) -> tuple[float, float]:
    """An argparse type: width and height in inches."""
    side = r"(\d+\.?\d*) *"
    if match := re.fullmatch(rf"{side}[x×,] *{side}(in|cm|mm)?", text.lower()):
        width, height = (float(match[n]) / _PER_INCH[match[3] or "in"] for n in (1, 2))
        if _SIDES[0] <= min(width, height) and max(width, height) <= _SIDES[1]:
            return width, height
    raise argparse.ArgumentTypeError(
        f"{text!r} is not a size such as 7x4 (inches), 18x10cm or 85x60mm, with sides of "
        f"{_SIDES[0]} to {_SIDES[1]} inches"
    )
