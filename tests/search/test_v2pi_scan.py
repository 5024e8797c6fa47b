import numpy as np
import pytest

from gm_bluesky.search import build
from gm_bluesky.search.v2pi_scan import scan_v2pi
from gm_bluesky.sim import SimBench
from harness.drive import drive, settings
from harness.rough import quiet


def scanned(ports, **changes):
    bench = SimBench(quiet(ports, 0, volts_per_turn_range=(8, 45), **changes))
    found = drive(bench, scan_v2pi(build.rig_of(settings(bench, 0).bench)))
    return found / np.abs(bench.truth.volts_per_turn), bench.readings


@pytest.mark.parametrize("reading", range(3, 26))
def test_a_spike_anywhere_changes_little(reading):
    (calm, least), (ratios, readings) = scanned(4), scanned(4, spikes=[reading])
    assert ratios == pytest.approx(calm, rel=0.15) and readings <= least + 3


@pytest.mark.parametrize(
    "changes", [{"vibration": 0.15}, {"air": 0.1}, {"path_spread": 0.3}], ids=str
)
def test_jitter_leaves_a_good_start_for_a_fit_and_starts_no_dense_sweeps(changes):
    ratios, readings = scanned(16, **changes)
    assert np.sum((ratios > 0.7) & (ratios < 1.5)) >= 14 and readings <= 9 * 16
