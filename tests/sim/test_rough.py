"""Each rough effect has the size that its setting says, and the truth allows for it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

from gm_bluesky._util.arrays import TURN
from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.errors import InputError
from gm_bluesky.sim import SimBench, chip, ideal, rough, standard, starved
from harness.rough import EFFECTS
from tests.sim.test_physics import readings


def input_phases(bench):
    """What is added to each input at this instant, jitter included."""
    return sum(each.drift + each.jitter for each in bench._optics.disturbances)


def difference(count, base=standard, **effect):
    """What an effect adds to the readings of a bench that is otherwise the same."""
    return readings(SimBench(base(**effect)), count) - readings(SimBench(base()), count)


def test_air_has_equal_variance_in_each_decade_of_time():
    bench, changes = SimBench(ideal(1024, air=0.1)), []
    for seconds in (1, 10, 100):
        before = input_phases(bench)
        assert before.std() == pytest.approx(0.1, rel=0.1)
        bench.wait(seconds)
        changes.append(np.var(input_phases(bench) - before) / 2)
    assert_allclose(np.diff(changes), 0.1**2 * 2 / 7, rtol=0.3)


def test_vibration_is_one_pattern_that_readings_see_and_the_truth_does_not():
    bench, still = SimBench(ideal(8, vibration=0.15)), SimBench(ideal(8))
    phases = []
    for _ in range(500):
        phases.append(input_phases(bench))
        assert_allclose(bench.truth.shares(), still.truth.shares())
        assert_allclose(bench.truth.shares(jitter=True), bench.read() / 8)
    assert np.std(phases) == pytest.approx(0.15, rel=0.05)
    assert np.linalg.matrix_rank(phases) == 1
    assert readings(bench, 50).std(axis=0).max() > 0.05


def test_the_truth_follows_only_the_slow_air():
    bench = SimBench(ideal(1024, air=0.1))
    slow = np.angle(bench.truth.matrix()[0] / SimBench(ideal(1024)).truth.matrix()[0])
    assert slow.std() == pytest.approx(0.1 * np.sqrt(2 / 7), rel=0.1)
    light = np.abs(bench.truth.matrix() @ np.exp(1j * bench.truth.phases())) ** 2
    assert_allclose(bench.truth.shares(), light / light.sum(), atol=1e-12)


def test_a_mode_hop_is_one_lasting_step():
    bench = SimBench(ideal(mode_hops=[(4, 0.3)]))
    before, seen = bench.truth.matrix(), readings(bench, 8)
    assert list(np.flatnonzero(np.abs(np.diff(seen, axis=0)).max(axis=1))) == [2]
    assert np.angle(bench.truth.matrix() / before)[0].std() == pytest.approx(0.3)


@pytest.mark.parametrize(("base", "height"), [(standard, 2), (starved, 20)])
def test_a_spike_raises_one_value_and_leaves_all_others_as_they_were(base, height):
    added = difference(6, base, spikes=[5])
    assert np.count_nonzero(added) == 1
    assert added[4].sum() == pytest.approx(height)


def test_glitches_come_at_their_rates():
    assert np.count_nonzero(difference(2000, spike_rate=0.1)) == pytest.approx(200, rel=0.2)
    seen = readings(SimBench(standard(zero_rate=0.1)), 2000)
    assert np.sum(seen == 0) == pytest.approx(200, rel=0.2)
    seen = readings(SimBench(standard(repeat_rate=0.1)), 2000)
    assert np.sum(~np.diff(seen, axis=0).any(axis=1)) == pytest.approx(200, rel=0.2)
    assert SimBench(standard(zero_rate=1, readout="dB")).read().min() == pytest.approx(-60)


def test_room_light_comes_on_at_its_reading_and_needs_no_laser():
    added = difference(6, room_light=0.1, room_light_from=4)
    assert not added[:3].any()
    assert np.all((added[3:] > 0.05) & (added[3:] < 0.15))
    bench = SimBench(ideal(room_light=0.1))
    bench.laser_on = False
    assert_allclose(bench.read(), added[3])


def test_hum_is_in_step_on_all_detectors():
    added = difference(1000, hum=0.02)
    assert np.linalg.matrix_rank(added, tol=1e-9) == 1
    assert np.all((added.std(axis=0) > 0.01) & (added.std(axis=0) < 0.03))


def test_the_laser_wanders_slowly():
    bench = SimBench(ideal(laser_wander=0.05, reading_time=3))
    total = np.log(readings(bench, 4000).sum(axis=1))
    assert total.std() == pytest.approx(0.05, rel=0.15)
    assert np.corrcoef(total[:-10], total[10:])[0, 1] == pytest.approx(np.exp(-1), abs=0.12)


def test_detectors_compress_and_converters_round():
    bench = SimBench(ideal(compression=1.5))
    assert_allclose(bench.read(), 6 * np.tanh(bench.light() / 6))
    bench = SimBench(ideal(adc_bits=6))
    assert_allclose(bench.read() * 64 / 5, np.round(bench.light() * 64 / 5))


@pytest.mark.parametrize(
    ("flaw", "visibility"),
    [({"path_spread": 0.3}, np.exp(-(0.6**2))), ({"tilt": 0.3}, np.exp(-(0.6**2) / 2))],
)
def test_two_unlike_beams_have_the_fringe_that_their_overlap_gives(flaw, visibility):
    bench = SimBench(ideal(2, **flaw))
    bench.move([75, 75])
    assert bench.truth.visibilities()[0, 1] == pytest.approx(visibility)
    fringe = []
    for _ in range(360):
        bench.truth.bump([TURN / 360, 0])
        fringe.append(bench.read()[0])
    assert np.ptp(fringe) / 2 == pytest.approx(visibility, abs=1e-4)


def test_polarisation_has_two_modes_and_costs_its_angle():
    bench = SimBench(ideal(64, polarisation=15))
    assert np.linalg.matrix_rank(bench._optics.beams.modes(np.zeros(64))) == 2
    assert_allclose(bench.truth.ceilings(), 1 - np.radians(15) ** 2, atol=0.01)


def test_an_etalon_ripples_the_power_of_an_input():
    bench, totals = SimBench(ideal(2, etalon=0.04)), []
    bench.shutters[1] = 0
    for volts in np.linspace(0, 7.5, 100):
        bench.move([volts, 0])
        totals.append(bench.read().sum())
    assert_allclose([min(totals), max(totals)], [0.96, 1.04], atol=1e-3)


@pytest.mark.parametrize(
    "settings",
    [
        standard(seed=1, hysteresis=0, path_spread=0.3, loss_db=1),
        standard(seed=2, hysteresis=0, tilt=1, etalon=0.1),
        chip(seed=3, polarisation=15, tilt=1, etalon=0.1, air=0.1, vibration=0.15),
    ],
)
def test_a_ceiling_is_what_a_search_over_the_volts_reaches(settings):
    bench = SimBench(settings)

    def loss(volts, port):
        bench.move(np.clip(volts, 0, 75))
        return -bench.truth.shares()[port]

    starts = np.random.default_rng(0).uniform(28, 47, (12, 4))
    for port, ceiling in enumerate(bench.truth.ceilings()):
        found = max(-minimize(loss, start, port, "L-BFGS-B").fun for start in starts)
        assert found == pytest.approx(ceiling, abs=1e-3)


@pytest.mark.parametrize("name", EFFECTS)
def test_every_rough_bench_repeats_itself(name):
    first, again = (readings(SimBench(EFFECTS[name](4, 3)), 30) for _ in range(2))
    assert_array_equal(first, again)
    assert first.sum(axis=1)[:2] == pytest.approx(4, rel=0.25)


def test_a_bench_file_can_name_the_rough_preset(tmp_path):
    path = tmp_path / "rough.toml"
    path.write_text('version = 1\n[simulator]\npreset = "rough"\nmode_hops = [[9, 0.3]]')
    assert load_bench(path).sim.settings == rough(mode_hops=[(9, 0.3)])


@pytest.mark.parametrize("bad", [{"air": -1}, {"spikes": [0]}, {"zero_rate": 2}, {"adc_bits": 0}])
def test_impossible_effects_are_refused(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        rough(**bad)
