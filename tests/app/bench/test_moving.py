"""`check --move` on each kind of bench."""

import tomllib
from collections import deque
from itertools import count

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.app.bench.check import Findings, inspect_bench
from gm_bluesky.app.bench.moving_check import measure_bench

pytestmark = pytest.mark.slow


@pytest.fixture
def measure(RE, tmp_path):
    def measure(text, tamper=lambda sim: None, ports=2):
        (tmp_path / "bench.toml").write_text(f"version = 1\n[simulator]\nports = {ports}\n{text}")
        bench, findings = load_bench(tmp_path / "bench.toml"), Findings()
        tamper(bench.sim)
        bench.path, move = [], bench.sim.move
        bench.sim.move = lambda volts: (bench.path.append(np.array(volts)), move(volts))
        inspect_bench(bench, findings)
        RE(measure_bench(bench, findings, lambda _: None))
        return bench, findings, tomllib.loads("\n".join(findings.lines)).get("mirrors")

    return measure


@pytest.mark.parametrize("flaws", ["", 'creep = 0.01\nreadout = "dB"\n'])
def test_piezos_are_measured_and_put_back(measure, flaws):
    bench, findings, advice = measure(
        f"{flaws}settling_time = 0.3\ndrift = 0.004\n[mirrors]\nsettle_time = 0.001", ports=4
    )
    assert_allclose(advice["volts_per_turn"], bench.sim.truth.volts_per_turn, rtol=0.04)
    assert 0.3 <= advice["settle_time"] <= 1 and "settle_time is 0.001 s" in findings.notes[0]
    assert_allclose([row["hysteresis"] for row in findings.mirrors], 0.1, atol=0.02)
    assert 0.002 < findings.drift < 0.008 and not findings.problems
    assert (bench.sim.setpoints == 37.5).all() and bench.mirrors.settle_time.get() == 0.001


@pytest.mark.parametrize("cap", [4.0, 100.0])
def test_heaters_stay_clear_of_full_power_and_within_the_cap(measure, cap):
    bench, findings, advice = measure(
        f'preset = "chip"\ncrosstalk = 0\n[mirrors]\nmax_power = {cap}'
    )
    assert_allclose(advice["volts_per_turn"], bench.sim.truth.volts_per_turn, rtol=0.03)
    assert np.max(bench.path) < 70 and bench.sim.peak_power <= cap
    assert not bench.sim.setpoints.any() and not findings.problems and not findings.notes


@pytest.mark.parametrize("readings", [3, 30, 110])
def test_a_check_that_fails_leaves_every_heater_cold(RE, tmp_path, readings):
    (tmp_path / "bench.toml").write_text('version = 1\n[simulator]\nports = 4\npreset = "chip"')
    bench, findings = load_bench(tmp_path / "bench.toml"), Findings()
    bench.mirrors.set(np.full(4, 2.0)).wait(5)
    inspect_bench(bench, findings)
    before, triggers = bench.mirrors.settle_time.get(), count(1)

    def fail(message):
        if (
            message.command == "trigger"
            and next(triggers) >= readings
            and bench.sim.setpoints.any()
        ):
            RE._exception = OSError("the disk is full")

    RE.msg_hook = fail
    with pytest.raises(OSError, match="the disk is full"):
        RE(measure_bench(bench, findings, lambda _: None))
    assert not bench.sim.setpoints.any() and bench.mirrors.settle_time.get() == before


def test_a_long_stage_is_swept_over_a_few_turns(measure):
    bench, findings, advice = measure('actuator = "linear"\nvolts_per_turn = 0.775')
    assert_allclose(advice["volts_per_turn"], bench.sim.truth.volts_per_turn, rtol=0.02)
    assert np.ptp(bench.path) < 4 and not findings.problems and not findings.notes


def test_few_photons_give_turns_and_no_guess_at_the_lag(measure):
    bench, findings, advice = measure('preset = "starved"\nphotons = 3')
    assert_allclose(advice.pop("volts_per_turn"), bench.sim.truth.volts_per_turn, rtol=0.05)
    assert advice == {} and "too little, compared with its noise" in findings.notes[0]
    assert findings.drift is None and bench.detectors.averages.get() == 1


def test_a_dead_mirror_is_found(measure):
    _, findings, advice = measure("dead_mirrors = [2]\nhysteresis = 0.009")
    assert not findings.notes  # a narrow loop over five turns is still a piezo's
    assert [problem[:32] for problem in findings.problems] == ["Phase shifter 2 makes no fringes"]
    assert np.isfinite(findings.drift) and advice == {"settle_time": 0}


def test_heaters_taken_for_piezos_are_pointed_out(measure):
    _, findings, _ = measure('preset = "chip"\nheater_turns = 3\n[mirrors]\nactuator = "piezo"')
    assert 'actuator = "heater"' in str(findings)


@pytest.mark.parametrize("old", [1, 3])
def test_a_queue_of_old_readings_is_a_problem(measure, old):
    def queue(sim):
        rows, read = deque(sim.read() for _ in range(old)), sim.read
        sim.read = lambda: (rows.append(read()), rows.popleft())[1]

    _, findings, advice = measure("", queue)
    assert f"raise `discard` by {old}," in findings.problems[0] and advice is None


def test_a_delay_longer_than_the_first_trials_is_found(measure):
    def delay(sim):
        past, read = [(-np.inf, sim.read())], sim.read
        wait = sim.wait

        def tick(seconds):
            for _ in range(steps := int(np.ceil(seconds / 0.05))):
                past.append((sim.time, sim.truth.shares()))
                wait(seconds / steps)

        sim.wait = tick
        sim.read = lambda: (read(), next(v for t, v in past[::-1] if t < sim.time - 0.9))[1]

    _, findings, advice = measure("", delay)
    assert 0.8 <= findings.lag <= 1 and advice["settle_time"] == 2 * findings.lag
