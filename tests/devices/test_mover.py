"""Devices that report the end of a move in their own way, and writes beside a broken one."""

import threading
import time

import numpy as np
import pytest
from ophyd import Component, Device, DeviceStatus, Signal, SoftPositioner

from gm_bluesky.devices import HardwareError, arrival, mover
from gm_bluesky.devices.adapters import DeviceInputs
from tests.devices.test_adapters import Rounding, bank


@pytest.fixture(autouse=True)
def _brief(monkeypatch):
    for module in (arrival, mover):
        monkeypatch.setattr(module, "STEADY", 0.15)


class Stage(Device):
    """Says at once that it has arrived, and then goes there in `steps`. `shown` is its readback."""

    at = Component(Signal, value=0.0, kind="hinted")

    def __init__(self, name="stage", *, steps=1, pause=0.04, shown=float, reach=75):
        super().__init__(name=name)
        self.steps, self.pause, self.shown, self.reach = steps, pause, shown, reach
        self.truth, self.reads = 0.0, 0

    def read(self):
        self.reads += 1
        return super().read()

    def set(self, value):
        def travel():
            for place in np.linspace(self.truth, min(value, self.reach), self.steps + 1)[1:]:
                time.sleep(self.pause)
                self.truth = place
                self.at.put(self.shown(place))

        threading.Thread(target=travel).start() if self.pause else travel()
        (status := DeviceStatus(self)).set_finished()
        return status


@pytest.mark.parametrize(
    ("habits", "tolerance"),
    [
        ({}, None),
        ({}, 0.1),
        ({"pause": 0.3}, None),  # longer than a readback must stand
        ({"steps": 3, "shown": lambda at: at + 1}, None),
        ({"shown": round}, None),
    ],
)
def test_a_stage_that_acknowledges_early_is_waited_for(habits, tolerance):
    mirrors = bank([stage := Stage(**habits)], tolerance=tolerance)
    for volts in (40.3, 10.0, 10.05, 12.0):
        mirrors.put(volts)
        # The smallest step is within the tolerance, and only its first part can be waited for.
        assert stage.truth == pytest.approx(volts, abs=0.04)


@pytest.mark.filterwarnings("ignore:stage is at")
@pytest.mark.parametrize("shown", [float, lambda at: at + 1, round, lambda _: 0.0])
def test_a_prompt_stage_is_not_waited_for_again_whatever_its_readback(shown):
    mirrors = bank([stage := Stage(pause=0, shown=shown)], timeout=0.2)
    mirrors.put(40.45)
    stage.reads = 0
    for volts in (10.3, 70.0, 12.4):
        mirrors.put(volts)
    assert stage.reads == 3


def test_a_stage_that_stops_following_fails_the_move():
    mirrors = bank([stage := Stage()], timeout=0.2)
    mirrors.put(30)
    stage.reach = 30
    for _ in range(2):  # Asking again does not make it true.
        with pytest.raises(HardwareError, match=r"did not arrive.*stage is at 30, not 60"):
            mirrors.put(60)


def test_a_stage_that_ends_far_short_without_a_word_is_pointed_out():
    mirrors = bank([Stage(pause=0, reach=50)])
    mirrors.put(10)
    with pytest.warns(UserWarning, match=r"stage is at 50, not 70.*narrow `limits`"):
        mirrors.put(70)


class Unplugged(SoftPositioner):
    broken = ""

    def check_value(self, value):
        if self.broken == "check_value":
            raise TimeoutError("no connection")

    def set(self, value):
        if self.broken == "set":
            raise OSError("tripped")
        if not self.broken:
            return super().set(value)
        status = DeviceStatus(self)
        if self.broken == "status":
            status.set_exception(OSError("tripped"))
        return status


@pytest.mark.parametrize("broken", ["check_value", "set", "status", "silent"])
def test_broken_devices_are_named_and_the_others_arrive(broken):
    first, last = (Unplugged(name=name, init_pos=30) for name in ("first", "last"))
    mirrors = bank([first, stage := Stage(), last], timeout=0.2)
    first.broken = last.broken = broken
    with pytest.raises(HardwareError, match=r"first .*\nlast ") as caught:
        mirrors.put(5)
    assert stage.truth == 5 and "stage" not in str(caught.value)
    mirrors.m2.put(8)
    assert stage.truth == 8


class Wrapping(Device):
    level = Component(Rounding, kind="hinted")

    def set(self, value):
        return self.level.set(value, timeout=2)


class Overriding(Rounding):
    def set(self, value):
        return super().set(value, timeout=2)


@pytest.mark.parametrize("kind", [Wrapping, Overriding])
def test_a_move_works_while_a_stock_signal_still_waits_for_an_earlier_one(monkeypatch, kind):
    monkeypatch.setattr(Rounding, "__init__", Signal.__init__)
    monkeypatch.setattr(Rounding, "digits", 0, raising=False)
    mirrors = bank([kind(name="heater")])
    move = mirrors.set(40.4)  # which reads 40, so that the signal waits on
    while mirrors.get() != 40:
        time.sleep(0.005)
    mirrors.stop(success=True)
    move.wait(5)
    mirrors.put(0)
    assert mirrors.get() == 0


def test_detectors_pass_over_as_many_triggers_as_they_are_told():
    class Counter(Signal):
        def trigger(self):
            self.put(self.get() + 1)

    inputs = DeviceInputs([Counter(name="counter", value=0.0)], discard=2)
    assert inputs.acquire([0], 2).tolist() == [[3], [4]]
