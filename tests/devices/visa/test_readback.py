"""Which errors of a readback are forgiven."""

import numpy as np
import pytest

from gm_bluesky.devices.visa.readback import REACH, Readback

TARGETS = [3.1, 7.4, 0.0, 5.25, 5.3, 1.7, 8.8, 0.2, 6.1, 9.9]


def refused(shown, reach=10 * REACH):
    readback, found = Readback(0.02, reach), []
    for target in TARGETS:
        readback.expect(target)
        readback.see(shown(target), 0.001)
        if readback.arrived or readback.forgivable:
            readback.accept()
        else:
            found.append(target)
    return found


@pytest.mark.parametrize(
    ("shown", "targets"),
    [
        (lambda volts: volts - 0.3, []),
        (lambda volts: 1.02 * volts, []),
        (lambda volts: np.round(2 * volts) / 2, []),
        (np.round, []),
        (lambda volts: np.floor(2 * volts) / 2, []),
        (lambda volts: max(volts, 0.4), []),
        (lambda volts: volts * (volts > 0.4), []),
        (lambda volts: min(volts, 9.6), [9.9]),
        (lambda volts: volts + 1, TARGETS),
    ],
)
def test_a_small_habitual_error_is_forgiven_and_a_clamp_is_not(shown, targets):
    assert refused(shown) == targets


@pytest.mark.parametrize(
    ("slope", "step", "rests"), [(0, 0, True), (0.002, 0, False), (0, 0.2, False)]
)
def test_noise_is_told_from_movement(monkeypatch, slope, step, rests):
    readback, rng = Readback(0.02, 0.6), np.random.default_rng(0)
    with monkeypatch.context() as patch:
        for look in range(50):
            patch.setattr("time.monotonic", lambda look=look: 0.01 * look)
            readback.see(slope * look + step * (look > 47) + rng.normal(0, 0.01), 0.001)
    assert readback.at_rest(0.4) == rests


def test_a_word_must_be_exact():
    assert refused(lambda word: word - 0.1, reach=0) == TARGETS
