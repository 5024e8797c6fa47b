"""Slow piezos, heaters and counters, on other physics than the presets', and what goes wrong."""

import numpy as np
import pytest

from gm_bluesky import NoLightError
from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.optics.wiring import nearest_butterfly
from gm_bluesky.sim import SimBench, chip, standard, starved
from harness.drive import learn, score, true_shares
from tests.benches import OtherBench

pytestmark = pytest.mark.slow


def trips(bench):
    return sum(bool(np.any(volts == bench.limits[1])) for volts in bench.sent)


@pytest.mark.parametrize("law", ["bouc-wen", "sharp bouc-wen", "preisach"])
def test_wide_loops_of_other_shapes(law):
    bench = OtherBench(8, hysteresis=law, width=0.25)
    codebook = learn(bench, 0)
    assert codebook.ok and score(bench, codebook) > 0.99
    assert bench.readings <= 12 * 8 and trips(bench) == 1


@pytest.mark.parametrize(
    ("approach", "recorded"), [("direct", "window"), ("window", "window"), ("full", "full")]
)
def test_each_approach_gives_a_codebook_that_records_it(approach, recorded):
    bench = OtherBench()
    codebook = learn(bench, 0, approach=approach)
    assert codebook.ok and codebook.approach == recorded and score(bench, codebook) > 0.995
    assert trips(bench) > 15 if approach == "full" else trips(bench) == 1


@pytest.mark.parametrize("method", ["gbnm", "systematic"])
def test_the_paper_s_methods_move_gently(method):
    bench = SimBench(standard(4, 2))
    codebook = learn(bench, 0, method)
    assert codebook.ok and codebook.approach == "window" and score(bench, codebook) > 0.99
    assert bench.travel / bench.readings < 50  # By both limits it would be 150 V.


def test_recalibration_moves_gently_and_keeps_an_old_codebook_s_approach():
    bench = OtherBench()
    for approach, long_trips in (("auto", range(1, 2)), ("full", range(9, 11))):
        previous = learn(bench, 0, approach=approach)
        bench.bump([0, 1, 2, 3])
        bench.sent.clear()
        codebook = learn(bench, 1, previous=previous)
        assert codebook.method == "fit, from previous" and codebook.approach == previous.approach
        assert trips(bench) in long_trips and score(bench, codebook) > 0.99


@pytest.mark.parametrize("method", ["fit", "systematic", "gbnm"])
def test_heaters_driven_by_current(method):
    bench = SimBench(chip(4, 3, drive="current", limits=(0, 0.02), heater_turns=2.5))
    codebook = learn(bench, 0, method)
    assert codebook.ok, codebook.reason
    assert codebook.approach == "direct" and score(bench, codebook) > 0.99


def test_heaters_on_a_grid_before_any_matrix():
    bench = OtherBench(9, hysteresis=None, square=True, turn=40, drift=0.0005)
    places = np.indices((3, 3)).reshape(2, -1).T
    apart = np.linalg.norm(places[:, None] - places, axis=2)
    bench.coupling = np.where(apart > 0, 0.25 * np.exp(-apart), 1)
    codebook = learn(bench, 0, volts_per_turn=None, actuator="heater")
    assert codebook.ok and score(bench, codebook) > 0.995
    assert bench.readings <= 18 * 9 and not trips(bench)


def test_a_linear_stage_moves_only_to_its_readings():
    bench = OtherBench(hysteresis=None)
    codebook = learn(bench, 0, actuator="linear")
    assert codebook.ok and score(bench, codebook) > 0.995
    assert len(bench.sent) == bench.readings - 2


def test_counted_shares_have_honest_errors():
    pulls = []
    for seed in range(4):
        bench = SimBench(starved(4, seed))
        codebook = learn(bench, seed)
        due = (true_shares(bench, codebook) + 0.02 / 4) / 1.02  # with the dark counts
        pulls += [*(codebook.shares - due) / codebook.share_errors]
    assert 0.5 < np.sqrt(np.mean(np.square(pulls))) < 1.6


