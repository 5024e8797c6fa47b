"""The adaptive integrator, against the Kalman filter that knows the drift and the noise."""

import numpy as np
import pytest

from gm_bluesky.search.lock.servo import Regression, Servo


@pytest.mark.parametrize("drift", [0.005, 0.02, 0.1])
def test_the_integrator_is_nearly_as_good_as_the_best_gain(drift):
    rng, noise = np.random.default_rng(0), 0.1
    servo, error, errors = Servo(1, 0.9, 0.05, counted=False), np.zeros(1), []
    for _ in range(5000):
        error = error + drift * rng.normal()
        errors.append(error)
        error = error + servo._integrate(error + noise * rng.normal(), slice(None))
    riccati = drift**2 / 2 + np.sqrt(drift**4 / 4 + drift**2 * noise**2)
    assert np.mean(np.square(errors[500:])) == pytest.approx(riccati, rel=0.3)


def test_a_regression_decides_only_on_enough_evidence():
    rng, line = np.random.default_rng(0), Regression()
    x = rng.normal(size=200)
    y = 0.8 * x + 0.3 * rng.normal(size=200)
    line.add(x[:10], y[:10])
    assert not line.differs_from(0.0)
    line.add(x[10:], y[10:])
    assert line.slope == pytest.approx(0.8, abs=0.05)
    assert line.differs_from(0.4) and not line.differs_from(0.8)
