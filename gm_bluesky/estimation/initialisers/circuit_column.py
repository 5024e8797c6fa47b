"""Solve one more column of a circuit, from the outputs backwards.

All *staged* readings have the same word, and the shifters rest at one *base* setting. In those of
column c, that column's shifters step and later ones take random phases, while earlier ones rest. So
the same field enters column c in its readings and in those of all later columns.

Say that the columns after c are solved, with the field F that enters them at the base. A coupler
of column c has given F to its waveguides a and b, but for a static phase θ between the two. When
its inputs turn by the factors α and β, an even coupler gives

    G_a = ½(α + β) F_a − ½i (α − β) exp(iθ) F_b,        and likewise G_b with −θ.

That leaves one unknown for each coupler, which is scanned. Then all that is known so far is fitted.

The readings so far may have left some *choices* open, which only this column can settle: see
`_twin` and `_turned`. They are tried at random, each time from the best so far.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from gm_bluesky._util.arrays import TURN, Complexes, Floats
from gm_bluesky.estimation.objective import Effort, Fit, minimise
from gm_bluesky.model.circuit import Columns, Numbers
from gm_bluesky.model.forward import Model
from gm_bluesky.model.likelihood import Noise
from gm_bluesky.model.networks.circuit import CircuitNetwork
from gm_bluesky.model.readings import Readings

ROUGH_NOISE, ROUGH_EFFORT = Noise.of_size(0.05, Noise.core), Effort(60, 1e-3)
TRIED = TURN * np.arange(12) / 12  #: the phases of a scan
_SWEEPS = 3  # over all the couplers of a scan
_STARTS, _STARTS_AN_OPTION = 4, 5  # of a scan; and more for each option of the choices of one part
_FITTED_CHOICES = 4


class _Choice(NamedTuple):
    line: int  #: a waveguide of the part that it concerns
    options: int
    changed: Callable[[Model, int], Model]  #: the model with an option other than 0


class _Start(NamedTuple):
    """One solution of a column."""

    phases: Floats  #: columns x waveguides
    fields: Complexes  #: 1 x waveguides: those that enter the column
    misfits: Floats  #: of each waveguide's detector
    options: Numbers  #: that of each choice


def network_of(model: Model) -> CircuitNetwork:
    assert isinstance(model.network, CircuitNetwork)
    return model.network


def no_columns(model: Model, base: Readings) -> Model:
    """The model with no column yet. The light of the first reading at the base is its field."""
    network = network_of(model)
    last = replace(network, first=len(network.columns.partners), partial=True)
    return replace(model.updated(fields=amplitudes(model, base)[:1] + 0j), network=last)


def solve_column(
    model: Model, readings: Readings, columns: Numbers, rng: np.random.Generator
) -> Fit:
    """The fit with one more column. ``columns`` has each reading's, or -1 if it is not staged."""
    network = network_of(model)
    grown = replace(network, first=network.first - 1)
    known, stepped = readings[columns >= grown.first], readings[columns == grown.first]
    model = model.suited_to(known.conditions(model.scale))
    phases, base = model.phases(stepped), model.phases(readings[columns > grown.first]).mean(axis=0)
    # Parts that no known coupler joins are problems of their own, and each takes its best start.
    parts = _parts(network.columns, grown.first)
    choices = _open_choices(network, parts)
    concerned = parts[[choice.line for choice in choices]]
    counts = np.array([choice.options for choice in choices], int)
    starts, options = list[_Start](), 0 * counts
    rivals = np.bincount(concerned)[concerned]
    for _ in range(_STARTS + _STARTS_AN_OPTION * int(np.bincount(concerned, counts, 1).max())):
        changes = rng.random(len(choices)) < 1 / np.maximum(rivals, 2)
        options, tried = (options + changes * rng.integers(1, counts)) % counts, model
        for choice, option in zip(choices, options, strict=True):
            tried = choice.changed(tried, option) if option else tried
        starts.append(_Start(*_scan(tried, phases, base, amplitudes(model, stepped), rng), options))
        options = _best(starts, parts, concerned).options

    def fitted(start: _Start) -> Fit:
        begun = model.updated(phases=start.phases, fields=start.fields)
        return minimise(replace(begun, network=grown), known, ROUGH_NOISE, ROUGH_EFFORT)

    if choices:  # A scan is too coarse to settle them, so the best few are fitted.
        fits = [fitted(_best(starts, parts, concerned, rank)) for rank in range(_FITTED_CHOICES)]
        misfits = [np.sum(fit.residuals**2, axis=0)[np.argsort(network.ports)] for fit in fits]
        starts = [
            _Start(fit.model.values["phases"], fit.model.values["fields"], misfit, options)
            for fit, misfit in zip(fits, misfits, strict=True)
        ]
    return fitted(_best(starts, parts, concerned))


