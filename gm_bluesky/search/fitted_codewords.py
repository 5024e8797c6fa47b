"""The codewords of a fit to readings that were taken earlier, and whether to use them."""

from dataclasses import dataclass, replace

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky._util.wording import numbered, percent
from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.estimation.doubts import one_at_a_time
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.search.placing import along_a_sweep, within_fitted_range


@dataclass(frozen=True, eq=False)
class FittedCodewords:
    volts: Floats  #: ports x shifters, within the volts that were measured
    shares: Floats  #: the power fraction that the model predicts at those volts
    reason: str  #: why they cannot be relied on, or nothing


def fitted_codewords(model: TransferModel, measured: Floats) -> FittedCodewords:
    """``measured`` are the volts of the readings that the model was fitted to."""
    ideal = model.codewords()
    volts, phases, pinned = within_fitted_range(model, ideal)
    light = replace(model, offset=None)
    if model.matrix.shape[1] == 2 and model.reference is None and one_at_a_time(measured):
        volts, phases = _on_the_last_sweep(light, measured, volts, phases)
    if model.response.actuator.heats:  # The sign makes no difference to a heater.
        volts = np.where(-measured.min(axis=0) > measured.max(axis=0), -volts, volts)
    reached, best = light.powers(phases), light.powers(ideal)
    losses = 1 - reached.diagonal() / np.maximum(best.diagonal(), 1e-300)
    reason = model.reason
    if not reason and (dim := losses > CRITERIA.measured_range_loss).any():
        reason = (
            f"The measured volts do not reach the codeword of {numbered('port', dim)}: within them "
            f"it loses up to {percent(losses.max(), 0)} of its light. Sweep "
            f"{numbered('shifter', pinned) if pinned.any() else 'each shifter'} over a whole 2π."
        )
    volts = np.clip(volts, measured.min(axis=0), measured.max(axis=0))
    return FittedCodewords(volts, reached.diagonal() / reached.sum(axis=1), reason)


def _on_the_last_sweep(
    model: TransferModel, measured: Floats, volts: Floats, phases: Floats
) -> tuple[Floats, Floats]:
    """The codewords of two inputs, moved onto the last sweep wherever that loses no light.

    Only the difference of their phases counts, so nothing need be extrapolated. That limits the
    harm from two cascaded interferometers, whose sweeps can look like those of one that drifts.
    """
    drive = np.abs(measured) if model.response.actuator.heats else measured
    rest = np.median(drive, axis=0)
    swept = int(np.ptp(drive[-len(drive) // 4 :], axis=0).argmax())
    swept_volts, swept_phases = along_a_sweep(model, swept, rest)
    light, best = model.powers(swept_phases).diagonal(), model.powers(phases).diagonal()
    as_bright = (light >= (1 - CRITERIA.range_loss) * best)[:, None]
    return np.where(as_bright, swept_volts, volts), np.where(as_bright, swept_phases, phases)
