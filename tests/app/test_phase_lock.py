"""The lock in the background, beside stock plans and our own."""

import asyncio
import threading
import time
from functools import cache

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import bluesky.preprocessors as bpp
import numpy as np
import pytest
from bluesky import RunEngineInterrupted
from bluesky.run_engine import get_bluesky_event_loop
from bluesky.simulators import summarize_plan
from bluesky.suspenders import SuspendBoolHigh
from bluesky.utils import FailedStatus
from ophyd.sim import SynAxis, SynSignal

from gm_bluesky import GreenMachineError, InputError, PhaseLock, plans, start_session
from gm_bluesky.app.phase_lock import keeper
from gm_bluesky.catalog import find_run, record_of, search_runs
from gm_bluesky.catalog.listing import open_listing
from gm_bluesky.channels import ownership
from gm_bluesky.devices import HardwareError, MirrorBank, PhotodiodeBank
from gm_bluesky.devices.transmitter import Transmitter
from gm_bluesky.records import RunRecord
from gm_bluesky.search.rerun import verify_record
from gm_bluesky.sim import SimBench, chip, standard, tunable
from gm_bluesky.sim.devices import SimMirrors, SimPhotodiodes, SimTransmitter
from gm_bluesky.sim.physics import LOCK
from harness.drive import learn
from harness.tuning import tune
from tests.benches import OtherBench, devices

pytestmark = pytest.mark.slow


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.005)


@cache
def calibrated(preset):
    return (tune if preset is tunable else learn)(SimBench(preset(4, 1)), 1)


class Lab:
    def __init__(self, preset=standard, **changes):
        self.sim = sim = SimBench(preset(4, 1, **changes))
        self.m = MirrorBank(SimMirrors(sim), limits=sim.limits, actuator=sim.actuator)
        self.d = PhotodiodeBank(SimPhotodiodes(sim))
        self.t = Transmitter(SimTransmitter(sim), words=4) if sim.circuit else None
        self.book, self.docs, self.sent = calibrated(preset), [], []
        self.m.subscribe(lambda value, **_: self.sent.append(value), run=False)
        keep = [lambda *pair: self.docs.append(pair)]
        self.lock = PhaseLock(
            [self.d], [self.m], self.book, transmitter=self.t, period=0.002, callbacks=keep
        )

    def score(self, port):
        with LOCK:
            return self.sim.truth.shares()[port - 1] / self.sim.truth.ceilings()[port - 1]

    def read(self, count):
        due = self.sim.readings + count
        until(lambda: self.sim.readings >= due)

    def runs(self):
        starts = [i for i, (name, _) in enumerate(self.docs) if name == "start"]
        parts = zip(starts, [*starts[1:], None], strict=True)
        return [RunRecord.from_documents(self.docs[a:b]) for a, b in parts]


@pytest.fixture
def lab_of(RE):
    labs = []
    yield lambda *args, **kwargs: labs.append(Lab(*args, **kwargs)) or labs[-1]
    for lab in labs:
        lab.lock.close()
    assert not ownership.keepers


def test_it_holds_through_a_scan_and_between_plans(RE, lab_of):
    lab, motor = lab_of(drift=0.01), SynAxis(name="motor", delay=0.05)
    mine = SynSignal(lambda: lab.score(3), name="mine")
    RE(bps.mv(lab.lock.port, 3))
    assert lab.score(3) > 0.96 and get_bluesky_event_loop() is RE.loop
    before = lab.sim.readings
    RE(bpp.baseline_wrapper(bp.scan([mine, lab.lock, lab.d], motor, 0, 1, 8), [lab.lock]))
    assert lab.sim.readings > before + 8
    streams = RunRecord.from_documents(RE.docs).streams
    data = streams["primary"]
    assert (
        set(data["lock_port"]) == {3} and data["lock_locked"].all() and not data["lock_lost"].any()
    )
    assert min(data["mine"].min(), data["lock_share"].min()) > 0.9
    assert streams["baseline"]["lock_state"].tolist() == ["locked"] * 2
    lab.read(200)
    assert lab.score(3) > 0.97 and "locked, port 3" in repr(lab.lock)

    RE(bps.mv(lab.lock.port, 0))
    assert lab.score(3) > 0.97 and lab.lock.get()[:3] == (0, 0, 0)
    (run,) = lab.runs()
    assert run.start["phase_lock"] == "lock" and run.stop["exit_status"] == "success"
    assert run.details["ok"] and verify_record(run).ok
    assert len(run.streams["primary"]["time"]) == lab.sim.readings - 8 - 2