def _best(starts: list[_Start], parts: Numbers, concerned: Numbers, rank: int = 0) -> _Start:
    """For each part its best start, or the best with the set of options that has this ``rank``."""
    phases, fields, misfits, options = (np.array(each) for each in zip(*starts, strict=True))
    best = np.zeros(parts.max() + 1, int)
    for part in range(len(best)):
        order = np.argsort(misfits[:, parts == part].sum(axis=1))
        sets = [tuple(each) for each in options[order][:, concerned == part].tolist()]
        distinct = list(dict.fromkeys(sets))
        best[part] = order[sets.index(distinct[rank % len(distinct)])]
    chosen, lines = best[parts], np.arange(len(parts))
    return _Start(
        phases[chosen, :, lines].T,
        fields[chosen, :, lines].T,
        misfits[chosen, lines],
        options[best[concerned], np.arange(len(concerned))],
    )


def _scan(
    model: Model, phases: Floats, base: Floats, wanted: Floats, rng: np.random.Generator
) -> tuple[Floats, Complexes, Floats]:
    """Scan θ of the couplers before the known columns, one by one, from random values.

    Returns the phases, the fields and the misfits of a `_Start`.
    """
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
    factors = np.exp(1j * TRIED)[:, None, None]
    # Couplers x tried θ x readings x detectors.
    added = crossed[leading, None] * factors + crossed[partner[leading], None] / factors
    chosen = rng.integers(len(TRIED), size=len(leading))
    fields = direct + added[np.arange(len(leading)), chosen].sum(axis=0)
    for coupler in np.concatenate([rng.permutation(len(leading)) for _ in range(_SWEEPS)]):
        tried = fields - added[coupler, chosen[coupler]] + added[coupler]
        chosen[coupler] = np.argmin(misfits_of(tried, wanted).sum(axis=-1))
        fields = tried[chosen[coupler]]
    theta = np.zeros(size)
    theta[leading] = TRIED[chosen]
    leaving = behind * np.exp(-1j * theta)
    unmixed = (leaving - 1j * leaving[partner]) / 2**0.5
    entering = np.where(network.columns.coupled[column], unmixed, leaving) / arms[0]
    statics = delayed(network.columns, values["phases"], column + 1, theta)
    return statics, entering[None], misfits_of(fields, wanted)


def _open_choices(network: CircuitNetwork, parts: Numbers) -> list[_Choice]:
    """Those that the next column can settle, after which the waveguides are in these ``parts``."""
    columns, first = network.columns, network.first
    before, choices = _parts(columns, first), []
    for part in np.flatnonzero(np.bincount(before) == 2):
        a, b = np.flatnonzero(before == part).tolist()
        if np.sum(parts == parts[a]) > 2:
            choices.append(_Choice(a, 2, partial(_twin, a, b)))
    if first < len(columns.partners):
        _, column, line = columns.sites
        for a in np.flatnonzero(columns.leading[first]).tolist():
            b = int(columns.partners[first, a])
            if not np.isin(line[column == first], (a, b)).any():
                choices.append(_Choice(a, len(TRIED), partial(_turned, a, b)))
    return choices


def _twin(a: int, b: int, model: Model, option: int) -> Model:
    """While nothing else joins two waveguides, their readings do not show which is the brighter."""
    fields, phases = model.values["fields"].copy(), model.values["phases"].copy()
    fields[0, a], fields[0, b] = fields[0, b].conj(), -fields[0, a].conj()
    phases[np.flatnonzero(network_of(model).columns.coupled[:, a])[-1], a] += np.pi
    return model.updated(fields=fields, phases=phases)


def _turned(a: int, b: int, model: Model, option: int) -> Model:
    """A coupler with no shifter of its own has not shown its θ. This gives it another."""
    network, fields = network_of(model), model.values["fields"].copy()
    coupler = np.array([[1, 1j], [1j, 1]]) * np.exp(
        1j * model.values["phases"][network.first, [a, b]]
    )
    theta = TRIED[option] * (np.arange(fields.size) == a)
    leaving = np.exp(-1j * theta[[a, b]]) * (coupler @ fields[0, [a, b]])
    fields[0, [a, b]] = np.linalg.solve(coupler, leaving)
    phases = delayed(network.columns, model.values["phases"], network.first + 1, theta)
    return model.updated(fields=fields, phases=phases)


def _parts(columns: Columns, first: int) -> Numbers:
    """For each waveguide, the number of the part that the columns from ``first`` join it to."""
    size = columns.partners.shape[1]
    joined = np.zeros((size, size), bool)
    joined[np.arange(size), columns.partners[first:]] = True
    return np.asarray(connected_components(joined)[1])


def delayed(columns: Columns, phases: Floats, column: int, added: Floats) -> Floats:
    """The static phases, with ``added`` on each waveguide's next segment from ``column`` on."""
    ahead = columns.coupled & (np.arange(len(phases)) >= column)[:, None]
    return np.asarray(phases + added * (ahead & (np.cumsum(ahead, axis=0) == 1)))


def amplitudes(model: Model, readings: Readings) -> Floats:
    """Readings x waveguides: the sizes of the fields that were measured."""
    light = np.maximum(readings.powers - model.values.get("floor", 0), 0)
    return np.asarray(np.sqrt(light)[:, np.argsort(network_of(model).ports)])


def misfits_of(fields: Complexes, wanted: Floats) -> Floats:
    """Summed over the readings. Amplitudes have fewer false minima than powers."""
    return np.asarray(np.sum((np.abs(fields) - wanted) ** 2, axis=-2))
