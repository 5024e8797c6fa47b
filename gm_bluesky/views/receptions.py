"""The figures of a run that received symbols."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import FigureBase

from gm_bluesky.errors import InputError
from gm_bluesky.optics.receiver import dolinar_bits_per_photon, holevo_bits_per_photon
from gm_bluesky.optics.reception import Reception
from gm_bluesky.views.drawing import COLOURS, RunLike, as_record, frame, grid

_NAMED = 8  # ports up to which every column has its label


def plot_confusion(source: Reception | RunLike, ax: Axes | None = None) -> Axes:
    """How often each port's symbols were decided for each port, or were erased."""
    got = source if isinstance(source, Reception) else as_record(source).reception
    if got is None:
        raise InputError("This run has received no symbols. Give a run of receive_symbols.")
    ax = frame(ax, "Confusion matrix", "Decided port (E: erased)", "Sent to port")
    grid(ax, got.confusion.astype(float), "Symbols", text=".0f", norm=PowerNorm(0.5, vmin=0))
    ticks = range(1, got.ports + 1, -(-got.ports // _NAMED))
    ax.set_xticks([*ticks, got.ports + 1], [*map(str, ticks), "E"])
    ax.axvline(got.ports + 0.5, color="white", lw=2)
    return ax


def draw_reception(got: Reception, inputs: int, figure: FigureBase) -> None:
    """The confusion matrix and, with counters, the bits per photon among their limits."""
    light = got.efficiency
    plot_confusion(got, figure.add_subplot(1, 2 if light else 1, 1))
    if light is None:
        return
    labels = "Photon efficiency", "Detected photons per symbol", "Bits per photon"
    ax = frame(figure.add_subplot(1, 2, 2), *labels)
    photons = light.photons * np.geomspace(1 / 30, 30, 61)
    holevo, dolinar = (
        f(photons / inputs) for f in (holevo_bits_per_photon, dolinar_bits_per_photon)
    )
    ax.plot(photons, holevo, ":", color="black", label="Holevo limit")
    ax.plot(photons, dolinar, "-.", color=COLOURS[1], label="Dolinar limit")
    if light.predicted is not None:
        point = light.photons, light.predicted, light.predicted_error
        ax.errorbar(*point, fmt="s", ms=10, mfc="none", color=COLOURS[2], label="Predicted")
    point = light.photons, light.measured, light.measured_error
    ax.errorbar(*point, fmt="o", ms=4, color=COLOURS[0], label="Measured")
    ax.set(xscale="log", xlim=photons[[0, -1]], ylim=(0, 1.5 * light.holevo))
    ax.legend(frameon=False, fontsize="small", loc="upper right")
