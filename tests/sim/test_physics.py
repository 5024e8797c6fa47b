"""The simulator has the flaws that it claims, at the sizes that it claims."""

import itertools
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gm_bluesky._util.arrays import TURN
from gm_bluesky.errors import InputError
from gm_bluesky.optics.matrices import coupler_matrix
from gm_bluesky.sim import SimBench, harsh, ideal, standard


def readings(bench, count):
    return np.array([bench.read() for _ in range(count)])


def strokes(bench, *path):
    """Each mirror's travel, in volts, at each voltage of a path."""
    rows = []
    for volts in path:
        bench.move(np.full(bench.mirrors, volts))
        rows.append(bench.truth.phases() * bench.truth.volts_per_turn / TURN)
    return np.array(rows)


def aim(bench, port):
    """Bump the inputs until they add up at a port."""
    bench.truth.bump(-np.angle(bench.truth.matrix()[port]) - bench.truth.phases())


def test_a_seed_fixes_the_device_and_its_readings():
    first, again, other = (readings(SimBench(standard(seed=seed)), 5) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert np.abs(first - other).max() > 0.1


def test_turning_a_flaw_on_leaves_the_rest_of_the_device():
    plain, flawed = SimBench(standard(8)), SimBench(standard(8, loss_db=1, gain_error=0.2))
    assert plain.wiring == flawed.wiring
    assert_allclose(np.angle(plain.truth.matrix() / flawed.truth.matrix()), 0, atol=1e-9)


@pytest.mark.parametrize("ports", [2, 4, 16, 256])
def test_ceilings_are_near_the_papers_and_are_reached(ports):
    bench = SimBench(standard(ports, seed=3))
    ceilings = bench.truth.ceilings()
    assert ((ceilings > 0.95) & (ceilings < 0.995)).all()
    aim(bench, ports - 1)
    assert bench.truth.shares()[-1] == pytest.approx(ceilings[-1])


@pytest.mark.parametrize(
    "flaws", [{}, {"loss_db": 2}, {"double_pass": True}, {"network": "haar", "loss_db": 1}]
)
def test_the_truth_explains_the_light_after_drift(flaws):
    bench = SimBench(harsh(8, **flaws))
    bench.move(np.linspace(5, 70, 8))
    readings(bench, 50)
    fields = bench.truth.matrix() @ np.exp(1j * bench.truth.phases())
    assert_allclose(bench.light(), np.abs(fields) ** 2 + bench.truth.floor())


def test_on_a_lossy_bench_the_best_share_beats_the_brightest_port():
    bench = SimBench(standard(8, loss_db=3, network="haar"))
    aim(bench, 0)
    assert 1e-4 < bench.truth.ceilings()[0] - bench.truth.shares()[0] < 0.05


@pytest.mark.parametrize(("preset", "coupler", "gain"), [(standard, 0.03, 0.15), (harsh, 0.1, 0.3)])
def test_couplers_and_piezos_fill_their_tolerances(preset, coupler, gain):
    benches = [SimBench(preset(2, seed, visibility=(1, 1))) for seed in range(100)]
    splitting = np.abs([abs(bench.truth.matrix()[0, 0]) ** 2 - 0.5 for bench in benches])
    turns = np.abs([bench.truth.volts_per_turn / 15 - 1 for bench in benches])
    assert 0.9 * coupler < splitting.max() <= coupler
    assert 0.9 * gain < turns.max() <= gain


def test_every_pair_shows_the_papers_visibility():
    bench = SimBench(ideal(visibility=(0.95, 0.99)))
    for pair in itertools.combinations(range(4), 2):
        bench.shutters[:] = np.isin(range(4), pair)
        fringe = np.array([bench._network.powers(p, bench.shutters)[0] for p in _turn(pair[0])])
        visibility = np.ptp(fringe) / (fringe.max() + fringe.min())
        assert 0.95 < visibility < 0.99
        assert visibility == pytest.approx(bench.truth.visibilities()[pair], abs=1e-3)


def _turn(mirror):
    return np.outer(np.linspace(0, TURN, 200), np.eye(4)[mirror])


def test_the_wiring_is_shuffled_and_true():
    bench = SimBench(ideal(8, phase_errors=0))
    inputs, outputs = (np.array(bench.wiring[end]) - 1 for end in ("inputs", "outputs"))
    assert inputs.tolist() != sorted(inputs) != outputs.tolist()
    assert_allclose(bench.truth.matrix(), coupler_matrix(8)[outputs][:, inputs], atol=1e-12)


@pytest.mark.parametrize(("preset", "width"), [(standard, 0.10), (harsh, 0.15)])
def test_a_full_cycle_opens_the_stated_loop(preset, width):
    _, low, rising, high, falling = strokes(SimBench(preset()), 75, 0, 37.5, 75, 37.5)
    assert_allclose(high - low, 75)
    assert_allclose((falling - rising) / 75, width)


def test_a_small_loop_is_relatively_narrower():
    *_, rising, _, falling = strokes(SimBench(standard()), 45, 30, 37.5, 45, 37.5)
    assert_allclose((falling - rising) / 15, 0.02, atol=0.002)


def test_hysteresis_remembers_until_the_low_limit_wipes_it():
    bench = SimBench(standard())
    left, back = strokes(bench, 0, 50, 35, 50)[[1, 3]]
    assert_allclose(left, back)
    assert (strokes(bench, 70, 20, 30)[-1] - strokes(bench, 0, 30)[-1] > 1).all()
    assert_allclose(strokes(bench, 70, 20, 0, 30)[-1], strokes(bench, 10, 0, 30)[-1])


@pytest.mark.parametrize(("preset", "step"), [(standard, 0.002), (harsh, 0.01)])
def test_phases_walk_at_the_stated_rate_and_only_with_readings(preset, step):
    bench = SimBench(preset(256))
    offsets, inner = bench._network.offsets, bench.truth.butterfly.phases[1:]
    before = offsets.copy(), inner.copy()
    bench.wait(1000)
    bench.truth.shares()
    assert np.array_equal(offsets, before[0])
    readings(bench, 100)
    assert np.std(offsets - before[0]) == pytest.approx(10 * step, rel=0.15)
    assert np.std(inner - before[1]) == pytest.approx(10 * step / 4, rel=0.1)
    bench.truth.age(9900)
    assert np.std(offsets - before[0]) == pytest.approx(100 * step, rel=0.15)


@pytest.mark.parametrize(("preset", "noise"), [(standard, 0.01), (harsh, 0.05)])
def test_detector_noise_is_separate_and_laser_noise_common(preset, noise):
    rows = readings(SimBench(preset(drift=0, laser_noise=0, power=3)), 1000)
    assert_allclose(rows.std(axis=0), 3 * noise, rtol=0.1)
    rows = readings(SimBench(preset(drift=0, detector_noise=0)), 1000)
    assert_allclose(rows.std(axis=0) / rows.mean(axis=0), noise, rtol=0.1)
    assert_allclose(np.corrcoef(rows.T), 1)


def test_creep_adds_the_stated_part_of_a_step_each_decade():
    bench = SimBench(ideal(creep=0.02))
    bench.move(np.full(4, 47.5))
    bench.wait(3)
    before = strokes(bench, 47.5)
    bench.wait(297)
    assert_allclose(strokes(bench, 47.5) - before, 2 * 0.02 * 10, rtol=0.05)


def test_settling_runs_on_the_benchs_own_clock(monkeypatch):
    monkeypatch.delattr(time, "sleep")
    bench = SimBench(ideal(settling_time=100))
    bench.move(np.full(4, 47.5))
    assert_allclose(bench.volts, 37.5)
    bench.wait(100)
    assert_allclose(bench.volts, 47.49)


def test_real_time_passes_by_itself():
    bench = SimBench(ideal(settling_time=0.01, real_time=True))
    bench.move(np.zeros(4))
    time.sleep(0.03)
    assert bench.volts.max() < 0.01


def test_dac_steps_round_within_the_limits():
    bench = SimBench(ideal(dac_step=2))
    bench.move([0.9, 1.1, 10.2, 75])
    assert bench.volts.tolist() == [0, 2, 10, 75]


def test_mirrors_may_be_reversed_dead_or_far_from_nominal():
    bench = SimBench(ideal(reversed_mirrors=[2], dead_mirrors=[4]))
    before = bench.truth.phases()
    bench.move(np.full(4, 52.5))
    assert_allclose(bench.truth.phases() - before, [TURN, -TURN, TURN, 0])
    wide = SimBench(standard(64, volts_per_turn_range=(8, 45)))
    assert 8 <= wide.truth.volts_per_turn.min() < 12 < 40 < wide.truth.volts_per_turn.max() <= 45
    assert wide.volts_per_turn is None


def test_detectors_have_gain_offset_and_saturation_and_may_be_dead():
    bench = SimBench(ideal(gain_error=0.2, dark_offset=0.1, dead_detectors=[3]))
    gains, dark = bench.truth.gains, bench.truth.dark
    assert gains[2] == 0 and np.ptp(gains[[0, 1, 3]]) > 0.01 and (dark > 0.05).all()
    assert_allclose(bench.read(), gains * bench.light() + dark)
    bench = SimBench(ideal(saturation=3))
    aim(bench, 0)
    assert bench.read()[0] == 3


def test_shot_noise_is_poissonian():
    photons = 50 * readings(SimBench(ideal(photons=50)), 2000)
    assert_allclose(photons.var(axis=0), photons.mean(axis=0), rtol=0.15)


def test_a_double_pass_splits_the_laser_by_the_networks_own_first_row():
    single, double = (
        SimBench(harsh(visibility=(1, 1), double_pass=on)).truth.matrix() for on in (False, True)
    )
    assert_allclose(np.abs(double), np.abs(2 * single * single[0]))


def test_the_laser_drops_out_on_schedule_or_by_hand():
    bench = SimBench(ideal(dropouts=[(2, 2)]))
    assert_allclose(readings(bench, 4).sum(axis=1), [4, 0, 0, 4])
    bench.laser_on = False
    assert not bench.read().any()


def test_any_matrix_can_be_the_bench():
    matrix = np.arange(6).reshape(2, 3) * np.exp(1j * np.arange(3))
    bench = SimBench(ideal(matrix=matrix, phase_errors=0))
    bench.move([0, 15, 7.5])
    assert_allclose(bench.read(), np.abs(matrix @ [1, 1, -1]) ** 2)
    assert bench.wiring is None


@pytest.mark.parametrize("volts", [[1, 2, 3], [1, 2, 3, 75.1], [-1, 2, 3, 4], [1, np.nan, 3, 4]])
def test_a_bad_move_moves_nothing(volts):
    bench = SimBench()
    with pytest.raises(InputError):
        bench.move(volts)
    assert (bench.volts == 37.5).all()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"ports": 6}, "not 6"),
        ({"ports": 2048}, "1024"),
        ({"limits": (5, 5)}, "low below high"),
        ({"drift": float("nan")}, "drift"),
        ({"dead_mirrors": [5]}, "1 to 4"),
        ({"matrix": [[1], [2]]}, "rows"),
        ({"hysterisis": 0.1}, "hysterisis"),
    ],
)
def test_impossible_settings_are_refused(changes, words):
    with pytest.raises(InputError, match=words):
        standard(**changes)
