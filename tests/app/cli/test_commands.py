import os
import signal
import sys

import numpy as np
import psutil
import pytest
from bluesky import plan_stubs as bps
from tiled.profiles import load_profiles

from gm_bluesky import open_catalog, start_session
from gm_bluesky.app.cli import main
from gm_bluesky.app.cli.running import run_plan
from gm_bluesky.catalog import feeder, register_catalog
from gm_bluesky.catalog.journal.folder import CatalogFolder
from tests.app.cli.command import call, journals, record, simulated_bench, spawn, wait_for

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def catalog(tmp_path_factory):
    return tmp_path_factory.mktemp("commands") / "catalog"


@pytest.fixture(scope="module")
def calibrated(catalog):
    return call("calibrate", "--catalog", catalog, "--json", "--seed", 1, "--md", "sample=7")


def test_calibrate_prints_json_and_stores_the_run(catalog, calibrated):
    result = calibrated.json
    assert (calibrated.status, result["ok"], result["method"]) == (0, True, "fit")
    assert len(result["shares"]) == 4 and min(result["shares"]) > 0.95
    assert "learn_codebook: 100%" in calibrated.err
    run = open_catalog(catalog)[result["uid"]]
    assert len(run.primary.read()["time"]) == result["readings"]
    start = run.metadata["start"]
    assert (start["sample"], start["bench"], start["plan_args"]["seed"]) == ("7", "standard", 1)
    assert start["plan_args"]["volts_per_turn"] == [15.0] * 4


def test_calibrate_from_the_latest_codebook_prints_a_table(catalog, calibrated):
    again = call("calibrate", "--catalog", catalog, "--previous", "latest")
    assert again.status == 0
    stored = record(catalog, again.out.split()[-1])
    assert stored.previous.uid == calibrated.json["uid"]
    assert stored.codebook.readings < calibrated.json["readings"]
    assert str(stored.codebook) in again.out


def test_a_codebook_that_is_not_ok_fails_the_command(catalog, tmp_path):
    bench = simulated_bench(tmp_path, "dead_mirrors = [2]")
    result = call("calibrate", "--catalog", catalog, "--bench", bench, "--json", "--seed", 1)
    assert (result.status, result.json["ok"]) == (1, False)
    assert result.json["reason"] in result.err


def test_sweep_needs_no_arguments(catalog):
    result = call("sweep", "--catalog", catalog, "--json")
    assert result.status == 0
    assert result.json["volts_per_turn"] == pytest.approx(15, rel=0.15)
    assert result.json["hysteresis"] == pytest.approx(0.10, abs=0.02)


def test_hold_uses_the_latest_codebook(catalog, calibrated):
    result = call("hold", "--catalog", catalog, "--port", 3, "--num", 40, "--json")
    assert (result.status, result.json["readings"]) == (0, 40)
    assert record(catalog, result.json["uid"]).readings["gm_shares"][:, 2].mean() > 0.95


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["calibrate", "--ports", 3], "ports must be 2, 4, 8"),
        (["calibrate", "--bench", "nowhere.toml"], "nowhere.toml"),
        (["calibrate", "--previous", "ffffffff"], "ffffffff"),
        (["calibrate", "--volts-per-turn", 0], "volts_per_turn"),
        (["calibrate", "--md", "uid=1"], "'uid'"),
        (["sweep", "--mirror", 5], "no phase shifter 5"),
        (["sweep", "--stop", 500], "outside its limits"),
        (["hold", "--port", 5], "no port 5"),
        (["hold", "--ports", 8], "gm-bluesky calibrate"),
    ],
)
def test_bad_input_gets_one_message_and_no_run(catalog, calibrated, words, message):
    before = journals(catalog)
    result = call(*words, "--catalog", catalog, "--json")
    assert (result.status, result.out) == (1, "")
    assert result.err.startswith("gm-bluesky: ") and message in result.err
    assert journals(catalog) == before


def test_sigterm_aborts_a_plan_as_ctrl_c_does(tmp_path):
    def terminated():
        os.kill(os.getpid(), signal.SIGTERM)
        yield from bps.sleep(100)

    handlers = signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)
    with start_session(catalog=tmp_path) as session, pytest.raises(KeyboardInterrupt):
        run_plan(session, terminated())
    assert handlers == (signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM))


def test_ctrl_c_closes_the_run_with_its_readings(catalog, calibrated):
    before = set(journals(catalog))
    with spawn("hold", "--catalog", catalog, "--period", 0.02) as process:
        try:
            [journal] = wait_for(lambda: set(journals(catalog)) - before)
            wait_for(lambda: journal.read_text().count("\n") > 30)
            process.send_signal(signal.SIGINT)
            out, err = process.communicate(timeout=120)
        finally:
            process.kill()
    assert process.returncode == 130 and "Mean power fraction 9" in out
    assert journal.stem in err and "Traceback" not in err and "traces" not in err
    stored = record(catalog, journal.stem)
    assert stored.stop["exit_status"] == "abort"
    assert np.mean(stored.readings["gm_shares"][:, 0]) > 0.9


@pytest.mark.parametrize("registered", [False, True])
def test_a_script_waits_for_tiled_only_if_plain_databroker_may_read_it(
    catalog, calibrated, tmp_path, monkeypatch, registered
):
    monkeypatch.setattr("tiled.profiles.paths", [tmp_path / "profiles"])
    monkeypatch.setattr(feeder, "_DELAY_SECONDS", 300)
    load_profiles.cache_clear()
    register_catalog("lab", catalog) if registered else open_catalog(catalog)
    before = psutil.Process().children()
    uid = call("sweep", "--catalog", catalog, "--json").json["uid"]
    load_profiles.cache_clear()
    assert CatalogFolder.at(catalog).pending() == ([] if registered else [uid])
    assert set(psutil.Process().children()) <= set(before)
    assert open_catalog(catalog)[-1].start["uid"] == uid


def test_a_terminal_leaves_its_run_to_another_process(catalog, calibrated, monkeypatch):
    store = CatalogFolder.at(catalog)
    open_catalog(catalog)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with store.lock("feeding"):  # holds the other process up
        assert main(["calibrate", "--catalog", str(store)]) == 0
        assert [call("runs", "--catalog", store, "--json").json[0]["uid"]] == store.pending()
    wait_for(lambda: not store.pending())  # with nobody asking
