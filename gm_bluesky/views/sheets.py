"""Lays a run's figures out: all on one sheet, one as a picture, or as a live view."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gm_bluesky.errors import InputError
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.records.run import RunRecord
from gm_bluesky.views import scans, searches
from gm_bluesky.views.drawing import RunLike, as_record, run_name, view_of
from gm_bluesky.views.panels import Panel, Subject, draw_hold, matrix_panel, panels

WIDTH = 8.6  # inches
LARGEST = (2 * WIDTH, 12.2)  # a sheet for GBNM at four ports


def draw_live(record: RunRecord, figure: Figure) -> None:
    """Replace what `figure` shows with the view of a run that may still be going."""
    figure.clear()
    # Fixed margins, because fitting them would double the cost of a frame.
    figure.set_layout_engine("none")
    figure.subplots_adjust(left=0.1, right=0.8, bottom=0.11, top=0.89, hspace=0.25)
    match view_of(record):
        case "sweep":
            scans.plot_fringes(record, figure.subplots(), fit=record.stop is not None)
        case "map":
            scans.plot_error_space(record, figure.subplots())
        case "hold":
            draw_hold(record, figure)
        case _:
            searches.plot_search(record, figure.subplots())
    figure.suptitle(run_name(record), fontsize="small", x=0.01, ha="left", parse_math=False)


def warm_up() -> None:
    """Load the fonts and the renderer, for which the first frame would have to wait."""
    to_png(Panel("", 1.0, lambda figure: figure.subplots().set_title("0")), dpi=10)


def plot_run(
    run: RunLike,
    figure: Figure | None = None,
    *,
    kinds: Sequence[str] = (),
    port: int | None = None,
    loss_db: float = 0.0,
    dark_counts: float = 0.0,
    history: Any = None,
) -> Figure:
    """Draw a run's figures on one sheet, and return it.

    Args:
        figure: An empty figure, which is resized to fit. Default: a new pyplot figure.
        kinds: The figures to draw, such as "crosstalk". Default: all that the run has.
        port: The port to show, in figures that show one or a few.
        loss_db, dark_counts: For "information"; see `Receiver`.
        history: For "drift": the table from `gm_bluesky.catalog.codebook_history`.
    """
    record = as_record(run)
    found = panels(
        Subject(record, port=port, loss_db=loss_db, dark_counts=dark_counts, history=history)
    )
    if not found:
        raise InputError(f"There is nothing to draw: {run_name(record)} has no readings.")
    for kind in (kinds := [kinds] if isinstance(kinds, str) else kinds):
        if kind not in found:
            raise InputError(
                f"There is no {kind!r} figure of {run_name(record)}. "
                f"Choose from: {', '.join(found)}."
            )
    chosen = [found[kind] for kind in dict.fromkeys(kinds or found)]
    # A small circuit would be stretched to the height of the figures beside it.
    stacked = len(chosen) <= 2 or (record.tuning and _height(chosen) <= LARGEST[1])
    columns: list[list[Panel]] = [[]] if stacked else [[], []]
    for panel in sorted(chosen, key=lambda panel: -panel.height):
        min(columns, key=_height).append(panel)
    columns.sort(key=lambda column: min(map(chosen.index, column)))
    height = max(map(_height, columns))

    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure()
    figure.set_size_inches(WIDTH * len(columns), height + 0.3)
    figure.set_layout_engine("constrained", h_pad=0.08, w_pad=0.08)
    figure.suptitle(run_name(record), parse_math=False)
    for side, column in zip(
        figure.subfigures(1, len(columns), squeeze=False)[0], columns, strict=True
    ):
        column.sort(key=chosen.index)
        heights = [panel.height for panel in column]
        parts = side.subfigures(len(column), 1, squeeze=False, height_ratios=heights)
        for part, panel in zip(np.ravel(parts), column, strict=True):
            panel.draw(part)
    return figure


def plot_fit(model: TransferModel, title: str, figure: Figure) -> Figure:
    """Draw a saved fit's matrix on an empty figure."""
    panel = matrix_panel(model)
    figure.set(size_inches=(WIDTH, panel.height + 0.3), layout_engine="constrained")
    figure.suptitle(title, parse_math=False)
    panel.draw(figure)
    return figure


def _height(column: list[Panel]) -> float:
    return sum(panel.height for panel in column)


def to_png(panel: Panel, dpi: int = 130) -> bytes:
    """Render one panel, without pyplot or a display."""
    figure = Figure((WIDTH, panel.height), layout="constrained")
    panel.draw(figure)
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=dpi, metadata={"Software": None})
    return png.getvalue()
