"""The lock of a circuit's inner phases, judged at every reading, dither included."""

from copy import deepcopy

import numpy as np
import pytest

from gm_bluesky import Circuit
from gm_bluesky.sim import SimBench, mesh, time_bins, tunable
from harness.tuning import hold, true_fractions, tune
from tests.chips import OtherChip

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "make",
    [
        lambda: SimBench(tunable(16, 1, drift=0.005)),
        lambda: OtherChip(Circuit.butterfly(16), 1, drift=0.005),
        lambda: SimBench(time_bins(16, 1, drift=0.01)),
        lambda: SimBench(mesh(4, 1, drift=0.005)),
        lambda: SimBench(tunable(16, 1, drift=0.005, spike_rate=0.02, detector_noise=0.03)),
    ],
    ids=["test chip", "other physics", "time bins", "mesh", "rough"],
)
def test_it_holds_against_drift_on_every_segment(make):
    bench = make()
    tuning, unlocked = tune(bench, 1), deepcopy(bench)
    fractions, result = hold(bench, tuning)
    assert fractions.mean() > 0.985 and result.ok and result.relocks == 0
    assert result.mean_share == pytest.approx(fractions.mean(), abs=0.01)
    for _ in range(1000):
        unlocked.read()
    assert true_fractions(unlocked, tuning).mean() < 0.96


def test_the_dither_shrinks_on_a_steady_chip_and_grows_with_the_drift():
    bench = SimBench(tunable(8, 2))
    tuning = tune(bench, 2)
    assert (
        hold(deepcopy(bench), tuning, 600)[0][300:].mean()
        > true_fractions(bench, tuning).mean() - 0.0015
    )
    fast = hold(bench, tuning, 600, lambda _: bench.truth.age((0.015 / 0.0003) ** 2))[0]
    assert fast[300:].mean() > 0.98


def test_heaters_are_reset_by_two_pi_and_stay_within_the_cap():
    bench, cap = SimBench(tunable(4, 3)), {"weights": [1e-3] * 4, "watts": 0.25}
    tuning, watts = tune(bench, 3, power_cap=cap), []

    def ramp(_):
        watts.append(bench.setpoints @ bench.setpoints / 1000)
        bench.truth.bump([0.01, -0.01, 0, 0])

    fractions, result = hold(bench, tuning, 1500, ramp, power_cap=cap)
    assert result.unwinds >= 4 and fractions.mean() > 0.985 and max(watts) <= 0.25 * (1 + 1e-9)


@pytest.mark.parametrize("bump", [0.6, 3.0])
def test_it_tunes_again_after_a_bump(bump):
    bench = SimBench(tunable(8, 4))
    phases = np.random.default_rng(0).normal(0, bump, 12)
    fractions, result = hold(
        bench, tune(bench, 4), 250, lambda k: bench.truth.bump(phases * (k == 50))
    )
    assert fractions[50:60].min() < 0.8 and fractions[150:].mean() > 0.99
    assert result.relocks == 1 and result.ok


def test_a_hold_that_has_lost_a_heater_is_not_ok():
    chip = OtherChip(Circuit.butterfly(4), 5)
    tuning, move = tune(chip, 5), chip.move
    stuck = (tuning.volts**2 + 0.25 * 8.5**2) ** 0.5
    chip.move = lambda volts: move(np.where(np.arange(4) >= 2, stuck, volts))
    result = hold(chip, tuning, 400)[1]
    assert not result.ok and "A word ended with" in result.reason
