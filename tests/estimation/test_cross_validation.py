"""Held-out error decides whether a file's model keeps a term."""

import json

import numpy as np
import pytest

from gm_bluesky import fit_transfer_matrix
from gm_bluesky.optics import TransferModel
from tests.estimation.chip import ThermalChip

pytestmark = pytest.mark.slow


def rms(predicted, powers):
    return np.sqrt(np.mean((predicted - powers) ** 2)) / powers.mean()


@pytest.mark.parametrize("top", [1.1, 3, None])
def test_saturation_stays_only_where_the_detectors_compress(top):
    """``top`` is P over the top reading. The chip has physics that the model lacks."""
    device = ThermalChip(3)
    commands = device.sweeps()
    powers, out = 1e3 * device.read(commands), device.rng.random(len(commands)) < 0.2
    if top:
        limit = powers.max() / np.arctanh(1 / top)
        powers = limit * np.tanh(powers / limit)
    model = fit_transfer_matrix(commands[~out], powers[~out])
    assert ("saturation" in model.terms) == bool(top) == ("compress" in repr(model))
    again = TransferModel.from_dict(json.loads(json.dumps(model.to_dict())))
    assert rms(again.predict(commands[out]), powers[out]) < 0.016 and again.notes == model.notes


def test_a_spike_and_a_mode_hop_in_a_file_are_survived_and_reported():
    device = ThermalChip(4)
    commands = device.rng.uniform(0, 2 * np.pi, (100, 4))
    hop = np.outer(np.arange(100) >= 50, [0.4, -0.4, 0.3, 0])
    powers = device.read(commands + hop)
    powers[12, 1] += 2 * powers.mean()
    model = fit_transfer_matrix(commands[:80], powers[:80], 2 * np.pi, actuator="linear")
    assert model.determined and rms(model.predict(commands[80:]), powers[80:]) < 0.04
    assert "jumped at reading 51" in model.notes[0] and "1 outlier ignored" in model.notes