def test_a_change_of_port_carries_the_drift_along_and_keeps_off_the_limits(RE, lab_of):
    lab = lab_of()
    RE(bps.mv(lab.lock.port, 1))
    losses = []
    lab.lock.lost.subscribe(lambda value, **_: losses.append(value), run=False)
    with LOCK:
        lab.sim.truth.bump([0, 1.5, -2, 2.5])
    until(lambda: losses == [1, 0])
    lab.read(60)
    del lab.sent[:]
    for port in (2, 4, 3, 1):
        RE(bps.mv(lab.lock.port, port))
        assert lab.score(port) > 0.95 and lab.lock.port.get() == port
    assert 0 < np.min(lab.sent) < np.max(lab.sent) < 75
    RE(bps.mv(lab.lock.port, 0))
    assert [run.details["relocks"] for run in lab.runs()] == [1, 0, 0, 0, 0]
    assert all(verify_record(run).ok for run in lab.runs())


def test_it_takes_any_devices_on_other_physics(RE):
    bench = OtherBench(4, seed=3, hysteresis="preisach")
    lock = PhaseLock(*devices(bench), learn(bench, 0), period=0.002)
    try:
        for port in (2, 4, 0):
            RE(bps.mv(lock.port, port))
        assert bench.shares()[3] > 0.95 * bench.ceilings()[3]
    finally:
        lock.close()


def test_one_detector_is_enough(RE, lab_of):
    lab, states = lab_of(), []
    book = RE(plans.learn_codebook([lab.d.pd2], [lab.m], volts_per_turn=15, seed=1)).plan_result
    lock = PhaseLock(lab.d.pd2, lab.m, book, period=0)
    lock.state.subscribe(lambda value, **_: states.append(value), run=False)
    try:
        RE(bps.mv(lock.port, 1))
        assert states == ["locking", "locked"] and lab.score(2) > 0.95
    finally:
        lock.close()


def test_a_suspender_waits_while_the_lock_is_lost(RE, lab_of):
    lab, states = lab_of(), []
    lab.lock.state.subscribe(lambda value, **_: states.append(value), run=False)
    RE.install_suspender(SuspendBoolHigh(lab.lock.lost))
    mine = SynSignal(lambda: float(lab.sim.laser_on), name="mine")
    RE.state_hook = lambda new, _: new == "suspending" and setattr(lab.sim, "laser_on", True)

    def plan():
        yield from bps.mv(lab.lock.port, 2)
        yield from bps.open_run()
        yield from bps.monitor(lab.lock.lost, name="lost_monitor")
        yield from bps.checkpoint()
        lab.sim.laser_on = False
        while not lab.sim.laser_on:
            yield from bps.sleep(0.01)
        yield from bps.trigger_and_read([mine, lab.lock])
        yield from bps.close_run()

    RE(plan())
    streams = RunRecord.from_documents(RE.docs).streams
    assert streams["primary"]["lock_locked"].tolist() == streams["primary"]["mine"].tolist() == [1]
    assert states == ["locking", "locked", "dark", "locked"]


