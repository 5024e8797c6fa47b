"""`plot`, `report` and `paper` on a real catalog, and a page in a real browser."""

import json
import os
import shutil
import subprocess
import time

import numpy as np
import pytest
from bluesky import RunEngineInterrupted
from bluesky import plan_stubs as bps
from bluesky.preprocessors import plan_mutator
from PIL import Image

from gm_bluesky import start_session
from gm_bluesky.app.cli import main
from gm_bluesky.app.cli.experiments import devices
from gm_bluesky.catalog import open_catalog, record_of
from gm_bluesky.optics.matrices import codebook_matrix
from gm_bluesky.views import figures, page
from tests.views.pages import HOSTILE, Page
from tests.views.runs import needs


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(page, "to_png", lambda panel: b"")


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """A calibration, a check that finds drift, its recalibration, and a hold."""
    folder = str(tmp_path_factory.mktemp("night"))
    with start_session(catalog=folder, md={"sample": HOSTILE, HOSTILE[:8]: 1}) as session:
        d, m, plans = [session.detectors], [session.mirrors], session.plans
        book = session.RE(plans.learn_codebook(d, m, seed=0)).plan_result
        session.bench.sim.truth.bump([1, 0, -1, 0])
        book = session.RE(plans.maintain_codebook(d, m, book, checks=1, seed=0)).plan_result
        session.RE(plans.hold_codeword(d, m, book, 1, num=40, seed=0))
    return folder


@needs(shutil.which("chromium"), "Chromium")
def test_the_report_command_writes_a_page_that_a_browser_shows(night, tmp_path):
    file = tmp_path / "new" / "run.html"
    assert main(["report", "1", "--catalog", night, "-o", str(file), "--loss-db", "1.5"]) == 0
    shown = Page(file.read_text("utf-8"))
    assert [link[:27] for link in shown.links] == ["data:image/png;base64,iVBOR"] * 6
    assert {HOSTILE, "1.5 dB"} <= set(shown.lines)

    browser = shutil.which("chromium")
    assert browser, "Chromium is not installed"
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync"]
    flags += ["disable-background-networking", "disable-component-update"]
    flags += [f"user-data-dir={tmp_path / 'profile'}", f"screenshot={tmp_path / 'page.png'}"]
    flags += ["window-size=1000,2600", *["no-sandbox"] * (os.geteuid() == 0)]
    command = [browser, *(f"--{flag}" for flag in flags), file.as_uri()]
    subprocess.run(command, check=True, capture_output=True, timeout=200)
    pixels = np.asarray(Image.open(tmp_path / "page.png").convert("RGB"), dtype=int)
    assert (pixels[:250] == (0xE8, 0xF2, 0xF8)).all(axis=-1).sum() > 20_000  # the verdict's box
    assert (
        abs(pixels - (252, 255, 164)).max(axis=-1) < 12
    ).sum() > 5_000  # the crosstalk's diagonal


def test_a_night_is_summed_up(night, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["report", "--since", "1 hour ago", "--catalog", night, "--json"]) == 0
    told = json.loads(capsys.readouterr().out)
    shown = Page((tmp_path / told["file"]).read_text("utf-8"))
    assert (shown.level, shown.lines[3]) == ("good", "OK: 4 runs and no trouble.")
    assert "1 check found drift" in shown.text and "bench standard (simulated)" in shown.text
    assert {uid[:8] for uid in told["uids"]} <= set(shown.lines)
    assert HOSTILE in shown.text
    assert "script" not in shown.tags
    assert len(shown.links) == 3  # the last codebook, the hold, and the drift


def test_a_check_that_nothing_mended_is_a_trouble(night, tmp_path, no_pictures):
    file = tmp_path / "night.html"
    assert main(["report", "--plan", "check_codebook", "--catalog", night, "-o", str(file)]) == 0
    shown = Page(file.read_text("utf-8"))
    assert (shown.level, shown.lines[3][:30]) == ("bad", "1 of 1 run did not succeed. Th")


