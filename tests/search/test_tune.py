"""Tuning a circuit, judged by a truth that the search never sees."""

import json
import re
from itertools import product

import numpy as np
import pytest
from scipy.linalg import hadamard

from gm_bluesky import Circuit, InputError, NoLightError, Tuning
from gm_bluesky.optics.matrices import haar_matrix
from gm_bluesky.sim import SimBench, mesh, time_bins, tunable
from harness.tuning import TARGETS, true_fractions, tune, with_positions
from tests.chips import OtherChip

pytestmark = pytest.mark.slow
FOURIER = np.exp(2j * np.pi * np.outer(range(8), range(8)) / 8)
REVERSED_BITS = [0, 4, 2, 6, 1, 5, 3, 7]


def assert_tuned(bench, tuning, least=0.985):
    assert tuning.ok, tuning.reason
    assert true_fractions(bench, tuning).min() > least


@pytest.mark.parametrize("name", TARGETS)
def test_the_targets(name):
    make, ports, told, most, least = TARGETS[name]
    bench = SimBench(make(ports, 1))
    tuning = tune(bench, 1, with_positions(bench.circuit) if told else bench.circuit)
    assert_tuned(bench, tuning, least)
    assert bench.readings <= most
    assert np.abs(tuning.shares - true_fractions(bench, tuning)).max() < 0.015


@pytest.mark.parametrize(
    ("circuit", "code", "most"),
    [
        (Circuit.butterfly(4), None, 36),
        (Circuit.butterfly(16, [(0, k) for k in range(32)]), None, 80),
        (Circuit.butterfly(16), None, 200),
        (Circuit.butterfly(8), FOURIER[:, REVERSED_BITS], 70),  # Its phases have the other sign.
        (Circuit.butterfly(8), hadamard(8)[[6, 1, 3]] * np.exp(1j * np.arange(8) ** 2), 70),
        (Circuit.clements(4), haar_matrix(4, np.random.default_rng(0)) * 2, 110),
    ],
    ids=["4", "16", "16, no positions", "Fourier", "three words", "mesh"],
)
def test_other_physics_and_other_codes(circuit, code, most):
    chip = OtherChip(circuit, 2, code)
    assert_tuned(chip, tune(chip, 2))
    assert chip.readings <= most


def test_the_model_predicts_settings_that_it_has_not_seen_and_finds_the_couplers():
    bench = SimBench(tunable(8, 3))
    tuning = tune(bench, 3)
    assert np.abs(tuning.splitting - bench.truth.splitting()).max() < 0.015
    np.testing.assert_allclose(tuning.volts_per_turn, bench.truth.volts_per_turn, rtol=0.03)
    bench.move(np.zeros(12))
    assert np.abs(tuning.before - bench.truth.word_shares()).max() < 0.04


def pairs(*stages):
    return [{"coupler": list(pair)} for stage in stages for pair in stage]


COMPACT_MESH = [{"shifter": k} for k in (1, 2, 3)]
for a in (1, 2, 1):  # Each interferometer has a shifter in both arms, and none between them.
    inside = [{"shifter": a}, {"shifter": a + 1}]
    COMPACT_MESH += [{"coupler": [a, a + 1]}, *inside, {"coupler": [a, a + 1]}]
COMPACT_MESH.insert(-4, {"shifter": 1})


@pytest.mark.parametrize(
    ("circuit", "code"),
    [
        (
            Circuit(2, [*pairs([(1, 2)]), {"shifter": 2}, *pairs([(1, 2)]), {"shifter": 1}]),
            np.eye(2),
        ),
        (
            Circuit(3, COMPACT_MESH, outputs=[3, 1, 2]),
            np.exp(2j * np.pi * np.outer(*2 * [range(3)]) / 3),
        ),
    ],
    ids=["one interferometer", "compact mesh"],
)
@pytest.mark.parametrize("seed", range(2))
def test_couplers_with_no_shifter_of_their_own(circuit, code, seed):
    bench = SimBench(tunable(seed=seed, circuit=circuit, code=code))
    assert_tuned(bench, tune(bench, seed))


@pytest.mark.parametrize(
    ("settings", "told"),
    [
        (tunable(16, 4, crosstalk=0.2), {}),
        (tunable(8, 4, shuffle_positions=True), {}),
        (tunable(8, 4, readout="counts", photons=10, detector_noise=0), {}),
        (tunable(8, 4, spikes=[9, 25], mode_hops=[(14, 0.2)]), {}),
        (tunable(8, 4), {"volts_per_turn": None}),
        (tunable(8, 4), {"volts_per_turn": 4}),
        (time_bins(8, 4, actuator="piezo", hysteresis=0.1, limits=(0, 75), volts_per_turn=15), {}),
    ],
    ids=["crosstalk", "any layout", "counters", "rough", "no V2π", "wrong V2π", "piezos"],
)
def test_other_benches(settings, told):
    bench = SimBench(settings)
    assert_tuned(bench, tune(bench, 4, **told))


def test_the_detectors_unit_changes_nothing():
    one, other = (tune(SimBench(tunable(8, 2, power=p, vibration=0.06)), 2) for p in (1, 2**-20))
    assert one.note == other.note and np.allclose(one.volts, other.volts, atol=0.01)


