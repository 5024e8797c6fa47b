"""The calibration loop on rough benches, judged by a truth that it never sees."""

import re

import numpy as np
import pytest

from gm_bluesky.sim import SimBench, chip, standard
from harness.drive import learn, lone_port, score
from harness.rough import EFFECTS, MOST_READINGS, quiet
from tests.benches import OtherBench

pytestmark = pytest.mark.slow
AT_SIXTEEN = ("vibration", "mode hop", "partial coherence", "all the mild ones")


@pytest.mark.parametrize(
    ("effect", "ports"), [*((name, 4) for name in EFFECTS), *((name, 16) for name in AT_SIXTEEN)]
)
def test_rough_benches(effect, ports):
    bench = SimBench(EFFECTS[effect](ports, 1))
    codebook = learn(bench, 1)
    assert codebook.ok, codebook.reason
    assert bench.readings <= MOST_READINGS[ports] and score(bench, codebook) > 0.98


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"spikes": [9, 20]}, r"2 outliers ignored"),
        (
            {"mode_hops": [(21, 0.3)]},
            r"the input phases jumped at reading 21, by 0\.[23]\d rad rms",
        ),
        ({"vibration": 0.1}, r"phase jitter of 0\.(0[89]|1[012]) rad rms"),
        (
            {"room_light": 0.2, "room_light_from": 21},
            r"the background rose by [12]\d % .* reading 21",
        ),
    ],
    ids=["spikes", "hop", "vibration", "room light"],
)
def test_the_result_says_what_it_saw_and_nothing_else(changes, said):
    codebook = learn(SimBench(quiet(8, 0, **changes)), 0)
    assert codebook.ok and re.fullmatch(f"Also seen: {said}.", codebook.note), codebook.note


def test_a_quiet_bench_has_nothing_to_report():
    assert learn(SimBench(quiet(8, 0)), 0).note == ""


def test_a_small_hop_is_caught_at_any_of_the_last_readings():
    calm = SimBench(quiet(4, 0))
    learn(calm, 0)
    for reading in range(calm.readings - 7, calm.readings + 1):
        bench = SimBench(quiet(4, 0, mode_hops=[(reading, 0.2)]))
        codebook = learn(bench, 0)
        assert codebook.ok and score(bench, codebook) > 0.99, reading


def test_a_hop_that_first_passes_for_drift_is_found():
    bench = SimBench(EFFECTS["chip, mode hop"](4, 30_002))
    codebook = learn(bench, 30_002)
    assert "jumped at reading 10" in codebook.note and score(bench, codebook) > 0.995


def test_a_spike_in_the_verification_costs_two_readings():
    calm = SimBench(quiet(4, 0))
    learn(calm, 0)
    bench = SimBench(quiet(4, 0, spikes=[calm.readings - 2]))
    codebook = learn(bench, 0)
    assert codebook.ok and bench.readings == calm.readings + 2 and codebook.shares.min() > 0.95


class Shaken(OtherBench):
    """The other simulator, with jitter that is independent from input to input."""

    def read(self):
        calm = self.offsets
        self.offsets = calm + 0.12 * self.rng.normal(size=self.mirrors)
        powers, self.offsets = super().read(), calm
        return powers


@pytest.mark.parametrize("seed", range(2))
def test_other_jitter_on_other_piezos(seed):
    bench = Shaken(seed=seed)
    codebook = learn(bench, seed)
    assert codebook.ok and "jitter" in codebook.note
    assert bench.readings <= 70 and score(bench, codebook) > 0.98


@pytest.mark.parametrize("make", [standard, chip])
@pytest.mark.parametrize("size", [4, 16])
def test_one_power_meter_finds_its_port_s_codeword(make, size):
    bench = SimBench(make(size, 2))
    codebook, reached = lone_port(bench, 0, 3)
    assert codebook.ok and bench.readings <= 12 * size + 10 and reached > 0.99


class Counted(SimBench):
    trips = 0

    def move(self, volts):
        self.trips += np.max(volts) == self.limits[1]
        super().move(volts)


@pytest.mark.parametrize("given", [{}, {"volts_per_turn": None}], ids=["V2π", "no V2π"])
@pytest.mark.parametrize(("ports", "wired"), [(4, False), (16, False), (16, True)])
def test_undeclared_heaters_are_named_before_many_trips_to_their_limits(ports, wired, given):
    bench = Counted(chip(ports, 5))
    codebook = learn(bench, 0, actuator="piezo", wiring=bench.wiring if wired else None, **given)
    assert not codebook.ok and "These are heaters" in codebook.reason
    assert bench.trips <= 4 and codebook.approach == "direct"
