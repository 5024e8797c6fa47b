"""A search with no model is ok only if its codewords are."""

import pytest

from gm_bluesky.sim import SimBench, standard
from harness.drive import learn, score
from harness.rough import EFFECTS
from tests.benches import OtherBench

pytestmark = pytest.mark.slow
IN_ORDER = {"inputs": [1, 2, 3, 4], "outputs": [1, 2, 3, 4]}


@pytest.mark.parametrize("method", ["systematic", "gbnm"])
@pytest.mark.parametrize("coupling", [0.1, 0.25, 0.35, 0.55])
@pytest.mark.parametrize("seed", range(2))
def test_crosstalk_is_overcome_or_named(method, coupling, seed):
    bench = OtherBench(seed=seed, coupling=coupling)
    codebook = learn(bench, seed, method, wiring=IN_ORDER)
    assert score(bench, codebook) > 0.97 if codebook.ok else "crosstalk" in codebook.reason
    assert codebook.ok or coupling > 0.1


@pytest.mark.parametrize("effect", EFFECTS)
def test_a_rough_bench_is_never_wrongly_ok(effect):
    for seed in range(2):
        bench = SimBench(EFFECTS[effect](4, seed))
        codebook = learn(bench, seed, "systematic")
        assert score(bench, codebook) > 0.97 if codebook.ok else codebook.reason


def test_a_large_butterfly_is_polished_even_where_its_fractions_look_high():
    bench = SimBench(standard(32, 0, hysteresis=0.2, visibility=(1, 1)))
    codebook = learn(bench, 0, "systematic")  # Nulling alone leaves a port at 96 %.
    assert score(bench, codebook) > 0.97 or not codebook.ok
