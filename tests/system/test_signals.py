"""A process that is told to end parks its heaters first, whatever has become of its output."""

import fcntl
import json
import os
import signal
import subprocess
import sys
import time

import pytest

from gm_bluesky.catalog import save_codebook
from gm_bluesky.sim import SimBench, chip
from harness.drive import learn

DRIVER = """
import threading, time
import numpy as np
from gm_bluesky.devices import Inputs, Outputs
from gm_bluesky.sim import SimBench, chip

box, lock, log = SimBench(chip(4, 0)), threading.Lock(), open("volts", "a", buffering=1)

class Heaters(Outputs):
    sources = list("abcd")
    def write(self, channels, values, stopped):
        time.sleep(0.5 * (not values.any()))  # A second signal finds it parking.
        with lock:
            volts = box.setpoints
            volts[channels] = values
            box.move(volts)
            print(volts.tolist(), file=log)
    def read(self, channels):
        return box.volts[channels]

class Meter(Inputs):
    sources = list("abcd")
    def acquire(self, channels, count):
        time.sleep(0.02)
        return np.array([box.read()[channels] for _ in range(count)])
"""
BENCH = """version = 1
[mirrors]
class = "box:Heaters"
actuator = "heater"
limits = [0, 75]
settle_time = 0
[detectors]
class = "box:Meter"
"""
SCRIPT = """
import sys, threading, time, gm_bluesky
with gm_bluesky.start_session("bench.toml", "cat") as s:
    s.RE.subscribe(lambda *_: print("x" * 2000), "event")
    if "pause" in sys.argv:
        s.RE.subscribe(lambda _, doc: doc["seq_num"] == 9 and threading.Thread(target=s.RE.request_pause).start(), "event")
    try:
        s.RE(s.plans.phase_sweep([s.detectors], [s.mirrors], 10, 70, 2000))
    except Exception:
        open("paused", "w").close()
        time.sleep(60 * ("pause" in sys.argv))
"""  # noqa: E501
WHERE = "--bench bench.toml --catalog cat"
WAYS = {
    "sweep": f"-m gm_bluesky sweep --mirror 1 2 3 4 --start 10 --stop 70 --num 2000 {WHERE}",
    "hold": f"-m gm_bluesky hold --codebook book.json --period 0 {WHERE}",
    "script": "script.py",
    "paused script": "script.py pause",
}


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.parametrize(
    ("way", "output", "signals", "locked"),
    [
        ("sweep", "gone", ["SIGINT", "SIGINT"], False),
        ("hold", "gone", ["SIGHUP", "SIGHUP", "SIGTERM"], False),
        ("hold", "gone", ["SIGINT"], True),
        ("script", "stalled", ["SIGTERM"], False),
        ("script", "gone", ["SIGINT"], False),
        ("paused script", "gone", ["SIGHUP", "SIGHUP"], False),
    ],
)
def test_every_way_in_parks(tmp_path, way, output, signals, locked):
    for name, text in {"box.py": DRIVER, "bench.toml": BENCH, "script.py": SCRIPT}.items():
        (tmp_path / name).write_text(text)
    save_codebook(learn(SimBench(chip(4, 0)), 0), tmp_path / "book.json")
    (log := tmp_path / "volts").touch()
    reader, writer = os.pipe()
    fcntl.fcntl(writer, fcntl.F_SETPIPE_SZ, 4096 if output == "stalled" else 1 << 20)

    def as_from_a_terminal():
        for name in signals:
            signal.signal(getattr(signal, name), signal.SIG_DFL)

    command = [sys.executable, "-u", *WAYS[way].split()]
    streams = {"stdout": writer, "stderr": writer, "preexec_fn": as_from_a_terminal}
    child = subprocess.Popen(command, cwd=tmp_path, **streams)
    try:
        os.close(writer)
        wait_for(lambda: log.read_text().count("\n") > 5)
        wait_for(lambda: way != "paused script" or (tmp_path / "paused").exists())
        if output == "gone":
            os.close(reader)
        for name in signals:
            child.send_signal(getattr(signal, name))
            time.sleep(0.15)
        assert child.wait(60) != 0 or way == "script"
    finally:
        child.kill()
        if output != "gone":
            os.close(reader)
    assert any(json.loads(log.read_text().splitlines()[-1])) == locked
    (journal,) = (tmp_path / "cat" / "journal").glob("*.jsonl*")
    kind, stop = json.loads(journal.read_text().splitlines()[-1])
    assert (kind, stop["exit_status"]) == ("stop", "abort")


LOCK_SCRIPT = """
import atexit, sys, gm_bluesky, box
from concurrent.futures import ThreadPoolExecutor
from bluesky import RunEngine, plan_stubs as bps
from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.catalog import load_codebook

pool, write = ThreadPoolExecutor(1), box.Heaters.write  # as the driver for VISA has
box.Heaters.write = lambda *arguments: pool.submit(write, *arguments).result()
if "bare" in sys.argv:
    RE, bench = RunEngine(), load_bench("bench.toml")
    lock = gm_bluesky.PhaseLock([bench.detectors], [bench.mirrors], load_codebook("book.json"))
else:
    session = gm_bluesky.start_session("bench.toml", "cat")
    RE, lock = session.RE, session.lock
    lock.codebook = "book.json"
    atexit.register(session.close, wait=None)  # which spares this test the wait for Tiled
RE(bps.mv(lock.port, 2))
open("locked", "w").close()
sys.stdin.read()
"""
APPLY_SCRIPT = """
from bluesky import RunEngine
from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.catalog import load_codebook
from gm_bluesky.plans import apply_codeword

RunEngine()(apply_codeword([load_bench("bench.toml").mirrors], load_codebook("book.json"), 1))
"""


@pytest.mark.parametrize(
    ("way", "ending"), [("session", "exit"), ("session", "SIGHUP"), ("bare", "SIGTERM")]
)
def test_a_background_lock_parks_when_its_process_ends(tmp_path, way, ending):
    files = {
        "box.py": DRIVER,
        "bench.toml": BENCH,
        "lock.py": LOCK_SCRIPT,
        "apply.py": APPLY_SCRIPT,
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    save_codebook(learn(SimBench(chip(4, 0)), 0), tmp_path / "book.json")

    def as_from_a_terminal():
        signal.signal(signal.SIGHUP, signal.SIG_DFL)

    options = {"cwd": tmp_path, "stdin": subprocess.PIPE, "preexec_fn": as_from_a_terminal}
    with subprocess.Popen([sys.executable, "lock.py", way], **options) as child:
        try:
            wait_for((tmp_path / "locked").exists)
            assert any(json.loads((tmp_path / "volts").read_text().splitlines()[-2]))
            if ending != "SIGHUP":  # Meanwhile a bare RunEngine in another process is kept out.
                command = [sys.executable, "apply.py"]
                other = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
                assert "The bench is in use by" in other.stderr
            child.stdin.close() if ending == "exit" else child.send_signal(getattr(signal, ending))
            assert child.wait(60) == (0 if ending == "exit" else -getattr(signal, ending))
        finally:
            child.kill()
    assert not any(json.loads((tmp_path / "volts").read_text().splitlines()[-1]))
    if way == "session":
        (journal,) = (tmp_path / "cat" / "journal").glob("*.jsonl*")
        assert json.loads(journal.read_text().splitlines()[-1])[0] == "stop"
