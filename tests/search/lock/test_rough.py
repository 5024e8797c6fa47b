"""The phase lock on rough benches: no single reading misleads it, and it does no harm."""

from dataclasses import replace

import numpy as np
import pytest

from gm_bluesky.search import build
from gm_bluesky.search.protocol import Search
from gm_bluesky.sim import SimBench
from harness.drive import answer, go, read, settings
from harness.hold import calibrated_in_calm, hold, watched
from harness.rough import EFFECTS

pytestmark = pytest.mark.slow

SEED, PORT, READINGS = 7, 2, 800
LOCKS = pytest.mark.parametrize(
    ("ports", "model"), [(4, True), (16, True), (16, False)], ids=["4", "16", "16, no model"]
)


def bench_and_codebook(effect, ports, model=True, **changes):
    codebook = calibrated_in_calm(effect, ports, SEED)
    bench = SimBench(EFFECTS[effect](ports, SEED).model_copy(update=changes))
    return bench, codebook if model else replace(codebook, model=None)


def held(effect, ports, model=True, readings=READINGS, **changes):
    return hold(*bench_and_codebook(effect, ports, model, **changes), PORT, readings)


@LOCKS
@pytest.mark.parametrize(
    ("effect", "cost"),  # Noise needs a larger dither, which costs more.
    [
        ("one spike", 0.004),
        ("dropped readings", 0.004),
        ("air currents", 0.004),
        ("polarisation", 0.004),
        ("all the mild ones", 0.006),
        ("room light", 0.008),
        ("open air", 0.01),
        ("vibration", 0.013),
        ("chip, vibration", 0.013),
    ],
)
def test_a_rough_bench_costs_little_and_starts_no_relock(effect, cost, ports, model):
    scores, result = held(effect, ports, model)
    alone = watched(*bench_and_codebook(effect, ports), PORT, READINGS)
    assert result.ok and result.relocks == 0
    assert scores.mean() > alone.mean() - cost


def test_partial_coherence_is_no_loss_of_lock():
    scores, result = held("partial coherence", 4)
    assert result.ok and result.relocks == 0 and scores.mean() > 0.995


@LOCKS
def test_frequent_spikes_and_zeros_are_ignored(ports, model):
    scores, result = held("one spike", ports, model, spike_rate=0.02, zero_rate=0.02)
    assert result.ok and result.relocks == 0 and scores.mean() > 0.993


@LOCKS
def test_a_mode_hop_is_recovered(ports, model):
    scores, result = held("mode hop", ports, model, mode_hops=((300, 0.3),))
    assert scores[300] < 0.93 and scores[450:].mean() > 0.99 and result.ok


@pytest.mark.parametrize("last", [97, 98, 99, 100])
def test_spikes_at_the_end_do_not_decide_the_verdict(last):
    _, calm = held("one spike", 4, readings=100, spikes=())
    _, result = held("one spike", 4, readings=100, spikes=(last - 2, last - 1, last))
    assert result.ok and result.relocks == 0
    assert result.share == pytest.approx(calm.share, abs=0.005)


def test_a_hold_that_ends_just_after_a_bump_is_not_ok():
    _, result = held("mode hop", 16, False, 120, mode_hops=((100, 1.5),))
    assert result.relocks == 1 and not result.ok


def test_bright_room_light_is_named_and_moves_nothing():
    scores, result = held("room light", 16, room_light=0.3, room_light_from=100)
    assert result.relocks == 0 and scores.mean() > 0.995
    assert not result.ok and "stray light" in result.reason


def test_each_dither_pair_and_the_test_patterns_are_one_batch():
    bench, codebook = bench_and_codebook("mode hop", 16, mode_hops=((40, 1.5),))
    search = Search(build.tracker(settings(bench, 0, port=PORT), codebook).run())
    sizes = {"hold": [], "relock": []}
    while bench.readings < 100:
        batch = search.ask()
        sizes[batch[0].stage].append(len(batch))
        search.tell(answer([go(bench, step) or read(bench) for step in batch]))
    assert np.unique(sizes["hold"][1:]).tolist() == [2]
    assert sizes["relock"][:2] == [3, 1]