def test_recalibration_with_counts():
    bench = SimBench(starved(4))
    previous = learn(bench, 0)
    bench.truth.bump([0, 1, 2, 3])
    codebook = learn(bench, 1, previous=previous)
    assert codebook.method == "fit, from previous" and score(bench, codebook) > 0.98


@pytest.mark.parametrize("photons", [10, 1000])
def test_dark_counts_are_not_taken_for_light(photons):
    bench = SimBench(starved(16, photons=photons))
    bench.laser_on = False
    with pytest.raises(NoLightError):
        learn(bench, 0)


def test_too_few_photons_are_named(monkeypatch):
    with pytest.raises(NoLightError, match="Too few photons"):
        learn(SimBench(starved(4, photons=0.03)), 0)
    monkeypatch.setitem(vars(CRITERIA), "most_counted_readings", 40)
    assert learn(SimBench(starved(4, photons=1)), 0).reason.startswith("Too few photons")


def lagging(bench, part):
    """Each reading is this part of the way from where the mirrors were before their last move."""
    move, read, before = bench.move, bench.read, [bench.volts]

    def moving(volts):
        before[0] = bench.volts
        move(volts)

    def reading():
        now = bench.volts
        bench.volts = now + part * (before[0] - now)
        powers, bench.volts, before[0] = read(), now, now
        return powers

    bench.move, bench.read = moving, reading
    return bench


def decibels(bench):
    read = bench.read
    bench.read = lambda: 40 + 10 * np.log10(np.abs(read()))
    return bench


CAUSES = {
    "heaters": (lambda: SimBench(chip(4)), {"actuator": "piezo"}),
    "heaters, taken": (lambda: SimBench(chip(8)), {"actuator": "piezo", "volts_per_turn": None}),
    'readout="counts"': (lambda: SimBench(starved(4)), {"readout": "power"}),
    "lag the moves": (lambda: lagging(OtherBench(), 1), {}),
    "settle_time": (lambda: lagging(OtherBench(8), 0.15), {}),
    'readout="dB"': (lambda: decibels(OtherBench()), {}),
    "crosstalk": (
        lambda: OtherBench(coupling=0.35),
        {"method": "systematic", "wiring": {"inputs": [1, 2, 3, 4], "outputs": [1, 2, 3, 4]}},
    ),
}


@pytest.mark.parametrize("cause", CAUSES)
def test_the_cause_is_the_one_that_the_evidence_shows(cause):
    make, arguments = CAUSES[cause]
    codebook = learn(make(), 0, **arguments)
    assert not codebook.ok
    assert cause in codebook.reason and "drift" not in codebook.reason


def test_only_some_codewords_are_measured():
    bench = SimBench(standard(8))
    codebook = learn(bench, 0, verify=3)
    assert codebook.ok and codebook.measured.sum() == 3
    assert codebook.shares == pytest.approx(true_shares(bench, codebook), abs=0.015)
    assert repr(codebook).count("predicted") == 5


def test_a_dense_fit_finds_the_wiring_and_a_wrong_one_is_noted():
    bench = SimBench(standard(16))
    wrong = {"inputs": list(range(1, 17)), "outputs": list(range(1, 17))}
    codebook = learn(bench, 0, wiring=wrong)
    assert codebook.ok and score(bench, codebook) > 0.995 and "did not fit" in codebook.note
    nearest = nearest_butterfly(bench.truth.matrix(), codebook.wiring).matrix()
    assert np.abs(np.vecdot(nearest, bench.truth.matrix())).min() > 0.9
    bench.truth.redraw()
    again = learn(bench, 1, previous=codebook, verify=4)
    assert again.method == "fit, wired" and score(bench, again) > 0.995
    assert learn(OtherBench(8), 0).wiring is None
