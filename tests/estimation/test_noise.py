import numpy as np
import pytest

from tests.estimation.benches import Device


@pytest.mark.parametrize("size", [4, 12])
@pytest.mark.parametrize("noise", [0.01, 0.05])
def test_the_detectors_noise_is_found_although_the_fit_follows_part_of_it(size, noise):
    device = Device(size, 30 + 4 * size)
    found = device.fit(device.read(noise))
    assert found.noise.rms == pytest.approx(noise, rel=0.2) and not found.outliers.any()
    assert found.noise.dark > found.noise.bright


def test_phase_jitter_is_told_from_the_detectors_noise():
    device = Device(12, 120)
    found = device.fit(device.read(phases=device.rng.normal(0, 0.1, device.volts.shape)))
    assert (
        found.noise.jitter == pytest.approx(0.1, rel=0.2) and found.noise.bright > found.noise.dark
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_spike_and_a_lost_reading_are_outliers_and_leave_the_noise_as_it_was(seed):
    device = Device(4, 40, seed)
    powers = device.read()
    powers[7, 2] += 2
    powers[20] = 0
    found = device.fit(powers)
    assert found.outliers[7, 2] and set(np.nonzero(found.outliers)[0]) == {7, 20}
    assert found.noise.rms < 0.015
