import json

import numpy as np
import pytest

from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.model.drive import DriveScale
from gm_bluesky.model.readings import clock_of
from gm_bluesky.model.response import MirrorResponse
from gm_bluesky.model.terms.shifter import with_swing

RNG = np.random.default_rng(0)
VOLTS = RNG.uniform(2, 10, (20, 3))


def response(actuator, hysteretic=False):
    scale = DriveScale.over(VOLTS, ACTUATORS[actuator], hysteretic)
    values = {"curve": RNG.normal(0, 0.04, (2, 3)), "crosstalk": 0.1 * (1 - np.eye(3))}
    if hysteretic:
        values["hysteresis"] = RNG.uniform(-0.05, 0, (len(scale.radii) + 1, 3))
    return MirrorResponse(scale.after(VOLTS), values | with_swing(np.array([3.0, -4, 5])))


@pytest.mark.parametrize("actuator", ["linear", "heater"])
def test_phases_can_be_counted_from_any_drive_and_turned_back_into_volts(actuator):
    before, origin = response(actuator), np.array([3.0, 5, 7])
    after, lead = before.counted_from(origin)
    assert after.phases(origin[None]) == pytest.approx(np.zeros((1, 3)), abs=1e-12)
    assert after.phases(VOLTS) + lead == pytest.approx(before.phases(VOLTS))
    assert after.own_volts(after.unmixed(after.phases(VOLTS))) == pytest.approx(VOLTS)


def test_a_settled_response_is_the_rising_branch_of_the_loop():
    looped, window = response("piezo", True), np.sort(VOLTS, axis=0)[[0, -1]]
    settled, lead = looped.settled(window)
    target = np.array([4.0, 6, 9])
    reached = looped.phases(np.array([*window[::-1], *window[::-1], target]))[-1]
    assert settled.phases(target[None])[0] + lead == pytest.approx(reached, abs=0.03)


def test_it_is_stored_whole():
    kept = response("piezo", True).counted_from(VOLTS[0])[0]
    again = MirrorResponse.from_dict(json.loads(json.dumps(kept.to_dict())))
    assert np.array_equal(again.phases(VOLTS[3:]), kept.phases(VOLTS[3:]))


def test_the_clock_shows_a_pause_but_not_a_busy_computer():
    gaps = np.r_[np.full(20, 2.0), 9, 2, 40, 2, 86_400]
    ticks = np.diff(clock_of(np.r_[0, np.cumsum(gaps)]))
    assert ticks[-5:].tolist() == [1, 1, 20, 1, 25]
