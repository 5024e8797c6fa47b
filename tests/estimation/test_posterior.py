"""The errors that a fit states, against those that it makes."""

import numpy as np
import pytest

from gm_bluesky.estimation.result import transfer_model
from gm_bluesky.optics.model import first_input_real
from tests.estimation.benches import Device

pytestmark = pytest.mark.slow


# The first is solved through its Jacobian, and the second by fitting again.
@pytest.mark.parametrize(("size", "count", "seeds"), [(4, 30, 12), (16, 90, 3)])
def test_the_stated_loss_and_matrix_error_are_about_the_true_ones(size, count, seeds):
    stated, true = [], []
    for seed in range(seeds):
        device = Device(size, count, seed)
        model = transfer_model(device.fit(device.read(0.05)), np.zeros(size))
        response = model.response
        phases = response.own_volts(np.angle(model.matrix.conj()))
        kept = np.abs(np.sum(device.matrix * np.exp(1j * phases), axis=1)) ** 2
        loss = 1 - np.min(kept / np.abs(device.matrix).sum(axis=1) ** 2)
        error = np.abs(model.matrix - first_input_real(device.matrix))
        stated.append([model.uncertainty, np.median(model.matrix_error)])
        true.append([loss, np.sqrt(np.mean(error**2))])
    ratios = np.median(true, axis=0) / np.median(stated, axis=0)
    assert np.all((ratios > 0.3) & (ratios < 1.5)), ratios
