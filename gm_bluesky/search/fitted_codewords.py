"""The codewords of a fit to readings that were taken earlier, and whether to use them."""

from dataclasses import dataclass, replace

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky._util.wording import numbered, percent
from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.search.placing import within_fitted_range


@dataclass(frozen=True, eq=False)
class FittedCodewords:
    volts: Floats  #: ports x shifters, within the volts that were measured
    shares: Floats  #: the power fraction that the model predicts at those volts
    reason: str  #: why they cannot be relied on, or nothing


def fitted_codewords(model: TransferModel, measured: Floats) -> FittedCodewords:
    """``measured`` are the volts of the readings that the model was fitted to."""
    volts, phases, pinned = within_fitted_range(model)
    if model.response.actuator.heats:  # The sign makes no difference to a heater.
        volts = np.where(-measured.min(axis=0) > measured.max(axis=0), -volts, volts)
    light = replace(model, offset=None)
    reached, best = light.powers(phases), light.powers(model.codewords())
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
