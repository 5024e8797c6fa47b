"""A fitted model as a simulated bench."""

from typing import Any

from gm_bluesky.optics.model import TransferModel


def twin_settings(model: TransferModel) -> dict[str, Any]:
    """Changes to a `BenchSettings` that make its optics and its noise the model's.

    Pass `model.response` to `SimBench` with them. A fit does not measure drift or laser noise,
    so those are off, and it cannot tell noise from misfit, so its whole residual becomes noise.
    """
    response = model.response
    return {
        "matrix": model.matrix,
        "floor": tuple(model.floor.tolist()),
        "visibility": (1.0, 1.0),
        "phase_errors": 0.0,
        "drift": 0.0,
        "laser_noise": 0.0,
        "detector_noise": model.residual,
        "limits": (
            float((response.centre - response.reach).min()),
            float((response.centre + response.reach).max()),
        ),
    }
