"""A bench file's other devices and the user's own plans."""

import logging

import numpy as np
import pytest
from bluesky import plan_stubs as bps
from bluesky import plans as bp

from gm_bluesky import InputError, start_session
from gm_bluesky.app.queue.rehearsal import rehearse
from gm_bluesky.catalog.journal.file import read_journal
from tests.app.cli.command import call, journals

LAB = """
from bluesky import plan_stubs as bps
from bluesky.plans import count
from ophyd import Signal


class Thermometer(Signal):
    dead, triggers = False, 0

    def trigger(self):
        self.triggers += 1
        return super().trigger()

    def read(self):
        if self.dead:
            raise TimeoutError("no answer")
        return super().read()


def calibrate_at(session, wavelength):
    session.began = True
    yield from bps.mv(session.devices["laser"], wavelength)
    return (yield from session.plans.learn_codebook([session.detectors], [session.mirrors], seed=0))


def warm(thermometer):
    yield from bps.mv(thermometer, 30.0)
    yield from count([thermometer])


def _private():
    yield


def no_plan():
    pass
"""
DEVICES = """
[devices.laser]
metadata = "wavelength_nm"
[devices.room]
class = "other_lab:Thermometer"
arguments = { value = 21.5 }
[devices.spare]
class = "ophyd:Signal"
record = false
"""


def write(folder, top="", tables=""):
    (folder / "other_lab.py").write_text(LAB)
    (file := folder / "bench.toml").write_text(f"version = 1\n{top}\n[simulator]\n{tables}")
    return file


@pytest.fixture
def session(tmp_path):
    session = start_session(write(tmp_path, 'plans = "other_lab.py"', DEVICES), tmp_path / "cat")
    yield session
    session.close(wait=None)


def stored(folder, uid=""):
    """The start document, the baseline's rows or None, and the stop document."""
    [journal] = journals(folder / "cat", uid)
    docs = list(read_journal(journal))
    own = [doc["uid"] for name, doc in docs if name == "descriptor" and doc["name"] == "baseline"]
    rows = [doc["data"] for name, doc in docs if name == "event" and doc["descriptor"] in own]
    return docs[0][1], rows if own else None, docs[-1][1]


def test_the_user_s_plans_run_with_the_devices_recorded(session, tmp_path):
    names = session.namespace()
    assert {"laser", "room", "spare"} <= names.keys()
    assert list(session.bench.plans) == ["calibrate_at", "warm"]
    book = session.RE(names["calibrate_at"](1540)).plan_result
    start, rows, _ = stored(tmp_path, book.uid)
    assert book.ok and start["wavelength_nm"] == 1540
    assert rows == [{"laser": 1540, "room": 21.5}] * 2
    [uid] = session.RE(session.plans.warm(names["room"])).run_start_uids
    assert stored(tmp_path, uid)[1] == [{"laser": 1540, "room": 30}] * 2


def test_the_baseline_is_read_before_and_after(session, tmp_path):
    session.RE(bp.list_scan([session.detectors], session.devices["laser"], [1551, 1552]))
    start, rows, _ = stored(tmp_path)
    assert (start["wavelength_nm"], [row["laser"] for row in rows]) == (1550, [1550, 1552])


def test_a_dead_device_costs_only_its_readings(session, tmp_path, caplog):
    room = session.devices["room"]

    def dies():
        yield from bps.open_run()
        room.dead = True
        yield from bps.close_run()

    for expected in ([{"laser": 1550, "room": 21.5}], [{"laser": 1550}] * 2):
        caplog.clear()
        _, rows, stop = stored(tmp_path, *session.RE(dies()).run_start_uids)
        assert (rows, stop["exit_status"]) == (expected, "success")
        assert "room cannot be read" in caplog.text and "no answer" in caplog.text


