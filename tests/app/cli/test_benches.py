"""What the commands make of a run's bench, and of a result's note."""

import numpy as np
import pytest

from gm_bluesky import start_session
from gm_bluesky.devices.drivers import Inputs, Outputs
from tests.app.cli.command import call, record, simulated_bench
from tests.benches import OtherBench

pytestmark = pytest.mark.slow

LONE = OtherBench(1, 4, matrix=np.ones((1, 4)) / 2, hysteresis=None)


class Stages(Outputs):
    sources = ("a", "b", "c", "d")

    def write(self, channels, values, stopped):
        volts = LONE.volts.copy()
        volts[channels] = values
        LONE.move(volts)

    def read(self, channels):
        return LONE.volts[channels]


class Meter(Inputs):
    sources = ("meter",)

    def acquire(self, channels, count):
        return np.array([LONE.read() for _ in range(count)])


def test_one_detector_shows_its_power_and_no_share(tmp_path):
    (bench := tmp_path / "lone.toml").write_text(
        f'version = 1\n[mirrors]\nclass = "{__name__}:Stages"\nlimits = [0, 75]\nsettle_time = 0\n'
        f'actuator = "linear"\nvolts_per_turn = 15\n[detectors]\nclass = "{__name__}:Meter"\n'
    )
    catalog, page = ("--catalog", tmp_path / "catalog"), tmp_path / "report.html"
    learned = call("calibrate", "--bench", bench, "--seed", 0, *catalog)
    assert learned.status == 0, learned.err
    power = record(tmp_path / "catalog", learned.out.split()[-1]).codebook.power
    assert power == pytest.approx(4, rel=0.04) and f" {power:.4g} " in learned.out
    assert call("report", "-o", page, *catalog).status == 0
    assert f"the one detector reads {power:.4g}" in page.read_text()
    hold = ("hold", "--bench", bench, "--num", 30, "--seed", 0)
    for words in (["show"], ["history"], hold, ["runs"]):
        result = call(*words, *catalog)
        assert result.status == 0 and "detector" in result.out and "%" not in result.out, words


def test_the_note_of_a_good_result_is_shown(tmp_path):
    catalog, page = ("--catalog", tmp_path / "catalog"), tmp_path / "report.html"
    (wiring := tmp_path / "wiring.toml").write_text("[wiring]\ninputs = [1]\n")
    words = ("calibrate", "--wiring", wiring, "--seed", 0, *catalog)
    result, note = call(*words, "--json").json, "The port mapping did not fit"
    assert result["ok"] and result["note"].startswith(note)
    assert note in call(*words).out and note in call("show", *catalog).out
    assert call("show", "--json", *catalog).json["codebook"]["note"] == result["note"]
    assert call("report", "-o", page, *catalog).status == 0 and note in page.read_text()


def test_latest_is_checked_against_its_calibration(tmp_path):
    bench = simulated_bench(tmp_path, "drift = 0\ndetector_noise = 0.001")
    with start_session(bench, tmp_path / "catalog") as session:
        plans, devices = session.plans, ([session.detectors], [session.mirrors])
        learned = book = session.RE(
            plans.learn_codebook(*devices, method="systematic", seed=0)
        ).plan_result
        for _ in range(20):
            session.bench.sim.truth.bump(np.array([0, 0.04, -0.04, 0]))
            if not (book := session.RE(plans.check_codebook(*devices, "latest")).plan_result).ok:
                break
        session.close(wait=None)
    assert "has fallen" in book.reason
    assert 0.03 < np.max(learned.shares - book.shares) < 0.045


def test_a_hold_in_decibels_is_fitted_as_the_same_hold_in_power(tmp_path):
    fits = []
    for readout in ("power", "dB"):
        catalog = ("--catalog", tmp_path / readout)
        bench = simulated_bench(tmp_path, f'readout = "{readout}"\ndetector_noise = 0.001')
        assert call("calibrate", "--bench", bench, "--seed", 0, *catalog).status == 0
        assert call("hold", "--bench", bench, "--num", 80, "--seed", 0, *catalog).status == 0
        fits.append(call("fit", "last", "--volts-per-turn", 15, "--json", *catalog).json)
    assert fits[1]["model"]["readout"] == "dB"
    for fit in fits:  # Dithers about one codeword fix its share, and the fit claims no more.
        assert not fit["ok"] and "span only" in fit["reason"]
    held = [fit["predicted_shares"][0] for fit in fits]
    assert held[1] == pytest.approx(held[0], abs=0.01)
