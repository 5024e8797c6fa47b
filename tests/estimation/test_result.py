"""One convention for phases, in the model and in the codebook."""

import numpy as np
import pytest

from gm_bluesky.sim import SimBench, chip, standard
from harness.drive import learn

pytestmark = pytest.mark.slow
BENCHES = {
    "piezos": (lambda: standard(4, drift=0), {}),
    "reversed": (lambda: standard(4, drift=0, reversed_mirrors=[1, 3]), {"volts_per_turn": None}),
    "by the limits": (lambda: standard(4, drift=0), {"approach": "full"}),
    "heaters": (lambda: chip(4, drift=0), {"volts_per_turn": None}),
    "butterfly": (lambda: standard(16, drift=0, shuffle=False), {"wiring": None}),
}


@pytest.mark.parametrize("name", BENCHES)
def test_calibrations_of_an_unchanged_bench_agree_within_their_matrix_error(name):
    make, options = BENCHES[name]
    bench = SimBench(make())
    options = {"wiring": bench.wiring} if "wiring" in options else options
    first, second = (learn(bench, seed, **options) for seed in (1, 2))
    for codebook in (first, second, learn(bench, 3, previous=first)):
        model, light = codebook.model, codebook.model.powers(codebook.phases)
        assert np.diag(light) / light.sum(axis=1) == pytest.approx(codebook.shares, abs=0.025)
        assert np.angle(model.matrix[:, 0]) == pytest.approx(0, abs=1e-12)
        origin = np.full(bench.mirrors, 0 if name == "heaters" else 37.5)
        assert model.phases(origin) == pytest.approx(0, abs=1e-9)
        apart = np.abs(model.matrix - second.model.matrix)
        errors = np.hypot(model.matrix_error, second.model.matrix_error)
        assert np.all(apart < 4 * errors) and np.median(errors) < 0.1 * np.abs(model.matrix).mean()
