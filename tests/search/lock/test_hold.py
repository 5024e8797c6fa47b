"""The hold on wide benches, heaters and counters. tests/plans/test_hold.py has it in a plan."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest

from gm_bluesky.optics.matrices import coupler_matrix
from gm_bluesky.sim import SimBench, chip, clocked, standard, starved
from harness.drive import learn
from harness.hold import calibrated, hold
from tests.benches import OtherBench

pytestmark = pytest.mark.slow

PORTS, PORT, SEED = 16, 3, 5


def held(preset=standard, readings=600, disturb=None, book=None, ports=PORTS, cap=None, **changes):
    """The scores, the result and the bench. `book` holds changes to the codebook."""
    bench = SimBench(preset(ports, SEED, **changes))
    codebook = replace(calibrated(preset, ports, SEED), **book or {})
    more = {"power_cap": {"weights": [1 / bench.resistance] * ports, "watts": cap}} if cap else {}
    act = lambda count: disturb and disturb(bench, count)  # noqa: E731
    return *hold(bench, codebook, PORT, readings, act, **more), bench


def test_all_ports_hold_far_better_than_one():
    wide, result, _ = held(readings=1500, drift=0.03)
    narrow, *_ = held(drift=0.03, book={"model": None})
    assert wide.mean() > 0.987 and 0.96 < narrow.mean() < 0.98
    assert result.ok and result.relocks == 0


@pytest.mark.parametrize("wired", [True, False])
def test_the_model_keeps_up_with_drift_inside(wired, monkeypatch):
    def wander(bench, count):
        inner = bench.truth.butterfly.phases[1:]
        inner += (0.02 if wired else 0.012) * np.random.default_rng(count).normal(size=inner.shape)

    def score():
        return held(readings=1200, disturb=wander, book={"wiring": None}, drift=0.02)[0]

    if not wired:
        monkeypatch.setattr("gm_bluesky.search.lock.matrix.find_wiring", lambda matrix: None)
    fresh = score()
    monkeypatch.setattr("gm_bluesky.search.lock.matrix.TrackedMatrix.update", lambda *_: None)
    late = slice(600, None)  # Until the drift has built up, an old model is as good.
    assert fresh.mean() > 0.98 and fresh[late].mean() > score()[late].mean() + 0.005


def test_a_wrong_model_holds_exactly_as_none():
    wrong, none = (
        held(drift=0.01, readings=300, book={"model": model})[0]
        for model in (calibrated(standard, PORTS, SEED + 1).model, None)
    )
    assert np.array_equal(wrong, none) and none.mean() > 0.99


def test_a_change_of_the_whole_inside_is_got_over():
    scores, result, _ = held(disturb=lambda bench, count: count == 50 and bench.truth.redraw())
    assert scores[50] < 0.6 and scores[-200:].mean() > 0.99 and result.ok


@pytest.mark.parametrize("preset", [standard, chip])
def test_a_bump_costs_a_dozen_readings(preset):
    def knock(bench, count):
        if count == 50:
            bench.truth.bump(np.random.default_rng(0).uniform(0, 2 * np.pi, PORTS))

    scores, result, _ = held(preset, 150, knock)
    assert scores[50] < 0.4 and result.relocks == 1
    assert np.count_nonzero(scores < 0.9) <= 14 and scores[-50:].mean() > 0.99


def test_it_moves_gently_after_the_first_approach():
    travels = []
    scores, _, bench = held(clocked, 200, lambda bench, count: travels.append(bench.travel))
    assert (bench.travel - travels[1]) / 200 < 0.3 and scores.mean() > 0.995


@pytest.mark.parametrize("capped", [False, True])
@pytest.mark.parametrize("model", [True, False])
def test_heaters_are_unwound_and_kept_cool(model, capped):
    def ramp(bench, count):
        bench.truth.bump(np.linspace(-0.005, 0.005, PORTS))

    resistance = SimBench(chip(2)).resistance
    hottest = (calibrated(chip, PORTS, SEED).volts ** 2).sum(axis=1).max() / resistance
    book, cap = {} if model else {"model": None}, 1.05 * hottest if capped else None
    scores, result, bench = held(chip, 900, ramp, book, cap=cap)
    assert result.unwinds >= 2 and result.ok
    assert scores.mean() > (0.99 if model else 0.95)
    assert bench.peak_power <= (cap or 1.7 * hottest)


@pytest.mark.parametrize(
    ("ports", "photons", "least"), [(4, 100, 0.99), (16, 100, 0.985), (16, 2, 0.94)]
)
def test_shot_noise_is_not_taken_for_a_bump(ports, photons, least):
    scores, result, _ = held(starved, 1000, ports=ports, photons=photons, drift=0.01)
    assert scores.mean() > least and result.relocks == 0 and result.ok


@pytest.mark.parametrize(("hysteresis", "least"), [("bouc-wen", 0.99), ("backlash", 0.97)])
@pytest.mark.parametrize("seed", range(3))
def test_four_ports_are_held_on_other_piezos(hysteresis, least, seed):
    bench = OtherBench(seed=seed, hysteresis=hysteresis, drift=0.01)
    scores, result = hold(bench, learn(bench, 0), 2)
    assert result.ok and scores.mean() > least


def test_a_piezo_steps_back_a_turn_before_its_range_runs_out():
    bench, ramp = OtherBench(limits=(0, 40)), np.array([0.01, 0, -0.006, 0])
    scores, result = hold(bench, learn(bench, 0), 2, disturb=lambda _: bench.bump(ramp))
    assert result.unwinds >= 2 and result.ok
    assert np.median(scores) > 0.98 and scores.mean() > 0.96


def test_a_hold_too_short_to_count_anything_says_so():
    _, result, _ = held(starved, 5, ports=4, photons=1)
    assert not result.ok and "enough photons" in result.reason


@pytest.mark.parametrize(
    "physics",
    [
        {},
        {"matrix": coupler_matrix(8), "gains": np.linspace(0.5, 2, 8), "unit": 1e-6},
        *({"matrix": coupler_matrix(8), "hysteresis": "backlash", "seed": n} for n in range(3)),
    ],
    ids=["random unitary", "unequal detectors", "backlash", "backlash 1", "backlash 2"],
)
def test_other_physics_is_held_at_least_as_well_as_with_no_model(physics):
    bench = OtherBench(8, **physics)
    codebook = learn(bench, 0)
    bench.drift = 0.02
    wide, narrow = (
        hold(deepcopy(bench), replace(codebook, model=model), PORT, 400)[0].mean()
        for model in (codebook.model, None)
    )
    assert wide > narrow - 0.002 and wide > (0.95 if "hysteresis" in physics else 0.988)
