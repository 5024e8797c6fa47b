"""The decision rule, and the estimates against channels whose information is known."""

import itertools

import numpy as np
import pytest
from scipy.stats import binomtest, poisson

from gm_bluesky.optics import information
from gm_bluesky.optics.receiver import dolinar_bits_per_photon, ideal_bits_per_photon
from gm_bluesky.optics.reception import Counting, Reception, received


def crosstalk(ports, own=0.97):
    return np.where(np.eye(ports), own, (1 - own) / (ports - 1))


def counts(means, number, seed):
    rng = np.random.default_rng(seed)
    sent = rng.integers(len(means), size=number) + 1
    return sent, rng.poisson(means[sent - 1]).astype(float)


def true_bits(means, sent):
    frequencies = np.bincount(sent - 1, minlength=len(means)) / len(sent)
    return information.information(frequencies, information.decision_probabilities(means))


def test_the_brightest_port_wins_ties_go_by_lot_and_no_count_is_an_erasure():
    rows = np.array([[0, 0, 0], [1, 3, 2], [-0.2, -0.1, -0.3], *[[2, 0, 2]] * 1000])
    decided = information.decide(rows, np.random.default_rng(0))
    assert decided[:3].tolist() == [0, 2, 2] and set(decided[3:]) == {1, 3}
    assert np.mean(decided[3:] == 1) == pytest.approx(0.5, abs=0.06)


def test_the_predicted_decisions_are_the_sum_over_all_counts():
    means, expected = np.array([0.9, 0.4, 0.0, 0.7]), np.zeros(5)
    chances = poisson.pmf(np.arange(13)[:, None], means)
    for row in map(np.array, itertools.product(range(13), range(13), [0], range(13))):
        winners = np.flatnonzero(row == row.max()) if row.any() else [4]
        expected[winners] += chances[row, range(4)].prod() / len(winners)
    assert information.decision_probabilities(means[None])[0] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("photons", [1e-4, 1, 300, 1e14])
def test_the_prediction_holds_in_any_light(photons):
    table = information.decision_probabilities(photons * np.eye(8))
    bits = information.information(np.full(8, 1 / 8), table)
    assert bits / photons == pytest.approx(ideal_bits_per_photon(photons / 8, 8), rel=1e-6)
    tied = information.decision_probabilities(np.full((1, 8), photons))
    assert tied.sum() == pytest.approx(1, abs=1e-4)


def test_the_rates_and_their_intervals():
    got = Reception(np.array([1, 1, 2, 2, 2] * 4), np.array([1, 0, 1, 2, 0] * 4), 2)
    assert got.confusion.tolist() == [[4, 0, 4], [4, 4, 4]]
    assert (got.symbol_error_rate, got.erasure_rate) == (0.2, 0.4)
    assert got.symbol_error_interval == pytest.approx(binomtest(4, 20).proportion_ci())
    assert got.erasure_interval == pytest.approx(binomtest(8, 20).proportion_ci())
    flawless = Reception(np.array([1, 2]), np.array([1, 2]), 2)
    assert flawless.bits_per_symbol == pytest.approx(1) and flawless.erasure_interval[0] == 0


@pytest.mark.parametrize(
    ("ports", "number", "photons", "dark"),
    [
        (4, 2000, 1, 0.002),
        (4, 40, 0.5, 0.02),
        (4, 500, 0.4, 0.2),
        (16, 200, 1, 0.005),
        (64, 2000, 1, 0.001),
    ],
)
def test_the_bits_have_no_bias_and_the_error_that_they_state(ports, number, photons, dark):
    means, rows = photons * crosstalk(ports) + dark, []
    table = information.decision_probabilities(means)
    for seed in range(100):
        got = received(*counts(means, number, seed), seed, None)
        truth = information.information(got.confusion.sum(axis=1) / number, table)
        rows.append([got.bits_per_symbol - truth, got.bits_per_symbol_error])
    misses, errors = np.array(rows).T
    assert abs(misses.mean()) < 0.4 * misses.std()  # four standard errors of the mean
    assert np.mean(np.abs(misses) < 2 * errors) >= 0.88 and errors.mean() < 1.6 * misses.std()


@pytest.mark.parametrize(("photons", "dark"), [(0.2, 0), (1, 0.1)])
def test_the_bits_per_photon_agree_with_the_truth_and_the_prediction(photons, dark):
    means, rows = photons * crosstalk(4) + dark, []
    for seed in range(30):
        calibrated = np.random.default_rng([seed, 7]).poisson(1000 * crosstalk(4)) / 1000
        sent, read = counts(means, 2000, seed)
        got = received(sent, read, seed, Counting(4, calibrated, 1000))
        light = got.efficiency
        assert got.ok and not got.note
        assert light.dolinar == dolinar_bits_per_photon(light.photons / 4)
        both = np.hypot(light.measured_error, light.predicted_error)
        truth = true_bits(means, sent) / photons
        rows.append([(light.measured - truth) / light.measured_error])
        rows[-1].append((light.measured - light.predicted) / both)
    assert np.all(np.abs(np.mean(rows, axis=0)) < 0.7) and np.all(np.std(rows, axis=0) < 1.4)


def test_the_noise_of_many_ports_backgrounds_does_not_lower_the_prediction(monkeypatch):
    monkeypatch.setattr("gm_bluesky.optics.reception._MOST_RESAMPLED", 0)
    means, misses = 0.4 * crosstalk(16) + 1e-4, []
    for seed in range(30):
        sent, read = counts(means, 2000, seed)
        light = received(sent, read, seed, Counting(16, crosstalk(16), 1e4)).efficiency
        misses.append((light.predicted - true_bits(means, sent) / 0.4) / light.measured_error)
    assert abs(np.mean(misses)) < 0.7


def test_light_that_has_left_its_port_is_not_taken_for_background():
    leaky = 0.6 * np.eye(4) + 0.4 * np.roll(np.eye(4), 1, axis=1)
    got = received(*counts(leaky, 2000, 0), 0, Counting(4, crosstalk(4), 1000))
    assert "not as it was calibrated" in got.note
    assert got.efficiency.photons == pytest.approx(1, abs=0.1)
    assert got.efficiency.predicted > 1.5 * got.bits_per_photon


def test_swapped_ports_are_not_ok():
    got = received(*counts(5 * np.eye(4)[[1, 0, 2, 3]], 200, 0), 0, None)
    assert not got.ok and "ports 1 and 2" in got.reason


@pytest.mark.parametrize("read", [[[0, 0]], [[1, 0]], [[0, 3]] * 2])
def test_the_shortest_messages_have_figures(read):
    sent = np.arange(len(read)) + 1
    got = received(sent, np.array(read, float), 0, Counting(2, crosstalk(2), 300))
    assert got.bits_per_symbol == 0 and "may come out too high" in repr(got)
