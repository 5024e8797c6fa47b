"""The dense fit: from readings to a judged model."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from gm_bluesky._util.arrays import TURN, Bools, Floats
from gm_bluesky.model.response import CURVE_TERMS, MirrorResponse
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.search.fitting.descend import Estimate
from gm_bluesky.search.fitting.ends import TERMS, usual_terms
from gm_bluesky.search.fitting.held_out import choose_terms, held_out_error
from gm_bluesky.search.fitting.judge import doubt, idle_mirrors, uncertainty_of
from gm_bluesky.search.fitting.readings import Readings
from gm_bluesky.search.fitting.solve import Solver


@dataclass(frozen=True, eq=False)
class Fit:
    """A model, with what a search needs to judge it and to carry it on."""

    model: TransferModel
    estimate: Estimate
    readings: Readings
    terms: Collection[str]
    level: Floats  # each port's mean power over all phases
    seen: Bools  # the ports that were fitted
    idle: Bools  # the mirrors that do not move the light


def one_thread() -> threadpool_limits:
    """On a busy machine BLAS threads wait for each other, and a fit takes many times longer."""
    return threadpool_limits(1, "blas")


def fit(
    readings: Readings,
    turn: Floats | None,
    earlier: Fit | None = None,
    terms: Collection[str] | None = None,
    starts: int | None = None,
) -> Fit:
    """Fit checked readings. ``earlier`` is a fit to some of them, and is tried first."""
    seen, level = levels(readings)
    start = None
    if earlier is not None and np.array_equal(earlier.seen, seen):
        level, start = earlier.level, earlier.estimate
        response, offsets = readings.rescaled(start.response)
        start = replace(start, matrix=start.matrix * np.exp(1j * offsets), response=response)
    terms = usual_terms(readings) | {"drift"} if terms is None else terms
    gain = None if turn is None else TURN / readings.actuator.turn_effort(turn)
    with one_thread():
        estimate = Solver(readings.scaled(seen, level), terms).solve(gain, start, starts)
        return judged(readings, estimate, terms, level, seen)


def tested(found: Fit, choose: bool = False) -> Fit:
    """The fit with its prediction error, and if asked, with the terms that make that least."""
    readings, level = found.readings.scaled(found.seen, found.level), found.level[found.seen]
    with one_thread():
        if choose:
            estimate, terms, error = choose_terms(readings, found.estimate, found.terms, level)
            found = judged(found.readings, estimate, terms, found.level, found.seen)
        else:
            error = held_out_error(readings, found.estimate, found.terms, level)
    return replace(found, model=replace(found.model, prediction_error=error))


def judged(
    readings: Readings, estimate: Estimate, terms: Collection[str], level: Floats, seen: Bools
) -> Fit:
    """An estimate as a model in the readings' own units, with its verdict."""
    volts, powers, response = readings.volts, readings.powers, estimate.response
    if "hysteresis" not in terms:
        response = _without_memory(response)
    matrix = np.zeros((len(level), volts.shape[1]), dtype=complex)
    matrix[seen] = estimate.matrix * np.exp(1j * estimate.drift) * np.sqrt(level[seen])[:, None]
    if np.median(response.swing) < 0:  # Intensities cannot tell; let most mirrors go forwards.
        matrix, response = matrix.conj(), replace(response, swing=-response.swing)
    floor = powers.mean(axis=0)
    residuals = powers - floor
    floor[seen] = estimate.floor * level[seen]
    residuals[:, seen] = estimate.residuals * level[seen]

    idle = idle_mirrors(estimate)
    uncertainty = uncertainty_of(estimate, readings.weights, idle)
    reason = doubt(volts, estimate, seen, idle, uncertainty)
    residual = np.sqrt(np.mean((estimate.noise * level[seen]) ** 2)) / level[seen].mean()
    # The curve of readings that were all approached is their hysteresis.
    looped = "hysteresis" in terms or (readings.actuator.memory and readings.path is None)
    model = TransferModel(
        matrix,
        floor,
        response,
        response.loop_width if looped else 0.0,
        residual,
        uncertainty,
        not reason,
        reason,
        residuals,
        terms=tuple(name for name in TERMS if name in terms),
        readout=readings.readout.name,
    )
    return Fit(model, estimate, readings, terms, level, seen, idle)


def _without_memory(response: MirrorResponse) -> MirrorResponse:
    weights = response.weights[:CURVE_TERMS]
    return replace(response, weights=weights, radii=response.radii[:0], state=response.state[:0])


def levels(readings: Readings) -> tuple[Bools, Floats]:
    """The ports that have a signal, and each port's mean power over all phases."""
    powers = readings.powers
    level = powers.mean(axis=0)
    shot = readings.readout.counted * np.maximum(level, 0) * np.mean(1 / readings.weights)
    spread = np.sqrt(np.maximum(powers.var(axis=0) - shot, 0))
    # A detector that reads only noise is often negative, or hardly moves off its dark offset.
    # These fractions are tuned.
    seen = (level > 0) & (np.percentile(powers, 20, axis=0) > -0.25 * level)
    seen &= (spread > 0.15 * np.percentile(spread, 75)) | (spread > 0.45 * level + np.sqrt(shot))
    if not seen.any():
        seen = level > 0
    if seen.sum() >= readings.volts.shape[1] and shot.sum() < 0.01 * np.sum(level**2):
        level[seen] = _steadiest(powers[:, seen])
    return seen, level


def _steadiest(powers: Floats) -> Floats:
    """Each port's mean power over all phases, which a sweep's own mean is far from.

    Where all the light is seen, those are the levels that make the total steadiest: equal ones,
    unless the detectors' gains differ.
    """
    readings, ports = powers.shape
    mean = powers.mean(axis=0)

    def unsteadiness(level: Floats) -> float:
        total = powers @ (1 / level)
        return float(total.std() / abs(total.mean()))

    options = [(unsteadiness(np.ones(ports)), np.ones(ports)), (1.5 * unsteadiness(mean), mean)]
    if readings >= 2 * ports:
        weights = np.linalg.lstsq(powers, np.ones(readings))[0]
        if weights.min() > 0:
            options.append((2 * unsteadiness(1 / weights), 1 / weights))
    swing, level = min(options, key=lambda option: option[0])
    return np.asarray(mean if swing > 0.2 else level * np.mean(mean / level))
