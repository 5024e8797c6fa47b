"""What a release offered still works, and what it stored still opens.

The files here were written by the release that introduced their format. Never make them again.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

from gm_bluesky import open_catalog
from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.app.bench.file import read_bench_file
from gm_bluesky.app.queue.files import read_queue_file
from gm_bluesky.catalog import (
    documents_of,
    import_runs,
    latest_codebook,
    load_codebook,
    load_tuning,
    record_of,
    search_runs,
)
from tests.released.surface import describe

HERE = Path(__file__).parent
FILES, SECOND, THIRD = HERE / "files-1", HERE / "files-2", HERE / "files-3"
SHARES = [0.96758, 0.97927, 0.97953, 0.97572]


def test_no_public_name_argument_or_option_has_gone_or_is_unrecorded():
    recorded, now = set((HERE / "surface.txt").read_text().splitlines()), set(describe())
    assert recorded - now == set(), "Programs rely on these. Put them back."
    assert now - recorded == set(), "If these are meant to be public for good, record them."


@pytest.mark.slow
def test_a_catalog_of_format_1_stays_readable(tmp_path):
    cat = open_catalog(shutil.copytree(HERE / "catalog-1", tmp_path / "old"))
    rows = search_runs(cat)
    assert [(row["scan_id"], row["outcome"]) for row in rows] == [
        (2, "interrupted"),
        (1, "success"),
    ]
    assert next(documents_of(cat[1]))[1]["tags"] == {"a", "b"}
    codebook = latest_codebook(cat, "standard")
    np.testing.assert_allclose(codebook.shares, [0.9675, 0.9792, 0.9795, 0.9757], atol=1e-4)
    assert codebook.model.matrix.shape == (4, 4)
    powers = cat[1].primary.read()["gm_powers"]
    np.testing.assert_array_equal(powers, record_of(cat[1]).streams["primary"]["gm_powers"])
    assert cat[2].primary.read()["det"].values.tolist() == [1.0, 1.0]


@pytest.mark.parametrize("name", ["codebook.json", "codebook.csv"])
def test_codebooks_of_format_1(name):
    codebook = load_codebook(FILES / name)
    np.testing.assert_allclose(codebook.shares, SHARES, atol=1e-5)
    np.testing.assert_allclose(codebook.volts[0], [33.539, 36.267, 41.062, 38.475], atol=1e-3)
    assert codebook.ok and codebook.limits.tolist() == [[0] * 4, [75] * 4]


@pytest.mark.slow
def test_an_exported_run_of_format_1(tmp_path):
    (uid,) = import_runs(FILES / "run.jsonl.gz", tmp_path).added
    record = record_of(open_catalog(tmp_path)[uid])
    assert record.codebook.to_dict() == load_codebook(FILES / "codebook.json").to_dict()
    assert len(record.streams["primary"]["time"]) == 20


@pytest.mark.parametrize("name", ["model.json", "codebook.json"])
def test_models_of_format_1_make_twins(name):
    with load_bench(FILES / name) as twin:
        twin.mirrors.put(load_codebook(FILES / "codebook.json").volts[0])
        assert twin.sim.truth.shares()[0] > 0.96


@pytest.mark.parametrize("name", ["codebook.json", "codebook.csv"])
def test_codebooks_of_format_2(name):
    codebook = load_codebook(SECOND / name)
    assert np.flatnonzero(codebook.measured).tolist() == [0, 5, 6]
    np.testing.assert_allclose(codebook.volts[0, :3], [37.46, 41.66, 30.62], atol=0.01)
    assert codebook.approach == "window" and codebook.window.shape == (2, 8)
    assert sorted(codebook.wiring["inputs"]) == list(range(1, 9))


@pytest.mark.slow
def test_an_exported_run_of_format_2(tmp_path):
    (uid,) = import_runs(SECOND / "run.jsonl.gz", tmp_path).added
    codebook = record_of(open_catalog(tmp_path)[uid]).codebook
    assert codebook.to_dict() == load_codebook(SECOND / "codebook.json").to_dict()
    light = codebook.model.predict(codebook.volts)
    assert codebook.model.stages.ports == 8 and (np.diag(light) > 0.96 * light.sum(axis=1)).all()


@pytest.mark.parametrize("name", ["heater-model.json", "heater-codebook.json"])
def test_heater_models_of_format_2_make_twins(name):
    with load_bench(SECOND / name) as twin:
        twin.mirrors.put(load_codebook(SECOND / "heater-codebook.json").volts[0])
        assert twin.actuator == "heater" and twin.sim.truth.shares()[0] > 0.96


@pytest.mark.parametrize("name", ["codebook.json", "codebook.csv"])
def test_codebooks_of_format_3(name):
    codebook = load_codebook(THIRD / name)
    np.testing.assert_allclose(codebook.volts[0], [40.67, 35.22, 33.10, 40.99], atol=0.01)
    assert codebook.ok and "jumped at reading 14" in codebook.note
    assert codebook.power == pytest.approx(3.961, abs=1e-3) and codebook.approach == "window"


@pytest.mark.slow
def test_an_exported_run_of_format_3(tmp_path):
    (uid,) = import_runs(THIRD / "run.jsonl.gz", tmp_path).added
    record = record_of(open_catalog(tmp_path)[uid])
    codebook = record.codebook
    assert codebook.to_dict() == load_codebook(THIRD / "codebook.json").to_dict()
    light = codebook.model.powers(codebook.phases)
    assert (np.diag(light) > 0.94 * light.sum(axis=1)).all()
    assert codebook.model.matrix_error.shape == (4, 4)
    assert len(record.streams["primary"]["gm_time"]) == 34


@pytest.mark.parametrize("name", ["model.json", "codebook.json"])
def test_models_of_format_3_make_twins(name):
    with load_bench(THIRD / name) as twin:
        twin.mirrors.put(load_codebook(THIRD / "codebook.json").volts[0])
        assert twin.sim.truth.shares()[0] > 0.93


@pytest.mark.slow
def test_a_tuning_of_format_1_and_its_run(tmp_path):
    tuning = load_tuning(THIRD / "tuning.json")
    assert tuning.ok and tuning.ports.tolist() == [3, 2, 1, 4] and tuning.readings == 27
    light = tuning.model.predict(tuning.volts, tuning.code)
    assert (light[np.arange(4), tuning.ports - 1] > 0.99 * light.sum(axis=1)).all()
    with load_bench(THIRD / "chip.toml") as bench:
        assert bench.circuit.to_dict() == tuning.circuit.to_dict()
    (uid,) = import_runs(THIRD / "tuning-run.jsonl.gz", tmp_path).added
    assert record_of(open_catalog(tmp_path)[uid]).tuning.to_dict() == tuning.to_dict()


def test_a_bench_file_with_the_keys_of_release_0_3():
    assert read_bench_file(THIRD / "rough.toml").simulator.mode_hops == ((14, 0.3),)


def test_bench_files_with_the_keys_of_release_0_2():
    assert read_bench_file(SECOND / "heater-chip.toml").mirrors.max_power == 0.3
    assert read_bench_file(SECOND / "photon-counters.toml").detectors.readout == "counts"
    assert read_bench_file(SECOND / "scpi-heaters.toml").mirrors.actuator == "heater"
    assert read_bench_file(SECOND / "camera.toml").version == 1


def test_bench_and_queue_files_of_version_1():
    assert read_bench_file(FILES / "dac-adc.toml").mirrors.gain == [7.5]
    assert read_bench_file(FILES / "motors-tetramm.toml").detectors.quadem == ["GMSIM:EM1:"]
    assert len(read_bench_file(FILES / "sim-ioc.toml").shutters.pvs) == 4
    assert read_bench_file(FILES / "paper.toml").simulator.double_pass
    items = read_queue_file(str(FILES / "queue.toml"))
    assert [(item.repeat, item.retries) for item in items] == [(1, 2), (4, 0), (4, 0), (1, 2)]
