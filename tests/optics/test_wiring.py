"""The wiring that a transfer matrix reveals."""

import tomllib

import numpy as np
import pytest

from gm_bluesky.optics import matrices
from gm_bluesky.optics.wiring import find_wiring, nearest_butterfly, wiring_text
from tests.model.test_butterfly import drawn


def missed(matrix, wiring):
    """The part of the worst row that the nearest butterfly of this wiring does not explain."""
    nearest = nearest_butterfly(matrix, wiring).matrix()
    own = np.sum(nearest.conj() * matrix, axis=1, keepdims=True)
    left = matrix - nearest * own / np.abs(own)
    return np.max(np.sum(np.abs(left) ** 2, axis=1) / np.sum(np.abs(matrix) ** 2, axis=1))


@pytest.mark.parametrize("ports", [4, 8, 32, 256])
def test_a_lossy_shuffled_butterfly_gives_a_wiring_that_explains_it(ports):
    matrix = drawn(ports).matrix()
    assert missed(matrix, find_wiring(matrix)) < 1e-12


@pytest.mark.parametrize(
    "make", [matrices.coupler_matrix, matrices.hadamard_matrix, matrices.butler_matrix]
)
def test_so_do_ideal_machines_which_many_wirings_explain(make):
    rng = np.random.default_rng(1)
    for ports in (2, 4, 8, 16, 64):
        matrix = make(ports)[rng.permutation(ports)][:, rng.permutation(ports)]
        assert missed(matrix, find_wiring(matrix)) < 1e-12


@pytest.mark.parametrize("ports", [8, 16, 64])
def test_the_errors_of_a_fit_do_not_change_it(ports):
    for seed in range(10):
        rng, matrix = np.random.default_rng(seed), drawn(ports, seed).matrix()
        errors = rng.normal(0, 0.08, (2, ports, ports))
        outputs = np.exp(1j * rng.uniform(0, 7, (ports, 1)))
        fitted = matrix.conj() * (1 + errors[0] + 1j * errors[1]) * outputs
        assert missed(matrix, find_wiring(fitted)) < 1e-12


@pytest.mark.parametrize("ports", [4, 8, 16])
def test_a_random_unitary_has_none(ports):
    rng = np.random.default_rng(ports)
    assert not any(find_wiring(matrices.haar_matrix(ports, rng)) for _ in range(100))


@pytest.mark.parametrize(
    "matrix", [np.eye(8), np.ones((8, 8)), np.zeros((4, 4)), np.ones((3, 3)), np.ones((4, 8))]
)
def test_nor_have_other_things(matrix):
    assert find_wiring(matrix) is None


@pytest.mark.parametrize("ports", [4, 256])
def test_the_text_is_a_table_of_a_bench_file(ports):
    wiring = drawn(ports).wiring
    text = wiring_text(wiring)
    assert tomllib.loads(text) == {"wiring": wiring}
    assert max(map(len, text.splitlines())) <= 100
