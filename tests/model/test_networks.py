"""Each network: its derivatives, and that it is the matrix that it claims to be."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gm_bluesky.model.networks import Network
from gm_bluesky.model.networks.butterfly import ButterflyNetwork, values_of
from gm_bluesky.model.networks.dense import DenseNetwork, KnownNetwork
from tests.model.derivatives import assert_pullback_is_right
from tests.model.test_butterfly import drawn

RNG = np.random.default_rng(0)
MATRIX = (RNG.normal(size=(5, 8)) + 1j * RNG.normal(size=(5, 8))) / 4
PHASES = RNG.uniform(-3, 3, (6, 8))
DEVICE = drawn(8)
BUTTERFLY = ButterflyNetwork(DEVICE.inputs, DEVICE.outputs)
WHOLE = {
    "dense": (DenseNetwork(), {"matrix": MATRIX.T}),
    "known": (KnownNetwork(MATRIX), {"input_phases": PHASES[:1], "power": np.full((1, 1), 1.3)}),
    "butterfly": (BUTTERFLY, values_of(DEVICE) | {"angles": RNG.uniform(-4, 4, (3, 4))}),
}
LAST_STAGE = {name: value[-1:] for name, value in WHOLE["butterfly"][1].items()}


@pytest.mark.parametrize(
    ("network", "values"), [*WHOLE.values(), (BUTTERFLY, LAST_STAGE)], ids=[*WHOLE, "last stage"]
)
def test_the_pullback_gives_the_slopes_of_the_forward_pass(network, values):
    step, tolerance = (2e-3, 5e-3) if network is BUTTERFLY else (1e-6, 1e-6)  # single precision
    fitted = list(network.priors(values, PHASES))
    assert_pullback_is_right(network.forward, values, fitted, PHASES, step, tolerance)


def test_the_overlaps_of_rows_have_their_pullback_and_vanish_without_loss():
    network, values = WHOLE["dense"]
    assert_pullback_is_right(
        lambda v, _: network.constraints(v), values, ["matrix"], None, 1e-6, 1e-6
    )
    overlaps = network.constraints({"matrix": np.linalg.qr(MATRIX.T)[0] * [1, 2, 3, 4, 5]})[0]
    assert overlaps == pytest.approx(np.zeros(20), abs=1e-12)


@pytest.mark.parametrize("name", WHOLE)
def test_its_light_is_that_of_its_matrix(name):
    network, values = WHOLE[name]
    light = np.abs(np.exp(1j * PHASES) @ network.matrix(values).T) ** 2
    assert_allclose(network.forward(values, PHASES)[0], light, atol=1e-5)


def test_a_device_survives_the_way_to_its_parameters_and_back():
    assert_allclose(BUTTERFLY.matrix(values_of(DEVICE)), DEVICE.matrix(), atol=1e-12)


def test_a_butterfly_reckons_the_agreement_of_codewords_as_any_network_does():
    values = values_of(DEVICE) | {"angles": np.full((3, 4), np.pi / 4), "losses": np.zeros((3, 8))}
    values["fields"] = np.exp(1j * PHASES[:1])
    other = values | {"phases": values["phases"] + 0.1 * RNG.normal(size=(3, 8))}
    quick = BUTTERFLY.agreement(values, other, PHASES, PHASES / 10)
    assert_allclose(
        quick, Network.agreement(BUTTERFLY, values, other, PHASES, PHASES / 10), atol=1e-9
    )
