"""Recalibration from an earlier model, on rough benches."""

import numpy as np
import pytest

from gm_bluesky.sim import SimBench
from harness.drive import learn, score
from harness.rough import EFFECTS, quiet

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "effect", ["air currents", "vibration", "polarisation", "all the mild ones"]
)
def test_an_earlier_model_serves_on_a_rough_bench(effect):
    bench = SimBench(EFFECTS[effect](4, 3))
    previous = learn(bench, 0)
    bench.truth.bump([0, 1, 2, 3])
    before = bench.readings
    codebook = learn(bench, 1, previous=previous)
    assert codebook.ok and score(bench, codebook) > 0.98
    if effect == "vibration":  # Its model holds only near its own codewords, so it is fitted anew.
        assert bench.readings - before <= 70
    else:
        assert codebook.method == "fit, from previous" and bench.readings - before <= 40


@pytest.mark.parametrize("event", ["spikes", "mode_hops"])
@pytest.mark.parametrize("reading", [4, 6, 9])
def test_a_spike_or_a_hop_in_the_midst_of_it_is_survived(event, reading):
    previous = learn(SimBench(quiet(8, 0)), 0)
    bench = SimBench(quiet(8, 0, **{event: [reading if event == "spikes" else (reading, 0.3)]}))
    bench.truth.bump(np.arange(8))
    codebook = learn(bench, 1, previous=previous)
    assert codebook.ok and codebook.method == "fit, from previous"
    assert score(bench, codebook) > 0.99
