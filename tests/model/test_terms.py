"""Every registered term: its derivatives, and what it means."""

from dataclasses import replace

import numpy as np
import pytest

from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.model.drive import DriveScale
from gm_bluesky.model.terms import STEP_TERMS, TERMS, rescaled
from gm_bluesky.model.terms.shifter import with_swing
from tests.model.derivatives import assert_pullback_is_right

READINGS, CHANNELS = 9, 5


def setting(name, seed=0):
    """Conditions, and values about one prior width from the prior's mean."""
    rng = np.random.default_rng(seed)
    volts = rng.uniform(0, 10, (READINGS, CHANNELS))
    conditions = replace(
        DriveScale.over(volts, ACTUATORS["piezo"], hysteretic=True).along(volts),
        rising=rng.integers(0, 2, (READINGS, 1)).astype(float),
        clock=np.arange(READINGS, dtype=float),
        powers=rng.exponential(size=volts.shape),
        numbers=np.arange(READINGS) + 3.0,
    )
    values = with_swing(rng.uniform(2, 4, CHANNELS)) | {"origin": rng.normal(size=(1, CHANNELS))}
    values[f"{name} times"] = np.array([3.0, 6.0])
    priors = TERMS[name].priors(values, conditions)
    for key, prior in priors.items():
        values[key] = prior.mean + np.hypot(prior.width, prior.shared) * rng.normal(
            size=prior.mean.shape
        )
    fitted = [key for key, prior in priors.items() if np.any(prior.width) or np.any(prior.shared)]
    return conditions, values, fitted


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", TERMS)
def test_the_pullback_gives_the_slopes_of_the_forward_pass(name, seed):
    conditions, values, fitted = setting(name, seed)
    forward = lambda values, signal: TERMS[name].forward(values, signal, conditions)  # noqa: E731
    assert_pullback_is_right(forward, values, fitted, conditions.powers, 1e-6, 1e-5)


@pytest.mark.parametrize("name", sorted({"drift", *STEP_TERMS}))
def test_what_changed_in_the_past_is_zero_at_the_last_reading(name):
    conditions, values, _ = setting(name)
    added = TERMS[name].forward(values, 0 * conditions.powers, conditions)[0]
    assert not added[-1].any() and added[0].all()


@pytest.mark.parametrize("name", ["floor", "saturation"])
def test_a_stored_detector_term_follows_a_change_of_unit(name):
    conditions, values, _ = setting(name)
    stored, units = TERMS[name].stored(values), np.array([1e-6, 1, 2, 30, 1e4])
    before = TERMS[name].forward(stored, conditions.powers, conditions)[0]
    after = TERMS[name].forward(rescaled(stored, units), conditions.powers * units, conditions)[0]
    assert after == pytest.approx(before * units, rel=1e-9)


def test_saturation_is_the_hyperbolic_tangent():
    light, tops = np.linspace(0, 5, 11)[:, None] * np.ones(2), np.array([2.0, 1e4])
    read = TERMS["saturation"].forward({"saturation": tops[None] ** -2}, light, None)[0]
    assert read == pytest.approx(tops * np.tanh(light / tops), rel=1e-8)


def test_a_jump_is_reported_by_the_number_of_its_first_reading():
    conditions, values, _ = setting("jump")
    values["jump"] = np.array([[0.0, 0.6, 0, 0.6, 0.3], [1.0, 1, 1, 1, 1]])
    said = TERMS["jump"].finding(values, conditions)  # The second moves all alike, and is no jump.
    assert said == "the input phases jumped at reading 6, by 0.30 rad rms"