def test_a_background_lock_records_them_and_triggers_none(session, tmp_path):
    session.RE(session.plans.calibrate_at(1560))
    before, triggers = set(journals(tmp_path / "cat")), session.devices["room"].triggers
    session.lock.period = 0
    session.RE(bps.mv(session.lock.port, 1))
    session.RE(bps.mv(session.lock.port, 0))
    [journal] = set(journals(tmp_path / "cat")) - before
    start, rows, _ = stored(tmp_path, journal.stem)
    assert start["wavelength_nm"] == 1560 and rows == [{"laser": 1560, "room": 21.5}] * 2
    assert session.devices["room"].triggers == triggers == 2


def test_the_queue_does_not_rehearse_the_user_s_plans(session):
    assert rehearse(session, [{"name": "calibrate_at", "args": [1540], "kwargs": {}}]) == [""]
    assert not hasattr(session, "began")


def test_a_bench_file_without_devices_has_no_baseline(tmp_path):
    session = start_session(None, tmp_path / "cat")
    session.RE(bps.mv(session.namespace()["laser"], 1540))
    session.RE(bp.count([session.detectors]))
    with pytest.raises(InputError, match=r"The laser takes 1260 to 1675 nm, not 1\.55"):
        session.devices["laser"].put(1.55)
    session.close(wait=None)
    assert stored(tmp_path)[1] is None and session.bench.sim.wavelength_nm == 1540


def test_another_bench_s_codebook_warns_once(session, tmp_path, caplog):
    book = session.RE(session.plans.calibrate_at(1550)).plan_result
    session.RE(session.plans.apply_codeword([session.mirrors], book, 1))
    assert not [r for r in caplog.records if r.levelno >= logging.WARNING]
    other = start_session(None, tmp_path / "cat")
    for given in (book, book.uid):
        other.RE(other.plans.apply_codeword([other.mirrors], given, 1))
        assert caplog.text.count("is from the bench 'bench', and this is 'standard'") == 1
    assert np.allclose(other.mirrors.position, book.volts[0])
    other.close(wait=None)


def test_check_reads_them(tmp_path):
    done = call("check", "--bench", write(tmp_path, "", DEVICES))
    assert done.status == 0 and "laser reads 1550.0." in done.out and "room reads 21.5." in done.out


SIGNAL = 'class = "ophyd:Signal"'


@pytest.mark.parametrize(
    ("top", "tables", "message"),
    [
        ("", '[devices.a]\nclass = "nowhere:Laser"', "devices.a.class: cannot import 'nowhere"),
        ("", f"[devices.a]\n{SIGNAL}\narguments = {{ x = 1 }}", "did not take them"),
        ("", '[devices.a]\nclass = "builtins:dict"', "builtins:dict has no `name`"),
        ("", "[devices.a]", "needs one of class, pv and setpoint"),
        ("", '[devices.a]\nclas = "x"', "Did you mean 'class'"),
        ("", f'[devices.a]\n{SIGNAL}\npv = "A"', "but not both"),
        ("", f"[devices.my-laser]\n{SIGNAL}", "cannot name a device"),
        ("", f"[devices.mirrors]\n{SIGNAL}", "a device called 'mirrors', but that name is taken"),
        ("", '[devices.laser]\nmetadata = "uid"', "sets the metadata 'uid' itself"),
        ('plans = "lost.py"', "", "there is no file"),
        ('plans = "lost"', "", "plans: cannot import 'lost'"),
        ('plans = "math"', "", "math defines no plan"),
        ('plans = "bluesky.plans"', "", "a plan called 'count'"),
        ('plans = ["other_lab", "other_lab.py"]', "", "and in an earlier file"),
        ('plans = "other_lab"', f"[devices.warm]\n{SIGNAL}", "a plan called 'warm'"),
    ],
)
def test_bad_input_is_refused_before_any_run(tmp_path, top, tables, message):
    for command in ("calibrate", "check"):
        done = call(command, "--bench", write(tmp_path, top, tables), "--catalog", tmp_path / "cat")
        assert done.status == 1 and message in done.err
    assert not journals(tmp_path / "cat")
