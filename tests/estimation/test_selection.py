"""Each optional term is taken where it is true, and none where it is not."""

import numpy as np
import pytest

from gm_bluesky.estimation.result import findings
from gm_bluesky.estimation.selection import with_needed_terms
from gm_bluesky.model.terms import TERMS
from tests.estimation.benches import Device

pytestmark = pytest.mark.slow
COUNT, PATTERN = 50, np.array([1.0, -1, -1, 1, 1, -1])
LATE = (np.arange(COUNT) >= 30)[:, None]
EFFECTS = {
    "jump": lambda d: d.read(phases=0.3 * LATE * PATTERN),
    "room light": lambda d: d.read() + 0.15 * LATE,
    "vibration": lambda d: d.read(phases=0.2 * np.sin(d.rng.uniform(0, 7, (COUNT, 1))) * PATTERN),
    "crosstalk": lambda d: d.read(phases=0.08 * np.roll(d.volts, 1, axis=1)),
    "saturation": lambda d: 5 * np.tanh(d.read() / 5),
    None: lambda d: d.read(0.08),
}
SAID = {
    "jump": "phases jumped at reading 31",
    "room light": "at reading 31",
    "saturation": "compress",
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", EFFECTS)
def test_the_term_that_is_added_is_the_true_one(name, seed):
    device = Device(6, COUNT, seed)
    first = device.fit(EFFECTS[name](device))
    found = with_needed_terms(first, TERMS)
    assert found.model.terms - first.model.terms == {name} - {None}
    assert found.noise.rms < (0.015 if name else 0.1)
    assert SAID.get(name, "") in " ".join(findings(found))


def test_a_random_walk_is_not_taken_for_vibration():
    device = Device(6, COUNT)
    walk = np.cumsum(device.rng.normal(0, 0.1, (COUNT, 1)), axis=0)
    found = with_needed_terms(device.fit(device.read(phases=walk * PATTERN)), TERMS)
    assert "vibration" not in found.model.terms and found.drift_rate > 0.03
