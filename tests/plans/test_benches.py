"""Heaters, counters and dB meters through the plans."""

from pathlib import Path

import numpy as np
import pytest

from gm_bluesky import InputError, NoLightError, plans
from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.app.session.plans import bind_plans
from gm_bluesky.catalog import load_codebook
from gm_bluesky.estimation.runs import fit_record
from gm_bluesky.records import RunRecord
from gm_bluesky.search.rerun import verify_record
from tests.benches import Mirrors, OtherBench, devices

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]


def opened(tmp_path, simulator, more=""):
    (file := tmp_path / "bench.toml").write_text(f"version = 1\n[simulator]\n{simulator}\n{more}")
    return load_bench(file)


def run(RE, bench, name, *args, mirrors=None, **options):
    RE.docs.clear()
    plan = bind_plans(bench, None)[name]
    return RE(plan([bench.detectors], mirrors or [bench.mirrors], *args, **options)).plan_result


def lit(RE, bench, codebook, port):
    RE(plans.apply_codeword([bench.mirrors], codebook, port))
    return bench.sim.truth.shares()[port - 1] / bench.sim.truth.ceilings()[port - 1]


@pytest.mark.parametrize("name", ["slow-piezos", "heater-chip", "photon-counters"])
def test_a_starter_bench_is_learned_checked_replayed_and_fitted_again(RE, name):
    with load_bench(ROOT / "devices" / f"{name}.toml") as bench:
        codebook = run(RE, bench, "learn_codebook", seed=0)
        record = RunRecord.from_documents(RE.docs)
        assert codebook.ok and lit(RE, bench, codebook, 2) > 0.985
        assert record.codebook.to_dict() == codebook.to_dict() and verify_record(record).ok
        again = fit_record(record).predict(codebook.volts)
        assert np.diag(again) / again.sum(axis=1) == pytest.approx(codebook.shares, abs=0.04)
        assert run(RE, bench, "check_codebook", codebook, verify=2).measured.sum() == 2


@pytest.mark.parametrize("one_by_one", [False, True])
def test_no_plan_exceeds_the_cap(RE, tmp_path, one_by_one):
    more = "[mirrors]\nresistance = 1000\nmax_power = 8"
    with opened(tmp_path, 'preset = "chip"\nresistance = 1000', more) as bench:
        mirrors = list(bench.mirrors.members) if one_by_one else None
        codebook = run(RE, bench, "learn_codebook", mirrors=mirrors, seed=0)
        assert codebook.ok and lit(RE, bench, codebook, 3) > 0.995
        assert run(RE, bench, "hold_codeword", codebook, 1, mirrors=mirrors, num=30).ok
        with pytest.raises(InputError, match="max_power"):
            run(RE, bench, "phase_sweep", 0, 60, 10, mirrors=mirrors)
        assert 6 < bench.sim.peak_power <= 8 * (1 + 1e-6)


def test_a_cap_that_is_too_low_is_named(RE, tmp_path):
    more = "[mirrors]\nresistance = 1000\nmax_power = 1.5"
    with opened(tmp_path, 'preset = "chip"\nresistance = 1000', more) as bench:
        assert "max_power" in run(RE, bench, "learn_codebook", seed=0).reason


def test_a_heater_s_sweep_gives_the_drive_of_one_turn(RE, tmp_path):
    with opened(tmp_path, 'preset = "chip"\ncrosstalk = 0') as bench:
        fringes = run(RE, bench, "phase_sweep", 0, 70, 40, mirrors=[bench.mirrors.m2])
        assert fringes.volts_per_turn == pytest.approx(bench.sim.truth.volts_per_turn[1], rel=0.02)
        with pytest.raises(InputError, match="has none"):
            run(RE, bench, "learn_codebook", approach="full")


def test_an_earlier_codebook_says_that_these_are_heaters(RE, tmp_path):
    with opened(tmp_path, 'preset = "chip"') as bench:
        previous = run(RE, bench, "learn_codebook", seed=0)
        plan = plans.maintain_codebook(
            [bench.detectors], [bench.mirrors], previous, threshold=1, checks=1
        )
        assert RE(plan).plan_result.method == "fit, from previous"
        assert bench.sim.peak_power < 0.6 * 4 * 75**2 / bench.sim.resistance


def test_decibels_work_if_declared_and_are_named_if_not(RE, tmp_path):
    with opened(tmp_path, 'readout = "dB"\npower = 0.001') as bench:
        with pytest.raises(InputError, match='readout="dB"'):
            run(RE, bench, "learn_codebook", readout="power")
        assert not bench.sim.travel
        codebook = run(RE, bench, "learn_codebook", seed=0)
        assert codebook.ok and codebook.readings <= 24 and lit(RE, bench, codebook, 1) > 0.995


def test_counters_wait_out_the_dark(RE, tmp_path):
    with opened(tmp_path, 'preset = "starved"\ndropouts = [[30, 20]]') as bench:
        assert run(RE, bench, "learn_codebook", seed=0).ok
        used = RunRecord.from_documents(RE.docs).streams["primary"]["gm_used"]
        assert not used[29:49].any() and used[52:].mean() > 0.97
        bench.sim.laser_on = False
        with pytest.raises(NoLightError):
            run(RE, bench, "learn_codebook")


@pytest.mark.parametrize("wiring", [{"inputs": [1]}, "abc"])
def test_a_wiring_that_makes_no_sense_does_not_fail_the_fit(RE, wiring):
    plan = plans.learn_codebook(*devices(OtherBench()), volts_per_turn=15, wiring=wiring, seed=0)
    codebook = RE(plan).plan_result
    assert codebook.ok and "port mapping did not fit" in codebook.note


def test_a_codebook_of_format_1_is_applied_by_both_limits_alone(RE):
    bench, codebook = OtherBench(), load_codebook(ROOT / "tests/released/files-1/codebook.json")
    RE(plans.apply_codeword([Mirrors(bench)], codebook, 1))
    assert np.array_equal(bench.sent, [[75] * 4, [0] * 4, codebook.volts[0]])
