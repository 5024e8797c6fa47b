import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from gm_bluesky.model.likelihood import Likelihood, Noise


def likeliest(likelihood, values):
    cost = lambda mean: likelihood.cost(values, np.full(values.shape, mean))[0].sum()  # noqa: E731
    return minimize_scalar(cost, bounds=(0.01, 5)).x


@pytest.mark.parametrize("shot", [0.0, 0.5])
def test_the_slope_is_that_of_the_cost_also_in_the_tails_and_below_zero(shot):
    powers, predicted = np.meshgrid([-0.4, 0, 0.3, 1, 6], [-0.5, -0.02, 0.1, 1.01, 4])
    likelihood = Likelihood(Noise(1e-3, 4e-3), shot, np.full(powers.shape, 2.0))
    up, down = (likelihood.cost(powers, predicted + step)[0] for step in (1e-7, -1e-7))
    assert likelihood.cost(powers, predicted)[1] == pytest.approx((up - down) / 2e-7, 1e-4, 1e-5)


def test_a_small_residual_costs_half_its_square_over_the_variance():
    predicted, likelihood = np.array([0.0, 1, 4]), Likelihood(Noise(0.01, 0.02), 0.0, np.ones(3))
    variance = 0.01 + 0.02 * predicted
    assert 1 / likelihood.precision(predicted) == pytest.approx(variance)
    assert likelihood.cost(predicted + 1e-3, predicted)[0] == pytest.approx(5e-7 / variance, 1e-2)


def test_few_photons_are_fitted_without_bias():
    counts = np.random.default_rng(0).poisson(0.7, 20_000).astype(float)
    likelihood = Likelihood(Noise(1e-6, 1e-6), 1.0, np.ones(len(counts)))
    assert likeliest(likelihood, counts) == pytest.approx(counts.mean(), rel=0.003)


def test_a_spike_has_next_to_no_say():
    values = np.r_[1 + 0.01 * np.random.default_rng(0).normal(size=10), 3]
    likelihood = Likelihood(Noise(5e-5, 5e-5), 0.0, np.ones(11))
    assert likeliest(likelihood, values) == pytest.approx(values[:-1].mean(), abs=0.001)
