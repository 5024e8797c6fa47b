"""The spectrum has the corrections in rad/√Hz, and neither the dither nor the 2π resets."""

import numpy as np
import pytest

from gm_bluesky.app.monitor.spectrum import Corrections
from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.model.bench import BenchDescription
from tests.app.monitor.holds import V2PI, dithered

PAIRS, RATE = 3000, 50.0  # pairs a second
TIMES = np.arange(PAIRS) / RATE
SINE = 0.2 * np.sin(2 * np.pi * 3 * TIMES)[:, None] * [1, -1, 1, -1]


def spectrum(volts, *, actuator="linear", chunk=7, jitter=0.0, seen=lambda time: True):
    bench = BenchDescription(np.outer([0, 75], [1] * 4), 4, ACTUATORS[actuator])
    corrections = Corrections(bench, np.full(4, V2PI))
    times = (np.arange(len(volts)) - 1.5) / (2 * RATE)
    times += np.random.default_rng(1).uniform(-jitter, jitter, len(times))
    for first in range(0, len(volts), chunk):
        rows = slice(first, first + chunk)
        if seen(times[first]):
            corrections.add(times[rows], volts[rows], means=False)
        else:
            corrections.lose_track()
    found = corrections.message()
    return np.array(found["hertz"]), np.array(found["density"])


def rms(hertz, density):
    return np.sqrt(np.trapezoid(density**2, hertz))


@pytest.mark.parametrize("chunk", [1, 7, 64])
@pytest.mark.parametrize("skipped", [0, 1])
def test_the_dither_is_no_correction(chunk, skipped):
    assert rms(*spectrum(dithered(0 * SINE)[skipped:], chunk=chunk)) < 1e-9


@pytest.mark.parametrize("actuator", ["linear", "heater"])
def test_a_sine_has_its_frequency_and_its_rms_in_uneven_readings(actuator):
    volts = dithered(SINE)
    volts = np.sqrt(volts * V2PI) if actuator == "heater" else volts
    hertz, density = spectrum(volts, actuator=actuator, jitter=0.002)
    assert hertz[density.argmax()] == pytest.approx(3, abs=0.1)
    assert rms(hertz, density) == pytest.approx(0.2 / np.sqrt(2), rel=0.03)


def test_resets_and_a_common_phase_are_no_corrections():
    phases = np.sin(TIMES)[:, None] * np.ones(4)
    phases[1000:, 0] -= 2 * np.pi * 1.03  # V2π is never exact
    phases[2000:, 2:] += 2 * np.pi * 0.98
    assert rms(*spectrum(dithered(phases))) < 1e-9


def test_skipped_readings_lower_the_highest_frequency_and_not_the_density():
    step = 0.01
    walk = np.cumsum(np.random.default_rng(2).normal(0, step, (8 * PAIRS, 4)), axis=0)
    hertz, density = spectrum(dithered(walk), chunk=10, seen=lambda time: time % 0.5 < 0.1)
    assert 0.9 < hertz[-1] < 1.3
    # Of a random walk, less the quarter that is common to the four shifters.
    expected = step * np.sqrt(2 * RATE * 3 / 4) / (2 * np.pi * hertz)
    assert np.median((density / expected)[hertz < 0.5]) == pytest.approx(1, abs=0.1)
