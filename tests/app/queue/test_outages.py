"""A bench or a disk that is away for a while: plans wait for it, and owed moves are made."""

import errno
import tempfile
import threading

import pytest
from bluesky import plan_stubs as bps
from bluesky import plans as bp
from bluesky.utils import RunEngineInterrupted

from gm_bluesky import plans
from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.app.queue import parking, readiness
from gm_bluesky.app.session.queued import name_device_faults
from gm_bluesky.devices import HardwareError
from gm_bluesky.plans import _parking
from gm_bluesky.records.run import NOT_PARKED
from tests.app.cli.command import wait_for


class Lab:
    """A simulated bench with a worker's guards. The driver methods named in `down` fail."""

    def __init__(self, engine, folder, patience=60):
        self.RE, self.bench, self.file = engine, load_bench(), folder / "parking.json"
        self.down, self.refused, self.told = set(), [], []
        self.mirrors, self.detectors = [self.bench.mirrors], [self.bench.detectors]
        for name, bank in self.bench.devices.items():
            for method in {"read", "write", "acquire"} & set(dir(bank.driver)):
                setattr(bank.driver, method, self._cut(bank.driver, method, f"{name}.{method}"))
        self.parking = parking.Parking(self.file, self.bench)
        self.error = HardwareError
        self.back_after = 3  # looks
        ready = readiness.Readiness(self.bench, folder, self.parking, self._tell, patience)
        engine.subscribe(self.parking)
        engine.preprocessors += [name_device_faults, ready]

    def _cut(self, driver, method, name):
        working = getattr(driver, method)

        def call(*args):
            if name in self.down:
                self.refused.append(name)
                raise self.error(f"{name} is down.")
            return working(*args)

        return call

    def _tell(self, why):
        self.told.append(why)
        if len(self.told) == self.back_after:
            self.down.clear()

    def sweep(self):
        return plans.phase_sweep(self.detectors, [self.bench.mirrors.m1], 10, 40, 8)

    def fail(self, plan, *down, after=4):
        """Run a plan during which these methods go down, and return its error."""
        events = []

        def cut(_, event):
            events.append(event)
            if len(events) == after:
                self.down.update(down)

        with pytest.raises(self.error) as caught:
            self.RE(plan, {"event": cut})
        return str(caught.value)

    def parked(self, volts=10):  # a sweep keeps to its range
        return self.bench.mirrors.m1.get() == volts


@pytest.fixture
def lab(RE, tmp_path, monkeypatch):
    monkeypatch.setattr(readiness, "RETRY", 0.01)
    monkeypatch.setattr(parking, "RETRY", 0.01)
    lab = Lab(RE, tmp_path)
    yield lab
    lab.parking.settle()


def test_a_healthy_bench_is_not_read_for_this(lab):
    lab.RE(bps.sleep(0))
    assert lab.bench.sim.readings == 0 and lab.told == []


@pytest.mark.parametrize("method", ["mirrors.read", "shutters.read"])
def test_a_plan_waits_for_a_bench_that_went_while_nothing_ran(lab, method):
    lab.down.add(method)
    lab.RE(lab.sweep())
    assert lab.told == [f"{method} is down."] * 3 + [""]
    assert [doc["exit_status"] for name, doc in lab.RE.docs if name == "stop"] == ["success"]


@pytest.mark.parametrize("error", [HardwareError, ArithmeticError])
def test_after_the_detectors_failed_the_next_plan_waits_for_them(lab, error):
    lab.error = error
    assert lab.fail(lab.sweep(), "detectors.acquire") == "detectors.acquire is down."
    assert lab.parked() and not lab.file.exists()
    lab.RE(lab.sweep())
    assert lab.told == ["detectors.acquire is down."] * 3 + [""]
    readings = lab.bench.sim.readings
    lab.RE(bps.sleep(0))
    assert lab.bench.sim.readings == readings


def test_after_its_patience_plans_fail_with_their_own_error_and_wait_no_more(RE, tmp_path):
    lab = Lab(RE, tmp_path, patience=0)
    lab.down.add("mirrors.read")
    for _ in range(2):
        with pytest.raises(HardwareError, match=r"mirrors\.read is down"):
            RE(bp.count(lab.mirrors))
    assert lab.told == []


def test_a_waiting_plan_can_be_paused_and_aborted(lab):
    lab.down.add("mirrors.read")
    lab.back_after = None

    def pause():
        wait_for(lambda: lab.told)
        lab.RE.request_pause(defer=True)

    threading.Thread(target=pause).start()
    with pytest.raises(RunEngineInterrupted):
        lab.RE(lab.sweep())
    lab.RE.abort()
    assert lab.told[-1] == "" and lab.RE.docs == []


