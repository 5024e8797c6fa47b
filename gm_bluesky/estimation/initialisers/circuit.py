"""Start the fit of a circuit: solve it column by column, from the outputs backwards.

All *staged* readings have the same word, and the shifters rest at one *base* setting. In those of
column c, that column's shifters step and later ones take random phases, while earlier ones rest. So
the same field enters column c in its readings and in those of all later columns.

Say that the columns after c are solved, with the field F that enters them at the base. A coupler
of column c has given F to its waveguides a and b, but for a static phase θ between the two. When
its inputs turn by the factors α and β, an even coupler gives

    G_a = ½(α + β) F_a − ½i (α − β) exp(iθ) F_b,        and likewise G_b with −θ.

That leaves one unknown for each coupler, which is scanned. Then all that is known so far is fitted.

A circuit whose shifters act on several waveguides has few static phases. They are scanned directly,
on random readings, by `with_scanned_phases`. That also mends a fit in which a few are wrong.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from gm_bluesky._util.arrays import TURN, Complexes, Floats
from gm_bluesky.estimation.initialisers.butterfly import raw_misfit
from gm_bluesky.estimation.objective import Effort, Fit, minimise
from gm_bluesky.estimation.posterior import Estimate, estimate
from gm_bluesky.estimation.selection import clearly_better
from gm_bluesky.model.circuit import Columns, Numbers
from gm_bluesky.model.forward import Model
from gm_bluesky.model.likelihood import Noise
from gm_bluesky.model.networks.circuit import CircuitNetwork
from gm_bluesky.model.readings import Readings
from gm_bluesky.model.stage import Array

ROUGH_NOISE, ROUGH_EFFORT = Noise.of_size(0.05, Noise.core), Effort(60, 1e-3)
_TRIED = TURN * np.arange(12) / 12  # the phases of a scan
_SWEEPS = 3  # over all the phases of a scan
_FOUND, _DOUBTFUL = 0.04, 0.1  # misfits, over the mean power: surely no false minimum; probably one
_ATTEMPTS, _HELPS = 3, 0.9  # on the same readings; the fraction of the misfit that a scan may leave
_STARTS, _STARTS_WITH_TWINS = 4, 24  # of each column's scan


class _Start(NamedTuple):
    """One solution of a column's scan."""

    phases: Floats  #: columns x waveguides
    fields: Complexes  #: that enter the column
    misfits: Floats  #: of each waveguide's detector


def network_of(model: Model) -> CircuitNetwork:
    assert isinstance(model.network, CircuitNetwork)
    return model.network


def fit_circuit(
    blank: Model, readings: Readings, columns: Numbers, rng: np.random.Generator
) -> tuple[Estimate, int | None]:
    """The best fit of a few attempts, and where it first misses its readings.

    ``columns`` has each reading's column, or -1 if it is not staged. The place is a column; or -1
    if only the other words are missed; or None.
    """
    rough, attempts = blank.with_terms(blank.terms - {"drift"}), list[tuple[Fit, int]]()
    while len(attempts) < _ATTEMPTS and (not attempts or raw_misfit(attempts[-1][0]) > _FOUND):
        attempts.append(_attempt(rough, readings, columns, rng))
    fit, place = min(attempts, key=lambda attempt: attempt[0].cost)
    found = estimate(fit.model.with_terms(blank.terms), readings, Noise.of_size(0.03, Noise.core))
    return found, place if found.noise.rms > _DOUBTFUL else None


def refit_circuit(earlier: Fit, readings: Readings, held: Collection[str]) -> Estimate:
    """The fit of more readings. If it misses them, the static phases are scanned too."""
    found = estimate(earlier.model, readings, earlier.noise, held)
    if raw_misfit(found) < _FOUND:
        return found
    mended = estimate(_mended(found.model, readings, held).model, readings, found.noise, held)
    return mended if clearly_better(mended, found) else found


def _attempt(
    model: Model, readings: Readings, columns: Numbers, rng: np.random.Generator
) -> tuple[Fit, int]:
    assert readings.sent is not None
    network, missed = network_of(model), []
    if not (columns >= 0).any():
        delays = network.shared * rng.uniform(0, TURN, (1, len(network.shared)))
        model = with_scanned_phases(model.updated(delays=delays), readings)
        starts, missed = [model, mirrored(model)], [len(network.columns.partners)]
    else:
        model = no_columns(model, readings)
        for column in reversed(range(len(network.columns.partners))):
            fit = solve_column(model, readings, columns, rng)
            if raw_misfit(fit) > _FOUND:
                again = solve_column(model, readings, columns, rng)
                fit = min(fit, again, key=lambda each: each.cost)
            model = fit.model
            missed += [column] * (raw_misfit(fit) > _DOUBTFUL)
        starts = [behind_transmitter(each, readings.sent[0]) for each in (model, mirrored(model))]
    # Only a complex code shows which way the shifters turn its phases.
    fit = _mended(starts[0], readings)
    if raw_misfit(fit) > _FOUND and np.iscomplex(readings.sent).any():
        fit = min(fit, _mended(starts[1], readings), key=lambda each: each.cost)
    return fit, next(iter(missed), -1)


