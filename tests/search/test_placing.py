"""From a model's phases to volts: crosstalk, heat and the cap."""

import numpy as np
import pytest
from scipy.stats import unitary_group

from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.model.bench import BenchDescription
from gm_bluesky.model.drive import DriveScale
from gm_bluesky.model.heat import PowerCap
from gm_bluesky.model.response import MirrorResponse
from gm_bluesky.model.terms.shifter import with_swing
from gm_bluesky.optics import TransferModel
from gm_bluesky.search.placing import place, within_fitted_range
from gm_bluesky.search.rig import Rig

HEATER = ACTUATORS["heater"]


def heated(size, seed, cap=None):
    """A rig and its model: a turn takes 100 V², and the limit is 1.2 turns."""
    rng = np.random.default_rng(seed)
    ends = np.outer([0.0, 10], np.ones(size))
    apart = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    crosstalk = rng.uniform(0.07, 0.13, apart.shape) * (apart > 0) / np.maximum(apart, 1)
    values = with_swing(np.full(size, np.pi)) | {"crosstalk": crosstalk}
    response = MirrorResponse(DriveScale.over(ends, HEATER), values)
    model = TransferModel(unitary_group.rvs(size, random_state=rng), np.zeros(size), response)
    cap = cap and PowerCap(np.full(size, 0.01), cap * size)
    return Rig(BenchDescription(ends * 1.2**0.5, size, HEATER, power_cap=cap)), model


def reached(model, volts):
    return np.diag(model.predict(volts)) / np.abs(model.matrix).sum(axis=1) ** 2


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("size", [4, 32])
def test_crosstalk_is_undone_with_less_heat_than_half_a_turn_each(size, seed):
    rig, model = heated(size, seed)
    volts, pinned = place(rig, model)
    assert not pinned.any() and reached(model, volts).min() > 0.999
    alone = within_fitted_range(model, model.codewords())[0]
    assert alone.min() >= 0 and alone.max() <= 10 and reached(model, alone).min() > 0.99
    assert np.mean(alone**2) < 1.02 * np.mean(volts**2)
    assert np.mean(volts**2) / 100 < (0.3 if size == 4 else 0.46)


@pytest.mark.parametrize(("cap", "fits"), [(0.45, True), (0.15, False)])
def test_no_codeword_exceeds_the_cap_and_one_that_it_spoils_is_told(cap, fits):
    rig, model = heated(16, 0, cap)
    volts, pinned = place(rig, model)
    assert rig.cap.allows(volts)
    assert pinned.any() != fits and (reached(model, volts).min() > 0.995) == fits


def test_the_way_between_two_drives_stays_within_the_cap():
    cap, rng = PowerCap(np.array([1.0, 2, 3]), 2.0), np.random.default_rng(0)
    for start, end in cap.within(rng.uniform(0, 2, (50, 2, 3)), np.full(3, 0.1)):
        stops = np.array([start, *cap.way(start, end), end])
        assert stops.min() >= 0 and cap.allows(np.maximum(stops[:-1], stops[1:]))
