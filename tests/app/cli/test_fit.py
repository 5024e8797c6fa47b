"""`gm-bluesky fit` on a stranger's file."""

import numpy as np
import pytest

from tests.app.cli.command import call
from tests.io.labs import DBM, DRIVES, HEADER, POWERS, VOLTS, rows

SHARE = 403 / 412  # 400 mW in one port, and a floor of 3 mW in each


@pytest.fixture
def fit(tmp_path):
    def fit(content, *options):
        (tmp_path / "scan.csv").write_text(content)
        return call("fit", tmp_path / "scan.csv", *options)

    return fit


def test_it_leads_with_the_prediction_error_and_says_how_it_read_the_file(fit):
    header = f"t,{DRIVES},P1_mW,P2_uW,P3_mW,P4_mW\n# one"
    done = fit(f"{header}\n{rows(POWERS * [1, 1e3, 1, 1], lead='{},')}", "--volts-per-turn", 15)
    lines = done.out.splitlines()
    assert lines[0].startswith("Prediction error 0.")
    assert "Powers: P1_mW, P2_uW, P3_mW, P4_mW (in mW; 1 column from uW)" in lines
    assert "Rows: 40 used, 1 dropped (1 comment)" in lines
    assert done.out.count("97.8 %") == 4


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (f"{HEADER}\n{rows(DBM)}", ["--readout", "dB"]),
        (f"Unit: dBm\n{HEADER}\n{rows(DBM)}", ["--readout", "dB"]),
        (f"{HEADER}\nmV,mV,mV,mV\n{rows(volts=VOLTS * 1000)}", []),
        (f"{HEADER}\n{rows(volts=np.sqrt(15 * (VOLTS - 30)))}", ["--actuator", "heater"]),
    ],
    ids=["dB", "dB twice", "mV", "heaters"],
)
def test_other_units_and_actuators_give_the_same_shares(fit, content, options):
    result = fit(content, "--volts-per-turn", 15, "--json", *options).json
    assert result["ok"] and result["prediction_error"] < 0.01
    assert result["predicted_shares"] == pytest.approx([SHARE] * 4, abs=0.002)
    source = result["source"]
    assert (source["power_columns"], source["rows_used"]) == (["P1", "P2", "P3", "P4"], 40)


def test_a_wiring_is_used(fit, tmp_path):
    (tmp_path / "w.toml").write_text("[wiring]\ninputs = [1, 2, 3, 4]\noutputs = [1, 2, 3, 4]\n")
    options = ("--volts-per-turn", 15, "--json", "--wiring", tmp_path / "w.toml")
    result = fit(f"{HEADER}\n{rows()}", *options).json
    assert result["predicted_shares"] == pytest.approx([SHARE] * 4, abs=0.002)
    assert result["model"]["stages"]


def test_a_refusal_by_the_fit_still_says_which_columns_it_had(fit):
    done = fit(f"{HEADER}\n{rows(volts=VOLTS * 0)}")
    assert done.status == 1
    assert "Volts: V1, V2, V3, V4" in done.err and "No phase shifter moves" in done.err


@pytest.mark.slow
def test_a_run_and_its_exported_readings_give_the_same_shares(tmp_path):
    catalog = ("--catalog", tmp_path / "catalog")
    assert call("calibrate", "--seed", 0, *catalog).status == 0
    stored = call("fit", "last", "--json", *catalog).json
    for name in ("readings.csv", "readings.h5"):
        call("export", "last", "-o", tmp_path / name, *catalog)
        result = call("fit", tmp_path / name, "--volts-per-turn", 15, "--json").json
        assert result["predicted_shares"] == pytest.approx(stored["predicted_shares"], abs=0.02)
        for key in ("rows_used", "rows_dropped"):
            assert result["source"][key] == stored["source"][key] > 0


@pytest.mark.slow
def test_a_column_that_stands_still_is_a_reference_arm_and_its_twin_calibrates(fit, tmp_path):
    drive = np.linspace(0, 2.4, 100)
    light = np.c_[np.sin(np.pi * drive / 2 + 1), np.cos(np.pi * drive / 2 + 1)] ** 2 + 0.005
    table = "\n".join(f"1.5,{v},{a},{b}" for v, (a, b) in zip(drive, light, strict=True))
    done = fit(f"V1,V2,P1,P2\n{table}", "--json", "-o", tmp_path / "twin.json")
    assert done.status == 0 and "V1 never changes" in done.err
    assert done.json["volts_per_turn"] == [None, pytest.approx(2, abs=0.01)]
    volts = np.array(done.json["volts"])
    assert np.all(volts[:, 0] == 1.5)
    assert np.sin(np.pi * volts[:, 1] / 2 + 1) ** 2 == pytest.approx([1, 0], abs=0.002)
    twin = call("calibrate", "--bench", tmp_path / "twin.json", "--catalog", tmp_path, "--json")
    assert min(twin.json["shares"]) > 0.98
