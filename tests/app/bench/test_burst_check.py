"""`check --move` times the light in a burst, and its advice passes."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest

from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.app.bench.burst_check import BurstCheck
from gm_bluesky.app.bench.check import Findings, inspect_bench
from gm_bluesky.app.bench.stroke import Stroke
from gm_bluesky.devices import HardwareError
from tests.app.cli.command import call

CHIP = 'preset = "chip"'


def late(samples, shifter=1):
    """A card that drives one shifter so many samples late, whatever its rate."""

    def tamper(clock):
        play = clock.play

        def delayed(table, timing, stopped):
            settings, rows = table.settings.copy(), np.arange(len(table.read))
            earlier = np.maximum(rows - samples // timing.samples, 0)
            settings[:, shifter - 1] = settings[earlier, shifter - 1]
            return play(replace(table, settings=settings), timing, stopped)

        clock.play = delayed

    return tamper


@pytest.fixture
def timed(RE, tmp_path):
    """Only the bursts of `check --move`, as if its sweeps had found fringes of some shifters."""

    def timed(simulator, burst, tamper=None, seed=101, shifters=1):
        keys = "\n".join(f"{key} = {value}" for key, value in burst.items())
        (file := tmp_path / "bench.toml").write_text(
            f"version = 1\n[simulator]\nports = 2\nseed = {seed}\n{simulator}\n[burst]\n{keys}"
        )
        bench, findings = load_bench(file), Findings()
        inspect_bench(bench, findings)
        for index, row in enumerate(findings.mirrors):
            row["volts_per_turn"] = index < shifters and bench.sim.truth.volts_per_turn[index]
        if tamper:
            tamper(bench.burst.clock)
        given = bench.burst.timing
        try:
            RE(BurstCheck(Stroke(bench), bench.burst, findings).judge(0.5, lambda _: None))
        finally:
            assert bench.burst.timing is given
        return findings

    return timed


@pytest.mark.parametrize(
    ("simulator", "rate", "lags"),
    [
        (CHIP, 10_000, (2, 3)),
        (f'{CHIP}\nreadout = "dB"', 10_000, (2, 3)),
        (f"{CHIP}\n[mirrors]\nmax_step = 10.0\nstep_time = 0.0", 10_000, (1, 3)),
        ("creep = 0.015", 100, (1, 1)),
        ('preset = "harsh"', 10_000, (1, 1)),
    ],
)
def test_a_rate_that_the_light_follows_passes(timed, simulator, rate, lags):
    findings = timed(simulator, {"rate": rate}, seed=102)
    assert not findings.problems and lags[0] <= findings.burst["lag_samples"] <= lags[1]


# An exponential leaves 1 % after 4.6 time constants: 46 µs on the chip, 67 ms for clocked piezos.
@pytest.mark.parametrize(
    ("simulator", "rate", "tamper", "seconds", "key"),
    [
        (CHIP, 100_000, None, (40e-6, 70e-6), "rate"),
        ('preset = "tunable"', 100_000, None, (40e-6, 70e-6), "rate"),
        ('preset = "clocked"', 10_000, None, (0.06, 0.15), "rate"),
        (
            'preset = "starved"\nphotons = 1e3\ntime_constant = 1e-5',
            1e5,
            None,
            (3e-5, 7e-5),
            "rate",
        ),
        ("", 1000, late(6), (7 / 4000, 7 / 4000), "settle_samples"),
    ],
)
def test_too_high_a_rate_is_refused_and_the_advice_passes(
    timed, simulator, rate, tamper, seconds, key
):
    findings = timed(simulator, {"rate": rate}, tamper)
    advice = tomllib.loads("\n".join(findings.lines))["burst"]
    [problem] = findings.problems
    assert seconds[0] <= findings.burst["lag"] <= seconds[1]
    assert all(f"{name} = {value}" in problem for name, value in advice.items())
    assert list(advice) == [key]
    again = timed(simulator, {"rate": rate} | advice, tamper)
    assert not again.problems and again.burst["lag"] is not None


def test_the_slowest_shifter_counts_even_if_it_is_late_by_whole_steps(timed):
    findings = timed("", {"rate": 1000}, late(64, shifter=2), shifters=2)
    assert 65 <= findings.burst["lag_samples"] <= 80
    assert "follows phase shifter 2 after" in findings.problems[0]


def test_shifters_that_no_rate_suits_are_to_be_stepped(timed):
    findings = timed("settling_time = 2.0", {"rate": 100})
    assert "Remove [burst]" in findings.problems[0] and not findings.lines


def test_too_little_light_is_said_and_is_no_problem(timed):
    findings = timed('preset = "starved"\nphotons = 0.3', {"rate": 1000})
    assert "too little light" in findings.notes[-1] and not findings.problems
    assert findings.burst["lag"] is None


def test_a_card_that_fails_gets_its_timing_back(timed):
    def unplug(clock):
        def play(*_):
            raise HardwareError("The card is unplugged.")

        clock.play = play

    with pytest.raises(HardwareError, match="unplugged"):
        timed(CHIP, {"rate": 10_000}, unplug)


@pytest.mark.slow
def test_the_command_refuses_the_rate_and_still_measures_the_rest(tmp_path):
    (file := tmp_path / "bench.toml").write_text(
        f"version = 1\n[simulator]\nports = 2\nseed = 103\ncrosstalk = 0\n{CHIP}\n"
        "[burst]\nrate = 100000"
    )
    plain = call("check", "--bench", file)
    assert plain.status == 0 and "100,000 settings a second, at 400,000 samples" in plain.out
    moved = call("check", "--move", "--json", "--bench", file, "--catalog", tmp_path / "catalog")
    found, [problem] = moved.json, moved.json["problems"]
    assert moved.status == 1 and f"after {found['burst']['lag_samples']} samples" in problem
    with load_bench(file) as bench:
        turns = [row["volts_per_turn"] for row in found["mirrors"]]
        np.testing.assert_allclose(turns, bench.sim.truth.volts_per_turn, rtol=0.03)
