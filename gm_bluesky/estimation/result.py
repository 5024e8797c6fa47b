"""From an estimate to the public `TransferModel`: its units, its errors and its verdict."""

from dataclasses import replace

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky._util.wording import counted
from gm_bluesky.estimation.couplers import couplers_of
from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.estimation.doubts import doubt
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
    signs = np.sign(response.swing[: readings.shifters])
    if isinstance(model.network, DenseNetwork) and signs.sum() + signs[0] / 2 < 0:
        values = {**response.values, "swing": -response.values["swing"]}
        matrix, response = matrix.conj(), MirrorResponse(response.scale, values)
    detectors = rescaled(model.stored(DETECTOR_TERMS), level)
    # The nonlinearity of readings that were all approached from below is their hysteresis.
    looped = "hysteresis" in model.terms or (readings.actuator.memory and readings.path is None)
    made = TransferModel(
        matrix,
        detectors.pop("floor", 0 * level[None])[0],
        response,
        response.loop_width if looped else 0.0,
        found.total_noise,
        found.expected_loss,
        not (reason := doubt(found)),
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
    if readings.reference:
        made, origin = _with_reference_apart(made), origin[:-1]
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


def _with_reference_apart(model: TransferModel) -> TransferModel:
    """From a model whose last shifter never moved, the one in which that input has none."""
    response, shifters = model.response, list(range(model.matrix.shape[1] - 1))
    crosstalk, first = response.crosstalk, response.scale.first[None]
    # What warms the reference arm is taken from all the other inputs instead.
    own = response.of(
        shifters, None if crosstalk is None else (crosstalk - crosstalk[-1])[:-1, :-1]
    )
    fields = model.matrix * np.exp(
        1j * (response.phases(first) - np.append(own.phases(first[:, :-1]), 0))
    )
    errors = None if model.matrix_error is None else model.matrix_error[:, :-1]
    return replace(
        model, matrix=fields[:, :-1], reference=fields[:, -1], response=own, matrix_error=errors
    )
