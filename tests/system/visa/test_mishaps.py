"""Every mishap of the simulated instruments: a calibration copes, or `check --move` mends it."""

import json
import re
import tomllib
from typing import NamedTuple

import pytest
from numpy.testing import assert_allclose

from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.app.bench.check import Findings, inspect_bench
from gm_bluesky.app.bench.moving_check import measure_bench
from gm_bluesky.app.session.plans import bind_plans
from gm_bluesky.errors import GreenMachineError, InputError
from gm_bluesky.sim import SimBench, ideal
from gm_bluesky.sim.instruments import Meter, Rack, Source
from gm_bluesky.sim.mishaps import Mishaps, read_mishaps

PORTS = 2
MIRRORS = {
    "channels": [1, 2],
    "write": "VOLT {value:.4f},(@{channel})",
    "query": "MEAS:VOLT? (@{channel})",
    "actuator": "heater",
    "limits": [0, 10],
    "volts_per_turn": 6,
    "settle_time": 0,
}
SETPOINT = {"mirrors": {"query": "VOLT? (@{channel})"}}
UNREAD = {"mirrors": {"query": None, "initial": 0, "settle_time": 0.02}}
SELECTED = {
    "mirrors": {
        "write": ["INST:NSEL {channel}", "VOLT {value:.4f}"],
        "query": ["INST:NSEL {channel}", "MEAS:VOLT?"],
    }
}
REMOTE = {bank: {"on_connect": "SYST:REM"} for bank in ("mirrors", "detectors")}


class Case(NamedTuple):
    """With no `told`, the product copes. Otherwise its lines are pasted, and `mend` is done."""

    mishaps: str
    keys: dict | None = None  #: that the file has from the start
    told: str | None = None
    mend: dict | None = None  #: keys that the message asks for; an empty one mends the instrument


CASES = [
    Case("doubled_reply=9"),
    Case("unasked_reply=9"),
    Case("missed_reply=9"),
    Case("late_reply=9 lateness=0.3"),
    Case("hang_up=7"),
    Case("boot_time=0.15"),
    Case("pause=0.01"),
    Case("select", SELECTED),
    Case("fields", {"detectors": {"setup": "FORM:ELEM READ"}}),
    Case("decimal_comma", {"mirrors": {"query": "MEAS:VOLT? (@1:2)"}}),
    Case("readback_offset=0.4"),
    Case("readback_step=0.25"),
    Case("readback_floor=0.5"),
    Case("overload=1"),
    Case("overload=-1"),
    Case("autorange", {"detectors": {"setup": "SENS:POW:RANG:AUTO OFF"}}),
    Case("local", told="`on_connect`", mend=REMOTE),
    Case("fields", told='reply = "{_},{value},{_}"'),
    Case("readback_offset=-2", told="#1 reads back -2 V"),
    Case("pause=0.01", UNREAD, told="loses commands"),
    Case("autorange", told="Raise `discard` by 1"),
    Case("unit=1000", told="{meter} reads about 1000 times"),
    Case("frozen=20", told="{meter} has frozen", mend={}),
    Case("frozen=200", told="{meter} has frozen", mend={}),
    Case("compliance=6.6", SETPOINT, told="#2 at its current limit"),
    Case("compliance=3", SETPOINT, told="#2 at its current limit", mend={}),
    Case("tripped", {"mirrors": {"query": "VOLT? (@1:2)"}}, told="#2 is NaN", mend={}),
]


@pytest.fixture(autouse=True)
def _brief(monkeypatch):
    shorter = {
        "app.bench.lag_check._TRIAL_TIMES": (0, 0.001, 0.002, 0.004),
        "app.bench.lag_check._LONGEST": 0.004,
        "app.bench.lag_check._SHORTEST_PATIENCE": 0.004,
        "app.bench.meter_check._PATIENT": 0,
        "app.bench.link_check._ALONE": 0.03,
        "app.bench.moving_check._DRIFT_READINGS": 12,
        "devices.visa.link._QUIET": 0.02,
    }
    for name, value in shorter.items():
        monkeypatch.setattr(f"gm_bluesky.{name}", value)


