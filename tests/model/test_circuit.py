"""A circuit's description, and its network against the simulator's own arithmetic."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import hadamard

from gm_bluesky import Circuit, InputError
from gm_bluesky.model.circuit import columns_in, distances
from gm_bluesky.model.code import stored_code, words_of
from gm_bluesky.model.networks.circuit import CircuitNetwork
from gm_bluesky.sim import SimBench, ideal
from tests.model.derivatives import assert_pullback_is_right

COUPLER, SHIFTER = {"coupler": [1, 2]}, {"shifter": 1}


@st.composite
def circuits(draw):
    size = draw(st.integers(2, 6))
    lines = st.lists(st.integers(1, size), min_size=2, max_size=2, unique=True)
    element = st.one_of(
        st.fixed_dictionaries({"coupler": lines}),
        st.fixed_dictionaries({"shifter": st.one_of(st.integers(1, size), lines)}),
    )
    elements = [SHIFTER, COUPLER, *draw(st.lists(element, max_size=14))]
    count = sum("shifter" in each for each in elements)
    channels = iter(draw(st.permutations(range(1, count + 1))))
    elements = [
        each | {"channel": next(channels)} if "shifter" in each else each for each in elements
    ]
    return Circuit(size, elements, outputs=draw(st.permutations(range(1, size + 1))))


def test_the_butterfly_is_listed_stage_by_stage():
    assert list(Circuit.butterfly(4).elements) == [
        *({"shifter": 1}, {"shifter": 3}, {"coupler": [1, 2]}, {"coupler": [3, 4]}),
        *({"shifter": 1}, {"shifter": 2}, {"coupler": [1, 3]}, {"coupler": [2, 4]}),
    ]
    assert Circuit.time_bins(8).elements[0] == {"shifter": [1, 3, 5, 7]}
    sizes = Circuit.butterfly(64), Circuit.time_bins(16), Circuit.clements(8), Circuit.clements(5)
    assert [each.shifters for each in sizes] == [192, 4, 56, 20]
    assert [len(columns_in(each).partners) for each in sizes] == [6, 4, 16, 10]


@pytest.mark.parametrize(
    ("element", "said"),
    [
        ({"coupler": [1, 5]}, "two different waveguides from 1 to 4"),
        ({"coupler": [2, 2]}, "two different"),
        ({"coupler": [1, 2, 3]}, "two different"),
        ({"coupler": "12"}, "two different"),
        ({"shifter": 0}, "a waveguide from 1 to 4"),
        ({"shifter": 1.5}, "a waveguide from 1 to 4"),
        ({"shifter": True}, "a waveguide from 1 to 4"),
        ({"shifter": []}, "a waveguide from 1 to 4"),
        ({"shifter": [[1]]}, "a waveguide from 1 to 4"),
        ({"copler": [1, 2]}, "Did you mean 'coupler'"),
        ({"coupler": [1, 2], "shifter": 1}, "is no element"),
        ((1, 2), "is no element"),
    ],
)
def test_a_malformed_element_is_named(element, said):
    with pytest.raises(InputError, match=rf"^Element 3 of the circuit, .*{said}"):
        Circuit(4, [SHIFTER, COUPLER, element])


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: Circuit(1, []), "from 2 to 128 waveguides"),
        (lambda: Circuit.clements(10**9), "from 2 to 128 waveguides"),
        (lambda: Circuit.clements(32), "992 shifters; 512 is the limit"),
        (lambda: Circuit.butterfly(6), "2, 4, 8"),
        (lambda: Circuit(2, "butterfly"), "elements are a list"),
        (lambda: Circuit(2, [COUPLER, SHIFTER]), "no shifter before a coupler"),
        (lambda: Circuit(2, [SHIFTER, COUPLER], [(0, 0), (0, 1)]), "each of its 1 shifters"),
        (lambda: Circuit(2, [SHIFTER, COUPLER], [(0, np.nan)]), "two finite numbers"),
        (lambda: Circuit(2, [SHIFTER, COUPLER], outputs=[1, 1]), "each waveguide from 1 to 2 once"),
        (lambda: Circuit(2, [SHIFTER | {"channel": 2}, SHIFTER, COUPLER]), "Element 2 .* channel"),
        (lambda: Circuit.from_dict({"elements": []}), "has waveguides and elements"),
        (lambda: words_of("hadamard", 6), "2, 4, 8"),
        (lambda: words_of("walsh", 4), "a row of 4 finite numbers"),
        (lambda: words_of(np.ones((3, 2)), 2), "3 words"),
        (lambda: words_of([[1, 1], [0, 0]], 2), "Word 2 of the code is all zero"),
    ],
)
def test_other_faults_name_their_fix(make, said):
    with pytest.raises(InputError, match=said):
        make()


def test_distances_are_in_units_of_the_nearest_neighbour_whatever_the_unit():
    positions = 37e-6 * np.array([(0, 0), (0, 1), (4, 0), (4, 1)])
    assert_allclose(distances(Circuit.butterfly(4, positions))[0], [0, 1, 4, 17**0.5])
    assert_allclose(distances(Circuit.butterfly(4, positions)), distances(Circuit.butterfly(4)))
    assert np.isfinite(distances(Circuit.butterfly(4, np.zeros((4, 2))))).all()


def test_a_code_survives_storage_to_the_last_bit():
    assert np.array_equal(words_of("hadamard", 16), hadamard(16))
    assert stored_code(words_of(3 * hadamard(4), 4)) == "hadamard"
    words = words_of(np.random.default_rng(0).normal(size=(3, 5, 2)) @ [1, 1j], 5)
    assert_allclose(np.sum(np.abs(words) ** 2, axis=1), 5)
    assert np.array_equal(words_of(json.loads(json.dumps(stored_code(words))), 5), words)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(circuits())
def test_the_columns_give_the_light_that_the_elements_do(circuit):
    circuit, rng = (
        Circuit.from_dict(json.loads(json.dumps(circuit.to_dict()))),
        np.random.default_rng(0),
    )
    code = words_of(rng.normal(size=(2, circuit.waveguides, 2)) @ [1, 1j], circuit.waveguides)
    bench = SimBench(ideal(circuit=circuit, code=code, phase_errors=0, actuator="linear"))
    bench.move(rng.uniform(0, 75, circuit.shifters))
    network = CircuitNetwork(circuit)
    light = network.forward(network.ideal(), bench.truth.phases()[None], code)[0]
    assert_allclose(light / circuit.waveguides, bench.truth.word_shares(), atol=1e-5)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(circuits(), st.booleans())
def test_the_pullback_gives_the_slopes_of_the_forward_pass(circuit, partial):
    rng, size = np.random.default_rng(1), circuit.waveguides
    first = partial * len(columns_in(circuit).partners) // 2
    network = CircuitNetwork(circuit, first=first, partial=partial)
    values = {k: v + 0.1 * rng.normal(size=v.shape) for k, v in network.ideal().items()}
    values["fields"], sent = np.split(rng.normal(size=(4, size, 2)) @ [0.5, 0.5j], [1])
    phases = rng.uniform(-3, 3, (3, circuit.shifters))
    fitted = list(network.priors(values, phases))
    assert_pullback_is_right(
        lambda v, p: network.forward(v, p, sent), values, fitted, phases, 2e-3, 1e-2
    )


def test_only_errors_that_the_shifters_could_undo_are_expected_to_lose_light():
    network = CircuitNetwork(Circuit.butterfly(2), words_of("hadamard", 2))
    values, phases = network.ideal(), np.array([[np.pi / 2]])
    kept = network.agreement(values, values, phases, np.array([[0.1]]))
    assert_allclose(1 - kept, np.sin(0.05) ** 2, rtol=0.05)
    uneven = values | {"angles": values["angles"] + 0.05}
    assert_allclose(network.agreement(values, uneven, phases, 0 * phases), 1, atol=1e-6)
