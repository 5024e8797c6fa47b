"""A run's verdict is the same wherever it is given, and its data says what it is."""

from types import SimpleNamespace

import numpy as np
import pytest
import xarray
from ophyd import Signal

from gm_bluesky import Codebook, InputError, plans
from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.app.session.queued import NotOkError, for_queue
from gm_bluesky.catalog import Recorder, open_catalog
from gm_bluesky.optics.hold import HoldResult
from gm_bluesky.optics.matrices import coupler_matrix
from gm_bluesky.plans import _uptime
from gm_bluesky.records import RunRecord
from harness.drive import learn
from tests.app.cli.command import call
from tests.benches import OtherBench, devices

pytestmark = pytest.mark.slow


@pytest.fixture
def hold(RE, monkeypatch):
    """A hold of 120 readings, on a clock by which each takes a minute."""

    def hold(dark=(), drift=lambda bench: None):
        bench, clock = OtherBench(matrix=coupler_matrix(4), hysteresis=None, drift=0), [0.0]
        book = learn(bench, 0)
        now = SimpleNamespace(monotonic=lambda: clock[0], time=lambda: 1.8e9 + clock[0])
        monkeypatch.setattr(_uptime, "time", now)

        def laser(_):
            clock[0] += 60
            drift(bench)
            return float(clock[0] / 60 not in dark)

        bench.laser = laser
        return RE(plans.hold_codeword(*devices(bench), book, 1, num=120, seed=0)).plan_result

    return hold


def test_a_hold_that_was_dark_for_a_third_of_its_time_is_ok_nowhere(RE, hold, tmp_path):
    with Recorder(tmp_path) as recorder:
        RE.subscribe(recorder)
        held = hold([*range(30, 60), *range(90, 100)])
    assert not held.ok and held.mean_share > 0.9
    assert held.in_lock == pytest.approx(2 / 3, abs=0.03) and held.seconds == 120 * 60
    assert [outage.cause for outage in held.outages] == ["no light"] * 2
    assert [outage.seconds / 60 for outage in held.outages] == pytest.approx([30, 10], abs=1.5)
    assert str(held).count("Outage at") == 2
    stored = HoldResult.from_dict(RunRecord.from_documents(RE.docs).details)
    assert str(stored) == str(held)

    catalog = ("--catalog", tmp_path)
    [row] = call("runs", "--json", *catalog).json
    assert (row["outcome"], row["outages"], row["in_lock"]) == ("unverified", 2, held.in_lock)
    assert call("show", *catalog).out.count("Outage at") == 2
    call("report", "last", "-o", tmp_path / "run.html", *catalog)
    call("report", "--plan", "hold_codeword", "-o", tmp_path / "night.html", *catalog)
    assert (tmp_path / "run.html").read_text("utf-8").count("Outage at") == 2
    night = (tmp_path / "night.html").read_text("utf-8")
    assert "did not succeed" in night and "no trouble" not in night


def test_a_short_outage_is_ok_but_the_nights_report_tells_of_it(RE, hold, tmp_path):
    with Recorder(tmp_path) as recorder:
        RE.subscribe(recorder)
        assert hold(range(50, 60)).ok
    call("report", "--plan", "hold_codeword", "-o", tmp_path / "night.html", "--catalog", tmp_path)
    night = (tmp_path / "night.html").read_text("utf-8")
    assert "1 phase lock with outages" in night and "no trouble" not in night


def test_the_stored_phases_follow_the_drift(RE, hold):
    step = np.array([0, 0.01, -0.005, 0.002])
    held = hold(drift=lambda bench: bench.bump(step))
    assert held.ok and held.in_lock == 1 and not held.outages
    record = RunRecord.from_documents(RE.docs)
    moved = record.streams["phases"]["phases"][-1] - record.previous.phases[0]
    assert abs(moved) == pytest.approx(abs(120 * step), abs=0.2)
    assert moved[1] * moved[2] < 0