def test_a_plan_of_ours_takes_over_and_hands_back(RE, lab_of):
    lab, seen = lab_of(), set()
    RE(bps.mv(lab.lock.port, 2))
    summarize_plan(plans.phase_sweep([lab.d], [lab.m.m1], 0, 75, 3))
    RE.subscribe(lambda *_: seen.add(lab.lock.lost.get()), "event")
    RE(plans.phase_sweep([lab.d], [lab.m.m1], 0, 75, 40))
    data = RunRecord.from_documents(RE.docs).readings
    assert not np.ptp(data["mirrors_m1"] - np.linspace(0, 75, 40)) and seen == {0}
    RE(bps.mv(lab.lock.port, 2))
    lab.read(100)
    first, second = lab.runs()
    start, stop = (dict(RE.docs)[name]["time"] for name in ("start", "stop"))
    assert first.stop["time"] < start < stop < second.start["time"] and lab.score(2) > 0.97


def test_an_aborted_plan_hands_back_too(RE, lab_of):
    lab = lab_of(chip)
    RE(bps.mv(lab.lock.port, 2))
    RE.subscribe(
        lambda *_: asyncio.ensure_future(RE._request_pause_coro(defer=False)), "descriptor"
    )
    with pytest.raises(RunEngineInterrupted):
        RE(plans.phase_sweep([lab.d], [lab.m], 0, 75, 40))
    until(lambda: lab.lock.state.get() == "lent")
    lab.m.put(5)  # The plan has them, and a pause is for such things.
    RE.abort()
    until(lab.lock.locked.get)
    assert lab.score(2) > 0.95


def test_moves_that_the_lock_would_undo_are_refused(RE, lab_of):
    lab = lab_of()
    RE(bps.mv(lab.lock.port, 2))
    other = PhaseLock([lab.d], [lab.m], lab.book, name="other")
    for plan in (
        plans.apply_codeword([lab.m], lab.book, 1),
        bps.mv(lab.m.m2, 5),
        bp.scan([lab.d], lab.m.m1, 0, 1, 2),
        bps.mv(other.port, 1),
    ):
        with pytest.raises(GreenMachineError, match=r"mv\(lock.port, 0\)"):
            RE(plan)
    other.close()
    for port in (5, -1, 1.5, "2", True):
        with pytest.raises(InputError, match="There is no port"):
            RE(bps.mv(lab.lock.port, port))
    assert lab.lock.locked.get() and lab.score(2) > 0.97 and len(lab.runs()) == 1
    RE(bps.mv(lab.lock.port, 0))
    RE(plans.apply_codeword([lab.m], lab.book, 1))
    assert lab.score(1) > 0.97


@pytest.mark.parametrize(
    ("fault", "words"), [("dark", "No light"), ("stray light", "could not lock. Port 2 ended")]
)
def test_a_port_that_cannot_be_locked_fails_its_move(RE, lab_of, fault, words):
    lab = lab_of(chip, room_light=0.5 * (fault == "stray light"))
    lab.sim.laser_on = fault != "dark"
    with pytest.raises(FailedStatus) as caught:
        RE(bps.mv(lab.lock.port, 2))
    assert words in str(caught.value.__cause__) and words in lab.lock.reason.get()
    assert lab.lock.get()[:3] == (0, 0, 0) and not lab.sim.setpoints.any()


def test_a_lock_that_fails_parks_and_stays_lost_until_it_is_asked_again(RE, lab_of, caplog):
    lab = lab_of(chip)
    RE(bps.mv(lab.lock.port, 2))

    def broken(channels, count):
        raise HardwareError("the meter is unplugged")

    lab.d.driver.acquire = broken
    until(lab.lock.lost.get)
    assert lab.lock.state.get() == "failed" and not lab.sim.setpoints.any()
    assert "unplugged" in lab.lock.reason.get() and "unplugged" in caplog.text
    del lab.d.driver.acquire
    RE(bps.mv(lab.lock.port, 2))
    assert not lab.lock.lost.get() and lab.score(2) > 0.95
    lab.lock.close()
    assert not lab.sim.setpoints.any()
    with pytest.raises(GreenMachineError, match="closed"):
        lab.lock.port.put(1)


