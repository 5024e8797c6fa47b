"""Meters and sources that misbehave in ways that no driver can see."""

import re

import numpy as np
import pytest

from gm_bluesky import GreenMachineError, plans
from gm_bluesky.devices import MirrorBank, PhotodiodeBank
from gm_bluesky.plans import _loop
from gm_bluesky.records.run import RunRecord
from gm_bluesky.search.rerun import verify_record
from gm_bluesky.sim import SimBench, chip, tunable
from gm_bluesky.sim.devices import SimMirrors, SimPhotodiodes
from harness.drive import learn, score
from harness.tuning import true_fractions, tune

pytestmark = pytest.mark.slow


def devices(sim, show):
    """With meters that report ``show(reading)``."""
    read = sim.read
    sim.read = lambda: show(read())
    bank = MirrorBank(SimMirrors(sim), limits=sim.limits, actuator="heater")
    return [PhotodiodeBank(SimPhotodiodes(sim))], [bank]


def calibration(sim, show):
    return plans.learn_codebook(*devices(sim, show), volts_per_turn=sim.volts_per_turn, seed=1)


RNG = np.random.default_rng(0)
FREEZES = {
    "all": lambda past, now: past[-1],
    "a stale buffer": lambda past, now: past[-3],
    "but for the last digit": lambda past, now: past[40] + 1e-6 * RNG.integers(2, size=4),
    "the dark ports": lambda past, now: np.append(now[0], past[-1][1:]),
}


def freezing(how, first, last=np.inf):
    past = []

    def show(now):
        past.append(how(past, now) if first <= len(past) < last else now)
        return past[-1]

    return show


@pytest.mark.parametrize("name", FREEZES)
def test_a_hold_on_a_frozen_meter_is_not_ok_and_parks(RE, name):
    sim = SimBench(chip(4, 0))
    codebook = learn(sim, 0)
    plan = plans.hold_codeword(*devices(sim, freezing(FREEZES[name], 41)), codebook, 1, num=85)
    held = RE(plan).plan_result
    named = "2, 3 and 4" if name == "the dark ports" else "1, 2, 3 and 4"
    assert not held.ok and f"detectors {named} no longer change" in held.reason
    assert not sim.setpoints.any()


def test_a_hold_goes_on_when_the_meter_thaws(RE):
    sim = SimBench(chip(4, 0))
    codebook, show = learn(sim, 0), freezing(FREEZES["all"], 30, 60)
    assert RE(plans.hold_codeword(*devices(sim, show), codebook, 1, num=120)).plan_result.ok
    assert sim.truth.shares()[0] > 0.99 * sim.truth.ceilings()[0]
    assert verify_record(RunRecord.from_documents(RE.docs)).ok


def test_a_coarse_converter_on_a_steady_bench_is_no_frozen_meter(RE):
    sim = SimBench(chip(4, 0, laser_noise=0, detector_noise=0, drift=0))
    codebook = learn(sim, 0)
    plan = plans.hold_codeword(*devices(sim, lambda now: np.round(now, 1)), codebook, 1, num=200)
    assert RE(plan).plan_result.ok
    assert np.sum(RunRecord.from_documents(RE.docs).streams["primary"]["gm_used"] == 0) <= 6


def test_a_calibration_on_a_frozen_meter_says_so(RE, monkeypatch):
    monkeypatch.setattr(_loop, "_THAW", 0.1)
    with pytest.raises(GreenMachineError, match="Has a meter frozen"):
        RE(calibration(SimBench(chip(8, 0)), freezing(FREEZES["all"], 12)))


def ranging(slowness):
    """A meter is clipped to the decade of the light that it saw so many readings before."""
    tops = [np.full(4, 20.0)] * slowness

    def show(now):
        tops.append(2 * 10 ** np.ceil(np.log10(np.maximum(now, 1e-3) / 2)))
        return np.minimum(now, tops.pop(0))

    return show


@pytest.mark.parametrize("slowness", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_a_meter_that_changes_range_gives_good_codewords_or_is_named(RE, seed, slowness):
    sim = SimBench(chip(4, seed, visibility=(0.998, 0.998), detector_noise=0.001))
    try:
        codebook = RE(calibration(sim, ranging(slowness))).plan_result
    except GreenMachineError as error:
        assert "discard" in str(error)
    else:
        assert score(sim, codebook) > 0.97 if codebook.ok else "discard" in codebook.reason
    assert sim.readings < 300


def test_light_that_is_gone_at_every_move_ends_the_search(RE):
    sim, last = SimBench(chip(4, 0)), []

    def show(now):
        last.append(sim.setpoints)
        steady = len(last) < 8 or np.array_equal(last[-1], last[6])
        return now * (steady and (len(last) < 8 or np.array_equal(last[-1], last[-2])))

    with pytest.raises(GreenMachineError, match=r"fell \d times at one setting"):
        RE(calibration(sim, show))
    assert sim.readings < 60 and not sim.setpoints.any()


@pytest.mark.parametrize(("ports", "factor"), [(4, 1000), (4, 0.001), (8, 1e6)])
def test_one_meter_in_another_unit_is_named(RE, ports, factor):
    scale = np.where(np.arange(ports) == 2, factor, 1)
    codebook = RE(calibration(SimBench(chip(ports, 1)), lambda now: now * scale)).plan_result
    assert re.search("scale of detector 3 .* same unit", codebook.note), codebook


class Clamped(SimBench):
    def __init__(self, settings, shifter, volts):
        super().__init__(settings)
        self.most = np.where(np.arange(self.mirrors) == shifter, volts, np.inf)

    def move(self, volts):
        super().move(np.minimum(volts, self.most))


@pytest.mark.parametrize(("ports", "seed", "volts"), [(4, 0, 6), (4, 1, 5), (4, 2, 7), (8, 3, 6)])
def test_a_source_at_its_current_limit_is_found_and_worked_around(ports, seed, volts):
    sim = Clamped(chip(ports, seed, limits=(0, 10)), 1, volts)
    codebook = learn(sim, seed)
    assert codebook.ok and score(sim, codebook) > 0.99
    found = re.search(r"Shifter 2 stops following its drive near ([\d.]+),", codebook.note)
    assert float(found[1]) == pytest.approx(volts, rel=0.12)


@pytest.mark.parametrize("volts", [2.5, 4])
def test_a_current_limit_is_never_answered_with_wider_limits(volts):
    for seed in range(2):
        sim = Clamped(tunable(4, seed), 0, volts)
        tuning = tune(sim, seed)
        assert (
            true_fractions(sim, tuning).min() > 0.985
            if tuning.ok
            else re.search("current limit|does not respond", tuning.reason)
        ), tuning.reason
