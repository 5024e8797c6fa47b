"""What every figure shares: its inputs, its colours and its frame."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from gm_bluesky._util.arrays import Floats
from gm_bluesky.errors import InputError
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.optics.tuning import Tuning
from gm_bluesky.records.pages import counts_of, numbers_of
from gm_bluesky.records.run import Columns, RunRecord, codebook_of, tuning_of

RunLike = Any  # a catalog's run, a RunRecord, or one run's (name, document) pairs
Style = dict[str, Any]

# Okabe and Ito's colours, which stay apart with any colour vision; wine replaces their yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#882255")
GREY = "#8c8c8c"
FAINT = "#d0d0d0"
MOST_CELLS = 128  # along a side of a matrix; more would be under three pixels each
FRACTION = "Power fraction (%)"
BEHIND = "behind"  # the id of a hidden line that has the numbers of a diagram


def colour(number: int) -> str:
    """The colour of a port or a phase shifter, counted from 1."""
    return COLOURS[(number - 1) % len(COLOURS)]


def as_record(run: RunLike) -> RunRecord:
    if isinstance(run, RunRecord):
        return run
    if hasattr(run, "metadata"):
        layout = run.metadata["start"].get("gm")
        held = isinstance(layout, Mapping) and layout.get("view") == "hold"
        # A phase lock can be too long to read whole.
        documents = held and hasattr(type(run), "exact_documents") and run.exact_documents()
        return as_record(documents) if documents else RunRecord.from_run(run)
    if isinstance(run, Iterable) and not isinstance(run, str):
        return RunRecord.from_documents(run, brief=True)
    raise InputError(f"Give a run, such as cat[-1], or its documents, not {type(run).__name__}.")


def as_codebook(source: Codebook | RunLike) -> Codebook:
    if isinstance(source, Codebook):
        return source
    if isinstance(source, Tuning):
        raise InputError("A tuning has no codebook. Draw it with plot_circuit or plot_words.")
    codebook = codebook_of(source) if hasattr(source, "metadata") else as_record(source).codebook
    if codebook is None:
        raise InputError("This run has no codebook. Give a calibration or a check.")
    return codebook


def as_tuning(source: Tuning | RunLike) -> Tuning:
    if isinstance(source, Tuning):
        return source
    tuning = tuning_of(source) if hasattr(source, "metadata") else as_record(source).tuning
    if tuning is None:
        raise InputError("This run has no tuning. Give a run of tune_circuit that has finished.")
    return tuning


def as_model(source: TransferModel | Codebook | RunLike) -> TransferModel:
    model = source if isinstance(source, TransferModel) else as_codebook(source).model
    if model is None:
        raise InputError("This codebook has no fitted matrix; only method='fit' makes one.")
    return model


def prediction_note(book: Codebook | Tuning) -> str:
    """How many of a codebook's ports or a tuning's words are only predicted; empty if none is."""
    measured, ports = int(book.measured.sum()), len(book.measured)
    return f"{measured:,} measured, {ports - measured:,} predicted" * (measured < ports)


def count_of(record: RunRecord) -> int:
    return int(counts_of(record.streams.get("primary", {})).sum())


def readings_of(record: RunRecord, view: str) -> Columns:
    """The readings that a run used, with their numbers in the primary stream as `seq_num`."""
    if view_of(record) != view:
        plan = record.start.get("plan_name")
        raise InputError(f"This figure needs a {view} run, and this one is from {plan}.")
    if not len(record.readings.get("gm_shares", ())):
        raise InputError("This run has no readings to draw.")
    primary = record.streams["primary"]
    return {"seq_num": numbers_of(primary)[primary["gm_used"] != 0]} | record.readings


def view_of(record: RunRecord) -> str:
    """The view that the run's plan chose; empty for other plans than this package's."""
    layout = record.start.get("gm")
    return str(layout.get("view", "")) if isinstance(layout, dict) else ""


def sends_words(record: RunRecord) -> bool:
    """Whether the run is of a circuit behind a transmitter."""
    return bool(view_of(record) and record.start["gm"].get("bench", {}).get("transmitted"))


def file_of(record: RunRecord) -> str:
    """The file's name, if the record only stands for a codebook or a tuning from a file."""
    return str(record.start["gm"].get("file", "")) if view_of(record) else ""


