"""Figures of a codebook: power fractions, codewords, crosstalk, matrix, information and drift."""

from datetime import timedelta
from typing import Any, Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Circle

from gm_bluesky._util.arrays import Bools, Floats, wrap
from gm_bluesky.errors import InputError
from gm_bluesky.optics.codebook import Codebook, share_text
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.optics.receiver import (
    Receiver,
    dolinar_bits_per_photon,
    holevo_bits_per_photon,
    ideal_bits_per_photon,
)
from gm_bluesky.views.apparatus import apparatus_of
from gm_bluesky.views.drawing import (
    COLOURS,
    FAINT,
    FRACTION,
    GREY,
    MOST_CELLS,
    RunLike,
    Style,
    as_codebook,
    as_model,
    check_port,
    colour,
    colour_bar,
    frame,
    grid,
    prediction_note,
    put_behind,
    side_legend,
    time_ticks,
    whole_ticks,
)

_LOWEST_DB = -40.0
# Leaks lie below -10 dB, so that range gets most of the colours. Lightness rises throughout, which
# keeps the order with any colour vision and in a grey print.
_LEAK_COLOURS = ListedColormap(
    colormaps["inferno"](
        np.interp(np.linspace(_LOWEST_DB, 0, 256), [_LOWEST_DB, -10, 0], [0, 0.88, 1])
    )
)


def plot_shares(codebook: Codebook | RunLike, ax: Axes | None = None) -> Axes:
    """Each port's power fraction with its own codeword; hollow where it is only predicted."""
    book = as_codebook(codebook)
    shares, worst = 100 * book.shares, int(book.shares.argmin())
    errors = 0 * shares if book.share_errors is None else 100 * book.share_errors * book.measured
    title = f"Power fractions: the worst is {share_text(book, worst)}, at port {worst + 1}"
    ax = frame(ax, title.replace(": ", ":\n") if len(title) > 50 else title, "Port", FRACTION)
    ports, measured = np.arange(1, len(shares) + 1), book.measured
    size = 7 if len(ports) <= 16 else 3
    ax.axhline(100, color=GREY, lw=0.8)
    if errors.any():
        ax.vlines(ports, shares - errors, shares + errors, color=COLOURS[0], lw=1)
    elif len(ports) <= MOST_CELLS:
        ax.vlines(ports, shares, 100, color=FAINT, lw=1)
    dots: Style = {"color": COLOURS[0], "ms": size if measured.all() else max(size, 5), "zorder": 3}
    ax.plot(ports[measured], shares[measured], "o", label="Measured", **dots)
    if not measured.all():
        rings: Style = {"color": COLOURS[4], "mfc": "none", "ms": size, "mew": 0.7}
        ax.plot(ports[~measured], shares[~measured], "o", label="Predicted", **rings)
        ax.legend(loc="lower center", ncols=2, frameon=False, fontsize="small")
    low, high = min((shares - errors).min() - 2, 90), max(*shares + errors, 100) + 0.5
    ax.set(
        xlim=(0.5, len(ports) + 0.5), ylim=(low - 0.08 * (high - low) * (not measured.all()), high)
    )
    whole_ticks(ax.xaxis)
    return ax


def plot_phasors(codebook: Codebook | RunLike, ax: Axes | None = None, *, port: int = 1) -> Axes:
    """One port's codeword: each phase shifter's phase as an arrow, with shifter 1 at 0."""
    book = as_codebook(codebook)
    row = check_port(port, range(1, len(book.shares) + 1)) - 1
    title = f"Port {port}: {share_text(book, row)}"
    return _draw_phasors(_phases(book)[row], ax, title, apparatus_of(book).shifter)


