"""Whether the readings determine a fitted matrix, and how well."""

import numpy as np

from gm_bluesky._util.arrays import Bools, Floats
from gm_bluesky._util.wording import numbered, percent
from gm_bluesky.search.fitting.descend import Estimate, spare_readings

# All tuned.
WORST_MISFIT = 0.3  # of a port's mean power
_WORST_UNCERTAINTY = 0.02
_IDLE = 0.02  # of the usual effect of a mirror


def idle_mirrors(estimate: Estimate) -> Bools:
    """Those that do not move the light."""
    effect, (readings, ports) = estimate.effect, estimate.residuals.shape
    idle = effect < _IDLE * np.percentile(effect, 75)
    if len(effect) > 8:  # Noise alone gives a column this much; its light is in the misfit.
        idle |= effect < min(3 * estimate.error**2 * ports / readings, 0.3 * effect.mean())
    return np.asarray(idle)


def uncertainty_of(estimate: Estimate, weights: Floats, idle: Bools) -> float:
    """The share that a codeword is expected to lose, from the worst rows' Fisher information."""
    inputs = np.exp(1j * estimate.phases[:, ~idle])
    count = inputs.shape[1]
    worst, shot = 0.0, np.broadcast_to(estimate.shot, len(estimate.noise))
    for port in np.argsort(-estimate.noise)[: 16 if count <= 64 else 3]:
        row = estimate.matrix[port, ~idle]
        size = np.abs(row) + 1e-12
        # Each entry's error across its own direction, which turns its phase, and along it.
        fields = inputs @ row
        slopes = 2 * fields.conj()[:, None] * inputs * (row / size)
        jacobian = np.hstack([slopes.imag, slopes.real])
        # A port's own noise is a rough estimate where few readings are spare.
        light = np.abs(fields) ** 2 + max(estimate.floor[port], 0)
        variance = max(estimate.excess[port], estimate.misfit, 1e-3) ** 2
        variance += shot[port] * light / weights
        information = jacobian.T / variance @ jacobian + count * np.eye(2 * count)
        common = np.r_[size, np.zeros(count)]  # the output's phase, which nothing depends on
        information += np.outer(common, common) * np.trace(information) / (common @ common)
        across = np.diag(np.linalg.inv(information))[:count]
        loss = np.sum(np.minimum(across / size, 2 * size)) / size.sum()
        worst = max(worst, float(loss))
    return min(worst, 1.0)


def doubt(volts: Floats, estimate: Estimate, seen: Bools, idle: Bools, uncertainty: float) -> str:
    """Why the readings do not determine the matrix, or nothing."""
    mirrors = volts.shape[1]
    distinct = len(np.unique(volts, axis=0))
    still = np.ptp(volts, axis=0) == 0
    if still.any():
        return f"No reading moves {numbered('mirror', still)}; vary every mirror over a turn."
    if spare_readings(distinct, int(seen.sum()), mirrors) < 1 + 0.1 * mirrors:
        return (
            f"{distinct} distinct readings are too few for {mirrors} mirrors; "
            f"take at least {3 * mirrors + 3}."
        )
    poor = np.zeros_like(seen)
    poor[seen] = estimate.excess > WORST_MISFIT
    if poor.sum() > seen.sum() / 2:
        return (
            f"The model misses the readings by {percent(estimate.error, 0)} of the mean power. "
            "Take more readings, and check volts_per_turn, drift and saturation."
        )
    if not seen.all():
        return f"There is no signal from {numbered('detector', ~seen)}; check light and cables."
    if poor.any():
        return (
            f"The model misses the readings of {numbered('detector', poor)}. Take more readings, "
            "and check for saturation or a weak signal."
        )
    if idle.any():
        return f"The light does not respond to {numbered('mirror', idle)}; check drive and beam."
    if uncertainty > _WORST_UNCERTAINTY:
        return (
            f"The readings leave the matrix loose: a codeword may lose {percent(uncertainty, 0)}. "
            "Take more, with all mirrors varied independently over a turn."
        )
    return ""