def test_only_the_longest_of_very_many_outages_are_kept(monkeypatch):
    clock, cause = [0.0], [""]
    now = SimpleNamespace(monotonic=lambda: clock[0], time=lambda: 1.8e9 + clock[0])
    monkeypatch.setattr(_uptime, "time", now)
    uptime = _uptime.Uptime(lambda: cause[0], lambda: 0)
    uptime.start()
    for number in range(600):
        cause[0] = "" if number % 2 else _uptime.RELOCK
        uptime.look(None)
        clock[0] += 5 if number == 100 else 1
    held = uptime.judged(HoldResult(0.9, 0.9, np.zeros(2), 1, 300, 0, True, ""))
    assert (held.outage_count, len(held.outages), held.seconds_in_lock) == (300, 200, 300)
    assert max(outage.seconds for outage in held.outages) == 5 and len(held.timeline()) == 21


def test_a_sweep_with_no_fringe_fails_everywhere(RE, tmp_path):
    catalog = ("--catalog", tmp_path)
    done = call("sweep", "--start", 30, "--stop", 30.01, "--num", 12, *catalog)
    [row] = call("runs", "--json", *catalog).json
    assert (done.status, row["outcome"], row["worst_share"]) == (1, "unverified", None)
    assert "no fringe" in row["reason"] and "no fringe" in call("show", *catalog).out
    assert call("report", "last", "-o", tmp_path / "run.html", *catalog).status == 0
    assert "Not OK: the sweep shows no fringe" in (tmp_path / "run.html").read_text("utf-8")
    with load_bench() as bench, pytest.raises(NotOkError, match="no fringe"):
        RE(
            for_queue(plans.phase_sweep, bench)(
                [bench.detectors], [bench.mirrors.m1], 30, 30.01, 12
            )
        )


def test_a_calibration_explains_itself_to_xarray(tmp_path):
    done = call("calibrate", "--seed", 0, "--catalog", tmp_path)
    assert done.out.splitlines()[1].split()[:3] == ["port", "fraction", "best"]
    run = open_catalog(tmp_path)[-1]
    book, primary, rows = RunRecord.from_run(run).codebook, run.primary.read(), run.codebook.read()
    assert book.best_shares == pytest.approx(book.shares, abs=0.015)
    assert primary["gm_powers"].dims == primary["detectors"].dims == ("time", "port")
    assert primary["gm_volts"].dims == primary["mirrors"].dims == ("time", "shifter")
    assert (primary["gm_volts"].units, rows["volts"].units, rows["phases"].units) == (
        "V",
        "V",
        "rad",
    )
    assert rows["phases"].values == pytest.approx(book.phases)

    call("export", "-o", tmp_path / "run.nc", "--catalog", tmp_path)
    with xarray.open_dataset(tmp_path / "run.nc", engine="h5netcdf", group="codebook") as stored:
        assert stored["phases"].units == "rad" and stored["crosstalk"].dims == ("time", "detector")

    data = book.to_xarray()
    assert data["volts"].sel(port=2, shifter=3) == book.volts[1, 2]
    assert data["crosstalk"].sel(port=2, detector=2) == book.shares[1]
    data.to_netcdf(tmp_path / "book.nc", engine="h5netcdf")
    assert set(Codebook([[1, 2]], [1]).to_xarray()) == {"volts", "shares", "measured"}


def test_a_bank_and_a_further_detector_do_not_clash_over_the_axis_port(RE, tmp_path):
    tap = Signal(name="tap", value=1.0)
    with load_bench() as bench, Recorder(tmp_path) as recorder:
        RE.subscribe(recorder)
        RE(plans.phase_sweep([bench.detectors, tap], [bench.mirrors.m1], 0, 30, 8))
    data = open_catalog(tmp_path)[-1].primary.read()
    assert data.sizes["port"] == data["gm_powers"].shape[1] == 5 and data["detectors"].shape[1] == 4


def test_a_codebook_whose_power_is_no_number_is_refused():
    with pytest.raises(InputError, match="power"):
        Codebook.from_dict(Codebook([[1, 2]], [1]).to_dict() | {"power": "n/a"})
