"""From an estimate to the public `TransferModel`: its units, its errors and its verdict."""

from dataclasses import replace

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky._util.wording import counted, numbered, percent
from gm_bluesky.estimation.couplers import couplers_of
from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.estimation.initialisers.dense import spare_fraction
from gm_bluesky.estimation.posterior import DRAW_SCALE, Estimate
from gm_bluesky.model.networks.butterfly import ButterflyNetwork
from gm_bluesky.model.networks.dense import DenseNetwork
from gm_bluesky.model.response import MirrorResponse
from gm_bluesky.model.terms import DETECTOR_TERMS, TERMS, rescaled
from gm_bluesky.optics.model import TransferModel, first_input_real, in_convention

# Not in `TransferModel.terms`: every model has the one, and none keeps the other.
_UNLISTED = ("gain", "branch")


def transfer_model(
    found: Estimate, origin: Floats, window: Floats | None = None, error: float | None = None
) -> TransferModel:
    """The estimate in its readings' own units, with phases that are zero at the volts ``origin``.

    With a ``window``, it holds for settings that are reached by that window's top and bottom.
    ``error`` is its prediction error, if that is known.
    """
    model, readings, level = found.model, found.readings, found.readings.level
    matrix = (
        model.network.matrix(model.values) * np.exp(1j * model.offset) * np.sqrt(level)[:, None]
    )
    response = model.response
    if "hysteresis" in model.terms and readings.path is not None:
        response = replace(response, scale=response.scale.after(readings.path))
    else:
        response = replace(response, scale=response.scale.without_memory())
    signs = np.sign(response.swing)
    if isinstance(model.network, DenseNetwork) and signs.sum() + signs[0] / 2 < 0:
        values = {**response.values, "swing": -response.values["swing"]}
        matrix, response = matrix.conj(), MirrorResponse(response.scale, values)
    detectors = rescaled(model.stored(DETECTOR_TERMS), level)
    # The nonlinearity of readings that were all approached from below is their hysteresis.
    looped = "hysteresis" in model.terms or (readings.actuator.memory and readings.path is None)
    reason = doubt(found)
    made = TransferModel(
        matrix,
        detectors.pop("floor", 0 * level[None])[0],
        response,
        response.loop_width if looped else 0.0,
        found.total_noise,
        found.expected_loss,
        not reason,
        reason,
        found.residuals * level,
        prediction_error=error,
        terms=tuple(name for name in TERMS if name in model.terms and name not in _UNLISTED),
        readout=readings.readout.name,
        stages=couplers_of(found) if isinstance(model.network, ButterflyNetwork) else None,
        matrix_error=matrix_error(found, origin),
        detector_terms=detectors,
        notes=findings(found),
    )
    return in_convention(made, origin, window)


def matrix_error(found: Estimate, origin: Floats) -> Floats:
    """The rms error of each entry over the draws, smoothed to a factor for each row and column."""
    models, phases = (found.model, *found.draws), found.phases_as_codewords(origin[None])
    best, *drawn = (
        first_input_real(model.network.matrix(model.values) * np.exp(1j * at_origin))
        for model, at_origin in zip(models, phases, strict=True)
    )
    variance = np.mean([np.abs(each - best) ** 2 for each in drawn], 0) / DRAW_SCALE**2 + 1e-300
    rows, columns = variance.mean(axis=1) * found.readings.level, variance.mean(axis=0)
    return np.asarray(np.sqrt(np.outer(rows, columns) / columns.mean()))


def findings(found: Estimate) -> tuple[str, ...]:
    """What the fit saw and survived."""
    model, conditions = found.model, found.readings.conditions(found.model.scale)
    seen = [TERMS[name].finding(model.values, conditions) for name in TERMS if name in model.terms]
    # A value that is off by less than the usual noise of a rough bench is not worth a word.
    if count := int(np.sum(found.outliers & (np.abs(found.residuals) > CRITERIA.port_misfit))):
        seen.append(f"{counted(count, 'outlier')} ignored")
    return tuple(filter(None, seen))


def doubt(found: Estimate) -> str:
    """Why the readings do not determine the model, or nothing."""
    volts, seen = found.readings.volts, found.readings.seen
    shifters, distinct = volts.shape[1], len(np.unique(volts, axis=0))
    if (still := np.ptp(volts, axis=0) == 0).any():
        return f"No reading moves {numbered('mirror', still)}; vary every mirror over a turn."
    spare = distinct * spare_fraction(distinct, int(seen.sum()), shifters)
    if isinstance(found.model.network, DenseNetwork) and spare < 1 + 0.1 * shifters:
        return (
            f"{distinct} distinct readings are too few for {shifters} mirrors; "
            f"take at least {3 * shifters + 3}."
        )
    if found.noise.rms > CRITERIA.lost_noise:
        return (
            f"The model misses the readings by {percent(found.noise.rms, 0)} of the mean power. "
            "Take more readings, and check volts_per_turn, drift and saturation."
        )
    if not seen.all():
        return f"There is no signal from {numbered('detector', ~seen)}; check light and cables."
    if found.missed.any():
        return (
            f"The model misses the readings of {numbered('detector', found.missed)}. Take more "
            "readings, and check for saturation or a weak signal."
        )
    if found.idle.any():
        return (
            f"The light does not respond to {numbered('mirror', found.idle)}; check drive and beam."
        )
    if (span := np.median(np.ptp(found.phases, axis=0))) < CRITERIA.least_phase_span:
        return (
            f"The readings span only {span:.1f} rad of each mirror's phase, and say little about "
            "other codewords. Vary all mirrors independently over a turn."
        )
    if found.expected_loss > CRITERIA.undetermined_loss:
        return (
            "The readings leave the matrix loose: a codeword may lose "
            f"{percent(found.expected_loss, 0)}. Take more, with all mirrors varied independently "
            "over a turn."
        )
    return ""
