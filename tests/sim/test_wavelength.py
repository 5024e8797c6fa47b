import numpy as np
import pytest

from gm_bluesky.sim import SimBench, chip, ideal, tunable


@pytest.mark.parametrize("settings", [ideal(), chip(crosstalk=0)], ids=["piezo", "heater"])
def test_v2pi_grows_with_the_wavelength(settings):
    bench = SimBench(settings)
    before = bench.truth.volts_per_turn
    bench.wavelength_nm = 1600
    assert (bench.truth.volts_per_turn > before).all()
    bench.move(bench.truth.volts_per_turn)
    assert bench.truth.phases() == pytest.approx(np.full(4, 2 * np.pi))


def test_path_differences_turn_the_inputs_phases():
    first, second = (SimBench(ideal(wavelength_nm=nm)).truth.matrix() for nm in (1550, 1552))
    turned = np.angle(second / first)
    assert np.ptp(turned, axis=0) == pytest.approx(0, abs=1e-9)
    assert turned[0].std() == pytest.approx(2 * np.pi * 50e3 * (1 / 1550 - 1 / 1552))


@pytest.mark.parametrize("settings", [ideal(), tunable()], ids=["network", "circuit"])
def test_the_light_comes_back_with_the_wavelength(settings):
    bench = SimBench(settings)
    before = bench.light()
    bench.wavelength_nm = 1540
    assert np.abs(bench.light() - before).max() > 0.1
    bench.wavelength_nm = 1550
    assert bench.light() == pytest.approx(before)