def _mended(model: Model, readings: Readings, held: Collection[str] = ()) -> Fit:
    """A rough fit of the whole circuit, with scans for as long as they help."""
    fit = minimise(model, readings, ROUGH_NOISE, ROUGH_EFFORT, held)
    while (misfit := raw_misfit(fit)) > _FOUND:
        model = with_scanned_phases(fit.model, readings)
        tried = minimise(model, readings, ROUGH_NOISE, ROUGH_EFFORT, held)
        fit = min(fit, tried, key=lambda each: each.cost)
        if raw_misfit(fit) > _HELPS * misfit:
            break
    return fit


def no_columns(model: Model, readings: Readings) -> Model:
    """The model with no column yet: the light of the first reading, at the base, is the field."""
    network = network_of(model)
    fields = _amplitudes(model, readings)[:1] + 0j
    last = replace(network, first=len(network.columns.partners), partial=True)
    return replace(model.updated(fields=fields), network=last)


def solve_column(
    model: Model, readings: Readings, columns: Numbers, rng: np.random.Generator
) -> Fit:
    """The fit with one more column. ``columns`` has each reading's, or -1 if it is not staged."""
    network = network_of(model)
    grown = replace(network, first=network.first - 1)
    model = model.suited_to(readings[columns >= grown.first].conditions(model.scale))
    stepped = readings[columns == grown.first]
    phases, base = model.phases(stepped), model.phases(readings[columns > grown.first]).mean(axis=0)
    twins = _pairs(_parts(network.columns, network.first))
    starts = [
        _scan_column(_with_twins(model, twins, rng), phases, base, _amplitudes(model, stepped), rng)
        for _ in range(_STARTS_WITH_TWINS if len(twins) else _STARTS)
    ]
    # Parts that no known coupler joins are problems of their own, and each takes its best start.
    parts, lines = _parts(network.columns, grown.first), np.arange(network.circuit.waveguides)
    best = np.argmin([np.bincount(parts, start.misfits) for start in starts], axis=0)[parts]
    model = model.updated(
        phases=np.array([start.phases for start in starts])[best, :, lines].T,
        fields=np.array([start.fields for start in starts])[best, lines][None],
    )
    known = readings[columns >= grown.first]
    return minimise(replace(model, network=grown), known, ROUGH_NOISE, ROUGH_EFFORT)


def behind_transmitter(model: Model, word: Complexes) -> Model:
    """The whole model, once the field that enters the first column is known to be this word's."""
    network = network_of(model)
    fields = model.values["fields"][0]
    phases = _delayed(network.columns, model.values["phases"], 0, np.angle(fields * word.conj()))
    outputs = model.values["outputs"] + np.log(np.linalg.norm(fields) / np.linalg.norm(word))
    whole = replace(network, partial=False)
    return replace(model.updated(phases=phases, outputs=outputs), network=whole)


def with_scanned_phases(model: Model, readings: Readings) -> Model:
    """The whole model with each static phase in turn at its best, from the outputs backwards."""
    network, wanted = network_of(model), _amplitudes(model, readings)[:, network_of(model).ports]
    values = {**model.values, **{name: model.values[name].copy() for name in ("phases", "delays")}}
    phases, entering = model.phases(readings), network.entering(values, readings.sent)
    fields = network.propagate(values, phases, entering)[0]
    for name, place in reversed(network.free_phases):
        values[name][place] += np.pi
        through = (fields - network.propagate(values, phases, entering)[0]) / 2  # that segment
        tried = fields + (np.exp(1j * _TRIED) - 1)[:, None, None] * through
        best = np.argmin(_misfits(tried, wanted * readings.seen).sum(axis=-1))
        values[name][place] += _TRIED[best] - np.pi
        fields = tried[best]
    return replace(model, values=values)


def mirrored(model: Model) -> Model:
    """The model with every field conjugated, as if the code's phases had the other sign.

    A conjugated coupler is the coupler itself, with π before and after it on one waveguide.
    """
    columns, values = network_of(model).columns, model.values
    phases = np.pi * columns.leading - values["phases"]
    for column, leading in enumerate(columns.leading):
        phases = _delayed(columns, phases, column + 1, np.pi * leading)
    flipped: dict[str, Array] = {name: -values[name] for name in ("swing", "delays")}
    flipped |= {"fields": values["fields"].conj()} if "fields" in values else {}
    return replace(model.updated(phases=phases, **flipped), offset=-model.offset)


