"""Solve a butterfly one stage at a time, from its output side.

A test pattern of stage s differs from a base pattern by one phase on each block of 2^s inputs.
Nothing before stage s mixes two such blocks, so there the light only turns with its block. If a
coupler's two blocks turn by m₀ and m₁, the fields z that leave it at the base pattern become

    (m₀ + m₁)/2 z + (m₀ − m₁)/2 (q z₁, q* z₀),

where q, of size 1 in an even coupler, is all that is unknown: one number for two ports. It is
found from q = 0, which favours no phase. Undoing the coupler then gives z for the stage before.

A pattern in which every shifter moves at random is one of stage 0, and the base pattern's stage is
the number of stages.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from gm_bluesky._util.arrays import TURN, Bools, Complexes, Floats
from gm_bluesky.estimation.initialisers.butterfly_restarts import restarted, scaled_effort
from gm_bluesky.estimation.objective import Fit, minimise
from gm_bluesky.estimation.posterior import Estimate, estimate
from gm_bluesky.estimation.selection import usual_terms
from gm_bluesky.model.butterfly import Wiring, lines_of, paired
from gm_bluesky.model.forward import Model
from gm_bluesky.model.likelihood import Noise
from gm_bluesky.model.networks.butterfly import ButterflyNetwork, unknown_stages
from gm_bluesky.model.readings import Readings
from gm_bluesky.model.stage import Array, Prior, Pullback, Values
from gm_bluesky.model.terms.background import USUAL_BACKGROUND
from gm_bluesky.model.terms.shifter import with_swing

_ROUGH_NOISE = Noise.of_size(0.1)  # what unknown gains and couplers add to a reading
_RESTARTS = 3  # of the third stage from the outputs, whose problems have only eight ports
_RELAXED = np.sqrt(0.5)  # the spread of the two parts of a number of size 1
_PARTS = ("fields", "angles", "phases", "losses", "outputs")


def no_stages(readings: Readings, stages: Floats, gain: Floats, wiring: Wiring) -> Model:
    """The fields at the outputs, as the base pattern shows them. ``gain`` is radians per effort."""
    ports, scale, base = len(gain), readings.own_scale, readings[stages == stages.max()]
    network = ButterflyNetwork(*lines_of(wiring, ports))
    light = np.maximum(base.powers[0] - USUAL_BACKGROUND, USUAL_BACKGROUND)
    values = with_swing(gain * scale.reach) | {
        "fields": np.sqrt(np.where(base.seen, light, 1))[None, np.argsort(network.outputs)] + 0j,
        "angles": np.empty((0, ports // 2)),
        "phases": np.empty((0, ports)),
        "losses": np.empty((0, ports)),
        "outputs": np.zeros((1, ports)),
    }
    model = Model(scale, network, usual_terms(base) - {"crosstalk"}, values)
    return replace(model, offset=-model.phases(base)[0])


def solve_stage(model: Model, readings: Readings, stages: Floats) -> tuple[Model, float]:
    """The model with one more stage, and the misfit of that stage's patterns.

    ``stages`` says which stage each reading tests.
    """
    stage, network = unknown_stages(model.values) - 1, model.network
    assert isinstance(network, ButterflyNetwork)
    own, known, effort = (
        readings[stages == stage],
        readings[stages >= stage],
        scaled_effort(15, readings),
    )
    # The stages join only waveguides whose numbers agree in all lower bits. So each such group is
    # a problem of its own, and takes its own best try.
    tries, misfits = [], []
    for start, guess in _starts(model):
        relaxed = replace(
            start.updated(q=guess[None]), network=_Relaxed(network.inputs, network.outputs)
        )
        held = relaxed.terms
        q = minimise(relaxed, own, _ROUGH_NOISE, scaled_effort(30, own), held).model.values["q"]
        tries.append(minimise(_grown(start, q[0]), known, _ROUGH_NOISE, effort))
        by_waveguide = np.mean(tries[-1].residuals ** 2, axis=0)[np.argsort(network.outputs)]
        misfits.append(by_waveguide.reshape(-1, 1 << stage).sum(axis=0))
    best, parts = np.argmin(misfits, axis=0)[None, None], {}
    for name in _PARTS:
        values = np.array([each.model.values[name] for each in tries])
        chosen = np.take_along_axis(values.reshape(len(tries), -1, 1 << stage), best, axis=0)
        parts[name] = chosen.reshape(values.shape[1:])
    fit = minimise(tries[0].model.updated(**parts), known, _ROUGH_NOISE, effort)
    return fit.model, raw_misfit(fit, stages[stages >= stage] == stage)


def fit_butterfly(
    model: Model, readings: Readings, terms: Collection[str], noise: Noise | None = None
) -> Estimate:
    """Fit all the readings from a whole butterfly. With no ``noise`` that is only a rough one."""
    model, rng = model.with_terms({*model.terms, *terms}), np.random.default_rng(len(readings))
    fit = minimise(model, readings, noise or _ROUGH_NOISE, scaled_effort(30, readings))
    fit = restarted(fit, rng)
    guess = Noise.of_size(max(raw_misfit(fit), 0.01), Noise.core)
    return estimate(fit.model, readings, noise or guess)


def raw_misfit(fit: Fit, rows: Bools | slice = slice(None)) -> float:
    """The rms residual beyond shot noise, with no allowance for the parameters."""
    readings = fit.readings
    squares = fit.residuals**2 - readings.shot / readings.weights[:, None]
    return float(np.sqrt(np.maximum(np.mean(squares[rows][:, readings.seen]), 0)))


def _starts(model: Model) -> Iterator[tuple[Model, Complexes]]:
    """What may be known so far, each with a first q for the next stage."""
    known, fields = len(model.values["angles"]), model.values["fields"].reshape(2, 2, -1)
    none = np.zeros(fields.size // 2, complex)
    if known == 1:
        # A fringe does not show which of a coupler's two waveguides is the brighter.
        swapped = np.abs(fields[::-1]) * np.exp(1j * np.angle(fields))
        for which in ((False, False), (False, True), (True, False), (True, True)):
            tried = np.where(np.array(which)[:, None], swapped, fields)
            yield model.updated(fields=tried.reshape(1, -1)), none
        return
    # For the same reason the last stage has a saddle at q = 0.
    yield model, none if known else none + _RELAXED
    rng = np.random.default_rng(0)
    for _ in range(_RESTARTS if known == 2 else 0):
        yield model, _RELAXED * np.exp(1j * TURN * rng.random(len(none)))


def _grown(model: Model, q: Complexes) -> Model:
    """The model behind even couplers that have these q."""
    values, stage = model.values, unknown_stages(model.values) - 1
    phase = np.angle(-1j * q.conj()).reshape(-1, 1 << stage)
    after = np.stack([0 * phase, phase], axis=1)
    lower, upper = (paired(values["fields"][0], stage) * np.exp(-1j * after)).swapaxes(0, 1)
    phases = np.vstack([0 * after.ravel(), values["phases"]])
    phases[1:2] = after.ravel()  # After the last stage a phase makes no difference.
    return model.updated(
        fields=np.stack([lower - 1j * upper, upper - 1j * lower], axis=1).reshape(1, -1) / 2**0.5,
        angles=np.vstack([np.full(q.size, np.pi / 4), values["angles"]]),
        phases=phases,
        losses=np.vstack([0 * after.ravel(), values["losses"]]),
    )


@dataclass(frozen=True, eq=False)
class _Relaxed(ButterflyNetwork):
    """The known stages behind couplers that have any q. Nothing else is fitted."""

    def priors(self, values: Values, phases: Floats) -> dict[str, Prior]:
        return {"q": Prior(0 * values["q"], _RELAXED)}

    def forward(
        self, values: Values, phases: Floats, sent: Complexes | None = None
    ) -> tuple[Floats, Pullback]:
        stage, count = unknown_stages(values) - 1, len(phases)
        turns = self.turns(phases, stage).mean(axis=1)
        lower, upper = turns.reshape(-1, 2, 1, 1, count).swapaxes(0, 1)
        leaving = paired(values["fields"].T, stage).astype(np.complex64)
        q = values["q"].astype(np.complex64).reshape(-1, 1 << stage, 1)
        crossed = (lower - upper) / 2 * leaving[:, ::-1]
        fields = (lower + upper) / 2 * leaving + crossed * np.stack([q, q.conj()], axis=1)
        light, through = self.propagate(values, fields.reshape(-1, count))

        def pullback(gradient: Floats) -> tuple[Floats, dict[str, Array]]:
            slopes = np.vecdot(crossed, through(gradient)[0].reshape(crossed.shape))
            by_q = slopes[:, 0] + slopes[:, 1].conj()
            return 0 * phases, {"q": by_q.reshape(1, -1).astype(complex)}

        return light, pullback
