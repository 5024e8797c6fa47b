"""`fit_transfer_matrix` on data taken anywhere."""

import json

import numpy as np
import pytest
from scipy.stats import unitary_group

from gm_bluesky import InputError, fit_transfer_matrix
from gm_bluesky.optics import TransferModel
from gm_bluesky.sim import SimBench, chip, standard, starved
from tests.benches import OtherBench
from tests.estimation.chip import ThermalChip, plain_fit


def take(bench, volts):
    """The readings along a path, and the noise-free light."""
    rows = []
    for row in volts:
        bench.move(row)
        rows.append((bench.light(), bench.read()))
    light, powers = np.array(rows).transpose(1, 0, 2)
    return powers, light


def probes(count, mirrors, seed=0):
    return np.random.default_rng(seed).uniform(30, 45, (count, mirrors))


def sweeps(mirrors, points=20):
    volts = np.full((mirrors, points, mirrors), 30.0)
    volts[np.arange(mirrors), :, np.arange(mirrors)] = np.linspace(30, 45, points)
    return volts.reshape(-1, mirrors)


def rms(predicted, powers):
    return np.sqrt(np.mean((predicted - powers) ** 2)) / powers.mean()


def prediction_error(model, bench):
    volts = probes(40, bench.mirrors, 99)
    return rms(model.predict(volts), take(bench, volts)[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ports", "mirrors", "hysteresis"),
    [(4, 4, "bouc-wen"), (4, 4, "preisach"), (7, 5, "backlash"), (3, 6, "bouc-wen"), (3, 6, None)],
)
def test_predicts_unseen_readings(ports, mirrors, hysteresis):
    bench, volts = OtherBench(ports, mirrors, hysteresis=hysteresis), probes(12 * mirrors, mirrors)
    model = fit_transfer_matrix(volts, take(bench, volts)[0], volts_per_turn=15)
    assert model.determined, model.reason
    assert model.residuals.shape == (len(volts), ports)
    assert 0.005 < model.residual < 0.04
    assert ("hysteresis" in model.terms) == bool(hysteresis)
    fresh = probes(40, mirrors, 99)
    powers, light = take(bench, fresh)
    assert rms(model.predict(fresh), light) < 0.06
    assert 1 / 1.5 < model.prediction_error / rms(model.predict(fresh), powers) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("seed", [10, 11])
def test_sweeps_of_a_thermal_chip_are_predicted_as_well_as_by_a_plain_fit(seed):
    device = ThermalChip(seed)
    commands = device.sweeps()
    powers, out = device.read(commands), device.rng.random(len(commands)) < 0.2
    model = fit_transfer_matrix(commands[~out], powers[~out])
    error = rms(model.predict(commands[out]), powers[out])
    assert "crosstalk" in model.terms and not {"hysteresis", "laser"} & set(model.terms)
    # Two fits that are equally good differ by chance, so ours may be worse by one standard error.
    ours, plain = (
        np.mean((predict(commands[out]) - powers[out]) ** 2, axis=1)
        for predict in (model.predict, plain_fit(commands[~out], powers[~out], 4))
    )
    assert np.mean(ours - plain) <= np.std(ours - plain) / np.sqrt(out.sum())
    assert 1 / 1.5 < model.prediction_error / error < 1.5


def test_drift_is_fitted_only_where_there_is_some():
    for drift in (0, 0.015):
        bench, volts = OtherBench(hysteresis=None, drift=drift), probes(120, 4)
        model = fit_transfer_matrix(volts, take(bench, volts)[0], 15, actuator="linear")
        assert ("drift" in model.terms) == bool(drift)


def test_heaters_and_their_crosstalk():
    bench = SimBench(chip(4))
    volts = bench.volts_per_turn * np.sqrt(np.random.default_rng(0).random((80, 4)))
    powers, light = take(bench, volts)
    model = fit_transfer_matrix(volts[:40], powers[:40], actuator="heater")
    assert model.determined and model.actuator == "heater" and not model.hysteresis
    assert rms(model.predict(volts[40:]), light[40:]) < 0.04
    assert model.volts_per_turn == pytest.approx(bench.truth.volts_per_turn, rel=0.06)


def test_counts_are_fitted_without_bias():
    bench, volts = SimBench(starved(4, photons=3, hysteresis=0)), probes(500, 4)
    counts, light = take(bench, volts)
    model = fit_transfer_matrix(volts, counts, 15, actuator="linear", readout="counts")
    assert model.determined, model.reason
    assert model.predict(volts).mean() == pytest.approx(counts.mean(), rel=0.01)
    assert rms(model.predict(volts) / counts.mean(), light / light.mean()) < 0.12


def test_decibels_are_fitted_if_declared_and_else_refused():
    bench, volts = OtherBench(hysteresis=None, unit=1e-3), probes(30, 4)
    powers = np.abs(take(bench, volts)[0])
    with pytest.raises(InputError, match='readout="dB"'):
        fit_transfer_matrix(volts, 10 * np.log10(powers), 15)
    model = fit_transfer_matrix(volts, 10 * np.log10(powers), 15, actuator="linear", readout="dB")
    assert rms(model.predict(volts), powers) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_recovers_a_lossy_matrix_up_to_output_phases_and_conjugation(seed):
    rng = np.random.default_rng(seed)
    left, right = unitary_group.rvs(5, 2, random_state=rng)
    matrix, turns = left * rng.uniform(0.6, 1, 5) @ right, rng.uniform(13, 17, 5)
    volts = probes(60, 5, seed)
    powers = np.abs(np.exp(2j * np.pi * volts / turns) @ matrix.T) ** 2
    model = fit_transfer_matrix(volts, powers, volts_per_turn=15)
    assert model.volts_per_turn == pytest.approx(turns, rel=0.01)
    assert model.hysteresis < 0.01
    assert np.abs(model.matrix) == pytest.approx(np.abs(matrix), abs=0.01)
    assert model.predict(volts) == pytest.approx(powers, abs=0.02)
    assert model.predict(volts[3]).shape == (5,)


@pytest.mark.slow
@pytest.mark.parametrize(("ports", "seed"), [(4, 0), (4, 1), (8, 1), (16, 2)])
def test_one_mirror_at_a_time(ports, seed):
    bench, volts = SimBench(standard(ports, seed, hysteresis=0)), sweeps(ports)
    model = fit_transfer_matrix(volts, take(bench, volts)[0])
    assert prediction_error(model, bench) < 0.1


@pytest.mark.slow
def test_any_units_and_no_volts_per_turn():
    bench, volts = OtherBench(6, hysteresis=None), probes(60, 6)
    powers = take(bench, volts)[0]
    model = fit_transfer_matrix(volts * 437 - 5000, powers * 1e-9)
    assert model.determined
    assert model.volts_per_turn == pytest.approx(437 * 2 * np.pi / bench.per_volt, rel=0.03)
    assert model.predict(volts * 437 - 5000) == pytest.approx(powers * 1e-9, abs=2e-10)


@pytest.mark.slow
def test_finds_reversed_mirrors():
    bench, volts = SimBench(standard(8, reversed_mirrors=[2, 3, 7])), probes(56, 8)
    model = fit_transfer_matrix(volts, take(bench, volts)[0], 15)
    assert list(np.flatnonzero(model.volts_per_turn < 0) + 1) == [2, 3, 7]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("volts", "cause"),
    [
        (probes(9, 6), "too few"),
        (np.tile(probes(5, 6), (10, 1)), "too few"),
        (probes(60, 6) * [1, 1, 0, 1, 1, 1], "shifter 3"),
        (probes(60, 1) * np.ones(6), ""),
        (37 + probes(60, 6) / 100, ""),
    ],
    ids=["few", "repeated", "one still", "in concert", "tiny range"],
)
def test_says_when_the_data_do_not_determine_the_matrix(volts, cause):
    model = fit_transfer_matrix(volts, take(OtherBench(6), volts)[0], 15)
    assert not model.determined
    assert model.reason and cause in model.reason