def _scan_column(
    model: Model, phases: Floats, base: Floats, wanted: Floats, rng: np.random.Generator
) -> _Start:
    """Scan θ of the couplers before the known columns, one by one, from random values."""
    network, values = network_of(model), model.values
    column, size, behind = network.first - 1, network.circuit.waveguides, values["fields"][0]
    partner, order = network.columns.partners[column], np.argsort(network.ports)
    # Readings x waveguides x detectors: the matrix of the known columns.
    every = np.repeat(phases, size, axis=0), np.tile(np.eye(size, dtype=complex), (len(phases), 1))
    onward = network.propagate(values, *every)[0][:, order].reshape(len(phases), size, size)
    arms = network.optics(values, np.vstack([base, phases]))[0][column].T
    turns = arms[1:] / arms[0]
    direct = np.einsum("kw,kwd->kd", (turns + turns[:, partner]) / 2 * behind, onward)
    crossed = (-0.5j * (turns - turns[:, partner]) * behind[partner]).T[..., None]
    crossed = crossed * onward.swapaxes(0, 1)
    leading = np.flatnonzero(network.columns.leading[column])
    factors = np.exp(1j * _TRIED)[:, None, None]
    # Couplers x tried θ x readings x detectors.
    added = crossed[leading, None] * factors + crossed[partner[leading], None] / factors
    chosen = rng.integers(len(_TRIED), size=len(leading))
    fields = direct + added[np.arange(len(leading)), chosen].sum(axis=0)
    for coupler in np.concatenate([rng.permutation(len(leading)) for _ in range(_SWEEPS)]):
        tried = fields - added[coupler, chosen[coupler]] + added[coupler]
        chosen[coupler] = np.argmin(_misfits(tried, wanted).sum(axis=-1))
        fields = tried[chosen[coupler]]
    theta = np.zeros(size)
    theta[leading] = _TRIED[chosen]
    leaving = behind * np.exp(-1j * theta)
    entering = np.where(
        network.columns.coupled[column], (leaving - 1j * leaving[partner]) / 2**0.5, leaving
    )
    statics = _delayed(network.columns, values["phases"], column + 1, theta)
    return _Start(statics, entering / arms[0], _misfits(fields, wanted))


def _with_twins(model: Model, pairs: Numbers, rng: np.random.Generator) -> Model:
    """With a random half of these pairs of waveguides changed for their twins.

    While nothing else joins a pair, its readings do not show which of the two is the brighter.
    """
    first, second = pairs[rng.random(len(pairs)) < 0.5].T
    fields, phases = model.values["fields"].copy(), model.values["phases"].copy()
    fields[0, first], fields[0, second] = fields[0, second].conj(), -fields[0, first].conj()
    coupled = network_of(model).columns.coupled
    phases[len(coupled) - 1 - coupled[::-1].argmax(axis=0)[first], first] += np.pi
    return model.updated(fields=fields, phases=phases)


def _parts(columns: Columns, first: int) -> Numbers:
    """For each waveguide, the number of the part that the columns from ``first`` join it to."""
    size = columns.partners.shape[1]
    joined = np.zeros((size, size), bool)
    joined[np.arange(size), columns.partners[first:]] = True
    return np.asarray(connected_components(joined)[1])


def _pairs(parts: Numbers) -> Numbers:
    """The waveguides of each part that has just two."""
    lines = np.flatnonzero(np.bincount(parts)[parts] == 2)
    return lines[np.argsort(parts[lines], kind="stable")].reshape(-1, 2)


def _delayed(columns: Columns, phases: Floats, column: int, added: Floats) -> Floats:
    """The static phases, with ``added`` on each waveguide's next segment from ``column`` on."""
    ahead = columns.coupled & (np.arange(len(phases)) >= column)[:, None]
    return np.asarray(phases + added * (ahead & (np.cumsum(ahead, axis=0) == 1)))


def _amplitudes(model: Model, readings: Readings) -> Floats:
    """Readings x waveguides: the sizes of the fields that were measured."""
    light = np.maximum(readings.powers - model.values.get("floor", 0), 0)
    return np.asarray(np.sqrt(light)[:, np.argsort(network_of(model).ports)])


def _misfits(fields: Complexes, wanted: Floats) -> Floats:
    """Summed over the readings. Amplitudes have fewer false minima than powers."""
    return np.asarray(np.sum((np.abs(fields) - wanted) ** 2, axis=-2))
