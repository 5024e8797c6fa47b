"""Single bad readings, room light, and benches with one detector."""

import numpy as np
import pytest

from gm_bluesky import Codebook, NoLightError, plans
from gm_bluesky.records import RunRecord
from gm_bluesky.search.rerun import verify_record
from gm_bluesky.views.report import run_report
from harness.drive import learn
from tests.benches import OtherBench, devices

pytestmark = pytest.mark.slow


def corrupt(bench, change):
    """Pass each reading through ``change(number, powers)``."""
    read, before = bench.read, bench.readings

    def corrupted():
        powers = read()
        return change(bench.readings - before, powers)

    bench.read = corrupted


def sweep(RE, bench):
    """The readings that a sweep of 20 points used."""
    RE.docs.clear()
    RE(plans.phase_sweep(*devices(bench), 0, 75, 20, wait_for_light=5))
    return RunRecord.from_documents(RE.docs).readings["gm_powers"]


@pytest.mark.parametrize("number", [1, 2, 3, 4, 10])
@pytest.mark.parametrize("spike", [2, 100])
def test_a_spike_costs_two_readings_at_most_and_hides_no_later_dropout(RE, spike, number):
    bench = OtherBench()
    bench.laser = lambda reading: float(reading not in (number + 4, number + 5))
    corrupt(bench, lambda n, powers: powers + spike * (n == number) * np.eye(4)[0])
    assert sweep(RE, bench).sum(axis=1).min() > 3.5
    assert bench.readings <= 22 + 3 + 2


@pytest.mark.parametrize("number", [3, 4, 10])
def test_a_spike_on_the_witness_does_not_make_light_look_dark(RE, number):
    bench = OtherBench()
    corrupt(bench, lambda n, powers: powers * {number: 50, number + 1: 0}.get(n, 1))
    assert sweep(RE, bench).any(axis=1).all() and bench.readings == 22 + 2


@pytest.mark.parametrize("number", [1, 2, 3, 10])
@pytest.mark.parametrize("ports", [1, 2, 4])
def test_a_reading_of_all_zeros_is_taken_again(RE, ports, number):
    bench = OtherBench(ports, 4, matrix=np.eye(4)[:ports])
    corrupt(bench, lambda n, powers: powers * (n != number))
    assert sweep(RE, bench).any(axis=1).all()
    assert bench.readings <= 20 + (2 if ports > 1 else 0) + 3


@pytest.mark.parametrize(("lit", "more"), [(range(2, 99), 1), (range(9, 99), 0), (range(9), 9)])
def test_room_light_that_is_switched_on_or_off(RE, lit, more):
    bench = OtherBench()
    corrupt(bench, lambda n, powers: powers + 3.0 * (n in lit))
    assert len(sweep(RE, bench)) == 20 and bench.readings <= 22 + more


def test_a_spike_in_a_dropout_is_not_taken_for_light(RE):
    bench = OtherBench()
    bench.laser = lambda reading: float(not 8 <= reading < 30)
    corrupt(bench, lambda n, powers: powers + 0.2 + 1.0 * (n == 15))
    assert sweep(RE, bench).sum(axis=1).min() > 4


def one_meter(seed=0, **more):
    """A bench with one detector, at a null, and a codebook for it."""
    bench = OtherBench(4, seed=seed, matrix=np.fft.fft(np.eye(4)) / 2, **more)
    whole = learn(bench, 0)
    bench.ports, bench.matrix = 1, bench.matrix[:1]
    route = {name: getattr(whole, name) for name in ("limits", "window", "approach")}
    book = Codebook(
        whole.volts[:1], [1], power=whole.power, volts_per_turn=whole.volts_per_turn, **route
    )
    for volts in (np.full(4, 75), np.zeros(4), *whole.window[::-1], whole.volts[1]):
        bench.move(volts)
    assert bench.light()[0] < 0.05
    bench.readings = 0
    bench.sent.clear()
    return bench, book


@pytest.mark.parametrize("seed", range(5))
def test_one_detector_at_a_null_is_not_darkness(RE, seed):
    bench, book = one_meter(seed)
    checked = RE(plans.check_codebook(*devices(bench), book)).plan_result
    assert checked.ok and bench.light()[0] == pytest.approx(4, rel=0.05)  # all four inputs' power
    assert checked.power == pytest.approx(bench.light()[0], rel=0.03)
    assert checked.readings <= 10
    assert f" {checked.power:.4g} " in str(checked) and "%" not in str(checked)
    record = RunRecord.from_documents(RE.docs)
    assert verify_record(record).ok
    assert f"the one detector reads {checked.power:.4g}" in run_report(record)


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("seed", range(10))
def test_one_detector_in_the_dark_is_refused_promptly(RE, seed, noise):
    bench = OtherBench(1, 4, seed=seed, noise=noise)
    bench.laser = lambda _: 0.0
    with pytest.raises(NoLightError, match="laser"):
        RE(plans.learn_codebook(*devices(bench)))
    assert bench.readings == 21 and np.max(bench.sent) <= 75 / 4 and not bench.volts.any()


def test_one_detector_is_held_through_a_dropout_and_a_bump(RE):
    bench, book = one_meter()

    def laser(reading):
        if reading == 150:
            bench.bump(np.array([0, 1, 0, 1]) * np.pi)
        return float(not 50 < reading < 80)

    bench.laser = laser
    held = RE(plans.hold_codeword(*devices(bench), book, 1, num=400, seed=0)).plan_result
    assert held.ok and held.relocks == 1 and bench.light()[0] > 0.97 * book.power
    assert held.power == pytest.approx(book.power, rel=0.05) and "%" not in str(held)
    assert f"ended at {held.power:.4g}" in run_report(RunRecord.from_documents(RE.docs))


def test_a_hold_of_one_detector_is_judged_by_its_power(RE):
    bench, book = one_meter()
    bench.laser = lambda _: 0.6
    held = RE(plans.hold_codeword(*devices(bench), book, 1, num=60, seed=0)).plan_result
    assert not held.ok and "ended with a power of 2." in held.reason
