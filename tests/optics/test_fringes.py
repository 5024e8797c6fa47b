import json

import numpy as np
import pytest

from gm_bluesky._util.arrays import wrap
from gm_bluesky.errors import InputError
from gm_bluesky.optics.fringes import fit_fringes, pair_contrast
from gm_bluesky.sim.physics import SimBench
from gm_bluesky.sim.settings import harsh, standard
from tests.optics.sweeps import sweep

CASES = {
    "three turns": {},
    "under a turn": {"turns": 0.75, "num": 31},
    "one port": {"ports": 1, "back": True},
    "few points": {"turns": 1.2, "num": 17},
    "downward": {"start": 60.0, "stop": -15.0, "back": True},
    "drifting": {"turns": 5, "back": True, "noise": 0.05, "laser": 0.05, "drift": 0.01},
    "twenty turns": {"turns": 20, "num": 121, "back": True, "width": 0.15},
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_uncertainties_cover_the_truth_without_being_idle(case):
    scores = {"period": [], "phase": [], "visibility": [], "hysteresis": []}
    for seed in range(20):
        data = sweep(seed, **CASES[case])
        fit = fit_fringes(data.volts, data.powers)
        scores["period"].append(
            (fit.volts_per_turn - data.volts_per_turn) / fit.volts_per_turn_error
        )
        scores["phase"].extend(wrap(fit.phase - data.phase) / fit.phase_error)
        scores["visibility"].extend((fit.visibility - data.visibility) / fit.visibility_error)
        if data.hysteresis is not None:
            scores["hysteresis"].append((fit.hysteresis - data.hysteresis) / fit.hysteresis_error)
            assert fit.hysteresis_error < 0.01
        assert fit.volts_per_turn_error < 0.03 * data.volts_per_turn
    for name, values in scores.items():
        if values:
            assert np.mean(np.abs(values) < 2) >= 0.85, name
            assert np.sqrt(np.mean(np.square(values))) > 0.2, name


@pytest.mark.parametrize("preset", [standard, harsh])
@pytest.mark.parametrize("ports", [4, 64])
def test_the_simulated_piezo_is_measured(preset, ports):
    for seed in range(3):
        bench = SimBench(preset(ports, seed))
        volts = np.concatenate([np.linspace(0, 75, 61), np.linspace(75, 0, 61)])
        bench.move(np.full(ports, 75.0))
        powers = []
        for value in volts:
            bench.move([value] + [30.0] * (ports - 1))
            powers.append(bench.read())
        fit = fit_fringes(volts, powers)
        assert fit.volts_per_turn == pytest.approx(bench.truth.volts_per_turn[0], rel=0.02)
        assert fit.hysteresis == pytest.approx(bench.settings.hysteresis, abs=0.01)


@pytest.mark.parametrize("kind", ["backlash", "lag"])
def test_other_kinds_of_hysteresis(kind):
    data = sweep(1, turns=5, back=True, width=0.05, kind=kind)
    fit = fit_fringes(data.volts, data.powers)
    assert fit.hysteresis == pytest.approx(data.hysteresis, abs=3 * fit.hysteresis_error)
    assert fit.volts_per_turn == pytest.approx(15, rel=0.06)


def test_clean_fringes_are_recovered_exactly_and_predicted_beyond_the_sweep():
    def powers(volts):
        return 3 * (1 + 0.9 * np.cos(2 * np.pi * (volts - 2) / 14 + 0.7))

    volts = np.linspace(2, 40, 30)
    fit = fit_fringes(volts, powers(volts))
    assert (fit.volts_per_turn, *fit.phase, *fit.visibility, *fit.mean) == pytest.approx(
        (14, 0.7, 0.9, 3), abs=1e-5
    )
    assert fit.hysteresis is None
    wider = np.linspace(-20, 70, 200)
    assert fit.predict(wider)[:, 0] == pytest.approx(powers(wider), abs=1e-3)
    with pytest.raises(InputError, match="did not come back"):
        fit.predict(volts, back=True)


@pytest.mark.parametrize("ends", [(0, 75), (75, 0)])
def test_predict_follows_both_ways(ends):
    data = sweep(0, back=True, start=ends[0], stop=ends[1])
    fit = fit_fringes(data.volts, data.powers)
    assert fit.predict(data.volts[:61]) == pytest.approx(data.clean[:61], abs=0.02)
    assert fit.predict(data.volts[61:], back=True) == pytest.approx(data.clean[61:], abs=0.02)


@pytest.mark.parametrize(("volt", "watt"), [(1e-9, 1e-12), (437.0, 6e4), (1.0, [1e-3, 1, 1, 50])])
def test_units_do_not_matter(volt, watt):
    data = sweep(2, back=True)
    plain = fit_fringes(data.volts, data.powers)
    scaled = fit_fringes(data.volts * volt, data.powers * watt)
    assert scaled.volts_per_turn / volt == pytest.approx(plain.volts_per_turn, rel=1e-4)
    assert scaled.visibility == pytest.approx(plain.visibility, abs=3e-4)
    assert scaled.amplitude / watt == pytest.approx(plain.amplitude, rel=1e-3)


def test_dead_ports_and_lost_readings_do_no_harm():
    data = sweep(3, back=True)
    data.powers[:, 1], data.powers[:, 2], data.powers[7] = 0.0, 1.0, np.nan
    fit = fit_fringes(data.volts, data.powers)
    assert fit.volts_per_turn == pytest.approx(25, rel=0.005)
    assert fit.visibility[1:3] == pytest.approx(0, abs=1e-9)
    assert (fit.visibility_error[1], *fit.phase_error[1:3]) == (1, np.pi, np.pi)
    assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["turns"] == fit.turns
    assert "V2π             25.0" in str(fit) or "V2π             24.9" in str(fit)


def test_two_periods_at_once_are_called_a_poor_fit():
    volts = np.linspace(0, 75, 101)
    powers = abs(1 + np.exp(2j * np.pi * volts / 12) + np.exp(2j * np.pi * volts / 18)) ** 2
    assert "The fit is poor" in str(fit_fringes(volts, powers))
    data = sweep(0)
    assert "poor" not in str(fit_fringes(data.volts, data.powers))


def test_noise_drift_and_constants_are_not_fringes():
    volts = np.linspace(0, 75, 41)
    flat = [np.ones((41, 4)), np.zeros(41), 1 + volts / 100]
    flat += [sweep(seed, num=41, visibility=0, laser=0.02).powers for seed in range(40)]
    for seed in range(10):
        bench = SimBench(standard(4, seed))
        flat.append([bench.read() for _ in volts])
    for powers in flat:
        with pytest.raises(InputError, match="no fringe"):
            fit_fringes(volts, powers)


@pytest.mark.parametrize(
    ("volts", "powers", "message"),
    [
        (range(5), range(5), "8 or more"),
        ([], [], "one voltage"),
        ([1] * 20, range(20), "8 or more"),
        (range(20), range(19), "one voltage"),
        ([0, 1] * 10, range(20), "one way"),
        (range(20), ["a"] * 20, "numbers"),
        (range(20), [np.nan] * 20, "has 0"),
    ],
)
def test_what_is_not_a_sweep_is_refused(volts, powers, message):
    with pytest.raises(InputError, match=message):
        fit_fringes(volts, powers)


@pytest.mark.slow
@pytest.mark.parametrize(("ports", "largest"), [(4, 0.015), (64, 0.04)])
def test_pair_contrast_covers_the_simulated_visibility(ports, largest):
    scores, volts = [], np.linspace(20, 38, 16)
    for seed in range(30):
        bench = SimBench(standard(ports, seed, splitting_error=0.0))
        bench.shutters[2:] = 0
        powers = []
        for value in [0, *volts]:
            bench.move([value] + [0] * (ports - 1))
            powers.append(bench.read())
        visibility, error = pair_contrast(volts, powers[1:])
        scores.append((visibility - bench.truth.visibilities()[0, 1]) / error)
        assert error < largest
    assert np.mean(np.abs(scores) < 2) >= 0.85


def test_pair_contrast_ignores_ports_without_the_pairs_fringe():
    data = sweep(0, turns=1.2, num=16, ports=2, visibility=0.9, noise=0.003)
    rng = np.random.default_rng(0)
    others = [0.0] * 30 + [0.02] * 30 + [1.0, 2.0] + rng.normal(0, 0.003, (16, 62))
    visibility, error = pair_contrast(data.volts, np.hstack([data.powers, others]))
    assert visibility == pytest.approx(0.9, abs=0.005)
    assert error < 0.005
    visibility, error = pair_contrast(data.volts, others)
    assert visibility == 0
    assert 0 < error < 0.05
    assert pair_contrast(data.volts, np.zeros((16, 4))) == (0, 1)
