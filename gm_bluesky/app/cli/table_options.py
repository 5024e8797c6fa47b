"""Choosing, sorting, saving and plotting the columns of `runs` and `history`.

A table is a pandas DataFrame. Imports nothing heavy.
"""

import argparse
from typing import Any

from gm_bluesky._util.wording import counted, percent, suggest
from gm_bluesky.app.cli import figure_options
from gm_bluesky.app.cli.catalog_options import note
from gm_bluesky.errors import InputError

# The printed headings that are not the columns' names.
_HEADINGS = {
    "scan": "scan_id",
    "started": "time",
    "plan": "plan_name",
    "worst": "worst_share",
    "mean": "mean_share",
    "v2π": "volts_per_turn",
    "v2pi": "volts_per_turn",
}
_FRACTIONS = ("hysteresis", "share", "worst_share", "mean_share", "in_lock")
_WIDEST = 30  # characters of a cell, so that a remark does not push the others off the screen


def add_table_options(parser: argparse.ArgumentParser, saved: str) -> None:
    """Add the options. `saved` says what a CSV file holds."""
    parser.epilog = (
        "A COLUMN is a heading of the table, v2pi, hysteresis, a key of your metadata, or a "
        "signal that the runs recorded in their baseline."
    )
    parser.add_argument(
        "--columns",
        type=lambda text: [name.strip() for name in text.split(",")],
        action="extend",
        default=[],
        metavar="COLUMN,...",
        help="print these in place of the metadata",
    )
    parser.add_argument("--sort", metavar="COLUMN", help="order the rows by it, lowest first")
    parser.add_argument("--reverse", action="store_true", help="reverse the order")
    parser.add_argument("--plot", metavar="COLUMN", help="draw it against another")
    parser.add_argument("--against", metavar="COLUMN", help="the plot's x axis (default: time)")
    parser.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help=f"a .csv file for {saved}; with --plot, a .png, .pdf or .svg file for the figure",
    )
    figure_options.add_figure_options(parser)


def asked(args: argparse.Namespace) -> list[str]:
    """The columns that the options name. Refuses options that do not go together."""
    endings = (".csv", *(figure_options.ENDINGS if args.plot else ()))
    if not args.plot and (args.against or args.size or args.style or args.data):
        raise InputError("--against, --size, --style and --data are for a plot. Add --plot COLUMN.")
    if args.output and not args.output.lower().endswith(endings):
        raise InputError(
            f"The table is saved as .csv, not as {args.output}. With --plot COLUMN, the figure is "
            f"saved as {', '.join(figure_options.ENDINGS)}."
        )
    return [*args.columns, *filter(None, [args.sort, args.plot, args.against])]


def wants_csv(args: argparse.Namespace) -> bool:
    return bool(args.output and args.output.lower().endswith(".csv"))


def column(table: Any, word: str) -> str:
    """The name of the column that a word means."""
    for name in (word, table.attrs.get(word), _HEADINGS.get(word.lower())):
        if name in table:
            return str(name)
    names = [name for name in table if not name.startswith(("phase_", "volts_per_turn_"))]
    fix = f"{suggest(word, table)} The columns are: {', '.join(names)}."
    raise InputError(f"These runs have no column {word!r}. {fix.strip()}")


def ordered(table: Any, args: argparse.Namespace) -> Any:
    """The rows as ``--sort`` and ``--reverse`` ask. Those without a value come last."""
    if not args.sort:
        return table[::-1] if args.reverse else table
    keys = _comparable(table[column(table, args.sort)])
    return table.loc[keys.sort_values(ascending=not args.reverse, kind="stable").index]


def cell(name: str, value: Any) -> str | None:
    """A value for the screen."""
    if value is None or value != value:
        return None
    if name in _FRACTIONS:
        return percent(value)
    digits = 4 if name.startswith("volts_per_turn") else 9
    text = f"{value:.{digits}g}" if isinstance(value, float) else str(value)
    return text if len(text) <= _WIDEST else f"{text[: _WIDEST - 3]}..."


def with_plain_times(table: Any) -> Any:
    """The table with its times as ISO 8601 text."""
    return table.assign(time=[time.isoformat(timespec="seconds") for time in table["time"]])


def save_and_plot(table: Any, args: argparse.Namespace) -> None:
    """Write the CSV file and draw the figure, if those are asked for."""
    from gm_bluesky.io.sheet import write_csv

    if args.plot:
        _plot(table, args)
    if wants_csv(args):
        write_csv(args.output, [*table], with_plain_times(table).itertuples(index=False, name=None))
        note(f"Wrote {counted(len(table), 'row')} to {args.output}.")


def _plot(table: Any, args: argparse.Namespace) -> None:
    from gm_bluesky.views.trends import plot_against

    x, y = column(table, args.against or "time"), column(table, args.plot)
    points = table.assign(**{name: _comparable(table[name]) for name in (x, y)})
    if (points := points.dropna(subset=[x, y])).empty:
        raise InputError(f"No run that matches has both {y} and {x}, so there is nothing to draw.")
    if missing := table["uid"].nunique() - points["uid"].nunique():
        note(f"The plot leaves out {counted(missing, 'run')} without {y} or {x}.")

    def draw(figure: Any) -> None:
        figure.set(size_inches=(7, 4.2), layout_engine="constrained")
        plot_against(points, x, y, figure.subplots())

    default = "".join(c if c.isalnum() else "_" for c in f"{y} against {x}") + ".png"
    if file := figure_options.deliver(
        args, draw, None if wants_csv(args) else args.output, default
    ):
        note(f"Wrote {file}.")


def _comparable(values: Any) -> Any:
    """Numbers if all are, even those stored as text such as 1550.10; else times, or text."""
    from gm_bluesky.catalog.words import number

    if values.name == "time":
        return values
    numbers = values.map(number)
    if numbers.count() == values.count():
        return numbers.astype(float)
    return values.map(str, na_action="ignore")
