"""The optimiser alone, on standard test functions."""

import numpy as np
import pytest

from gm_bluesky.search.model_free.gbnm import GBNM


def minimise(function, low, high, seed=0, **options):
    low, high = np.array(low, float), np.array(high, float)
    run, trials = GBNM(low, high, np.random.default_rng(seed), **options).run(), []
    try:
        trials.append(next(run))
        while True:
            trials.append(run.send(function(trials[-1].x)))
    except StopIteration as stop:
        assert all(np.all((low <= trial.x) & (trial.x <= high)) for trial in trials)
        return stop.value, trials


def branin(x):
    curve = x[1] - 5.1 / (4 * np.pi**2) * x[0] ** 2 + 5 / np.pi * x[0] - 6
    return curve**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x[0]) + 10


def camel(x):
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rastrigin(x):
    return np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("function", "low", "high", "least", "starts"),
    [
        (branin, (-5, 0), (10, 15), 0.397887, 12),
        (camel, (-3, -2), (3, 2), -1.031628, 12),
        (rosenbrock, (-2, -2), (2, 2), 0, 12),
        (rastrigin, (-2.3, -2.3), (2.9, 2.9), 0, 40),
    ],
)
def test_finds_the_global_minimum(function, low, high, least, starts, seed):
    ends, _ = minimise(function, low, high, seed, starts=starts)
    assert ends[0].cost == pytest.approx(least, abs=1e-3)


def test_restarts_find_all_three_minima_of_branin():
    ends, _ = minimise(branin, (-5, 0), (10, 15))
    assert {round(end.x[0]) for end in ends if end.cost < 0.4} == {-3, 3, 9}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("centre", "expected"),
    [
        ((3, 0.4, 0.5), (1, 0.4, 0.5)),
        ((-2, 5, 2), (0, 1, 1)),
        ((0.99, 0.01, 0.5), (0.99, 0.01, 0.5)),
    ],
)
def test_minimum_on_a_face_in_a_corner_and_just_inside(centre, expected, seed):
    ends, _ = minimise(
        lambda x: np.sum((x - centre) ** 2), [0] * 3, [1] * 3, seed, starts=1, iterations=400
    )
    assert ends[0].x == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("scale", [0.01, 1, 100])
def test_penalty_adapts_to_the_scale_of_the_cost(scale):
    ends, _ = minimise(
        lambda x: scale * (x[0] + x[1]), (-2, -2), (2, 2), constraints=[lambda x: x @ x - 1]
    )
    assert ends[0].x @ ends[0].x <= 1
    assert ends[0].cost / scale == pytest.approx(-np.sqrt(2), abs=5e-3)


def test_starts_and_iterations_are_limits_and_agreement_ends_early():
    _, trials = minimise(rosenbrock, [-2] * 4, [2] * 4, starts=5, iterations=7)
    assert max(trial.start for trial in trials) == 5
    assert max(trial.iteration for trial in trials) == 7
    _, trials = minimise(branin, (-5, 0), (10, 15), agree=3, tolerance=1e-3)
    assert max(trial.start for trial in trials) == 3
