"""How far a fit can be trusted: other models that would explain the readings as well.

They are drawn from the posterior in Laplace's approximation. Noise is added to the readings and to
the priors' means, and the fit is made again (Papandreou and Yuille, NIPS 2010). A small fit is
solved at once through its Jacobian, and a large one by L-BFGS. The draws give

- the number of parameters that the readings determine, and so an unbiased estimate of the noise;
- the widths of the priors that the readings bear out (MacKay, Neural Computation 4, 415, 1992);
- the power fraction that the worst codeword is expected to lose.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gm_bluesky._util.arrays import Bools, Floats
from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.estimation.noise import estimate_noise, outliers, port_misfits
from gm_bluesky.estimation.objective import (
    Effort,
    Fit,
    Objective,
    ResidualPullback,
    constraint_variance,
    lbfgs,
    minimise,
    one_thread,
)
from gm_bluesky.model.forward import Model
from gm_bluesky.model.likelihood import Noise
from gm_bluesky.model.networks.dense import SMALL
from gm_bluesky.model.readings import Readings
from gm_bluesky.model.terms import TERMS

_JACOBIAN_ROWS, _JACOBIAN_COLUMNS, _DRAWS_BY_JACOBIAN = 320, 800, 24
_PORTS_IN_ALL_DRAWS, _MOST_DRAWS = 96, 12  # a large bench averages over its ports instead
#: Draws lie this fraction of their true distance from the fit, where the model is linear. So the
#: errors that they show must be divided by it.
DRAW_SCALE = 0.1
_LEAST_SPARE = 0.05  # the fraction of the readings that is taken to be left to show the noise
_SAME_NOISE, _MOST_ROUNDS = 1.35, 4  # a ratio of rms noise that calls for another round
_TEST_POINTS = 6  # settings at which the shifters' errors are tried


@dataclass(frozen=True, eq=False)
class Estimate(Fit):
    """A fit with the noise and the priors that its readings show, and draws from its posterior."""

    draws: list[Model]  #: see `DRAW_SCALE`
    spare: float  #: the fraction of the values read that the parameters have not used up

    @cached_property
    def outliers(self) -> Bools:
        return outliers(self)

    @cached_property
    def idle(self) -> Bools:
        """The shifters that do not move the light."""
        effects, (count, ports) = self.effects, self.readings.powers.shape
        # Noise alone gives an input this much.
        by_chance = min(3 * self.noise.rms**2 * ports / count, 0.3 * effects.mean())
        least = CRITERIA.idle_effect * np.percentile(effects, 75)
        return np.asarray(effects < max(least, by_chance * (len(effects) > 8)))

    @cached_property
    def missed(self) -> Bools:
        """The ports that the model misses, which the mean over many would hide."""
        misfits = port_misfits(self, self.spare)
        usual = np.median(misfits[self.readings.seen])
        least = max(CRITERIA.port_misfit, CRITERIA.port_misfit_ratio * usual)
        return np.asarray(misfits > min(least, CRITERIA.lost_noise * CRITERIA.port_misfit_ratio))

    @property
    def scatter(self) -> Noise:
        """The noise of a new reading: with the jitter that the terms have fitted one by one."""
        fitted = sum(TERMS[name].jitter(self.model.values) ** 2 for name in self.model.terms)
        return replace(self.noise, bright=self.noise.bright + 2 * fitted)

    @property
    def total_noise(self) -> float:
        """That and its shot noise: rms, over the mean power."""
        return _total(self.scatter, self.readings)

    @property
    def wander(self) -> Floats:
        """Readings x inputs: the phases that drift and jumps had given, before the present."""
        steady = self.model.with_terms(self.model.terms - {"drift", "jump"})
        away = self.phases - steady.phases(self.readings)
        return np.asarray(away - away.mean(axis=1, keepdims=True))

    @property
    def drift_rate(self) -> float:
        """That of a random walk which would wander as far, in rad per √reading."""
        return float(np.sqrt(6 * self.wander.var(axis=0).mean() / len(self.readings)))

    @cached_property
    def expected_loss(self) -> float:
        """The fraction of its light that the worst codeword loses on average over the draws."""
        model, readings, seen = self.model, self.readings, self.readings.seen
        low, high = readings.volts.min(axis=0), readings.volts.max(axis=0)
        # Codewords lie anywhere in the range, and a heater's often at its very end.
        angles = np.random.default_rng(0).uniform(0, np.pi / 2, (_TEST_POINTS, len(low)))
        points = low + np.sin(angles) ** 2 * (high - low)
        points = points if model.setting is None else model.setting[None]
        phases, *others = self.phases_as_codewords(points)
        kept = [
            model.network.agreement(model.values, truth.values, phases, its - phases)
            for truth, its in zip(self.draws, others, strict=True)
        ]
        losses = [1 - each.mean(axis=0)[seen].min() for each in kept]
        return float(min(np.mean(losses) / DRAW_SCALE**2, 1))

    def expected_error(self, new: Readings) -> float:
        """The rms error with which it should predict these readings: their noise, and its own."""
        best, *drawn = (each.at_present().predict(new) for each in (self.model, *self.draws))
        own = np.sqrt(np.mean((np.array(drawn) - best)[..., new.seen] ** 2)) / DRAW_SCALE
        return float(np.hypot(self.total_noise, own))

    def phases_as_codewords(self, volts: Floats) -> list[Floats]:
        """By the model and by each draw, were each row reached by the top and the bottom."""
        readings, model = self.readings, self.model.at_present()
        stops = readings.volts if readings.path is None else readings.path
        path = np.array([stop for row in volts for stop in (stops.max(0), stops.min(0), row)])
        conditions = replace(model.scale.along(path, afresh=True), rising=1.0)
        each = (self.model, *self.draws)
        return [model.actuators(one.values, conditions)[0][2::3] + one.offset for one in each]

    @property
    def information_criterion(self) -> float:
        """Akaike's: the deviance that is to be expected on new readings. Lower is better."""
        used = self.readings.value_weights > 0
        misfit = 2 * self.likelihood.cost(self.readings.powers, self.predicted)[0].sum()
        spread = -np.log(self.likelihood.precision(self.predicted)[used]).sum()
        return float(misfit + spread + 2 * (1 - self.spare) * used.sum())