def test_the_plot_command_writes_each_format(night, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["plot", "--catalog", night]) == 0
    assert Image.open(capsys.readouterr().out.split()[1][:-1]).width > 1000
    assert main(["plot", "3", "--catalog", night, "--kind", "drift", "-o", "a.svg"]) == 0
    assert "Drift from" in (tmp_path / "a.svg").read_text()
    assert main(["plot", "1", "--catalog", night, "--kind=phasors", "--port=2", "-o", "a.pdf"]) == 0
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")


def test_figures_take_a_catalogs_run(night):
    from matplotlib.figure import Figure

    catalog = open_catalog(night)
    assert "Phase lock of port 1" in figures.plot_hold(catalog[-1], Figure().subplots()).get_title()
    assert figures.plot_crosstalk(catalog[-2], Figure().subplots()).images


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["plot", "-o", "a.txt"], "end its name in .png"),
        (["plot", "--kind", "fringes", "-o", "a.png"], "Choose from: hold"),
        (["plot", "1", "--port", "9", "-o", "a.png"], "choose 1 to 4"),
        (["plot", "--since", "tomorrow"], "two or more codebooks"),
        (["report", "99"], "no run '99'"),
        (["report", "1", "--since", "today"], "not both"),
        (["report", "--since", "tomorrow"], "No run matches"),
        (["report", "-o", "."], "not a file"),
    ],
)
def test_a_wrong_command_writes_nothing(arguments, message, night, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main([*arguments, "--catalog", night]) == 1
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.timeout(900)
def test_the_paper_is_repeated_through_the_catalog(tmp_path, capsys, no_pictures):
    folder, output = str(tmp_path / "catalog"), tmp_path / "paper"
    assert main(["paper", "--quick", "--json", "--catalog", folder, "-o", str(output)]) == 0
    told = json.loads(capsys.readouterr().out)
    assert min(told["shares"]) > 0.96
    assert len(told["visibilities"]) == 6
    assert 0.93 < min(told["visibilities"]) < max(told["visibilities"]) < 1.01
    names = {"phasors", "systematic", "error-space", "visibility", "gbnm", "paper"}
    assert {file.stem for file in output.iterdir()} == names

    shown = Page((output / "paper.html").read_text("utf-8"))
    assert shown.lines[3].startswith("Simulated")
    for ours, theirs in zip(told["shares"], ["93.7", "94.7", "95.4", "96.0"], strict=True):
        assert f"{100 * ours:.1f} %\n{theirs} %" in shown.text

    catalog = open_catalog(folder)
    assert len(catalog) == len(told["uids"]) == 12
    assert catalog[told["uids"][1]].start["bench"] == "paper-hadamard"
    for uid, matrix in zip(told["uids"], devices(0).values(), strict=False):
        words = codebook_matrix(matrix).T
        learned = np.exp(1j * record_of(catalog[uid]).codebook.phases)
        assert learned == pytest.approx(words / words[:, :1], abs=0.1)


def test_a_night_names_a_stopped_calibration_and_shows_the_hold_that_lasted_longest(
    tmp_path, no_pictures
):
    folder, file = str(tmp_path / "catalog"), tmp_path / "night.html"
    with start_session(catalog=folder, ports=2) as session:
        RE, d, m, plans = session.RE, [session.detectors], [session.mirrors], session.plans
        book = RE(plans.learn_codebook(d, m, seed=0, verify=1)).plan_result
        began = time.monotonic()
        (busy,) = RE(plans.hold_codeword(d, m, book, 1, num=4)).run_start_uids
        period = time.monotonic() - began
        (slow,) = RE(plans.hold_codeword(d, m, book, 2, num=2, period=period)).run_start_uids

        def pause(msg):
            return None, bps.pause() if msg.command == "save" else None

        with pytest.raises(RunEngineInterrupted):
            RE(plan_mutator(plans.learn_codebook(d, m), pause))
        RE.stop()
    assert main(["report", "--since", "1 hour ago", "--catalog", folder, "-o", str(file)]) == 0
    shown = Page(file.read_text("utf-8"))
    assert shown.level == "warning" and "1 port predicted." in shown.lines
    assert shown.lines[3] == "1 of 4 runs did not succeed. The last run was stopped."
    assert shown.text.count(slow[:8]) == shown.text.count(busy[:8]) + 1
