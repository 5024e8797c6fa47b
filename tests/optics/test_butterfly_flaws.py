"""Couplers' splitting and lines' loss, as a report shows them."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gm_bluesky.model.butterfly import Butterfly
from gm_bluesky.optics.butterfly_flaws import find_flaws
from gm_bluesky.optics.wiring import nearest_butterfly
from tests.model.test_butterfly import drawn


def test_they_depend_on_the_matrix_alone():
    network = drawn(32)
    again = nearest_butterfly(network.matrix(), network.wiring)
    assert not np.allclose(again.transmission, network.transmission, atol=0.05)
    assert_allclose(find_flaws(again).losses, find_flaws(network).losses, atol=1e-9)
    assert_allclose(find_flaws(again).splitting, network.splitting, atol=1e-9)


@pytest.mark.parametrize("stage", range(4))
@pytest.mark.parametrize("kind", ["coupler", "line"])
def test_one_flaw_shows_where_it_is_with_the_light_that_it_costs(kind, stage):
    network = Butterfly.build(16)
    if kind == "coupler":
        network.splitting[stage, 5] = 0.7
    else:
        network.transmission[stage, 5] = 0.5
    (flaw,) = find_flaws(network).worst
    assert (flaw.kind, flaw.stage, flaw.number) == (kind, stage + 1, 6)
    assert ("70.0 ± 0.0 %" if kind == "coupler" else "3.01 ± 0.00 dB") in str(flaw)
    lost = 1 - np.abs(network.matrix()).sum(axis=1) ** 2 / 16
    assert_allclose(lost[lost > 1e-9], [flaw.cost] * flaw.ports)


def test_what_the_readings_leave_loose_is_not_shown_or_named():
    network = Butterfly.build(8, splitting=[[0.7, 0.7, 0.7, 0.5]] + [[0.5] * 4] * 2)
    network.transmission[2, 0] = 0.5
    errors = np.tile([0.2, 0.01, 0.01, 0.01], (3, 1))
    network.splitting[0, 2] = 0.52
    flaws = find_flaws(replace(network, splitting_errors=errors, imbalance_errors=10 * errors))
    assert np.isnan(flaws.splitting[:, 0]).all()
    assert np.isnan(flaws.losses[2]).tolist() == [True, False, False, False] * 2
    assert [(flaw.kind, flaw.lines) for flaw in flaws.worst] == [("coupler", (3, 4))]
