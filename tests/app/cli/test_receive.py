import json

import pytest

from gm_bluesky import start_session
from gm_bluesky.app.queue.rehearsal import rehearse
from tests.app.cli.command import call, hardware_bench, simulated_bench
from tests.views.pages import Page


@pytest.mark.parametrize(("preset", "first"), [("standard", "calibrate"), ("tunable", "tune")])
def test_a_dim_message_is_received_and_read_back(tmp_path, preset, first):
    settings = f'preset = "{preset}"\nreadout = "counts"\nphotons = 1000\n[burst]\nrate = 1000'
    catalog = "--catalog", tmp_path / "catalog"
    bench = "--bench", simulated_bench(tmp_path, settings), *catalog
    assert f"gm-bluesky {first}" in call("receive", *bench).err
    assert call(first, *bench, "--seed", 1).status == 0
    got = call("receive", *bench, "--num", 300, "--attenuation", 36, "--seed", 1, "--json").json
    assert got["ok"] and len(got["sent"]) == 300 and 0.25 < got["erasure_rate"] < 0.5

    shown = call("show", "last", *catalog, "--json").json
    assert shown["md"] == {"attenuation_db": 36} and shown["outcome"] == "success"
    assert shown["reception"].items() <= got.items()
    assert "Holevo limit" in call("show", "last", *catalog).out
    call("export", "last", "-o", file := tmp_path / "got.json", *catalog)
    assert json.loads(file.read_text()) == got
    call("report", "last", "-o", file := tmp_path / "report.html", *catalog)
    text = Page(file.read_text()).text
    assert all(f"{got['efficiency'][k]:.3f}" in text for k in ("measured", "predicted", "dolinar"))
    assert call("receive", *bench, "--symbols", "4,1,3", "--json").json["decided"] == [4, 1, 3]


def test_a_real_bench_has_no_attenuator(tmp_path):
    where = "--bench", hardware_bench(tmp_path), "--catalog", tmp_path / "catalog"
    result = call("receive", *where, "--attenuation", 3)
    assert result.status == 1 and "leave out --attenuation" in result.err


@pytest.mark.parametrize("preset", ["standard", "tunable"])
def test_a_queue_checks_a_message_before_there_is_a_calibration(tmp_path, preset):
    given = {"detectors": ["detectors"], "mirrors": ["mirrors"], "codebook": "latest"}
    requests = [
        {"name": "receive_symbols", "args": [], "kwargs": given | {"symbols": [1, port]}}
        for port in (4, 5)
    ]
    bench = simulated_bench(tmp_path, f'preset = "{preset}"')
    with start_session(bench, tmp_path / "catalog", queued=True) as session:
        good, faulty = rehearse(session, requests)
        assert session.namespace()["attenuator"] is session.bench.attenuator
    assert not good and "no port 5" in faulty
