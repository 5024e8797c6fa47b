"""What a plan takes from its codebook, and what from its bench."""

from dataclasses import replace

import numpy as np
import pytest

from gm_bluesky import Codebook, InputError, plans
from gm_bluesky.app.session.plans import bind_plans
from gm_bluesky.catalog import load_codebook, save_codebook
from gm_bluesky.estimation.runs import fit_record
from gm_bluesky.records import RunRecord
from gm_bluesky.search.rerun import verify_record
from harness.drive import learn
from tests.benches import OtherBench, devices
from tests.plans.test_benches import opened, run

pytestmark = pytest.mark.slow

USES = {
    "apply": lambda p, d, m, book: p["apply_codeword"](m, book, 2),
    "check": lambda p, d, m, book: p["check_codebook"](d, m, book),
    "hold": lambda p, d, m, book: p["hold_codeword"](d, m, book, 2, num=60, seed=0),
    "maintain": lambda p, d, m, book: p["maintain_codebook"](d, m, book, checks=1, port=2),
    "previous": lambda p, d, m, book: p["learn_codebook"](
        d, m, previous=book, volts_per_turn=book.volts_per_turn, seed=0
    ),
}


def highest_drives(RE):
    """A list that gains the highest value of every move."""
    drives = []
    RE.msg_hook = lambda msg: msg.command == "set" and drives.append(np.max(msg.args[0]))
    return drives


@pytest.mark.parametrize("session", [False, True])
@pytest.mark.parametrize("use", USES)
def test_a_codebook_that_does_not_say_is_driven_and_read_as_the_bench_is(
    RE, tmp_path, use, session
):
    with opened(tmp_path, 'preset = "chip"\nreadout = "dB"') as bench:
        learned = run(RE, bench, "learn_codebook", seed=0)
        made = Codebook(learned.volts, learned.shares, volts_per_turn=learned.volts_per_turn)
        save_codebook(made, tmp_path / "book.csv")
        book = load_codebook(tmp_path / "book.csv") if session else made
        drives, offered = highest_drives(RE), bind_plans(bench, None) if session else vars(plans)
        mirrors = [bench.mirrors] if session else list(bench.mirrors.members)
        RE.docs.clear()
        result = RE(USES[use](offered, [bench.detectors], mirrors, book)).plan_result
        assert max(drives) < 1.1 * learned.volts_per_turn.max() < bench.mirrors.limits[1].min()
        if use in ("apply", "hold", "maintain"):
            assert bench.sim.truth.shares()[1] > 0.98 * bench.sim.truth.ceilings()[1]
        if use != "apply":
            record = RunRecord.from_documents(RE.docs)
            assert result.ok and verify_record(record).ok
            assert (record.bench.actuator.name, record.bench.readout.name) == ("heater", "dB")


@pytest.mark.parametrize("said", [{"actuator": "piezo"}, {"approach": "full"}])
@pytest.mark.parametrize("use", [use for use in USES if use != "previous"])  # That applies none.
def test_a_codebook_for_piezos_is_refused_on_heaters(RE, tmp_path, use, said):
    with opened(tmp_path, 'preset = "chip"') as bench:
        book, drives = Codebook(np.full((4, 4), 9.0), np.ones(4), **said), highest_drives(RE)
        with pytest.raises(InputError, match=r"these are heaters\. Calibrate again"):
            RE(USES[use](vars(plans), [bench.detectors], [bench.mirrors], book))
        assert not drives and not RE.docs


def test_an_argument_tells_what_other_devices_cannot(RE):
    bench = OtherBench(hysteresis=None, square=True)
    learned = RE(plans.learn_codebook(*devices(bench), actuator="heater", seed=0)).plan_result
    bench.sent.clear()
    book = Codebook(learned.volts, learned.shares)
    RE(plans.maintain_codebook(*devices(bench), book, checks=1, actuator="heater"))
    assert np.array_equal(bench.sent, learned.volts)


@pytest.mark.parametrize("last", ["check_codebook", "maintain_codebook", "hold_codeword"])
@pytest.mark.parametrize("model", [True, False])
def test_small_falls_add_up_however_often_they_are_checked(RE, tmp_path, model, last):
    bench = OtherBench(drift=0, noise=0.001)
    learned = book = RE(plans.learn_codebook(*devices(bench), seed=0)).plan_result
    if not model:
        book = replace(book, model=None)
    falls = []
    while book.ok and len(falls) < 20:
        passed = book
        bench.bump(np.array([0, 0.04, -0.04, 0]))
        save_codebook(book, file := tmp_path / ("book.json" if model else "book.csv"))
        book = RE(plans.check_codebook(*devices(bench), load_codebook(file))).plan_result
        falls.append(np.max(learned.shares - book.shares))
    assert np.diff(falls).max() < 0.015 < falls[-1] < 0.04
    assert np.array_equal(book.calibrated_shares, learned.shares)
    assert book.calibrated_power == learned.power
    RE.docs.clear()
    if last == "check_codebook":
        assert "has fallen" in RE(plans.check_codebook(*devices(bench), passed)).plan_result.reason
        assert verify_record(RunRecord.from_documents(RE.docs)).ok
    elif last == "maintain_codebook":
        fresh = RE(plans.maintain_codebook(*devices(bench), passed, checks=1, seed=0)).plan_result
        assert fresh.shares == pytest.approx(learned.shares, abs=0.005)
        assert fresh.calibrated_shares is None
    else:
        RE(plans.hold_codeword(*devices(bench), passed, 1, num=4))
        assert np.array_equal(RunRecord.from_documents(RE.docs).previous.shares, learned.shares)


def test_a_hold_in_decibels_is_fitted_from_its_linear_powers(RE, tmp_path, monkeypatch):
    with opened(tmp_path, 'readout = "dB"') as bench:
        book = run(RE, bench, "learn_codebook", seed=0)
        run(RE, bench, "hold_codeword", book, 1, num=40, seed=0)
    record, fitted = RunRecord.from_documents(RE.docs), []
    monkeypatch.setattr(
        "gm_bluesky.estimation.runs.check_readings", lambda _, powers: fitted.append(powers)
    )
    assert fit_record(record).readout == "dB"
    assert fitted[0] == pytest.approx(10 ** (record.readings["detectors"] / 10))


@pytest.mark.parametrize(("approach", "moves"), [("auto", 7), ("window", 3), ("direct", 1)])
def test_only_the_default_approach_goes_to_the_limits(RE, approach, moves):
    bench = OtherBench(seed=2)
    book = learn(bench, 0)
    RE(plans.apply_codeword(devices(bench)[1], book, 1))
    sets = []
    RE.msg_hook = lambda message: message.command == "wait" and sets.append(bench.volts)
    RE(plans.apply_codeword(devices(bench)[1], book, 3, approach=approach))
    assert len(sets) == moves and (np.ptp(sets) == 75) == (approach == "auto")
    assert bench.shares()[2] > 0.96 * bench.ceilings()[2]
    with pytest.raises(InputError, match="approach"):
        RE(plans.apply_codeword(devices(bench)[1], book, 3, approach="straight"))
