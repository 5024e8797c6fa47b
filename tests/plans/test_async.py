"""Devices of ophyd-async, given straight to the plans."""

import bluesky.plan_stubs as bps
import pytest
from bluesky.run_engine import call_in_bluesky_event_loop
from ophyd_async.core import soft_signal_rw

from gm_bluesky import PhaseLock, plans
from gm_bluesky.errors import InputError
from gm_bluesky.sim import SimBench, standard
from tests.devices import async_devices


@pytest.fixture
def bench(RE, monkeypatch):
    monkeypatch.setattr(async_devices, "SIM", SimBench(standard()))
    piezos = [async_devices.Piezo(n, name=f"piezo{n}") for n in range(4)]
    for piezo in piezos:
        call_in_bluesky_event_loop(piezo.connect())
    return async_devices.SIM, [async_devices.Meter("meter")], piezos


def test_a_standard_detector_and_motors_calibrate_and_hold(RE, bench):
    sim, *devices = bench
    codebook = RE(plans.learn_codebook(*devices, volts_per_turn=15, seed=1)).plan_result
    RE(plans.hold_codeword(*devices, codebook, 2, num=5, seed=1))
    assert sim.truth.shares()[1] > 0.97 * sim.truth.ceilings()[1]


def test_they_can_be_locked_in_the_background(RE, bench):
    sim, *devices = bench
    codebook = RE(plans.learn_codebook(*devices, volts_per_turn=15, seed=1)).plan_result
    lock = PhaseLock(*devices, codebook, period=0)
    try:
        for port in (2, 3, 0):
            RE(bps.mv(lock.port, port))
        assert sim.truth.shares()[2] > 0.96 * sim.truth.ceilings()[2]
    finally:
        lock.close()


def test_a_motor_s_soft_limits_refuse_a_sweep_before_it_moves(RE, bench):
    sim, detectors, piezos = bench
    with pytest.raises(InputError, match="Keep from 0 to 75"):
        RE(plans.phase_sweep(detectors, piezos[:1], 0, 80, 5))
    assert sim.travel == 0


def test_signals_serve_as_shutters(RE, bench):
    shutter = soft_signal_rw(int, 1, name="shutter")
    assert RE(plans.dark_levels(bench[1], [shutter], num=2)).plan_result.shape == (4,)
    assert call_in_bluesky_event_loop(shutter.get_value()) == 1