@pytest.mark.slow
def test_readings_that_have_nothing_to_do_with_the_volts():
    powers = np.random.default_rng(0).exponential(size=(60, 4))
    assert not fit_transfer_matrix(probes(60, 4), powers, 15).determined


@pytest.mark.parametrize(
    ("volts", "powers", "turn", "message"),
    [
        (probes(20, 4), np.ones((19, 4)), 15, "20 rows and powers has 19"),
        (np.ones((20, 2, 2)), np.ones((20, 4)), 15, "one row a reading"),
        (probes(20, 4), np.full((20, 4), np.nan), 15, "row 1, column 1"),
        (probes(20, 4), np.zeros((20, 4)), 15, "no light"),
        (probes(20, 4), [["a"]] * 20, 15, "real numbers"),
        (np.ones((20, 4)), np.ones((20, 4)), 15, "No phase shifter moves"),
        (probes(20, 4), np.ones((20, 4)), 0, "volts_per_turn"),
        (probes(20, 4), np.ones((20, 4)), [15, 15], "volts_per_turn"),
        (probes(2, 1100), np.ones((2, 4)), 15, "limit is 1024"),
    ],
)
def test_bad_input(volts, powers, turn, message):
    with pytest.raises(InputError, match=message):
        fit_transfer_matrix(volts, powers, turn)


@pytest.mark.slow
def test_a_model_survives_json_and_a_newer_one_is_refused():
    volts = probes(30, 4)
    model = fit_transfer_matrix(volts, take(OtherBench(), volts)[0], 15)
    data = json.loads(json.dumps(model.to_dict()))
    assert np.array_equal(
        TransferModel.from_dict(data).predict(volts[4:]), model.predict(volts[4:])
    )
    with pytest.raises(InputError, match="Upgrade"):
        TransferModel.from_dict(data | {"format": 4})
    with pytest.raises(InputError, match="damaged"):
        TransferModel.from_dict(data | {"floor": [1.0, 2.0]})