@pytest.mark.parametrize("preset", [standard, tunable])
def test_a_new_run_begins_without_a_break_in_the_lock(RE, lab_of, monkeypatch, preset):
    monkeypatch.setattr(keeper, "RUN_SECONDS", 0.3)
    lab, states = lab_of(preset, drift=0.004), []
    RE(bps.mv(lab.lock.port, 1))
    lab.lock.state.subscribe(lambda value, **_: states.append(value), run=False)
    del lab.sent[:]
    until(
        lambda: sum(name == "stop" for name, _ in lab.docs.copy()) >= 4 and lab.sim.readings > 150
    )
    assert not states
    RE(bps.mv(lab.lock.port, 0))
    assert all(verify_record(run).ok for run in lab.runs())
    if lab.t:
        assert lab.sim.truth.word_shares().max(axis=1).min() > 0.97
    else:
        assert lab.score(1) > 0.97 and np.abs(np.diff(lab.sent, axis=0)).max() < 3


def test_a_slow_computation_leaves_the_loop_free(RE):
    from gm_bluesky._util.background import in_background

    turns, done = [], threading.Event()

    async def beside():
        while len(turns) < 50:
            turns.append(await asyncio.sleep(0.001))
        done.set()

    def plan():
        task = asyncio.ensure_future(beside())
        assert (yield from in_background(lambda: done.wait(60))) and task

    messages = []
    RE.msg_hook = messages.append
    RE(plan())
    assert len(messages) < len(turns)  # It had many turns while the plan waited once.


@pytest.mark.parametrize(
    ("arguments", "words"),
    [({"codebook": "latest"}, "needs a session"), ({"mirrors": [3]}, "mirrors must be")],
)
def test_bad_arguments_are_named(RE, lab_of, arguments, words):
    lab = lab_of()
    with pytest.raises(InputError, match=words):
        lock = PhaseLock(**{"detectors": lab.d, "mirrors": lab.m, "codebook": lab.book} | arguments)
        try:
            lock.port.put(1)
        finally:
            lock.close()


@pytest.mark.parametrize("burst", ["", "[burst]\nrate = 10000"], ids=["stepped", "bursts"])
def test_a_session_s_lock_is_recorded_and_follows_a_new_codebook(tmp_path, burst):
    (file := tmp_path / "b.toml").write_text(f'version = 1\n[simulator]\npreset = "chip"\n{burst}')
    session = start_session(file, tmp_path / "catalog", md={"sample": "A"})
    try:
        RE, lock, sim = session.RE, session.namespace()["lock"], session.bench.sim
        lock.period = 0 if burst else 0.002
        with pytest.raises(InputError, match="calibrate"):
            RE(bps.mv(lock.port, 1))
        both = [session.detectors], [session.mirrors]
        first = RE(session.plans.learn_codebook(*both, seed=1)).plan_result
        RE(bps.mv(lock.port, 4))
        RE(session.plans.dark_levels([session.detectors], [session.shutters]))
        RE(bps.mv(lock.port, 4))
        second = RE(session.plans.learn_codebook(*both, previous="latest", seed=2)).plan_result
        RE(bps.mv(lock.port, 4))
        count = RE(bp.count([session.detectors, lock], 3)).run_start_uids[0]
        RE(bps.mv(lock.port, 1))
        assert sim.setpoints.any()
    finally:
        session.close(wait=None)
    assert not sim.setpoints.any()
    listing = open_listing(tmp_path / "catalog", offline=True)
    rows = search_runs(listing, plan="hold_codeword")[::-1]
    holds = [record_of(listing[row["uid"]]) for row in rows]
    assert [run.start["plan_args"]["codebook"] for run in holds] == [first.uid] * 2 + [
        second.uid
    ] * 2
    assert {(run.start["sample"], run.start["bench"]) for run in holds} == {("A", "b")}
    assert ("gm_count" in holds[0].readings) == bool(burst)
    assert find_run(listing, "last").metadata["start"]["uid"] == count