def run_name(record: RunRecord) -> str:
    start = record.start
    if file := file_of(record):
        return f"{file}, from run {start['uid'][:8]}" if start["uid"] else file
    scan = f", scan {start['scan_id']}" if "scan_id" in start else ""
    return f"{start.get('plan_name', 'Run')}{scan}, run {start['uid'][:8]}"


def stream_of(record: RunRecord, name: str) -> Columns | None:
    """A stream of this package's plans. Another plan's stream of that name is not it."""
    return record.streams.get(name) if view_of(record) else None


def select(readings: Columns, rows: Any) -> Columns:
    return {key: values[rows] for key, values in readings.items()}


def check_port(port: int, ports: Sequence[int]) -> int:
    if port not in ports:
        known = (
            f"1 to {len(ports)}"
            if len(ports) == max(ports, default=0) > 1
            else ", ".join([*map(str, ports[:16]), *["…"] * (len(ports) > 16)])
        )
        raise InputError(f"There is nothing to draw for port {port}; choose {known or 'no port'}.")
    return int(port)


def frame(ax: Axes | None, title: str, xlabel: str = "", ylabel: str = "") -> Axes:
    """Label `ax`, or a new pyplot figure's axes. Text is never read as TeX: some is the user's."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.set_title(title, fontsize="medium", parse_math=False)
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def whole_ticks(*axes: Any) -> None:
    for axis in axes:
        axis.set_major_locator(
            MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])
        )


def put_behind(ax: Axes, values: Any, name: str = "") -> None:
    """Keep a diagram's numbers, counted from 1, so that they are saved in place of its strokes."""
    hidden: Style = {"visible": False, "gid": BEHIND, "label": f"_{name}"}
    ax.add_artist(Line2D(np.arange(1, np.size(values) + 1), np.ravel(values), **hidden))


def time_ticks(axis: Any, zone: Any) -> None:
    mdates: Any = matplotlib.dates  # its classes have no annotations
    ticks = mdates.AutoDateLocator(tz=zone, minticks=3, maxticks=8)
    axis.set(major_locator=ticks, major_formatter=mdates.ConciseDateFormatter(ticks, tz=zone))


def side_legend(ax: Axes) -> None:
    """A legend beside the axes, where it hides no data."""
    if ax.get_legend_handles_labels()[0]:
        legend = ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
        for handle in legend.legend_handles:
            if isinstance(handle, Line2D):  # too thin a sample does not show its colour
                handle.set(markersize=5, linewidth=max(handle.get_linewidth(), 1.2))
        for text in legend.get_texts():
            text.set_parse_math(False)


def colour_bar(ax: Axes, image: ScalarMappable, label: str, width: float = 0.05) -> Any:
    """A colour bar that is as high as the axes, whatever their aspect."""
    return ax.figure.colorbar(image, cax=ax.inset_axes((1 + 0.8 * width, 0, width, 1)), label=label)


def grid(ax: Axes, values: Floats, label: str, *, text: str = "", **options: Any) -> Any:
    """Draw a matrix with rows and columns counted from 1, and return its colour bar.

    Where they fit, the values are written in the cells in the format `text`. A large matrix is
    drawn as the peaks of blocks, since sampling it would miss single entries.
    """
    rows, columns = values.shape
    blocks = values
    for axis, size in enumerate(values.shape):
        blocks = np.fmax.reduceat(blocks, np.arange(0, size, -(-size // MOST_CELLS)), axis)
    image = ax.imshow(
        blocks,
        extent=(0.5, columns + 0.5, rows + 0.5, 0.5),
        aspect="equal" if 0.25 <= rows / columns <= 4 else "auto",
        interpolation="nearest",
        cmap=options.pop("cmap", "cividis"),
        **options,
    )
    whole_ticks(ax.xaxis, ax.yaxis)
    ax.spines[:].set_visible(True)
    if text and max(rows, columns) <= 8:
        lightness = image.to_rgba(values)[..., :3] @ [0.3, 0.6, 0.1]
        for row, column in np.argwhere(np.isfinite(values)):
            ax.text(
                column + 1,
                row + 1,
                format(values[row, column], text).replace("-", "−"),
                color="black" if lightness[row, column] > 0.5 else "white",
                fontsize="small" if columns <= 4 else "x-small",
                ha="center",
                va="center",
            )
    return colour_bar(ax, image, label)
