"""Whole calibrations on two simulators, judged by a truth that the searches never see."""

import re

import numpy as np
import pytest
from scipy.linalg import hadamard
from scipy.stats import unitary_group

from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.search import build
from gm_bluesky.sim import SimBench, harsh, ideal, standard
from harness import targets
from harness.drive import drive, learn, score, settings
from tests.benches import OtherBench


def sim(ports=4, **changes):
    return SimBench(standard(ports, 1, **changes))


def lossy(size):
    rng = np.random.default_rng(1)
    left, right = unitary_group.rvs(size, 2, random_state=rng)
    return left * rng.uniform(0.75, 1, size) @ right


pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("case", "ports"),
    [
        pytest.param(case, ports, id=f"{case.name} {ports}")
        for case in targets.CASES
        for ports in case.sizes
        if ports <= 16
    ],
)
def test_targets(case, ports):
    found = case.trial(ports, 0)
    assert case.met(ports, found), found


@pytest.mark.parametrize("backwards", [[3, 20, 41], list(range(1, 64, 2))], ids=["3", "32"])
def test_sixty_four_ports_with_reversed_mirrors(backwards):
    bench = sim(64, reversed_mirrors=backwards)
    codebook = learn(bench, 0)
    assert codebook.ok and bench.readings <= 6 * 64 and score(bench, codebook) > 0.995


BENCHES = {
    "two ports": lambda: sim(2),
    "no flaws at all": lambda: SimBench(ideal(4)),
    "Bouc-Wen": lambda: OtherBench(5),
    "backlash, in nanowatts": lambda: OtherBench(6, hysteresis="backlash", unit=1e-9),
    "real Hadamard": lambda: OtherBench(8, matrix=hadamard(8) / 8**0.5),
    "lossy": lambda: OtherBench(6, matrix=lossy(6)),
    "unequal gains": lambda: OtherBench(gains=np.array([1, 0.3, 2, 0.7])),
    "more detectors": lambda: OtherBench(6, 4),
    "fewer detectors": lambda: OtherBench(3, 6),
    "a square law": lambda: OtherBench(square=True),
    "mirrors that move each other": lambda: OtherBench(seed=1, coupling=0.08),
    "volts per turn far off": lambda: OtherBench(turn=40),
    "reversed": lambda: sim(8, reversed_mirrors=[1, 4, 5]),
    "little range": lambda: sim(8, limits=(0, 20)),
    "every small flaw": lambda: sim(
        creep=0.015, dac_step=0.1, photons=1e4, loss_db=1, gain_error=0.2, dark_offset=0.03
    ),
    "double pass": lambda: sim(double_pass=True),
}


@pytest.mark.parametrize("name", BENCHES)
def test_unfamiliar_benches(name):
    bench = BENCHES[name]()
    codebook = learn(bench, 1)
    assert codebook.ok, codebook.reason
    assert codebook.method == "fit"
    assert score(bench, codebook) > 0.99


def compressing():
    bench = OtherBench(seed=1, hysteresis=None)
    bench.actuator, read = "linear", bench.read
    bench.read = lambda: np.abs(read()) ** 0.6
    return bench


def test_detectors_that_compress_are_modelled_and_reported():
    codebook = learn(bench := compressing(), 1)
    assert codebook.ok and codebook.method == "fit" and "compress" in codebook.note
    assert score(bench, codebook) > 0.99


class LeadScrews(OtherBench):
    """Stages with a periodic error, which no term of the model has."""

    def move(self, volts):
        super().move(volts)
        self.lag = 0.7 * np.sin(2 * np.pi * self.volts / 5)


def test_refines_where_the_model_does_not_hold(monkeypatch):
    monkeypatch.setitem(vars(CRITERIA), "lost_noise", 0.02)  # so that no model is good enough
    codebook = learn(bench := compressing(), 1)
    assert codebook.ok and codebook.method == "fit, refined"
    assert score(bench, codebook) > 0.99


def test_phase_errors_that_repeat_are_not_taken_for_jitter():
    bench = LeadScrews(seed=1, hysteresis=None)
    bench.actuator = "linear"
    codebook = learn(bench, 1)
    assert codebook.method == "fit, refined" and "jitter" not in codebook.note
    assert score(bench, codebook) > 0.97 or not codebook.ok


FAULTS = {
    "Dead phase shifter.*shifter 2": {"dead_mirrors": [2]},
    "Dead phase shifter.*shifters 1 and 3": {"dead_mirrors": [1, 3]},
    "Dark detector: detector 3": {"dead_detectors": [3]},
    "Dark detector: detector 1": {"dead_detectors": [1], "dark_offset": 0.05},
    "Saturated detector": {"saturation": 0.6},
    "Less than 2π": {"limits": (0, 6)},
    "Too much .*drift": {"drift": 0.15},
}


@pytest.mark.parametrize("method", ["fit", "systematic"])
@pytest.mark.parametrize("cause", FAULTS)
def test_names_the_cause(cause, method):
    codebook = learn(sim(**FAULTS[cause]), 1, method)
    assert not codebook.ok
    assert re.match(cause, codebook.reason), codebook.reason


def test_never_calls_a_bad_codebook_good_as_drift_grows():
    verdicts = []
    for seed, drift in enumerate([0.015, 0.03, 0.05, 0.12]):
        bench = SimBench(harsh(4, seed, drift=drift))
        codebook = learn(bench, seed)
        verdicts.append(codebook.ok)
        assert score(bench, codebook) > 0.95 if codebook.ok else "drift" in codebook.reason
    assert verdicts[0] and not verdicts[-1]


def test_a_hurried_gbnm_is_ok_only_because_the_polish_makes_it_good():
    bench = sim()
    options = settings(bench, 0, method="gbnm", volts_per_turn=None, starts=1, iterations=1)
    codebook = drive(bench, build.learning(options, None))
    assert codebook.ok and score(bench, codebook) > 0.99
    fields = np.exp(1j * codebook.phases)
    assert np.abs(fields @ fields.conj().T) / 4 == pytest.approx(np.eye(4), abs=0.2)


@pytest.mark.parametrize("ports", [2, 8, 32])
def test_systematic_nulling_at_any_size(ports):
    bench = sim(ports)
    codebook = learn(bench, 0, "systematic")
    assert codebook.ok and score(bench, codebook) > 0.97


@pytest.mark.parametrize("change", ["another device", "one mirror's gain"])
def test_previous_notices_when_more_has_changed(change):
    bench = OtherBench(6)
    previous = learn(bench, 0)
    if change == "another device":
        bench = OtherBench(6, seed=1)
    else:
        bench.per_volt[2] *= 1.4
    codebook = learn(bench, 1, previous=previous)
    assert codebook.ok and codebook.method == "fit"
    assert score(bench, codebook) > 0.99


def test_previous_can_be_chained_through_changes_of_laser_power():
    bench = OtherBench(6, drift=0)
    codebook = learn(bench, 0)
    for seed in range(1, 8):
        bench.bump(bench.rng.uniform(0, 7, 6))
        bench.unit *= 1.5
        before = bench.readings
        codebook = learn(bench, seed, previous=codebook)
        assert bench.readings - before <= 8 + 6
    assert codebook.ok and score(bench, codebook) > 0.99
