"""Every plan against every ending, from one table. No ending may leave a heater hot."""

import asyncio
import threading
from contextlib import suppress
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from bluesky import RunEngineInterrupted
from ophyd import Signal

from gm_bluesky import plans
from gm_bluesky.devices import HardwareError, MirrorBank, PhotodiodeBank, ShutterBank
from gm_bluesky.devices.transmitter import Transmitter
from gm_bluesky.model.heat import PowerCap
from gm_bluesky.plans import _parking
from gm_bluesky.records.run import NOT_PARKED
from gm_bluesky.sim import SimBench, chip, tunable
from gm_bluesky.sim.devices import SimMirrors, SimPhotodiodes, SimShutters, SimTransmitter
from harness.drive import learn
from harness.tuning import tune

pytestmark = pytest.mark.slow


class Wanderer:
    """The least that `optimize_port` takes for a generator."""

    def __init__(self, vocs):
        self.names, self.rng = list(vocs.variables), np.random.default_rng(0)

    def suggest(self, count=None):
        return [dict(zip(self.names, self.rng.uniform(1, 7, 4), strict=True))]

    def ingest(self, results):
        pass


#: How to start each plan, and after how many moves its ending comes.
PLANS = {
    "apply_codeword": (lambda b: (b.m, b.result, 2), 1),
    "apply_tuning": (lambda b: (b.m, b.result), 1),
    "check_codebook": (lambda b: (b.d, b.m, b.result), 2),
    "dark_levels": (lambda b: (b.d, b.s), 1),
    "error_space_map": (lambda b: (b.d, b.m[:2], 3, 7, 3), 4),
    "gbnm_search": (lambda b: (b.d, b.m, 1), 5),
    "hold_codeword": (lambda b: (b.d, b.m, b.result, 2), 5),
    "hold_tuning": (lambda b: (b.d, b.m, b.t, b.result), 5),
    "learn_codebook": (lambda b: (b.d, b.m), 5),
    "maintain_codebook": (lambda b: (b.d, b.m, b.result), None),  # while it sleeps
    "optimize_port": (lambda b: (b.d, b.m, 1, Wanderer), 3),
    "pair_visibility": (lambda b: (b.d, b.m, b.s), 8),
    "phase_sweep": (lambda b: (b.d, b.m, 3, 7, 9), 4),
    "receive_symbols": (lambda b: (b.d, b.m, b.result), 14),
    "tune_circuit": (lambda b: (b.d, b.m, b.t, b.sim.circuit), 5),
}
KEYWORDS = {
    "optimize_port": {"num": 20},
    "maintain_codebook": {"port": 2},
    "pair_visibility": {"volts_per_turn": 7.8},
}
ENDINGS = ("abort", "stop", "abort twice", "hang-up", "error", "channel trips", "source is silent")


def test_the_table_has_every_plan():
    assert sorted(PLANS) == sorted(plans.__all__)


class Heaters(SimMirrors):
    """Two sources of two channels each, behind one driver that stops at its first fault."""

    tripped, silent = (), ()

    def write(self, channels, values, stopped):
        for channel, value in zip(channels, values, strict=True):
            if channel in (*self.tripped, *self.silent):
                raise HardwareError("it does not take a value")
            super().write([channel], [value], stopped)

    def setpoints(self, channels):
        if set(channels) & set(self.silent):
            raise HardwareError("it does not answer")
        return super().setpoints(channels)


def simulated(circuit):
    return SimBench(tunable(4, 1) if circuit else chip(4, 1, limits=(0, 10)))


@cache
def calibrated(circuit):
    return (tune if circuit else learn)(simulated(circuit), 1)


def bench_for(name):
    sim = simulated(circuit := "tun" in name)
    cap = PowerCap(np.full(4, 1e-3), 0.4)
    bank = MirrorBank(Heaters(sim), limits=(0, 10), actuator="heater", power_cap=cap)
    return SimpleNamespace(
        sim=sim,
        bank=bank,
        m=list(bank.members) if name == "error_space_map" else [bank],
        d=[PhotodiodeBank(SimPhotodiodes(sim))],
        s=[ShutterBank(SimShutters(sim))],
        t=Transmitter(SimTransmitter(sim), words=4),
        result=calibrated(circuit),
    )


