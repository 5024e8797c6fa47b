"""The wired fit's mathematics, and its use on readings that were taken anywhere."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gm_bluesky import fit_transfer_matrix
from gm_bluesky.optics.butterfly_flaws import find_flaws
from gm_bluesky.search.fitting.ends import TERMS
from gm_bluesky.search.fitting.readings import Readings
from gm_bluesky.search.fitting.wired_descend import WiredDescent
from gm_bluesky.search.fitting.wired_network import Light, Network
from gm_bluesky.sim import SimBench, standard
from tests.model.test_butterfly import drawn


@pytest.fixture
def problem():
    rng = np.random.default_rng(0)
    volts = rng.uniform(-1, 1, (6, 8))
    readings = Readings(volts, rng.exponential(size=(6, 8)), np.ones(6)).along(
        volts, np.arange(6), np.zeros(6, bool)
    )
    return readings, Network.of(drawn(8), readings.straight(np.full(8, 2.0)), np.zeros(8), 0.1)


def test_a_network_and_its_butterfly_give_the_same_light_at_any_angle(problem):
    network, rng = problem[1], np.random.default_rng(1)
    assert_allclose(network.butterfly(np.ones(8)).matrix(), drawn(8).matrix(), atol=1e-12)
    network = replace(network, angles=rng.uniform(-4, 4, (3, 4)), reference=rng.normal(size=8))
    phases = rng.normal(size=(5, 8))
    entering = network.fields[:, None] * network.masks(phases, 0)[:, 0]
    light = Light(entering, network.angles, network.logs, network.outputs).coherent
    sent = network.butterfly(np.ones(8)).send(np.exp(1j * phases))
    assert_allclose(np.abs(sent) ** 2, light, atol=1e-5)


@pytest.mark.parametrize("unknown", [0, 2])
def test_every_gradient_is_the_slope_of_the_cost(problem, unknown):
    readings, network = problem
    network = replace(network, angles=network.angles[unknown:], logs=network.logs[unknown:])
    descent, rng = WiredDescent(readings, network, TERMS), np.random.default_rng(2)
    point = {k: v + 0.02 * rng.normal(size=v.shape) for k, v in descent._values.items()}
    gradients = descent.cost(point)[1]
    for name, value in point.items():
        step = 1e-3 * rng.normal(size=value.shape)
        up, down = (descent.cost(point | {name: value + sign * step})[0] for sign in (1, -1))
        expected = np.vdot(gradients[name].reshape(step.shape), step)
        assert (up - down) / 2 == pytest.approx(expected, rel=0.02, abs=2e-6), name


def read(bench, phases):
    volts, powers = 37.5 + 15 * np.array(phases) / (2 * np.pi), []
    for row in volts:
        bench.move(row)
        powers.append(bench.read())
    return volts, np.array(powers)


def error_on_new_readings(bench, model):
    volts, powers = read(bench, np.random.default_rng(9).uniform(-3, 3, (10, bench.mirrors)))
    return np.std(model.predict(volts) - powers) / powers.mean()


def test_probes_of_each_stage_need_no_dense_fit():
    bench, rng = SimBench(standard(32, 0, actuator="linear")), np.random.default_rng(0)
    lines = np.array(bench.wiring["inputs"]) - 1
    blocks = [rng.uniform(-1.5, 1.5, 32 >> s)[lines >> s] for s in (4, 3, 2, 1) for _ in range(4)]
    volts, powers = read(bench, [np.zeros(32), *blocks, *rng.uniform(-3, 3, (9, 32))])
    model = fit_transfer_matrix(volts, powers, 15, actuator="linear", wiring=bench.wiring)
    assert len(volts) < 32 and model.determined and model.stages is not None
    error = error_on_new_readings(bench, model)
    assert error < 0.05 and 1 / 1.5 < model.prediction_error / error < 1.5


@pytest.mark.slow
def test_random_probes_give_the_couplers_if_the_wiring_is_right_and_a_matrix_if_not():
    bench = SimBench(standard(8, 0, actuator="linear"))
    bench.truth.plant(2, 3, 0.7)
    volts, powers = read(bench, np.random.default_rng(0).uniform(-3, 3, (40, 8)))
    wrong = bench.wiring | {"inputs": np.roll(bench.wiring["inputs"], 1).tolist()}
    right, dense = (
        fit_transfer_matrix(volts, powers, 15, actuator="linear", wiring=wiring)
        for wiring in (bench.wiring, wrong)
    )
    worst = find_flaws(right.stages).worst[0]
    assert (worst.stage, worst.number, round(worst.value, 1)) == (2, 3, 0.7)
    assert dense.determined and dense.stages is None
    assert max(error_on_new_readings(bench, model) for model in (right, dense)) < 0.05
