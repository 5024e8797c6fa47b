"""Files from devices that nobody has described: they fit, or the fit says why not."""

import json

import numpy as np
import pytest

from gm_bluesky import InputError, fit_transfer_matrix
from gm_bluesky.optics import TransferModel
from gm_bluesky.search.fitted_codewords import fitted_codewords
from tests.estimation.devices import (
    at_random,
    cascade,
    fraction_of_best,
    in_turn,
    nested,
    on_levels,
    optics,
    read,
)

pytestmark = pytest.mark.slow
RAMP = np.linspace(0, 9.5, 100)[:, None]

# Each gives the true light, the volts, and the detectors' offset. Then what the fit must find.
FITTING = {
    "heaters": (lambda r: (optics(r, 4, law=2), at_random(r, 4), 0), {"heater"}),
    "heaters below zero": (lambda r: (optics(r, 4, law=2), -in_turn(4), 0), {"heater"}),
    "MZI": (lambda r: (optics(r, 1, 2), RAMP, 0), {"reference"}),
    "heated MZI, one output": (
        lambda r: (optics(r, 1, 2, 1, law=2), RAMP, 0),
        {"heater", "reference"},
    ),
    "MZI, arms in turn": (lambda r: (optics(r, 2), in_turn(2), 0), set()),
    "heated MZI, arms in turn below zero": (
        lambda r: (optics(r, 2, law=2), -in_turn(2), 0),
        {"heater"},
    ),
    "reference arm": (lambda r: (optics(r, 3, 4), at_random(r, 3), 0), {"reference"}),
    "one detector": (lambda r: (optics(r, 4, 4, 1), at_random(r, 4, 120), 0), set()),
    "large offset": (lambda r: (optics(r, 4), at_random(r, 4), 5), {"offset"}),
    "about zero": (lambda r: (optics(r, 1, 2, 1), RAMP, -0.5), {"reference", "offset"}),
    "grid": (lambda r: (optics(r, 4), on_levels(r, 4, np.linspace(0, 9, 6)), 0), set()),
}


@pytest.mark.parametrize("name", FITTING)
def test_the_codewords_are_bright_and_within_the_measured_volts(name):
    rng, (make, expected) = np.random.default_rng(11), FITTING[name]
    light, volts, offset = make(rng)
    fitted = fit_transfer_matrix(volts, read(rng, light(volts)) + offset)
    model = TransferModel.from_dict(json.loads(json.dumps(fitted.to_dict())))
    found = {
        "heater": model.actuator == "heater",
        "reference": model.reference is not None,
        "offset": model.offset is not None,
    }
    assert {name for name in found if found[name]} == expected
    codewords = fitted_codewords(model, volts)
    assert not codewords.reason
    assert np.all((volts.min(axis=0) <= codewords.volts) & (codewords.volts <= volts.max(axis=0)))
    assert fraction_of_best(rng, light, codewords.volts, volts).min() > 0.98
    true = light(codewords.volts)
    assert codewords.shares == pytest.approx(true.diagonal() / true.sum(axis=1), abs=0.04)
    unseen = rng.uniform(volts.min(axis=0), volts.max(axis=0), (50, volts.shape[1]))
    assert np.sqrt(np.mean((model.predict(unseen) - offset - light(unseen)) ** 2)) < 0.03


REFUSED = {
    "read back": (
        lambda r: (optics(r, 4), at_random(r, 4)[:, [0, 1, 1, 3]] + r.normal(0, 0.003, (80, 4))),
        "phase shifters 2 and 3 were swept together",
    ),
    "push-pull": (lambda r: (optics(r, 2, law=2), np.c_[RAMP, 9.5 - RAMP]), "swept together"),
    "two levels": (lambda r: (optics(r, 2), on_levels(r, 2, [0, 6.0])), "two distinct settings"),
    "three levels": (lambda r: (optics(r, 3), on_levels(r, 3, [0, 4.5, 9])), "too far apart"),
    "nested": (lambda r: (nested(r), at_random(r, 3, 200, -6.5, 6.5)), "does not describe"),
    "nested, in turn": (lambda r: (nested(r), in_turn(3, -6.5, 6.5)), "ested or cascaded"),
    "cascade, in turn": (lambda r: (cascade(r), in_turn(2)), "shifter"),
    "one detector, in turn": (lambda r: (optics(r, 3, 4, 1), in_turn(3)), "one at a time"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_its_cause_and_asks_for_no_more_of_the_same(name):
    rng, (make, cause) = np.random.default_rng(11), REFUSED[name]
    light, volts = make(rng)
    model = fit_transfer_matrix(volts, read(rng, light(volts)))
    assert not model.determined and cause in model.reason
    assert "Take more" not in model.reason


@pytest.mark.parametrize("seed", [2, 5])
def test_a_cascade_that_passes_for_one_interferometer_gets_bright_codewords(seed):
    """With these static phases, both sweeps show one fringe. Off them, a codeword gets 70 %."""
    rng, volts = np.random.default_rng(seed), in_turn(2)
    light = cascade(rng)
    codewords = fitted_codewords(fit_transfer_matrix(volts, read(rng, light(volts))), volts)
    assert not codewords.reason and not codewords.volts[:, 0].any()
    assert np.all(light(codewords.volts).diagonal() > 0.85 * light(volts).max(axis=0))


def test_noise_on_a_large_offset_is_no_fringe():
    powers = np.random.default_rng(0).normal(100, 0.1, (100, 2))
    assert not fit_transfer_matrix(RAMP, powers).determined


def test_a_codeword_beyond_the_sweep_is_named():
    phase = 2 * np.pi * (RAMP + 2.5) / 14
    light = np.c_[np.cos(phase / 2), np.sin(phase / 2)] ** 2
    model = fit_transfer_matrix(RAMP[:, 0], read(np.random.default_rng(0), light), 14)
    codewords = fitted_codewords(model, RAMP)
    assert model.determined and "do not reach the codeword of port 1" in codewords.reason
    assert codewords.volts[:, 0] == pytest.approx([9.5, 4.5], abs=0.05)


def test_an_inverted_detector_is_not_taken_for_an_offset():
    with pytest.raises(InputError, match="change its sign"):
        fit_transfer_matrix(RAMP, -0.1 * np.cos(RAMP) ** 2)
