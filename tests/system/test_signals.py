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