def ended(RE, plan, is_due, ending, fault=lambda: None):
    """Run the plan, and end it at the first message that `is_due`. Returns what it raised."""
    seen = SimpleNamespace(due=False, pauses=0)

    def hook(message):
        parking = isinstance(message.obj, _parking._Attempt)
        first = not seen.due and is_due(message)
        if first or (ending == "abort twice" and parking and seen.pauses == 1):
            seen.due, seen.pauses = True, seen.pauses + 1
            fault()
            if ending not in ("abort", "stop", "abort twice", "hang-up"):
                RE._exception = OSError("the disk is full")
            else:
                asyncio.get_running_loop().create_task(RE._request_pause_coro(defer=False))

    RE.msg_hook = hook
    with pytest.raises((RunEngineInterrupted, OSError)) as raised:
        RE(plan)
    try:
        if ending == "hang-up":
            _parking.abandoned.set()
        while RE.state == "paused":
            with suppress(RunEngineInterrupted):
                RE.stop() if ending == "stop" else RE.abort()
    finally:
        _parking.abandoned.clear()
    return raised.value


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("name", PLANS)
def test_no_ending_leaves_a_heater_hot(RE, name, ending, caplog):
    bench, (arguments, moves), sets = bench_for(name), PLANS[name], []
    lost = {"channel trips": [1], "source is silent": [0, 1]}.get(ending, [])

    def is_due(message):
        sets.extend([message] * (message.command == "set" and message.obj is not bench.t))
        return message.command == "sleep" if moves is None else len(sets) >= moves

    def fault():
        setattr(bench.bank.driver, "tripped" if len(lost) == 1 else "silent", lost)

    def is_waiting(message):
        due = is_due(message) and message.command in ("wait", "sleep")
        if due:
            assert bench.sim.setpoints.any() or not bench.sim.shutters.all()
        return due

    plan = getattr(plans, name)(*arguments(bench), **KEYWORDS.get(name, {}))
    error = ended(RE, plan, is_waiting, ending, fault)

    if name.startswith("hold") and ending in ("abort", "stop", "abort twice"):
        assert bench.sim.truth.shares().max() > 0.95  # Its user has stopped it, so it stays locked.
    else:
        assert not np.delete(bench.sim.setpoints, lost).any()
    assert bench.sim.shutters.all()
    starts, stops = ([doc for kind, doc in RE.docs if kind == end] for end in ("start", "stop"))
    assert len(starts) == len(stops)
    notes = [note for note in getattr(error, "__notes__", ()) if NOT_PARKED in note]
    if lost and name != "dark_levels":
        named = [f"mirrors_m{k + 1}" in "".join(notes) for k in range(4)]
        assert (
            len(notes) == 1 and np.flatnonzero(named).tolist() == lost and notes[0] in caplog.text
        )
    else:
        assert not notes


class Ramping(Signal):
    """Its readback comes to zero at once, and to any other value never."""

    def put(self, value, **_):
        if not value or not self.stuck.is_set():
            super().put(value)


def stock_sweep(RE, kind):
    stuck, sets = threading.Event(), []
    heaters = [kind(name=f"h{k}", value=0.0) for k in range(2)]
    for each in heaters:
        each.stuck = stuck

    def is_due(message):
        sets.extend([message] * (message.command == "set"))
        if len(sets) > 4:
            stuck.set()
        return stuck.is_set() and message.command == "wait"

    plan = plans.phase_sweep([Signal(name="pd", value=1.0)], heaters, 1, 7, 9, actuator="heater")
    ended(RE, plan, is_due, "abort")
    return heaters


def test_parking_does_not_wait_for_a_stock_signal_s_earlier_move(RE):
    heaters = stock_sweep(RE, Ramping)
    assert [each.get() for each in heaters] == [0, 0] and not RE.docs[-1][1]["reason"]
    for each in heaters:  # They can be used again, which also ends their earlier moves.
        each.stuck.clear()
        each.set(2.5).wait(5)


def test_an_earlier_write_that_lands_late_does_not_undo_the_parking(RE):
    landed = threading.Event()

    class Slow(Ramping):
        def put(self, value, **_):
            late = value and self.stuck.is_set()
            threading.Event().wait(0.2 if late else 0)
            Signal.put(self, value)
            if late:
                landed.set()

    heaters = stock_sweep(RE, Slow)
    assert landed.wait(5) and [each.get() for each in heaters] == [0, 0]


def test_a_signal_that_never_arrives_is_named_and_the_others_are_parked(RE, monkeypatch):
    class Deaf(Ramping):
        def put(self, value, **_):
            if self.name == "h0" or not self.stuck.is_set():
                Signal.put(self, value)

    monkeypatch.setattr(_parking, "_PATIENCE", 0.3)
    heaters = stock_sweep(RE, Deaf)
    assert heaters[0].get() == 0 and heaters[1].get() > 0
    assert RE.docs[-1][1]["reason"].startswith(f"{NOT_PARKED}: h1: it had not arrived")
    for value in (2.5, 0.0):  # which ends the threads that are waiting for these
        Signal.put(heaters[1], value)
        threading.Event().wait(0.25)


def test_a_calibration_that_is_not_ok_leaves_heaters_cold(RE):
    sim = SimBench(chip(4, 1, dead_detectors=[2]))
    bank = MirrorBank(SimMirrors(sim), limits=sim.limits, actuator="heater")
    detectors = PhotodiodeBank(SimPhotodiodes(sim))
    plan = plans.learn_codebook([detectors], [bank], volts_per_turn=sim.volts_per_turn, seed=1)
    assert not RE(plan).plan_result.ok and not sim.setpoints.any()
