"""The one objective of every fit, and its minimisation.

The fit is the most probable model given the readings. It minimises, over the parameters θ,

    C(θ) = Σ ρ(y, μ(θ))  +  ½ Σ ((θ − m) / w)²  +  (n / 2) log(1 + mean(c(θ)²) / w_c²).

y   a value that was read, and μ the power that `model.forward` predicts for it
ρ   the negative log-likelihood of `model.likelihood`: about ½ (y − μ)² / variance
m, w  the mean and the width of each parameter's prior, which stand with their terms
c   the network's n constraints, such as the overlaps of a matrix's rows. Their prior has the width
    w_c, and tails so heavy that a lossy device can ignore it.

The minimiser is SciPy's L-BFGS-B (Byrd, Lu, Nocedal and Zhu, SIAM J. Sci. Comput. 16, 1190, 1995).
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from threadpoolctl import ThreadpoolController

from gm_bluesky._util.arrays import Floats
from gm_bluesky.estimation.coordinates import Coordinates
from gm_bluesky.model.forward import Model
from gm_bluesky.model.likelihood import Likelihood, Noise
from gm_bluesky.model.readings import Readings
from gm_bluesky.model.stage import Array, Prior, Values

ResidualPullback = Callable[[Floats, Floats], Floats]

_CONSTRAINT_WIDTH = 0.014  # w_c: the overlap of two rows of a nearly lossless device, each part
_CURVATURE_SAMPLES = 96  # for each row of parameters, over all its channels
_MEMORY, _LONG_MEMORY, _FEW_PARAMETERS = 8, 30, 500  # steps that L-BFGS keeps: more if it is cheap
_THREADS = ThreadpoolController()


class Effort(NamedTuple):
    """When a minimisation ends."""

    iterations: int
    tolerance: float  #: the fraction of the cost that a step must gain


@contextmanager
def one_thread() -> Iterator[None]:
    """On a busy machine BLAS threads wait for each other, and a fit takes many times longer."""
    with _THREADS.limit(limits=1, user_api="blas"):
        yield


@dataclass(frozen=True, eq=False)
class Fit:
    """A model at a minimum of the objective."""

    model: Model
    readings: Readings
    noise: Noise
    cost: float  #: C, which compares only fits of the same readings with the same noise

    @cached_property
    def phases(self) -> Floats:
        """Readings x inputs."""
        return self.model.phases(self.readings)

    @cached_property
    def predicted(self) -> Floats:
        return self.model.predict(self.readings)

    @property
    def residuals(self) -> Floats:
        """Readings x ports; 0 for a port that shows no light."""
        return (self.readings.powers - self.predicted) * self.readings.seen

    @property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.noise, self.readings.shot, self.readings.value_weights)

    @property
    def effects(self) -> Floats:
        """How much light each shifter moves about."""
        turning = np.exp(1j * self.model.response.unmixed(self.phases)).var(axis=0)
        return np.asarray(self.model.network.input_powers(self.model.values) * turning)


class Objective:
    """C near ``model``. The terms named in ``held`` keep their values."""

    def __init__(
        self, model: Model, readings: Readings, noise: Noise, held: Collection[str] = ()
    ) -> None:
        self.readings, self._conditions = readings, readings.conditions(model.scale)
        self._model = model = model.suited_to(self._conditions)
        self.likelihood = Likelihood(noise, readings.shot, readings.value_weights)
        phases = model.phases(readings)
        self._mean_phases = phases.mean(axis=0)
        priors = model.with_terms(model.terms - {*held}).priors(self._conditions)
        priors |= model.network.priors(model.values, phases)
        self.priors = {
            name: _as_learned(prior, model.values[name], model.widths.get(name, 1.0))
            for name, prior in priors.items()
            if np.any(prior.width) or np.any(prior.shared)
        }
        predicted, pullback = self._powers(model.values)
        rng, deviation = np.random.default_rng(0), self.likelihood.precision(predicted) ** 0.5
        count = np.clip(_CURVATURE_SAMPLES // min(*predicted.shape, phases.shape[1]), 3, 24)
        samples = [pullback(deviation * rng.standard_normal(deviation.shape)) for _ in range(count)]
        self.coordinates = Coordinates(self.priors, model.values, samples)

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        """C and its gradient."""
        predicted, constraints, pullback = self.evaluate(x)
        misfit, slope = self.likelihood.cost(self.readings.powers, predicted)
        pull, spread = self.coordinates.precision * x, constraint_variance(constraints)
        cost = misfit.sum() + pull @ x / 2
        cost += len(constraints) / 2 * np.log(spread / _CONSTRAINT_WIDTH**2)
        return float(cost), pullback(slope, constraints / spread) + pull

    def evaluate(self, x: Floats) -> tuple[Floats, Floats, ResidualPullback]:
        """μ and c, and a function from gradients in those two to the gradient in x."""
        values = {**self._model.values, **self.coordinates.values(x)}
        predicted, through_powers = self._powers(values)
        constraints, through_constraints = self._model.network.constraints(values)

        def pullback(by_power: Floats, by_constraint: Floats) -> Floats:
            found = through_powers(by_power)
            for name, gradient in through_constraints(by_constraint)[1].items():
                found[name] = found[name] + gradient
            return self.coordinates.gradient(found)

        return predicted, constraints, pullback

    def model_at(self, x: Floats) -> Model:
        model = self._model.updated(**self.coordinates.values(x))
        phases = model.actuators(model.values, self._conditions)[0]
        return replace(model, offset=self._mean_phases - phases.mean(axis=0))

    def _powers(self, values: Values) -> tuple[Floats, Callable[[Floats], dict[str, Array]]]:
        """Each input's mean phase is left to the network, so that the two do not compete."""
        phases, through_actuators = self._model.actuators(values, self._conditions)
        phases = phases + (self._mean_phases - phases.sum(axis=0) / len(phases))
        predicted, through_optics = self._model.optics(values, phases, self._conditions)

        def pullback(gradient: Floats) -> dict[str, Array]:
            by_phase, found = through_optics(gradient)
            return found | through_actuators(by_phase - by_phase.sum(axis=0) / len(phases))[1]

        return predicted, pullback


@one_thread()
def minimise(
    model: Model, readings: Readings, noise: Noise, effort: Effort, held: Collection[str] = ()
) -> Fit:
    """The fit that is reached from ``model``."""
    objective = Objective(model, readings, noise, held)
    x, cost = lbfgs(objective, objective.coordinates.start, effort)
    return Fit(objective.model_at(x), readings, noise, cost)


def lbfgs(
    function: Callable[[Floats], tuple[float, Floats]], start: Floats, effort: Effort
) -> tuple[Floats, float]:
    memory = _LONG_MEMORY if len(start) <= _FEW_PARAMETERS else _MEMORY
    options = {"maxiter": effort.iterations, "ftol": effort.tolerance, "maxcor": memory}
    found = minimize(function, start, method="L-BFGS-B", jac=True, options=options)
    return found.x, float(found.fun)


def constraint_variance(constraints: Floats) -> float:
    """The variance of the Gaussian prior that would pull as the heavy-tailed one does here."""
    return float(_CONSTRAINT_WIDTH**2 + constraints @ constraints / max(len(constraints), 1))


def _as_learned(prior: Prior, value: Array, factor: float) -> Prior:
    """With its learned width. A Cauchy prior pulls as a Gaussian that widens with the distance."""
    width = prior.width * factor
    if prior.heavy_tails:
        far = (value - prior.mean) * np.greater(width, 0)
        width = np.hypot(width, far)
    return replace(prior, width=width)
