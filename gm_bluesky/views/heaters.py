"""Figures of a chip's heaters: how they warm each other, and the heat of each codeword."""

import numpy as np
from matplotlib.axes import Axes

from gm_bluesky.errors import InputError
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.views.apparatus import apparatus_of
from gm_bluesky.views.drawing import (
    COLOURS,
    RunLike,
    as_codebook,
    as_model,
    as_record,
    frame,
    grid,
    whole_ticks,
)


def plot_heater_crosstalk(
    model: TransferModel | Codebook | RunLike, ax: Axes | None = None
) -> Axes:
    """The fraction of each heater's phase that every other input gets, as it was fitted."""
    fitted = as_model(model)
    if (crosstalk := fitted.response.crosstalk) is None:
        raise InputError("No crosstalk was fitted in this model. Learn with actuator='heater'.")
    shifter = apparatus_of(fitted).shifter
    ax = frame(ax, f"Crosstalk between the {shifter.lower()}s", shifter, "Input")
    parts = 100 * np.where(np.eye(len(crosstalk)), np.nan, crosstalk)
    reach = np.nanmax(abs(parts), initial=1)
    label = f"Of the {shifter.lower()}'s own phase (%)"
    grid(ax, parts, label, text="z.1f", cmap="RdBu_r", vmin=-reach, vmax=reach)
    return ax


def plot_heat(codebook: Codebook | RunLike, ax: Axes | None = None) -> Axes:
    """The electrical power of each codeword: in watts, if the run knows the resistances."""
    source = codebook if isinstance(codebook, Codebook) else as_record(codebook)
    book, apparatus = as_codebook(source), apparatus_of(source)
    if not apparatus.actuator.heats:
        raise InputError(f"This codebook is for the actuator {book.actuator!r}, not for heaters.")
    heat, unit = apparatus.heat(book)
    ax = frame(ax, f"Heat: at most {heat.max():.3g} {unit}", "Port", f"All heaters ({unit})")
    ports = np.arange(1, len(heat) + 1)
    ax.plot(ports, heat, "o", color=COLOURS[1], ms=7 if len(ports) <= 16 else 3)
    ax.set(xlim=(0.5, len(ports) + 0.5), ylim=(0, 1.1 * heat.max() or 1))
    whole_ticks(ax.xaxis)
    return ax
