import numpy as np
import pytest

from gm_bluesky.search.faint_light import OutageWatch, follows_symbols

PORTS = [1, 2, 3, 4]


def read(rng, number, signal, dark, counted):
    """``dark`` is the dark count of a counter, or the noise of a photodiode."""
    means = signal * np.tile(np.eye(4), (number // 4, 1))
    return rng.poisson(means + dark).astype(float) if counted else rng.normal(means, dark)


@pytest.mark.parametrize("counted", [True, False])
def test_no_background_passes_for_light_and_faint_light_does(counted):
    rng, hot = np.random.default_rng(0), np.array([5, 0, 1, 0])
    dark = (read(rng, 64, 0, 0.3, counted) + hot for _ in range(200))
    assert not any(follows_symbols(rows, PORTS, counted) for rows in dark)
    lit = read(rng, 512, 0.4, 0.3, counted)
    assert follows_symbols(lit, PORTS, counted) and follows_symbols(lit, [2, 1, 4, 3], counted)


@pytest.mark.parametrize(
    ("signal", "dark", "counted", "blur"),
    [
        (0.1, 0.001, True, 100),
        (0.5, 0.2, True, 100),
        (40, 0.2, True, 0),
        (1, 0.01, False, 0),
        (1, 0.3, False, 10),
    ],
)
def test_steady_light_is_never_lost_and_an_outage_is_found_from_its_start(
    signal, dark, counted, blur
):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        watch = OutageWatch(read(rng, 128, signal, dark, counted), PORTS * 32, counted)
        rows = [*read(rng, 3000, signal, dark, counted), *read(rng, 1000, 0, dark, counted)]
        alarm = next(k + 1 for k, row in enumerate(rows) if watch.lost(row, k % 4 + 1))
        assert alarm > 3000 and abs(alarm - watch.doubted - 3000) <= blur


def test_the_dark_start_of_a_check_does_not_blind_the_watch():
    rng = np.random.default_rng(0)
    rows = np.vstack([read(rng, 100, 0, 0.01, False), read(rng, 28, 1, 0.01, False)])
    assert OutageWatch(rows, PORTS * 32, False).lost(np.zeros(4), 1)
