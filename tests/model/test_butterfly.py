"""The butterfly's own model: its matrix, its gradients and its stored form."""

import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gm_bluesky.errors import InputError
from gm_bluesky.model.butterfly import Butterfly


def drawn(ports, seed=0):
    rng, stages = np.random.default_rng(seed), ports.bit_length() - 1
    return Butterfly(
        rng.uniform(0.3, 0.7, (stages, ports // 2)),
        rng.uniform(0, 7, (stages, ports)),
        rng.uniform(0.6, 1, (stages, ports)),
        gains=rng.uniform(1, 3, ports),
        inputs=rng.permutation(ports),
        outputs=rng.permutation(ports),
    )


@pytest.mark.parametrize("ports", [2, 8, 32])
def test_the_matrix_is_what_light_sees_in_either_direction(ports):
    network, each = drawn(ports), np.eye(ports, dtype=complex)
    assert_allclose(network.send(each).T, network.matrix(), atol=1e-12)
    bare = Butterfly(network.splitting, network.phases, network.transmission)
    assert_allclose(bare.propagate(each, backwards=True), bare.matrix(), atol=1e-12)
    wired = (bare.matrix() * np.sqrt(network.gains)[:, None])[network.outputs][:, network.inputs]
    assert_allclose(network.matrix(), wired, atol=1e-12)


def test_it_follows_shifted_inputs():
    network, offsets = drawn(16), np.arange(16.0)
    moved = network.matrix() * np.exp(1j * offsets) * 2
    assert_allclose(network.shifted(offsets, 4).matrix(), moved, atol=1e-12)


def test_two_butterflies_agree_as_their_matrices_do():
    one = drawn(16)
    other = replace(drawn(16, 1), inputs=one.inputs, outputs=one.outputs)
    slips = np.random.default_rng(0).normal(size=(3, 16))
    products = other.matrix() * one.matrix().conj()
    kept = np.abs(np.exp(1j * slips) @ products.T) / np.abs(products).sum(axis=1)
    assert_allclose(one.agreement(other, slips), kept**2, atol=1e-12)


def test_it_is_stored_whole():
    network = replace(drawn(8), splitting_errors=np.full((3, 4), 0.01))
    again = Butterfly.from_dict(json.loads(json.dumps(network.to_dict())))
    assert np.array_equal(again.matrix(), network.matrix())
    assert again.wiring == network.wiring
    assert np.array_equal(again.splitting_errors, network.splitting_errors)
    assert again.imbalance_errors is None


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"inputs": [1, 1, 2, 3]}, "numbers 1 to 4"),
        ({"inputs": list(range(1, 2049))}, "limit"),
        ({"inputs": None}, "damaged"),
        ({"splitting": [[0.5, 1.5]] * 2}, "from 0 to 1"),
        ({"phases": [0, 0, 0, 0]}, "shape"),
        ({"phases": [[0, 0, 0, None]] * 2}, "finite"),
        ({"gains": [1, 1, 1, -1]}, "gains"),
        ({"imbalance_errors": "x"}, "imbalance_errors"),
    ],
)
def test_damaged_stages_are_refused(change, words):
    with pytest.raises(InputError, match=words):
        Butterfly.from_dict(drawn(4).to_dict() | change)