def _draw_phasors(phases: Floats, ax: Axes | None, title: str, shifter: str) -> Axes:
    ax = frame(ax, title, shifter, "Phase (rad)")
    ax.set(xlim=(-1.5, 1.5), ylim=(-1.35, 1.35), aspect="equal")
    ax.set_axis_off()
    ax.add_patch(Circle((0, 0), 1, fill=False, color=GREY, lw=0.8))
    ax.plot([-1, 1, np.nan, 0, 0], [0, 0, np.nan, -1, 1], color=FAINT, lw=0.8, zorder=0)
    numbers = np.arange(1, len(phases) + 1)
    put_behind(ax, phases)
    if len(phases) > len(COLOURS):
        # Arrows would fill the disc, so the distance from the centre tells the shifters apart.
        tips = (0.25 + 0.75 * numbers / len(phases)) * np.exp(1j * phases)
        for tip in tips[:: -(-len(tips) // 64)]:
            ax.plot([0, tip.real], [0, tip.imag], color=FAINT, lw=0.5, zorder=1)
        dots = ax.scatter(
            tips.real,
            tips.imag,
            s=12 if len(tips) <= 256 else 4,
            c=numbers,
            cmap="cividis",
            zorder=2,
        )
        bar = colour_bar(ax, ScalarMappable(Normalize(1, len(phases)), dots.cmap), shifter)
        bar.set_ticks([1, len(phases)])
        return ax
    for number, phase in enumerate(phases, 1):
        arrow = {
            "arrowstyle": "-|>",
            "color": colour(number),
            "lw": 1.8,
            "shrinkA": 0,
            "shrinkB": 0,
        }
        ax.annotate("", (np.cos(phase), np.sin(phase)), (0, 0), arrowprops=arrow)
    unnamed = np.ones(len(phases), bool)
    while unnamed.any():  # arrows that nearly coincide share one label
        phase = phases[unnamed][0]
        near = unnamed & (abs(wrap(phases - phase)) < 0.25)
        unnamed &= ~near
        x, y = np.cos(phase), np.sin(phase)
        align = "center" if abs(x) < 0.5 else "left" if x > 0 else "right"
        ax.text(1.08 * x, 1.17 * y, ",".join(map(str, numbers[near])), ha=align, va="center")
    return ax


def plot_phases(codebook: Codebook | RunLike, ax: Axes | None = None) -> Axes:
    """All the codewords at once, as a grid of phases; for more ports than phasors can show."""
    book = as_codebook(codebook)
    return _phase_grid(frame(ax, "Codewords", apparatus_of(book).shifter, "Port"), _phases(book))


def plot_crosstalk(codebook: Codebook | RunLike, ax: Axes | None = None) -> Axes:
    """The power fraction at each detector with each codeword, in dB down to -40.

    Where some rows are only predicted, arrows mark those that were measured.
    """
    book = as_codebook(codebook)
    if (crosstalk := book.crosstalk) is None:
        raise InputError("This codebook has no measured crosstalk; run check_codebook on it.")
    ax = frame(ax, "Crosstalk", "Detector", "Codeword")
    if note := prediction_note(book):
        ax.set_title(f"Crosstalk:\n{note.replace('measured', 'measured (▸)')}", fontsize="medium")
    return draw_crosstalk(ax, crosstalk, book.measured if note else None)


def draw_crosstalk(ax: Axes, crosstalk: Floats, measured: Bools | None) -> Axes:
    """Power fractions in dB. Arrows mark the `measured` rows, if those are given."""
    if measured is not None and measured.any():
        rows = np.flatnonzero(measured) + 1
        edge: Style = {"transform": ax.get_yaxis_transform(), "clip_on": False, "zorder": 3}
        ax.plot(0 * rows, rows, ">", color=COLOURS[1], ms=5, **edge)
    decibels = 10 * np.log10(np.maximum(crosstalk, 10 ** (_LOWEST_DB / 10)))
    earlier = len(ax.texts)
    scale: Style = {"cmap": _LEAK_COLOURS, "vmin": _LOWEST_DB, "vmax": 0}
    bar = grid(ax, decibels, "Power fraction (dB)", text="z.1f", **scale)
    bar.set_ticks(np.arange(_LOWEST_DB, 1, 5))
    for cell, value in zip(ax.texts[earlier:], decibels.flat, strict=False):
        if np.isclose(value, _LOWEST_DB):  # the scale ends there; the light may be less
            cell.set_text(f"≤−{-_LOWEST_DB:.0f}")
    return ax


def plot_matrix(
    model: TransferModel | Codebook | RunLike,
    ax: Axes | None = None,
    *,
    part: Literal["power", "phase"] = "power",
) -> Axes:
    """The fitted transfer matrix: each entry's power against an even split, or its phase.

    Phases are shown with the first row and column at 0, which removes what the shifters' offsets
    and the unobservable output phases add.
    """
    fitted = as_model(model)
    if part not in ("power", "phase"):
        raise InputError(f"part must be 'power' or 'phase', not {part!r}.")
    ax = frame(ax, f"Fitted matrix: {part}", apparatus_of(fitted).shifter, "Port")
    if part == "phase":
        angle = np.angle(fitted.matrix)
        return _phase_grid(ax, wrap(angle - angle[:1] - angle[:, :1] + angle[0, 0]))
    power = abs(fitted.matrix) ** 2
    decibels = 10 * np.log10(np.maximum(power / (power.mean() or 1), 10 ** (_LOWEST_DB / 10)))
    reach = np.clip(abs(decibels).max(), 1, 10)
    label = "Power over an even split (dB)"
    grid(ax, _corner(ax, decibels), label, text="z.1f", cmap="RdBu_r", vmin=-reach, vmax=reach)
    return ax


def plot_information(receiver: Receiver | Codebook | RunLike, ax: Axes | None = None) -> Axes:
    """Bits per photon against the mean photon number, beside the three limits.

    Give a `Receiver` to count loss and dark counts.
    """
    if isinstance(receiver, Receiver):
        return draw_information(receiver, None, ax)
    return draw_information(Receiver(book := as_codebook(receiver)), book, ax)


def draw_information(device: Receiver, book: Codebook | None, ax: Axes | None) -> Axes:
    title = f"Information with {device.loss_db:g} dB of loss and {device.dark_counts:g} dark counts"
    if book is not None and (note := prediction_note(book)):
        title += f"\nCodewords: {note}"
    ax = frame(ax, title, "Mean photon number per symbol", "Mutual information (bits per photon)")
    # A point costs ports², and the curve is smooth.
    photons = np.geomspace(1e-5, 10, 121 if device.ports <= MOST_CELLS else 41)
    bits, dolinar = device.bits_per_photon(photons), dolinar_bits_per_photon(photons)
    ideal = ideal_bits_per_photon(photons, device.ports)
    ax.plot(photons, holevo_bits_per_photon(photons), ":", color="black", label="Holevo limit")
    ax.plot(photons, ideal, "--", color=COLOURS[2], label=f"Ideal, {device.ports} ports")
    ax.plot(photons, dolinar, "-.", color=COLOURS[1], label="Symbol by symbol\n(Dolinar)")
    ax.plot(photons, bits, color=COLOURS[0], lw=2.5, label="This device")
    if (wins := bits > dolinar).any():
        ax.fill_between(photons, dolinar, bits, where=wins, alpha=0.15, lw=0, label="Advantage")
    ax.set(xscale="log", xlim=photons[[0, -1]], ylim=(0, max(ideal[0], dolinar[0]) + 1.5))
    side_legend(ax)
    return ax


def plot_drift(
    history: Any, ax: Axes | None = None, *, column: Literal["drift", "share"] = "drift"
) -> Axes:
    """How one bench's codebooks change over time: the phases' drift, or the power fractions.

    Args:
        history: The table from `gm_bluesky.catalog.codebook_history`.
    """
    if column not in ("drift", "share"):
        raise InputError(f"column must be 'drift' or 'share', not {column!r}.")
    if not len(history):
        raise InputError("There are no codebooks to follow. Learn one with: gm-bluesky calibrate")
    if history["bench"].nunique() > 1:
        raise InputError("Drift is of one bench; give codebook_history the bench's name.")
    title, label, scale = {
        "drift": ("Drift from one calibration to the next", "Phase change (rad rms)", 1),
        "share": ("Power fractions of each codebook", FRACTION, 100),
    }[column]
    predicted = column == "share" and "measured" in history and not history["measured"].all()
    zone = history["time"].dt.tz
    ax = frame(ax, title, f"Time ({history['time'].iloc[-1]:%Z})", label)
    table = scale * history.pivot(index=["time", "uid"], columns="port", values=column)
    span = history["time"].min(), history["time"].max()
    if column == "drift":  # a check repeats its codewords, which would read as no drift
        checks = history.loc[history["plan_name"] == "check_codebook", "uid"]
        table = table[~table.index.get_level_values("uid").isin(checks)]
    times = table.index.get_level_values("time").to_pydatetime()
    if table.shape[1] <= len(COLOURS):
        for port in table:
            ax.plot(times, table[port], ".-", lw=1, color=colour(port), label=f"Port {port}")
    else:
        ax.vlines(times, table.min(axis=1), table.max(axis=1), color=FAINT, label="All ports")
        ax.plot(times, table.median(axis=1), ".-", color=COLOURS[0], label="Median")
        worst = table.max(axis=1) if column == "drift" else table.min(axis=1)
        ax.plot(times, worst, ".--", color=COLOURS[1], label="Worst")
    if predicted:
        ax.set_title(f"{title}, predictions included", fontsize="medium")
        guessed = history[~history["measured"].astype(bool)]
        if table.shape[1] > len(COLOURS):  # only where the worst is a prediction
            guessed = guessed[
                guessed["share"] == history.groupby("uid")["share"].min()[guessed["uid"]].array
            ]
        rings: Style = {"color": "black", "mfc": "none", "ms": 7, "mew": 0.7, "label": "Predicted"}
        ax.plot(list(guessed["time"]), scale * guessed["share"], "o", **rings)
    failed = history.loc[~history["ok"].astype(bool), "time"].unique()
    for index, time in enumerate(failed):
        ax.axvline(time, color=GREY, ls=":", label="_" if index else "Not ok")
    margin = max((span[1] - span[0]) / 25, timedelta(seconds=3))
    ax.set_xlim(span[0] - margin, span[1] + margin)
    time_ticks(ax.xaxis, zone)
    if column == "drift":
        ax.set_ylim(bottom=0)
    side_legend(ax)
    return ax


def _phases(codebook: Codebook) -> Floats:
    if codebook.phases is None:
        raise InputError(
            "This codebook's phases are unknown, because its V2π was not measured. "
            "Learn it with method='fit'."
        )
    return codebook.phases


def _corner(ax: Axes, values: Floats) -> Floats:
    """Of a large matrix whose neighbours are unrelated, so that blocks would show nothing."""
    if max(values.shape) > MOST_CELLS:
        values = values[: MOST_CELLS // 2, : MOST_CELLS // 2]
        corner = " × ".join(map(str, values.shape))
        ax.set_title(f"{ax.get_title()}, the first {corner}", fontsize="medium")
    return values


def _phase_grid(ax: Axes, phases: Floats) -> Axes:
    scale: Style = {"cmap": "twilight", "vmin": -np.pi, "vmax": np.pi}
    bar = grid(ax, _corner(ax, phases), "Phase (rad)", text="z.2f", **scale)
    bar.set_ticks([-np.pi, 0, np.pi], labels=["−π", "0", "π"])
    return ax
