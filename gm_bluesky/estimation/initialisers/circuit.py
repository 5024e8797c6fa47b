"""Start the fit of a circuit, and mend one that has ended in a false minimum.

It is solved column by column (`circuit_column`), which gives the field that enters the first. That
must be the transmitter's word, and so fixes the static phases at the inputs.

A circuit whose shifters act on several waveguides has few static phases. They are scanned directly,
on random readings. Such a scan also mends a fit in which a few are wrong.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from gm_bluesky._util.arrays import TURN, Complexes
from gm_bluesky.estimation.initialisers.butterfly import raw_misfit
from gm_bluesky.estimation.initialisers.circuit_column import (
    ROUGH_EFFORT,
    ROUGH_NOISE,
    TRIED,
    amplitudes,
    delayed,
    misfits_of,
    network_of,
    no_columns,
    solve_column,
)
from gm_bluesky.estimation.objective import Fit, minimise
from gm_bluesky.estimation.posterior import Estimate, estimate
from gm_bluesky.estimation.selection import clearly_better
from gm_bluesky.model.circuit import Numbers
from gm_bluesky.model.forward import Model
from gm_bluesky.model.likelihood import Noise
from gm_bluesky.model.readings import Readings

_FOUND, _DOUBTFUL = 0.03, 0.1  # misfits, over the mean power: surely no false minimum; probably one
_ATTEMPTS = 3  # on the same readings
_HELPS = 0.9  # the fraction of the misfit that a scan may leave, if there is to be another
#: Where a fit misses its readings, if not at a column: in the other words; or anywhere.
OTHER_WORDS, ANYWHERE = -1, -2


def fit_circuit(
    blank: Model, readings: Readings, columns: Numbers, rng: np.random.Generator
) -> tuple[Estimate, int | None]:
    """The best fit of a few attempts, and the last column at which it misses its readings, if any.

    ``columns`` has each reading's column, or -1 if it is not staged.
    """
    rough, attempts = blank.with_terms(blank.terms - {"drift"}), list[tuple[Fit, int]]()
    while len(attempts) < _ATTEMPTS and (not attempts or raw_misfit(attempts[-1][0]) > _FOUND):
        attempts.append(_attempt(rough, readings, columns, rng))
    fit, place = min(attempts, key=lambda attempt: attempt[0].cost)
    found = estimate(fit.model.with_terms(blank.terms), readings, Noise.of_size(0.03, Noise.core))
    return found, place if found.noise.rms > _DOUBTFUL or found.missed.any() else None


def refit_circuit(
    model: Model, readings: Readings, noise: Noise, held: Collection[str]
) -> Estimate:
    """The fit of more readings. If it misses them, the static phases are scanned too."""
    found = estimate(model, readings, noise, held)
    if raw_misfit(found) < _FOUND:
        return found
    mended = estimate(_mended(model, readings, held).model, readings, found.noise, held)
    return mended if clearly_better(mended, found) else found


def _attempt(
    model: Model, readings: Readings, columns: Numbers, rng: np.random.Generator
) -> tuple[Fit, int]:
    assert readings.sent is not None
    network, place, staged = network_of(model), ANYWHERE, columns >= 0
    if not staged.any():
        delays = network.shared * rng.uniform(0, TURN, (1, len(network.shared)))
        model = model.updated(delays=delays)
        starts = [_scanned(each, readings) for each in (model, _mirrored(model))]
    else:
        model, place = no_columns(model, readings[staged]), OTHER_WORDS
        for column in reversed(range(len(network.columns.partners))):
            fit = solve_column(model, readings, columns, rng)
            model = fit.model
            place = max(place, column) if raw_misfit(fit) > _DOUBTFUL else place
        word = readings.sent[staged][0]
        starts = [_behind_transmitter(each, word) for each in (model, _mirrored(model))]
    fit = _mended(starts[0], readings)
    # Only a complex code shows which way the shifters turn its phases.
    if raw_misfit(fit) > _FOUND and np.iscomplex(readings.sent).any():
        fit = min(fit, _mended(starts[1], readings), key=lambda each: each.cost)
    return fit, place


def _mended(model: Model, readings: Readings, held: Collection[str] = ()) -> Fit:
    """A rough fit of the whole circuit, with scans for as long as they help.

    The first scan is of ``model`` itself, as a fit with a wrong phase bends its other terms.
    """
    fit, before = minimise(model, readings, ROUGH_NOISE, ROUGH_EFFORT, held), np.inf
    while _FOUND < (misfit := raw_misfit(fit)) < _HELPS * before:
        tried = minimise(_scanned(model, readings), readings, ROUGH_NOISE, ROUGH_EFFORT, held)
        fit, model, before = min(fit, tried, key=lambda each: each.cost), tried.model, misfit
    return fit


def _scanned(model: Model, readings: Readings) -> Model:
    """The whole model with each static phase in turn at its best, from the outputs backwards."""
    network = network_of(model)
    wanted = amplitudes(model, readings)[:, network.ports]
    values = {**model.values, **{name: model.values[name].copy() for name in ("phases", "delays")}}
    phases, entering = model.phases(readings), network.entering(values, readings.sent)
    fields = network.propagate(values, phases, entering)[0]
    for name, place in reversed(network.free_phases):
        values[name][place] += np.pi
        through = (fields - network.propagate(values, phases, entering)[0]) / 2  # that segment
        tried = fields + (np.exp(1j * TRIED) - 1)[:, None, None] * through
        best = np.argmin(misfits_of(tried, wanted) @ readings.seen)
        values[name][place] += TRIED[best] - np.pi
        fields = tried[best]
    return replace(model, values=values)


def _behind_transmitter(model: Model, word: Complexes) -> Model:
    """The whole model, now that the field which enters the first column is this word's."""
    network, fields = network_of(model), model.values["fields"][0]
    phases = delayed(network.columns, model.values["phases"], 0, np.angle(fields * word.conj()))
    outputs = model.values["outputs"] + np.log(np.linalg.norm(fields) / np.linalg.norm(word))
    whole = replace(network, partial=False)
    return replace(model.updated(phases=phases, outputs=outputs), network=whole)


def _mirrored(model: Model) -> Model:
    """The model with every field conjugated, as if the code's phases had the other sign.

    A conjugated coupler is the coupler itself, with π before and after it on one waveguide.
    """
    network, values = network_of(model), model.values
    free = network.columns.leading & network.free_segments  # A scan finds the others' π.
    phases = np.pi * free - values["phases"]
    for column, leading in enumerate(free):
        phases = delayed(network.columns, phases, column + 1, np.pi * leading)
    flipped = {name: -values[name] for name in ("swing", "delays")}
    flipped |= {"fields": values["fields"].conj()} if "fields" in values else {}
    return replace(model.updated(phases=phases, **flipped), offset=-model.offset)
