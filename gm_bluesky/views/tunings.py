"""Figures of a tuning: the circuit with its settings, and where each word's light goes."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize

from gm_bluesky._util.arrays import Floats
from gm_bluesky._util.wording import percent
from gm_bluesky.errors import InputError
from gm_bluesky.optics.tuning import Tuning
from gm_bluesky.optics.tuning_phases import shifter_phases
from gm_bluesky.views.apparatus import Apparatus, apparatus_of
from gm_bluesky.views.circuit_layout import Layout, Part, layout_of
from gm_bluesky.views.codebooks import draw_crosstalk
from gm_bluesky.views.drawing import (
    COLOURS,
    FAINT,
    GREY,
    RunLike,
    Style,
    as_record,
    as_tuning,
    frame,
    prediction_note,
    put_behind,
)

_LABEL: Style = {"textcoords": "offset points", "annotation_clip": False}


def plot_circuit(tuning: Tuning | RunLike, ax: Axes | None = None) -> Axes:
    """A tuned circuit: each phase shifter's setting, each splitting ratio, and each port's word.

    Light goes from left to right, and a long circuit goes on below. In a large one, colours take
    the place of the labels.
    """
    source = tuning if isinstance(tuning, Tuning) else as_record(tuning)
    found, apparatus = as_tuning(source), apparatus_of(source)
    layout, size = layout_of(found.circuit), found.circuit.waveguides
    title = "The circuit as tuned" if found.ok else "Not OK: the fitted values may be wrong"
    key = "Beside each coupler: its splitting ratio (%)."
    key *= layout.labelled and found.model is not None
    key += " * Predicted, not measured." * (not found.measured.all())
    new, ax = ax is None, frame(ax, title)
    if layout.labelled:
        ax.set_xlabel(key, fontsize="small")
    else:
        ax.set_title(key, fontsize="small", loc="right")
    if new and (figure := ax.get_figure(root=True)):
        figure.set_size_inches(8.6, circuit_height(found))
    rows = np.add.outer(layout.bands, np.arange(size)).ravel()
    ax.hlines(rows, 0, 1, color=GREY if layout.labelled else FAINT, lw=0.8, zorder=0)
    ax.set(xlim=(0, 1), ylim=(rows[-1] + 0.7, -0.8), xticks=[])
    _shifters(ax, layout, found, apparatus)
    _couplers(ax, layout, found.splitting)
    _ends(ax, layout, found)
    put_behind(ax, found.volts, f"Drive ({apparatus.unit}) of each phase shifter")
    if found.splitting is not None:
        put_behind(ax, 100 * found.splitting, "Splitting ratio (%) of each coupler")
    return ax


def circuit_height(tuning: Tuning) -> float:
    """Of `plot_circuit` at the width of a page, in inches."""
    layout = layout_of(tuning.circuit)
    return layout.height + (0.8 if layout.labelled else 1.2)


def plot_words(tuning: Tuning | RunLike, ax: Axes | None = None, *, before: bool = False) -> Axes:
    """Each word's power fraction at each port, as measured with the tuning applied.

    With `before`, it is what the model predicts at rest, or at the tuning that this one replaced.
    """
    found = as_tuning(tuning)
    if (fractions := found.before if before else found.crosstalk) is None:
        raise InputError("This tuning has no word-by-port matrix. Give the result of tune_circuit.")
    partly = "" if before else prediction_note(found).replace("measured", "measured (▸)")
    title = "Before (predicted)" if before else f"After: {partly}" if partly else "After (measured)"
    ax = frame(ax, title, "Port", "Word")
    marked = found.measured if partly else None
    return draw_crosstalk(ax, fractions, marked)


def _shifters(ax: Axes, layout: Layout, tuning: Tuning, apparatus: Apparatus) -> None:
    phases, half = shifter_phases(tuning), layout.shifter_width / 2

    def box(part: Part, first: int, last: int, reach: float) -> list[tuple[float, float]]:
        left, right, top, bottom = part.x - half, part.x + half, first - reach, last + reach
        return [(left, top), (right, top), (right, bottom), (left, bottom)]

    sites = [(part, row) for part in layout.shifters for row in part.rows]
    reach = 0 if layout.labelled else 0.4
    shared = [box(part, part.rows[0], part.rows[-1], reach) for part in layout.shifters]
    ax.add_collection(PolyCollection(shared, color=COLOURS[4], alpha=0.2, lw=0, zorder=1))
    if not layout.labelled:
        boxes = PolyCollection([box(part, row, row, reach) for part, row in sites], zorder=2)
        boxes.set(array=tuning.volts[[part.index for part, _ in sites]], cmap="YlOrBr")
        boxes.set(edgecolor=GREY, linewidth=0.3)
        ax.add_collection(boxes)
        _key(ax, boxes, f"{apparatus.shifter} {apparatus.drive} ({apparatus.unit})", 0.05)
        return
    x, rows = np.array([(part.x, row) for part, row in sites]).T
    ax.hlines(rows, x - half, x + half, color=COLOURS[4], lw=7)  # as thick in any axes
    for part in layout.shifters:
        place, value = (part.x, part.rows[0]), tuning.volts[part.index]
        drive = f"{1e3 * value:.1f} mA" if apparatus.by_current else f"{value:z.2f} V"
        ax.annotate(drive.replace("-", "−"), place, (0, 5), ha="center", size=layout.font, **_LABEL)
        number: Style = _LABEL | {"size": 6, "ha": "center", "va": "center_baseline"}
        ax.annotate(str(part.index + 1), place, (0, 0), **number)
        if phases is not None:
            phase = f"{phases[part.index]:z.2f} rad".replace("-", "−")
            ax.annotate(phase, place, (0, -4.5), ha="center", va="top", size=layout.font, **_LABEL)


def _couplers(ax: Axes, layout: Layout, splitting: Floats | None) -> None:
    x = np.array([part.x for part in layout.couplers])
    ends = np.array([part.rows for part in layout.couplers])
    ratios = None if splitting is None else 100 * splitting[[p.index for p in layout.couplers]]
    links = ax.vlines(x, *ends.T, color=COLOURS[0], lw=1.2 if layout.labelled else 2)
    dot, ink = (14, COLOURS[0]) if layout.labelled else (4, "black")
    ax.scatter(x.repeat(2), ends.ravel(), dot, ink, linewidths=0, zorder=3)
    if ratios is None:
        return
    if layout.labelled:
        style: Style = _LABEL | {"va": "center", "color": ink, "size": layout.font}
        for place, ratio in zip(zip(x, ends[:, 0] + 0.5, strict=True), ratios, strict=True):
            ax.annotate(f"{ratio:.1f}", place, (2.5, 0), **style)
        return
    reach = max(5, abs(ratios - 50).max())
    links.set(array=ratios, cmap="coolwarm", norm=Normalize(50 - reach, 50 + reach), color=None)
    _key(ax, links, "Splitting ratio (%)", 0.55)


def _key(ax: Axes, colours: ScalarMappable, label: str, left: float) -> None:
    below = ax.inset_axes((left, -0.035, 0.4, 0.02))
    ax.figure.colorbar(colours, cax=below, orientation="horizontal", label=label)


def _ends(ax: Axes, layout: Layout, tuning: Tuning) -> None:
    """Name the inputs, and the outputs with their words. Between two bands, the waveguides."""
    lines = np.arange(tuning.circuit.waveguides)
    outputs = [f"Port {port}" for port in np.argsort(tuning.circuit.outputs or lines) + 1]
    for word, port in enumerate(tuning.ports):
        line = outputs.index(f"Port {port}")
        star = "*" * (not tuning.measured[word])
        outputs[line] += f": word {word + 1}, {percent(tuning.shares[word])}{star}"
    between = [str(line + 1) for line in lines] * (len(layout.bands) - 1)
    rows = np.add.outer(layout.bands, lines).ravel()
    ax.set_yticks(rows, [f"Input {line + 1}" for line in lines] + [f"… {n}" for n in between])
    right = ax.secondary_yaxis("right")
    right.set_yticks(rows, [f"{number} …" for number in between] + outputs)
    for side in (ax, right):
        side.tick_params(length=0, labelsize=7.5 if len(lines) <= 32 else 6)
        side.spines[:].set_visible(False)
