"""The inside of a fitted butterfly: each coupler's splitting and each waveguide's loss."""

from typing import Any, Literal

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from gm_bluesky.errors import InputError
from gm_bluesky.model.butterfly import Butterfly
from gm_bluesky.optics.butterfly_flaws import Flaw, Flaws, coupler_lines, find_flaws
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.views.apparatus import apparatus_of
from gm_bluesky.views.drawing import (
    COLOURS,
    FAINT,
    GREY,
    RunLike,
    Style,
    as_model,
    colour_bar,
    frame,
    put_behind,
    whole_ticks,
)

MOST_LINES = 16  # in a diagram; a larger butterfly is drawn as maps
_WORST = COLOURS[1]
_LOSS_ROOM, _STAGGER, _LABEL_ROOM = 1.15, 0.11, 1.0  # the widths of a stage's three parts


def plot_butterfly(
    model: TransferModel | Codebook | RunLike,
    ax: Axes | None = None,
    *,
    part: Literal["splitting", "loss"] | None = None,
) -> Axes:
    """The couplers and waveguides of a butterfly that was fitted with its port mapping.

    Up to 16 ports it is a diagram with every value and its uncertainty. Above that, or with
    `part`, it is a map of the splittings or of the losses. The flaws that cost most light are
    marked, and what the readings do not determine is grey.
    """
    fitted = as_model(model)
    if fitted.stages is None:
        raise InputError(
            "This model has no stages. Learn with wiring=, or with [wiring] in the bench file."
        )
    if part not in (None, "splitting", "loss"):
        raise InputError(f"part must be 'splitting' or 'loss', not {part!r}.")
    flaws = find_flaws(fitted.stages)
    if part is None and fitted.stages.ports <= MOST_LINES:
        ax = frame(ax, "Each coupler's splitting ratio, and each waveguide's excess loss")
        _diagram(ax, fitted.stages, flaws, apparatus_of(fitted).short_shifter)
        put_behind(ax, 100 * flaws.splitting, "Splitting ratio (%) of each coupler, stage by stage")
        put_behind(ax, flaws.losses, "Loss (dB) of each waveguide, stage by stage")
        return ax
    if part == "loss":
        ax = frame(ax, "Each waveguide's loss beyond its partner's", "Waveguide", "Into stage")
        scale = Normalize(0, np.nanmax(flaws.losses, initial=0.5))
        _map(ax, flaws.losses, flaws.loss_errors, "Purples", scale, "dB")
    else:
        ax = frame(ax, "Each coupler's splitting ratio", "Coupler", "Stage")
        reach = np.nanmax(abs(100 * flaws.splitting - 50), initial=5)
        scale = Normalize(50 - reach, 50 + reach)
        _map(ax, 100 * flaws.splitting, 100 * flaws.splitting_errors, "RdBu_r", scale, "%")
    for rank, flaw in enumerate(flaws.worst, 1):
        if (flaw.kind == "line") == (part == "loss"):
            _mark(ax, flaw, rank)
    return ax


def _diagram(ax: Axes, stages: Butterfly, flaws: Flaws, shifter: str) -> None:
    ports = stages.ports
    worst = {(flaw.kind, flaw.stage - 1, flaw.number - 1) for flaw in flaws.worst}
    size = "small" if ports <= 8 else "x-small"

    def label(x: float, y: float, text: str, key: tuple[str, int, int], **place: Any) -> str:
        ink = _WORST if key in worst else GREY if text == "?" else "black"
        weight = "bold" if key in worst else "normal"
        ax.text(x, y, text, color=ink, weight=weight, fontsize=size, **place)
        return ink

    left, middles = 0.0, []
    for stage in range(len(stages.splitting)):
        first = left + _LOSS_ROOM
        for index, pair in enumerate(coupler_lines(ports, stage)):
            line = pair[int(flaws.losses[stage, pair[1]] > 0)]
            loss = _measure(flaws.losses[stage, line], flaws.loss_errors[stage, line], 2, "dB")
            if label(first - 0.1, line - 0.11, loss, ("line", stage, line), ha="right") == _WORST:
                ax.plot([left, first], [line, line], color=_WORST, lw=2.5, solid_capstyle="butt")
            crossing = (
                100 * flaws.splitting[stage, index],
                100 * flaws.splitting_errors[stage, index],
            )
            x, key = first + _STAGGER * (index % (1 << stage)), ("coupler", stage, index)
            ink = label(x + 0.06, pair[0] + 0.5, _measure(*crossing, 1, "%"), key, va="center")
            style: Style = {"color": COLOURS[0] if ink == "black" else ink, "ms": 4}
            ax.plot([x, x], pair, "o-", lw=2.5 if key in worst else 1.2, **style)
        middles.append(first + _STAGGER * ((1 << stage) - 1) / 2)
        left = first + _STAGGER * ((1 << stage) - 1) + _LABEL_ROOM
    lines = np.arange(ports)
    ax.hlines(lines, 0, left, color=FAINT, lw=1.5, zorder=0)
    ax.set(xlim=(0, left), ylim=(ports - 0.7, -0.7))
    ax.set_xticks(middles, [f"Stage {number}" for number in range(1, len(middles) + 1)])
    feeds = zip(lines + 1, np.argsort(stages.inputs) + 1, strict=True)
    ax.set_yticks(lines, [f"{shifter} {number}: waveguide {line}" for line, number in feeds])
    right = ax.secondary_yaxis("right")
    right.set_yticks(lines, [f"Port {port}" for port in np.argsort(stages.outputs) + 1])
    for side in (ax, right):
        side.tick_params(length=0, labelsize=size)
        side.spines[:].set_visible(False)


def _measure(value: float, error: float, digits: int, unit: str) -> str:
    return "?" if np.isnan(value) else f"{value:.{digits}f}±{error:.{digits}f} {unit}"


def _map(ax: Axes, values: Any, errors: Any, colours: str, scale: Normalize, unit: str) -> None:
    stages, count = values.shape
    image = ax.imshow(
        values,
        extent=(0.5, count + 0.5, stages + 0.5, 0.5),
        aspect="auto",
        interpolation="nearest",
        cmap=matplotlib.colormaps[colours].with_extremes(bad=GREY),
        norm=scale,
    )
    known = errors[np.isfinite(errors)]
    typical = f", typically ± {np.median(known):.2g}" if known.size else ""
    colour_bar(ax, image, f"{unit}{typical}", width=0.02)
    whole_ticks(ax.xaxis, ax.yaxis)
    ax.spines[:].set_visible(False)  # They would hide the first and the last column.


def _mark(ax: Axes, flaw: Flaw, rank: int) -> None:
    place = flaw.number, flaw.stage
    image, value = ax.images[-1], flaw.value * (100 if flaw.kind == "coupler" else 1)
    ink: Style = {"mfc": image.to_rgba(np.array([value]))[0], "mec": "black", "clip_on": False}
    ax.plot(*place, "o", ms=9, scalex=False, scaley=False, **ink)
    ax.annotate(str(rank), place, (6, -3), textcoords="offset points", weight="bold")