def thorough(readings: Readings) -> Effort:
    """The effort of a final fit. On a large bench a step costs more, and gains a smaller part."""
    shifters = readings.volts.shape[1]
    return Effort(200, 1e-5) if shifters <= SMALL else Effort(60, 3e-3 / shifters)


def estimate(
    model: Model, readings: Readings, noise: Noise, held: Collection[str] = ()
) -> Estimate:
    """Fit from ``model``, and learn the noise and the priors, in turn until they agree."""
    for _ in range(_MOST_ROUNDS):
        found = assess(minimise(model, readings, noise, thorough(readings), held), held)
        change = _total(found.noise, readings) / _total(noise, readings)
        if 1 / _SAME_NOISE < change < _SAME_NOISE:
            break
        model, noise = found.model, found.noise
    return found


@one_thread()
def assess(
    fit: Fit, held: Collection[str] = (), draws: int | None = None, effort: Effort | None = None
) -> Estimate:
    """By default the draws of a large fit are few and short, which is enough for the codewords."""
    objective = Objective(fit.model, fit.readings, fit.noise, held)
    ports = fit.readings.powers.shape[1]
    draws = draws or int(np.clip(_PORTS_IN_ALL_DRAWS // ports, 1, _MOST_DRAWS))
    effort = effort or Effort(40, min(3e-4, 1e-2 / ports))
    moves, determined = _Linearised(objective, fit).draw(draws, effort)
    spare = max(1 - determined / np.count_nonzero(fit.readings.value_weights), _LEAST_SPARE)
    noise, x = estimate_noise(fit, spare), objective.coordinates.start
    widths = _learned_widths(objective, fit.model, moves)
    moves *= _total(noise, fit.readings) / _total(fit.noise, fit.readings)
    drawn = [objective.model_at(x + DRAW_SCALE * move) for move in moves]
    return Estimate(replace(fit.model, widths=widths), fit.readings, noise, fit.cost, drawn, spare)


def _total(noise: Noise, readings: Readings) -> float:
    return float(np.sqrt(noise.rms**2 + np.mean(readings.shot)))


class _Linearised:
    """The objective as least squares about a fit, with every residual in standard deviations."""

    def __init__(self, objective: Objective, fit: Fit) -> None:
        self._objective, self._x = objective, objective.coordinates.start
        self._predicted, self._constraints, self._pullback = objective.evaluate(self._x)
        precision = fit.likelihood.precision(self._predicted) * ~outliers(fit)
        stiffness = np.full(len(self._constraints), 1 / constraint_variance(self._constraints))
        self._weights = np.sqrt(np.concatenate([precision.ravel(), stiffness]))
        self._prior = np.sqrt(objective.coordinates.precision)

    def draw(self, count: int, effort: Effort) -> tuple[Floats, float]:
        """Draws x parameters, from the fit; and how many parameters the readings determine."""
        rng, values = np.random.default_rng(0), self._predicted.size
        small = len(self._weights) <= _JACOBIAN_ROWS and len(self._x) <= _JACOBIAN_COLUMNS
        count = _DRAWS_BY_JACOBIAN if small else count
        noise, pulls = (rng.standard_normal((count, len(v))) for v in (self._weights, self._x))
        if small:
            jacobian = self.jacobian()
            # A little is added for the directions that nothing depends on, such as a port's phase.
            covariance = np.linalg.inv(jacobian.T @ jacobian + np.diag(self._prior**2 + 1e-6))
            determined = np.vdot(jacobian[:values] @ covariance, jacobian[:values])
            return (noise @ jacobian + pulls * self._prior) @ covariance, float(determined)
        moves = np.array([self._refit(*each, effort) for each in zip(noise, pulls, strict=True)])
        # How far a fit follows the noise is the number of parameters that the readings determine.
        followed = np.array([self._change(move)[0] for move in moves])
        return moves, float(np.vdot(noise[:, :values], followed[:, :values]) / count)

    def jacobian(self) -> Floats:
        return np.array([self._back(self._pullback, row) for row in np.eye(len(self._weights))])

    def _back(self, pullback: ResidualPullback, residuals: Floats) -> Floats:
        slopes, values = self._weights * residuals, self._predicted.size
        return pullback(slopes[:values].reshape(self._predicted.shape), slopes[values:])

    def _change(self, move: Floats) -> tuple[Floats, ResidualPullback]:
        predicted, constraints, pullback = self._objective.evaluate(self._x + DRAW_SCALE * move)
        change = [(predicted - self._predicted).ravel(), constraints - self._constraints]
        return self._weights * np.concatenate(change) / DRAW_SCALE, pullback

    def _refit(self, noise: Floats, pulls: Floats, effort: Effort) -> Floats:
        def cost(move: Floats) -> tuple[float, Floats]:
            change, pullback = self._change(move)
            residuals, away = change - noise, self._prior * move - pulls
            total = (residuals @ residuals + away @ away) / 2
            return float(total), self._back(pullback, residuals) + self._prior * away

        # Each parameter starts where it would end if it were the only one.
        return lbfgs(cost, self._prior * pulls, effort)[0]


def _learned_widths(objective: Objective, model: Model, moves: Floats) -> dict[str, float]:
    """MacKay's update: width² = Σ value² / (the number of values that the readings determine)."""
    widths, x = dict(model.widths), objective.coordinates.start
    drawn = [objective.coordinates.values(x + move) for move in moves]
    for name, prior in objective.priors.items():
        width = np.broadcast_to(prior.width, prior.mean.shape)
        if prior.learned is None or not (free := width > 0).any():
            continue
        value = model.values[name]
        away = np.array([value - prior.mean, *(each[name] - value for each in drawn)])
        count = free.sum()
        if np.any(prior.shared):
            away, count = away - away.mean(axis=2, keepdims=True), count - free[:, 0].sum()
        size, *variances = np.sum((away[:, free] / width[free]) ** 2, axis=1)
        # Where the readings determine little, the width stays as it was.
        inertia = 2 + 2 * np.sqrt(count / len(moves))
        factor = np.sqrt((size + inertia) / (max(count - np.mean(variances), 0) + inertia))
        widths[name] = float(np.clip(widths.get(name, 1.0) * factor, *prior.learned))
    return widths
