"""The butterfly's fit, on readings that were taken anywhere."""

import numpy as np
import pytest

from gm_bluesky import fit_transfer_matrix
from gm_bluesky.optics.butterfly_flaws import find_flaws
from gm_bluesky.sim import SimBench, standard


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
