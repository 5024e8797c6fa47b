"""A twin is the bench that was fitted, whatever its actuator and readout."""

import numpy as np
import pytest

from gm_bluesky.sim import BenchSettings, SimBench, chip, standard, starved
from gm_bluesky.sim.twin import twin_settings
from harness.drive import apply, learn, score


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [chip(), starved(photons=300), standard(actuator="linear", readout="dB")],
    ids=lambda settings: f"{settings.actuator}-{settings.readout}",
)
def test_a_twin_reads_as_its_bench_and_can_be_calibrated(settings):
    bench = SimBench(settings)
    codebook = learn(bench, 0)
    changes = twin_settings(codebook.model) | {"limits": bench.limits}
    twin = SimBench(BenchSettings(**changes), response=codebook.model.response)
    assert (twin.actuator, twin.readout) == (bench.actuator, bench.readout)
    assert twin.volts_per_turn == pytest.approx(bench.truth.volts_per_turn, rel=0.3)
    brightest = []
    for each in (bench, twin):
        apply(each, codebook, 1)
        brightest.append(np.mean([each.read()[1] for _ in range(20)]))
    assert brightest[1] == pytest.approx(brightest[0], rel=0.04)
    dark = settings.dark_counts  # A fit takes them for stray light.
    assert twin.truth.shares() == pytest.approx(bench.truth.shares(), abs=0.015 + dark)
    assert (twin.peak_power > 0) == (bench.actuator == "heater")
    assert score(twin, learn(twin, 1)) > 0.99