@pytest.mark.parametrize(("code", "waits"), [("ENOSPC", 3), ("EDQUOT", 3), ("ENOENT", 0)])
def test_a_plan_waits_for_room_on_the_disk_but_for_no_other_fault(lab, monkeypatch, code, waits):
    def refuse(**options):
        if len(lab.told) < 3:
            raise OSError(getattr(errno, code), "refused")
        return stock(**options)

    stock = tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    lab.RE(bps.sleep(0))
    assert sum("is full. Make room" in why for why in lab.told) == waits


@pytest.mark.parametrize("kind", ["sweep", "hold"])
def test_a_failed_plan_s_mirrors_are_parked_when_the_bench_is_back(lab, kind):
    plan = lab.sweep()
    if kind == "hold":
        codebook = lab.RE(plans.learn_codebook(lab.detectors, lab.mirrors)).plan_result
        plan = plans.hold_codeword(lab.detectors, lab.mirrors, codebook, 2, num=100)
    message = lab.fail(plan, "mirrors.read", "mirrors.write", after=30 if kind == "hold" else 4)
    assert NOT_PARKED in message and NOT_PARKED in lab.RE.docs[-1][1]["reason"]
    lab.refused.clear()
    wait_for(lambda: len(lab.refused) > 2 * parking.TRIES)
    assert lab.file.exists() and set(lab.refused) == {"mirrors.read"}
    lab.down.clear()
    wait_for(lambda: lab.parked(0 if kind == "hold" else 10) and not lab.file.exists())


def test_owed_moves_come_before_the_next_plan_and_never_after(lab, monkeypatch):
    monkeypatch.setattr(parking, "RETRY", 60)
    lab.fail(lab.sweep(), "mirrors.read", "mirrors.write")
    lab.RE(bps.mv(lab.bench.mirrors.m2, 7))
    lab.parking.settle()
    assert lab.bench.mirrors.get().tolist() == [10, 7, 37.5, 37.5] and not lab.file.exists()


def test_a_mirror_that_answers_but_will_not_move_is_soon_left_alone(lab, caplog):
    lab.fail(lab.sweep(), "mirrors.write")
    wait_for(lambda: not lab.file.exists())
    parkings = 1 + parking.TRIES  # the plan's own, and the worker's
    assert lab.refused == ["mirrors.write"] * (1 + parkings * _parking._TRIES)
    assert "still not parked: mirrors_m1: mirrors.write is down" in caplog.text
    lab.RE(bp.count(lab.detectors))
    assert lab.told == []


def test_shutters_that_a_failed_plan_left_closed_are_opened(lab):
    shutters = lab.bench.shutters
    lab.fail(plans.dark_levels(lab.detectors, [shutters]), "shutters.read", "shutters.write")
    assert not shutters.driver.__class__.read(shutters.driver, shutters.channels).any()
    lab.down.clear()
    wait_for(lambda: shutters.get().all())


@pytest.mark.parametrize("kind", ["sweep", "hold", "dark"])
def test_a_new_worker_does_what_an_abort_of_the_killed_one_s_plan_would(lab, tmp_path, kind):
    codebook = lab.RE(plans.learn_codebook(lab.detectors, lab.mirrors)).plan_result
    plan = {
        "sweep": lab.sweep,
        "hold": lambda: plans.hold_codeword(lab.detectors, lab.mirrors, codebook, 2, num=10),
        "dark": lambda: plans.dark_levels(lab.detectors, [lab.bench.shutters]),
    }[kind]()
    left, streams, successor = tmp_path / "left.json", {}, load_bench()

    def snapshot(name, document):
        if name == "descriptor":
            streams[document["uid"]] = document["name"]
        elif name == "event" and streams[document["descriptor"]] == "primary":
            successor.mirrors.put(lab.bench.mirrors.get())
            successor.shutters.put(lab.bench.shutters.get())
            left.write_bytes(lab.file.read_bytes() if lab.file.exists() else b"")

    lab.RE(plan, snapshot)
    before = successor.mirrors.get()
    assert before.all() and successor.shutters.get().all() == (kind != "dark")
    parking.Parking(left, successor).make_up()
    assert successor.mirrors.get().tolist() == [10 if kind == "sweep" else before[0], *before[1:]]
    assert successor.shutters.get().all()