def test_no_other_choice_of_ports_is_much_cooler():
    """A chip with no flaw has its choices in closed form: π more or less in a group of heaters."""
    flawless = {"crosstalk": 0, "resistance_rise": 0, "heater_turns_error": 0}
    for seed in range(3):
        bench = SimBench(tunable(4, seed, **flawless))
        tuning = tune(bench, seed)
        own, heats = 2 * np.pi * (tuning.volts / bench.volts_per_turn) ** 2, []
        for flips in product((0, np.pi), repeat=3):
            other = (own + np.array(flips)[[0, 0, 1, 2]]) % (2 * np.pi)
            bench.move(bench.volts_per_turn * np.sqrt(other / (2 * np.pi)))
            assert bench.truth.word_shares().max(axis=1).min() > 0.98
            heats.append(other.sum())
        assert own.sum() < min(heats) + 0.2 < np.mean(heats)


@pytest.mark.parametrize(("watts", "ok"), [(0.36, True), (0.12, False)])
def test_the_power_cap_holds_in_every_move(watts, ok):
    chip = OtherChip(Circuit.butterfly(8), 5)
    tuning = tune(chip, 5, power_cap={"weights": [1e-3] * 12, "watts": watts})
    assert watts * 0.9 < np.max(np.sum(np.square(chip.moves), axis=1)) / 1000 <= watts * (1 + 1e-9)
    assert tuning.ok == ok and (ok or "Too little power" in tuning.reason)
    assert not ok or true_fractions(chip, tuning).min() > 0.985


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"code": FOURIER}, "cannot sort this code: at best, word . has [4-7]. %.*Clements"),
        ({"code": [[1] * 8, [1] * 6 + [-1] * 2]}, "Words 1 and 2 are not orthogonal"),
        ({"dead_mirrors": [6]}, "Dead phase shifter: the light does not respond to shifter 6\\."),
        ({"dead_detectors": [3]}, "Dark detector: detector 3 "),
        ({"heater_turns": 0.5}, "Too little range"),
        ({"floor": [0.2] * 8}, "of the light does not interfere"),
    ],
)
def test_what_cannot_be_tuned_says_why(changes, said):
    tuning = tune(SimBench(tunable(8, 0, **changes)), 0)
    assert not tuning.ok and re.search(said, tuning.reason), tuning.reason


def test_swapped_cables_are_traced_to_their_column():
    chip = OtherChip(Circuit.butterfly(8), 6)
    chip.cables[[1, 10]] = 10, 1
    tuning = tune(chip, 6)
    assert not tuning.ok and "do not follow the circuit as it is drawn" in tuning.reason
    assert "lies at shifters 9, 10, 11 and 12" in tuning.reason


def test_a_wrong_drawing_that_is_ok_is_tuned_well_all_the_same():
    chip = OtherChip(Circuit.butterfly(4), 6)
    chip.cables[:2] = 1, 0
    tuning = tune(chip, 6)
    assert true_fractions(chip, tuning).min() > 0.985 if tuning.ok else "drawn" in tuning.reason


def test_a_chip_that_drifts_too_fast_is_not_said_to_be_drawn_wrongly():
    tuning = tune(SimBench(tunable(16, 0, drift=0.02)), 0)
    assert not tuning.ok and "drift" in tuning.reason, tuning.reason


def test_a_transmitter_that_does_not_follow_is_named():
    chip = OtherChip(Circuit.butterfly(4), 7)
    chip.send = lambda word: None
    assert "Check the code, the transmitter" in tune(chip, 7).reason


def test_shifters_that_do_nothing_end_it_early():
    bench = SimBench(tunable(4, dead_mirrors=[1, 2, 3, 4]))
    with pytest.raises(NoLightError, match="do not respond to any phase shifter"):
        tune(bench, 0)
    assert bench.readings < 15


@pytest.mark.parametrize(("bump", "most"), [(0.3, 9), (3.0, 50)])
def test_tuning_again_keeps_the_ports(bump, most):
    bench = SimBench(tunable(16, 8))
    earlier = Tuning.from_dict(json.loads(json.dumps(tune(bench, 8).to_dict())))
    bench.truth.bump(np.random.default_rng(0).normal(0, bump, 32))
    assert true_fractions(bench, earlier).min() < 0.9
    before, tuning = bench.readings, tune(bench, 9, previous=earlier, verify=2)
    assert_tuned(bench, tuning)
    assert bench.readings - before <= most and tuning.measured.sum() == 2
    assert np.array_equal(tuning.ports, earlier.ports)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"format": 2}, "Upgrade"),
        ({"ports": [1, 1, 2, 3]}, "ports must all differ"),
        ({"ports": [1, 2, 3, 4.5]}, "ports must all differ"),
        ({"volts": [1, 2, 3]}, "volts must be finite numbers"),
        ({"circuit": None}, "has no 'circuit'"),
        ({"model": {"values": {}}}, "is damaged"),
    ],
)
def test_a_damaged_tuning_is_refused(change, said):
    made = Tuning([1] * 12, [2, 1, 4, 3], [1] * 4, circuit=mesh(4).receiver, code="hadamard")
    with pytest.raises(InputError, match=said):
        Tuning.from_dict(made.to_dict() | change)
