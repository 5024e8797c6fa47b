"""A fitted model as a simulated bench."""

from dataclasses import replace
from typing import Any

import numpy as np

from gm_bluesky.model.readouts import READOUTS
from gm_bluesky.optics.model import TransferModel, all_inputs


def with_every_input_driven(model: TransferModel) -> TransferModel:
    """A calibration needs a shifter on each input. So a reference arm gets one, like the first."""
    if model.reference is None:
        return model
    crosstalk, shifters = model.response.crosstalk, range(model.matrix.shape[1])
    response = model.response.of(
        [*shifters, 0], None if crosstalk is None else np.pad(crosstalk, (0, 1))
    )
    return replace(model, matrix=all_inputs(model), response=response, reference=None)


def twin_settings(model: TransferModel) -> dict[str, Any]:
    """Changes to a `BenchSettings` that make its optics and its noise the model's.

    Pass `model.response` to `SimBench` with them. A fit does not measure drift or laser noise,
    so those are off, and it cannot tell noise from misfit, so its whole residual becomes noise.
    Counters have only their shot noise, at the counts that were fitted.
    """
    response = model.response
    counts = float(np.sum(np.abs(model.matrix) ** 2) / len(model.matrix))
    return {
        "actuator": model.actuator,
        "readout": model.readout,
        "photons": counts if READOUTS[model.readout].counted else None,
        "compression": _compression(model, counts),
        "matrix": model.matrix,
        "floor": tuple(model.floor.tolist()),
        "visibility": (1.0, 1.0),
        "phase_errors": 0.0,
        "drift": 0.0,
        "laser_noise": 0.0,
        "detector_noise": model.residual,
        "limits": (
            float(response.scale.unscaled(-1).min()),
            float(response.scale.unscaled(1).max()),
        ),
    }


def _compression(model: TransferModel, mean: float) -> float | None:
    """The usual detector's top, over all the light. ``mean`` is the mean power of a port."""
    inverse_square = float(np.median(model.detector_terms.get("saturation", 0.0)))
    return inverse_square**-0.5 / (mean * len(model.matrix)) if inverse_square > 0 else None
