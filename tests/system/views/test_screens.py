"""Live views in real processes: with no display, with Qt, and in a Jupyter kernel."""

import base64
import io
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from PIL import Image

from tests.views.runs import needs

ROOT = Path(__file__).parents[3]
SCREENS = ("MPLBACKEND", "DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
BARE = {key: value for key, value in os.environ.items() if key not in SCREENS}
needs_qt = needs(find_spec("PySide6"), "the qt extra")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="other systems have a display")

SETUP = """
import sys, threading, time
import bluesky.plan_stubs as bps
from bluesky import RunEngine
from bluesky.preprocessors import plan_mutator
from gm_bluesky import plans
from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.views import live
from gm_bluesky.views.live import LiveViews

live._FIRST_FRAME, live._REST = 0.2, 1
bench, RE, views = load_bench(), RunEngine({}), LiveViews()
token = RE.subscribe(views)

def sweep(seen=lambda: True):
    '''A sweep that stands still after 12 readings until `seen()`.'''
    saves = []
    def wait():
        deadline = time.monotonic() + 60
        while not seen():
            assert time.monotonic() < deadline, "nothing was drawn during the run"
            yield from bps.sleep(0.05)
    def insert(msg):
        if msg.command == "save":
            saves.append(msg)
        return None, wait() if msg.command == "save" and len(saves) == 12 else None
    return plan_mutator(plans.phase_sweep([bench.detectors], [bench.mirrors.m1], 0, 40, 31), insert)
"""


def python(code, **env):
    command = [sys.executable, "-c", SETUP + code]
    child = subprocess.run(command, env=BARE | env, cwd=ROOT, capture_output=True, text=True)
    assert child.returncode == 0, child.stderr
    return child


@on_linux
def test_without_a_display_it_is_silent_and_loads_no_matplotlib():
    child = python("RE(sweep()); views.flush(); assert 'matplotlib' not in sys.modules")
    assert child.stdout == child.stderr == ""


@needs_qt
@on_linux
def test_a_display_that_qt_cannot_use_does_not_end_the_process():
    child = python("RE(sweep()); print('finished')", QT_QPA_PLATFORM="absent")
    assert child.stdout == "finished\n"
    assert "Qt cannot start" in child.stderr


@needs_qt
def test_qt_draws_during_the_run_in_the_main_thread_wherever_the_view_was_made():
    code = """
import matplotlib.pyplot as plt
from PySide6.QtCore import QTimer
from gm_bluesky.views import sheets

frames, draw = [], sheets.draw_live
def spy(record, figure):
    draw(record, figure)
    frames.append((threading.current_thread().name, record.stop is not None))
sheets.draw_live = spy

RE(sweep(lambda: frames))
views.flush()
assert frames[0] == ("MainThread", False) and frames[-1] == ("MainThread", True), frames
assert "V2π = " in plt.gcf().axes[0].get_title()
assert plt.gcf().canvas.manager.window.isVisible()

plt.close("all")
frames.clear()
timer = QTimer()
timer.timeout.connect(lambda: plt.close("all") if frames else None)
timer.start(20)
RE(sweep(lambda: frames and not plt.get_fignums()))
views.flush()
assert not plt.get_fignums() and not frames[-1][1], frames

timer.stop()
frames.clear()
RE.unsubscribe(token)
def inside():
    yield from bps.subscribe("all", LiveViews())
    yield from sweep(lambda: frames)
RE(inside())
assert frames[0] == ("MainThread", False) and plt.get_fignums(), frames
"""
    child = python(code, QT_QPA_PLATFORM="offscreen")
    assert [line for line in child.stderr.splitlines() if "This plugin does" not in line] == []


@needs(find_spec("ipykernel"), "a Jupyter kernel")
def test_a_notebook_updates_one_picture_in_each_cell(tmp_path):
    from jupyter_client.manager import start_new_kernel

    env = BARE | {"IPYTHONDIR": str(tmp_path)}
    manager, client = start_new_kernel(startup_timeout=120, env=env, cwd=str(ROOT))

    def cell(code):
        outputs, flag = [], tmp_path / "seen"
        flag.unlink(missing_ok=True)

        def collect(message):
            if "image/png" in message["content"].get("data", {}):
                flag.touch()
            if message["msg_type"] not in ("status", "execute_input", "execute_result"):
                outputs.append(message)

        reply = client.execute_interactive(code, output_hook=collect, timeout=120)
        assert reply["content"]["status"] == "ok", reply["content"]
        return outputs

    try:
        assert (
            cell(SETUP + f"import pathlib; flag = pathlib.Path({str(tmp_path / 'seen')!r})") == []
        )
        displays = set()
        for _ in range(2):
            first, *later = cell("RE(sweep(flag.exists))")
            assert first["msg_type"] == "display_data"
            assert {message["msg_type"] for message in later} == {"update_display_data"}
            displays |= {
                message["content"]["transient"]["display_id"] for message in [first, *later]
            }
            png = base64.b64decode(later[-1]["content"]["data"]["image/png"])
            assert Image.open(io.BytesIO(png)).width > 600
        assert len(displays) == 2
        assert cell("1 + 1") == []
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