class Lab:
    """Two heaters on a source, and a meter at each port."""

    def __init__(self, RE, serve, path, mishaps):
        flaws = {"actuator": "heater", "limits": (0, 10), "detector_noise": 0.001}
        self.sim = SimBench(ideal(PORTS, heater_turns=100 / 36, heater_turns_error=0, **flaws))
        self.sim.move([0, 0])
        self.rack, self.RE, self.path = Rack(self.sim, read_mishaps(mishaps.split())), RE, path
        self.meters = [serve(Meter(self.rack, index)).resource for index in range(PORTS)]
        self.tables = {
            "mirrors": MIRRORS | {"resource": serve(Source(self.rack)).resource},
            "detectors": {"resource": self.meters, "query": "READ?"},
        }

    def paste(self, tables):
        for name, keys in (tables or {}).items():
            self.tables[name] |= keys

    def open(self):
        lines = ["version = 1", "timeout = 0.25"]
        for name, keys in self.tables.items():
            lines += [f"[{name}]"]
            lines += [f"{k} = {json.dumps(v)}" for k, v in keys.items() if v is not None]
        self.path.write_text("\n".join(lines))
        return load_bench(self.path)

    def check(self):
        findings = Findings()
        try:
            with self.open() as bench:
                inspect_bench(bench, findings)
                if not findings.problems:
                    self.RE(measure_bench(bench, findings, lambda _: None))
        except GreenMachineError as error:
            findings.problems.append(str(error))
        return findings


@pytest.fixture
def lab(RE, serve, tmp_path):
    return lambda mishaps: Lab(RE, serve, tmp_path / "lab.toml", mishaps)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.mishaps + "-told" * bool(case.told))
def test_the_bench_calibrates(RE, lab, case):
    lab = lab(case.mishaps)
    lab.paste(case.keys)
    if case.told:
        findings = lab.check()
        said = " ".join(findings.problems)
        assert case.told.replace("{meter}", lab.meters[-1]) in said and "widen" not in said.lower()
        lab.paste(tomllib.loads("\n".join(findings.lines)))
        lab.paste({"detectors": tomllib.loads("".join(re.findall('reply = ".*?"', said)[:1]))})
        lab.paste(case.mend)
        if case.mend == {}:
            lab.rack.mishaps = Mishaps()
    with lab.open() as bench:
        plans = bind_plans(bench, None)
        codebook = RE(
            plans["learn_codebook"]([bench.detectors], [bench.mirrors], seed=0)
        ).plan_result
        assert codebook.ok
        for port in range(PORTS):
            RE(plans["apply_codeword"]([bench.mirrors], codebook, port + 1))
            bench.mirrors.get()
            assert_allclose(lab.sim.truth.shares()[port], [1, codebook.shares[port]], atol=0.01)


def test_the_table_has_every_mishap():
    named = {word.partition("=")[0] for case in CASES for word in case.mishaps.split()}
    assert named == set(Mishaps.model_fields)


@pytest.mark.parametrize(
    ("mishaps", "start", "advice"),
    [
        ("readback_offset=0.4", [3, 0], {"readback_offset": [-0.4, -0.4]}),
        ("readback_floor=0.5", [0.55, 0], {"tolerance": 0.52}),
    ],
)
def test_check_advises_what_was_learnt_and_puts_the_heaters_back(lab, mishaps, start, advice):
    lab = lab(mishaps)
    lab.sim.move(start)
    findings = lab.check()
    (lines,) = tomllib.loads("\n".join(findings.lines)).values()
    assert_allclose(lines.pop("volts_per_turn"), 6, rtol=0.02)
    assert lines == {"settle_time": 0} | advice and not findings.problems
    assert_allclose(lab.sim.setpoints, start, atol=0.02)


@pytest.mark.parametrize(("word", "told"), [("paws=1", "no mishap"), ("pause=soon", "number")])
def test_a_wrong_mishap_is_refused(word, told):
    with pytest.raises(InputError, match=told):
        read_mishaps([word])
