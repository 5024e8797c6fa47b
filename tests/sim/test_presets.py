"""Clocked benches, chips and counters are as their descriptions say, and charge what they cost."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gm_bluesky._util.arrays import TURN
from gm_bluesky.errors import InputError
from gm_bluesky.sim import SimBench, chip, clocked, ideal, standard, starved
from tests.sim.test_physics import readings, strokes


def turns_at(bench, drive):
    bench.move(np.broadcast_to(drive, bench.mirrors))
    return bench.truth.phases() / TURN


def test_a_released_seed_still_gives_its_readings():
    bench = SimBench(standard(seed=7))
    bench.move([10, 30, 50, 70])
    assert_allclose(readings(bench, 3)[-1], [2.146693, 0.083587, 0.082253, 1.714049], atol=1e-6)


def test_a_clocked_bench_charges_for_the_longest_step_and_settles_once():
    bench = SimBench(clocked())
    bench.move([37.5, 7.5, 52.5, 37.5])
    assert (bench.time, bench.travel) == pytest.approx((30 / 150 + 0.1, 45 / 4))
    bench.settle(0.1)
    bench.read()
    assert bench.time == pytest.approx(0.4)
    bench.move(bench.setpoints)
    bench.settle(0.5)
    assert bench.time == pytest.approx(0.9)


def test_a_clocked_bench_drifts_by_the_second_and_not_by_the_reading():
    bench = SimBench(clocked(256))
    offsets = bench._network.offsets
    before = offsets.copy()
    bench.detect(bench.light())
    assert np.array_equal(offsets, before)
    bench.wait(100)
    assert np.std(offsets - before) == pytest.approx(0.06, rel=0.15)


def test_a_linear_stage_has_no_memory():
    path = (75, 0, 37.5, 75, 37.5)
    assert_allclose(strokes(SimBench(standard(actuator="linear")), *path)[:, 0], path)


@pytest.mark.parametrize(("drive", "full"), [("voltage", 75), ("current", 0.02)])
def test_a_heaters_phase_follows_the_power_in_its_warm_resistance(drive, full):
    bench = SimBench(chip(crosstalk=0, drive=drive, limits=(0, full)))
    span = turns_at(bench, full)
    load = (turns_at(bench, full / 2) / span)[0]
    power = {"voltage": lambda v, ohm: v**2 / ohm, "current": lambda i, ohm: i**2 * ohm}[drive]
    assert load == pytest.approx(power(full / 2, 1000 + 100 * load) / power(full, 1100))
    assert bench.peak_power == pytest.approx(4 * power(full, 1100))
    assert bench.peak_power <= 4 * power(full, bench.resistance) * (1 + 1e-12)
    assert_allclose(turns_at(bench, bench.truth.volts_per_turn), 1)
    assert bench.heat == 0
    turns_at(bench, full)
    bench.wait(10)
    assert bench.heat == pytest.approx(10 * bench.peak_power)


def test_heaters_fill_their_span_and_the_owner_knows_only_the_nominal_one():
    spans = turns_at(SimBench(chip(128, crosstalk=0)), 75)
    assert_allclose([spans.min(), spans.max()], [1.44, 1.76], atol=0.02)
    nominal = SimBench(chip(crosstalk=0, heater_turns_error=0))
    assert_allclose(turns_at(nominal, nominal.volts_per_turn), 1)
    wide = SimBench(chip(128, crosstalk=0, heater_turns_range=(1.2, 3)))
    spans = turns_at(wide, 75)
    assert_allclose([spans.min(), spans.max()], [1.2, 3], atol=0.1)
    assert wide.volts_per_turn is None


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_heater_warms_the_others_by_their_distance(shuffled):
    bench = SimBench(chip(64, shuffle_positions=shuffled))
    places = bench.truth.positions
    assert np.array_equal(places, np.arange(64)) != shuffled
    turns = turns_at(bench, 75 * np.eye(64)[5])
    scatter = np.delete(turns / turns[5] * np.abs(places - places[5]) / 0.1, 5)
    assert 0.7 <= scatter.min() < 0.75 and 1.25 < scatter.max() <= 1.3


def test_a_chips_outputs_lose_up_to_a_decibel():
    lossy, whole = (SimBench(chip(64, output_loss_db=db)).light() for db in (1, 0))
    loss = 10 * np.log10(whole / lossy)
    assert 0 <= loss.min() < 0.1 and 0.9 < loss.max() <= 1


def test_counters_give_whole_poisson_counts_and_dark_counts():
    bench = SimBench(starved(photons=10, drift=0))
    counts = readings(bench, 2000)
    assert np.array_equal(counts, counts.round())
    assert_allclose(counts.mean(axis=0), 10 * bench.light() + 0.2, rtol=0.05)
    assert_allclose(counts.var(axis=0), counts.mean(axis=0), rtol=0.15)
    spent = bench.photons
    assert spent == pytest.approx(2000 * 4 * 10, rel=0.01)
    bench.laser_on = False
    assert readings(bench, 2000).mean() == pytest.approx(0.2, rel=0.1)
    assert bench.photons == spent


def test_a_meter_in_decibels_reads_the_same_light_down_to_its_range():
    linear, meter = (SimBench(standard(readout=name)) for name in ("power", "dB"))
    assert_allclose(meter.read(), 10 * np.log10(linear.read()))
    meter.laser_on = False
    assert readings(meter, 10).min() == pytest.approx(-60)


def test_redrawing_changes_the_inside_but_no_amplitude():
    bench = SimBench(standard(16))
    before = bench.truth.matrix()
    bench.truth.redraw()
    ratio = bench.truth.matrix() / before
    assert_allclose(np.abs(ratio), 1)
    assert np.linalg.matrix_rank(ratio) > 4  # of rank 1, were it only inputs and outputs


def test_a_planted_coupler_splits_as_told():
    bench = SimBench(ideal(2, shuffle=False, visibility=(0.5, 0.5)))
    bench.truth.plant(1, 1, 0.3)
    bench.shutters[1] = 0
    assert_allclose(bench.light(), [0.7, 0.3])
    with pytest.raises(InputError, match="stage from 1 to 1"):
        bench.truth.plant(0, 1, 0.3)
    with pytest.raises(InputError, match="butterfly"):
        SimBench(ideal(network="haar")).truth.redraw()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"actuator": "motor"}, "piezo, heater, linear"),
        ({"readout": "db"}, "power, counts, dB"),
        ({"readout": "counts"}, "needs photons"),
        ({"heater_turns_range": (3, 1)}, "least, most"),
    ],
)
def test_impossible_settings_are_refused(changes, words):
    with pytest.raises(InputError, match=words):
        standard(**changes)
