"""What the page is told of open runs, past runs and the queue."""

import json
import shutil
import time

import numpy as np
import psutil
import pytest

from gm_bluesky.app.monitor import lists
from gm_bluesky.app.monitor.followed import FollowedRun
from gm_bluesky.app.monitor.trace import MOST_POINTS, Trace
from gm_bluesky.app.monitor.watch import Watch
from gm_bluesky.app.queue.folder import QueueFolder, State
from gm_bluesky.app.queue.processes import start_times
from gm_bluesky.catalog import Recorder
from gm_bluesky.catalog.journal.file import JournalWriter
from gm_bluesky.catalog.journal.folder import WatchedFolder
from gm_bluesky.catalog.journal.tail import LOOK_BYTES
from tests.app.cli.command import REPO
from tests.app.monitor.holds import Hold, dithered
from tests.catalog.helpers import make_run, python, record

KILLED = """
import sys
from gm_bluesky.catalog import Recorder
Recorder(sys.argv[1])("start", {"uid": "abc", "time": 1.0})
print(flush=True)
input()
"""


@pytest.fixture
def watch(tmp_path):
    return Watch(WatchedFolder.at(tmp_path / "catalog"), QueueFolder(tmp_path / "queue"))


@pytest.fixture
def recorder(watch):
    recorder = Recorder(watch.store.folder)
    yield recorder
    recorder.close(wait=None)


def shown(watch):
    (run,) = watch.live()["rows"]
    return run | dict(run["facts"])


def test_a_missing_catalog_is_waited_for_and_not_made(watch, tmp_path):
    assert watch.live()["rows"] == watch.past()["rows"] == []
    assert lists.queue(QueueFolder(tmp_path / "queue"))["rows"] == []
    assert list(tmp_path.iterdir()) == []


def test_a_background_lock_has_no_end_and_is_not_locked_far_below_its_calibration(watch, recorder):
    hold = Hold(recorder, args={"duration": 3600}, phase_lock="lock")
    hold.read(30, gm_share=0.5)
    assert (shown(watch)["state"], shown(watch)["time left"]) == (
        "off the peak",
        "until it is stopped",
    )
    hold.read(30)
    assert shown(watch)["state"] == "locked"


def test_the_lock_s_state_follows_its_readings(watch, recorder):
    hold = Hold(recorder, args={"num": 1100})
    assert shown(watch)["state"] == "starting"
    hold.read(100)
    now = shown(watch)
    assert (now["state"], now["time left"], now["port"]) == ("locked", "about 10.0 s", "2")
    assert now["ports"]["percent"][1] == 99
    assert now["shifters"] == {"drive": [30] * 4, "low": [0] * 4, "high": [75] * 4, "unit": "V"}
    for reading, state in [({"stage": "relock"}, "relocking"), ({"used": 0}, "no light")]:
        hold.read(**reading)
        assert shown(watch)["state"] == state
    assert watch.past()["rows"] == []
    hold.emit("long", {"x": ["x" * 3 * LOOK_BYTES]})
    hold.end(False, "Too dark.", {"long": "x" * 2 * LOOK_BYTES})  # Its descriptor is skipped.
    now = shown(watch)
    assert (now["ended"], now["state"], now["reason"]) == (True, "unverified", "Too dark.")
    assert [row["uid"] for row in watch.past()["rows"]] == [hold.uid]


def test_means_count_their_readings_and_short_ones_give_no_spectrum(watch, recorder):
    hold = Hold(recorder, when=time.time() - 3600, args={"duration": 36_000, "store_every": 2})
    hold.read(1, gm_count=2, gm_reading=5000)
    now = shown(watch)
    assert (now["readings"], now["time left"]) == ("5,000", "9.0 h")
    assert "no reading for" in now and "keep some of the dither" in now["spectrum"]["note"]


def test_a_lock_is_shown_beside_other_runs_and_replaced_by_its_next(watch, recorder):
    def uids():
        return [run["uid"] for run in watch.live()["rows"]]

    first = Hold(recorder, when=1.0, phase_lock="lock", v2pi=None)
    first.read()
    rows = [{"x": np.nan, "detectors": np.array([1.0, 3.0])}]
    scan = record(recorder, make_run(rows, when=2.0, bench_description={})[:-1])
    odd = record(recorder, make_run([{"gm_stage": 1}], when=3.0, gm={"view": "hold"})[:-1])
    assert uids() == [first.uid, scan, odd]
    lock, plain, broken = json.loads(json.dumps(watch.live(), allow_nan=False))["rows"]
    assert "no V2π" in lock["spectrum"]["note"] and "cannot be shown" in broken["reason"]
    assert (plain["state"], plain["ports"]["percent"]) == ("running", [25, 75])
    first.end()
    assert uids() == [first.uid, scan, odd]
    second = Hold(recorder, when=4.0, phase_lock="lock")
    assert uids() == [scan, odd, second.uid]


def test_a_killed_recorder_s_run_is_interrupted_and_no_lock_is_waited_for(watch):
    with python(KILLED, watch.store.folder) as process:
        try:
            process.stdout.readline()
            with watch.store.lock("probe"), watch.store.lock("scan_id"):
                assert shown(watch)["state"] == "starting"
                assert watch.past()["rows"] == []
        finally:
            process.kill()
    assert shown(watch)["state"] == "interrupted"
    assert "interrupted" in watch.past()["rows"][0]["cells"]


def test_a_long_run_of_1024_ports_is_joined_at_its_end_and_its_message_is_small(tmp_path):
    journal = JournalWriter(tmp_path / "run.jsonl")
    hold, rng = Hold(journal.write, ports=1024, note="x" * 10**6), np.random.default_rng(0)
    for _ in range(100):
        hold.read(volts=dithered(rng.normal(0, 0.01, (8, 1024)))[1:])
    journal.finish()
    run = FollowedRun(tmp_path / "run.jsonl")
    run.look(live=True)
    message = run.message()
    assert run.tail.bytes_read < 6 * LOOK_BYTES < run.tail.offset / 10
    assert dict(message["facts"])["readings"] == "1,600"
    assert message["trace"]["time"][0] > 15  # of 16 s
    assert len(message["ports"]["percent"]) == len(message["shifters"]["drive"]) == 1024
    assert len(json.dumps(message)) < 40_000


def test_a_night_s_trace_is_bounded_and_keeps_a_single_low_reading():
    trace, times = Trace(), np.arange(0, 43_200, 0.1)
    for part in np.array_split(times, 300):
        trace.add(part, np.where(part == times[1234], 5.0, 99.0))
    found = trace.message()
    assert MOST_POINTS / 2 <= len(found["time"]) <= MOST_POINTS
    assert (min(found["lowest"]), max(found["mean"])) == (5, 99)
    assert found["time"][0] < 200 and found["time"][-1] > 43_000


def test_the_queue_is_read_from_its_files_and_its_keys_stay_there(tmp_path):
    folder = QueueFolder(tmp_path)
    shutil.copy(REPO / "tests/released/queue-1/items.json", tmp_path)
    state = State(phase="ready", waiting=None, private_key="SECRET", public_key="SECRET")
    folder.write_state(state)
    assert "stopped" in lists.queue(folder)["note"]  # as none of its processes lives
    folder.write_state(state.model_copy(update={"processes": start_times([psutil.Process()])}))
    found = lists.queue(folder)
    assert "running" in found["note"] and "SECRET" not in str(found)
    assert [row["cells"][:2] for row in found["rows"][:2]] == [
        ["completed", "learn_codebook"],
        ["running", "hold_codeword"],
    ]
    folder.pause_request.touch()
    assert "paused" in lists.queue(folder)["note"]
