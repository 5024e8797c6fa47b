"""Bench files with a circuit and a transmitter, and what `check` says of them."""

import json

import bluesky.plans as bp
import numpy as np
import pytest
import yaml

from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.app.bench.file import read_bench_file
from gm_bluesky.errors import InputError
from gm_bluesky.model.circuit import Circuit
from gm_bluesky.sim import SimBench
from tests.app.cli.command import call
from tests.model.test_netlist import mzi

TUNABLE = 'version = 1\n[simulator]\npreset = "tunable"\n'
LAYOUT = '[circuit]\nlayout = "butterfly"\nwaveguides = 2\n'
REAL = """version = 1
[mirrors]
class = "ophyd.sim:SynAxis"
limits = [0, 10]
[detectors]
class = "ophyd:Signal"
arguments = [{ value = 1.0 }, { value = 2.0 }]
"""
SIGNAL = '[transmitter]\nclass = "ophyd:Signal"\nsettle_time = 0\n'


@pytest.fixture
def write(tmp_path):
    def write(text, name="chip.toml"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.mark.parametrize(("preset", "shifters"), [("tunable", 12), ("mesh", 56), ("time_bins", 3)])
def test_a_preset_brings_its_circuit_and_a_transmitter(RE, write, preset, shifters):
    bench = load_bench(write(TUNABLE.replace("tunable", preset)), ports=8)
    assert list(bench.devices) == ["mirrors", "detectors", "transmitter"]
    assert (bench.circuit.shifters, bench.mirrors.size) == (shifters, shifters)
    RE(bp.list_scan([bench.detectors], bench.transmitter, [8, 3]))
    events = [doc["data"] for name, doc in RE.docs if name == "event"]
    assert [event["transmitter"] for event in events] == [8, 3]
    shares = [event["detectors"] / event["detectors"].sum() for event in events]
    assert np.allclose(shares, bench.sim.truth.word_shares()[[7, 2]], atol=0.02)
    for word in (0, 9, 1.5, "2", np.nan):
        with pytest.raises(InputError, match="They count from 1 to 8"):
            bench.transmitter.set(word)
    assert bench.sim.word == 3


@pytest.mark.parametrize(
    "table",
    [
        "waveguides = 2\nelements = [{coupler = [1, 2]}, {shifter = 1}, {coupler = [1, 2]}]\n"
        "outputs = [2, 1]",
        'netlist = "mzi.yml"\ncomponents = {tops = "shifter"}\noutputs = ["out1", "out0"]',
    ],
)
def test_the_circuit_that_a_file_describes_is_simulated(write, table):
    write(yaml.dump(mzi(instances={"p": "tops"})), "mzi.yml")
    bench = load_bench(write(f"{TUNABLE}[circuit]\n{table}\npositions = [[3, 4]]"))
    elements = [{"coupler": [1, 2]}, {"shifter": 1}, {"coupler": [1, 2]}]
    expected = Circuit(2, elements, [(3, 4)], outputs=[2, 1]).to_dict()
    assert bench.circuit.to_dict() == bench.sim.circuit.to_dict() == expected
    assert json.loads(json.dumps(bench.description))["simulator"]["circuit"] == expected


@pytest.mark.parametrize(
    ("code", "content"),
    [
        ('[[1, "1j"], [1, "-1j"]]', ""),
        ("{real = [[1, 0], [1, 0]], imag = [[0, 1], [0, -1]]}", ""),
        ('"code.json"', '{"real": [[1, 0], [1, 0]], "imag": [[0, 1], [0, -1]]}'),
        ('"code.csv"', "\ufeff# two words\r\n0.5, 0.5i\r\n\r\n0.5, 0-0.5i,\r\n"),
        ('"code.csv"', "0,5;0,5i\n0,5;\N{MINUS SIGN}0,5i\n;\n"),
        ('"code.csv"', "sep=;\n1;1i\n1;-1i\n"),
        ('"code.txt"', " (1.0e+00+0.0e+00j)  (0.0e+00+1.0e+00j)\n (1+0j)  (0-1j)\n"),
    ],
)
def test_a_code_is_numbers_or_a_file_of_them(write, code, content):
    if content:
        write(content, code.strip('"'))
    bench = load_bench(write(f"{TUNABLE}ports = 2\n[transmitter]\ncode = {code}"))
    assert np.allclose(bench.code, [[1, 1j], [1, -1j]]) and np.allclose(bench.sim.code, bench.code)
    json.dumps(bench.description)


@pytest.mark.parametrize(
    ("keys", "sent"),
    [("", [1, 2]), ("first = 0", [0, 1]), ("first = 0.3\nstep = -0.1", [0.3, 0.2])],
)
def test_a_user_s_class_is_sent_the_value_of_each_word(write, keys, sent):
    with load_bench(write(REAL + LAYOUT + SIGNAL + keys)) as bench:
        [signal] = bench.transmitter.driver._devices
        for word, value in enumerate(sent, 1):
            bench.transmitter.put(word)
            assert (signal.get(), type(signal.get())) == (value, type(value))
            assert bench.transmitter.get() == pytest.approx(word)


def test_a_spreadsheet_s_negatives_and_errors_are_not_misread(write):
    file = write(f'{TUNABLE}ports = 2\n[transmitter]\ncode = "code.csv"')
    write("1,1\n1,(1)\n", "code.csv")
    assert load_bench(file).code.tolist() == [[1, 1], [1, -1]]
    write("1,1\n#REF!,-1\n", "code.csv")
    with pytest.raises(InputError, match=r"Line 2 of code\.csv"):
        load_bench(file)


def test_the_transmitter_is_locked_with_the_bench(write):
    file = read_bench_file(write(REAL + LAYOUT + '[transmitter]\npv = "TX:Word.VAL"'))
    assert "TX:Word" in file.hardware_ids()


FAULTS = {
    r"\[transmitter\] needs one of the keys pv, class, resource": REAL + LAYOUT,
    r"\[transmitter\] needs a \[circuit\]": REAL + SIGNAL,
    r"transmitter\.class names hardware": TUNABLE + SIGNAL,
    r"\[shutters\] does not go with a circuit": TUNABLE + "[shutters]\nsettle_time = 0",
    r"has 4 phase shifters, and \[mirrors\] has 1": REAL + SIGNAL + LAYOUT.replace("2", "4"),
    r"has 2 outputs, and \[detectors\] has 3": REAL.replace("[{", "[{}, {") + SIGNAL + LAYOUT,
    "The transmitter has 2 channels": REAL + LAYOUT + SIGNAL + "arguments = [{}, {}]",
    r"Rename \[shifters\]": TUNABLE + "[shifters]\nlimits = [0, 9]",
    "step cannot be 0": REAL + LAYOUT + SIGNAL + "step = 0",
    "readback goes only with pv": REAL + LAYOUT + SIGNAL + 'readback = "A"',
    "exactly one of layout, elements, netlist": TUNABLE + LAYOUT + 'netlist = "a.yml"',
    "waveguides is missing": TUNABLE + '[circuit]\nlayout = "clements"',
    "Did you mean 'butterfly'": TUNABLE + LAYOUT.replace("butterfly", "buterfly"),
    "components goes only with netlist": TUNABLE + LAYOUT + 'components = {a = "shifter"}',
    r"Move it to \[transmitter\]": REAL + SIGNAL + LAYOUT + 'code = "hadamard"',
    r"Cannot read .*absent\.yml": TUNABLE + '[circuit]\nnetlist = "absent.yml"',
    "Element 1 of the circuit": TUNABLE + "[circuit]\nwaveguides = 2\nelements = [{shifter = 3}]",
    "a row of 2 finite numbers": REAL + LAYOUT + SIGNAL + "code = [[1, 1, 1]]",
    "a row of 4 finite numbers": TUNABLE + '[transmitter]\ncode = "walsh"',
    r"Line 1 of chip\.toml is 'version": TUNABLE + '[transmitter]\ncode = "chip.toml"',
    r"simulator\.ports is 8, and \[circuit\] has 2": TUNABLE + "ports = 8\n" + LAYOUT,
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(write, message):
    with pytest.raises(InputError, match=message):
        load_bench(write(FAULTS[message]))


def check(file, *options):
    return call("check", "--bench", file, "--catalog", file.parent / "catalog", *options)


def test_check_describes_the_circuit_and_the_transmitter(write):
    assert (
        "4 couplers, 4 shifters).\nThe transmitter SIM:Word has 4 words"
        in check(write(TUNABLE)).out
    )
    found = check(write(REAL + LAYOUT + SIGNAL), "--json").json
    assert found["transmitter"]["word"] == 0 and "none of its words" in found["notes"][0]


@pytest.mark.slow
def test_check_measures_each_shifter_with_a_word_that_lights_it(write):
    """Word 1 misses the first shifter's coupler, and the last shifter steers nothing."""
    file = write(
        f"{TUNABLE}crosstalk = 0\nresistance_rise = 0\n[circuit]\nwaveguides = 3\nelements = ["
        "{shifter = 1}, {coupler = [1, 2]}, {shifter = 3}, {coupler = [2, 3]}, {shifter = 2}]\n"
        "[transmitter]\ncode = [[0, 0, 1], [1, 1, 1]]"
    )
    found = check(file, "--move", "--json").json
    *measured, last = (row["volts_per_turn"] for row in found["mirrors"])
    assert found["ok"] and last is None
    assert measured == pytest.approx(load_bench(file).sim.truth.volts_per_turn[:2], rel=0.02)


@pytest.mark.slow
def test_check_finds_a_transmitter_that_skips_a_word_and_a_dead_shifter(write, monkeypatch):
    found = check(write(TUNABLE + "dead_mirrors = [2]"), "--move", "--json").json
    assert [problem[:32] for problem in found["problems"]] == ["Phase shifter 2 makes no fringes"]
    send = SimBench.send
    monkeypatch.setattr(SimBench, "send", lambda bench, word: send(bench, min(word, 3)))
    result = check(write(TUNABLE), "--move")
    assert result.status == 1 and "Words 3 and 4 give the same light" in result.err
