"""Bench files: what they give, how they may be saved, and how their faults are told."""

import codecs
import json
import re
import subprocess
import sys
from types import SimpleNamespace

import bluesky.plans as bp
import numpy as np
import pytest

from gm_bluesky.app.bench import drivers
from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.app.bench.file import BenchFile, read_bench_file
from gm_bluesky.app.bench.source import bench_name
from gm_bluesky.app.bench.tables import Mirrors
from gm_bluesky.app.starter import starter_folder
from gm_bluesky.app.toml_files import MAX_BYTES
from gm_bluesky.errors import GreenMachineError, InputError

REAL = """version = 1
[detectors]
pvs = "A:PD{1..2}"
[mirrors]
setpoints = "A:M{1..2}"
limits = [0, 75]
"""
SIMULATED = "version = 1\n[simulator]\n"
CHIP = SIMULATED + 'preset = "chip"\n[mirrors]\n'
VISA = REAL.replace(
    'setpoints = "A:M{1..2}"',
    'resource = "ASRL3::INSTR"\nchannels = [1, 2]\nwrite = "V{channel} {value}"\n'
    'query = "V{channel}?"',
)


@pytest.fixture
def write(tmp_path):
    def write(content, name="lab.toml"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def test_the_default_bench_is_always_the_same_device():
    first, second = load_bench(), load_bench()
    assert np.array_equal(first.detectors.get(), second.detectors.get())
    assert first.simulated and first.hardware_ids == () and first.volts_per_turn == 15
    assert list(first.devices) == ["mirrors", "detectors", "shutters"]


def test_another_size_or_seed_is_another_bench():
    names = [load_bench(**given).name for given in ({}, {"ports": 4}, {"ports": 8}, {"seed": 2})]
    assert names == ["standard", "standard", "standard-ports8", "standard-seed2"]
    assert load_bench(ports=8).mirrors.size == 8


def test_a_simulated_file_sets_the_physics_and_the_devices(write):
    file = write(
        SIMULATED + 'preset = "harsh"\ndrift = 0\nsettling_time = 2\nsaturation = 3\n'
        "[mirrors]\nlimits = [[0, 75], [5, 60], [0, 75], [0, 75]]\n"
        "volts_per_turn = [14, 15, 16, 17]\n"
        "[detectors]\ndark = 0.5\naverages = 2\n"
    )
    bench = load_bench(file)
    assert (bench.sim.settings.hysteresis, bench.sim.settings.drift) == (0.15, 0)
    assert bench.mirrors.m2.limits == (5, 60) and bench.mirrors.settle_time.get() == 2
    assert bench.detectors.pd4.dark.get() == 0.5 and bench.detectors.pd1.saturation.get() == 3
    assert bench.volts_per_turn == [14, 15, 16, 17] and bench.name == bench_name(file) == "lab"


def test_the_description_is_a_bench_file_that_gives_the_same_bench(write):
    bench = load_bench(write(SIMULATED + "seed = 5\nmatrix = {real = [[1, 0, 1], [0, 1, 1]]}"))
    stored = json.loads(json.dumps(bench.description, allow_nan=False))
    again = BenchFile.model_validate(stored).simulator
    assert again.seed == 5 and np.array_equal(again.matrix, [[1, 0, 1], [0, 1, 1]])
    assert (bench.detectors.size, bench.mirrors.size) == (2, 3)


def test_a_large_matrix_is_described_by_its_digest(write):
    bench = load_bench(write(SIMULATED + f"matrix = {np.eye(64).tolist()}"))
    assert len(json.dumps(bench.description)) < 2000
    assert len(bench.description["simulator"]["matrix_sha256"]) == 64


def test_ranges_keep_their_padding_and_other_braces(write):
    file = read_bench_file(write(REAL.replace('"A:M{1..2}"', '["X{Pz:{09..10}}V.VAL", "B"]')))
    assert file.mirrors.setpoints == ["X{Pz:09}V.VAL", "X{Pz:10}V.VAL", "B"]
    assert file.hardware_ids() == ("X{Pz:09}V", "X{Pz:10}V", "B")


def test_a_name_is_the_same_however_it_was_typed(write):
    names = [bench_name(write(f'name = "{n}"\n{SIMULATED}')) for n in ("Büro", "Bu\u0308ro ")]
    assert names == ["Büro", "Büro"]


def test_a_bench_says_what_kind_it_is(write):
    bench = load_bench(write("verify = 2\n" + SIMULATED + '[mirrors]\napproach = "window"'))
    assert (bench.actuator, bench.readout, bench.approach, bench.verify) == (
        "piezo",
        "power",
        "window",
        2,
    )
    assert load_bench(write(SIMULATED + 'preset = "starved"')).detectors.readout == "counts"


@pytest.mark.parametrize(("drive", "most", "units"), [("voltage", 10, "V"), ("current", 0.01, "A")])
def test_the_cap_is_on_the_heaters_true_power(write, drive, most, units):
    physics = f'preset = "chip"\ndrive = "{drive}"\nlimits = [0, {most}]\n'
    bench = load_bench(write(f"{SIMULATED}{physics}[mirrors]\nmax_power = 0.23"))
    bench.mirrors.put([most, most, 0, 0])
    bench.mirrors.put([0, 0, most, most])
    with pytest.raises(InputError, match=r"cap is 0\.23 W"):
        bench.mirrors.put([most, most, most, 0])
    assert 0.18 < bench.sim.peak_power <= 0.23 and bench.mirrors.units == units


def test_levels_in_decibels_act_on_the_power(write):
    physics = SIMULATED + 'preset = "ideal"\nreadout = "dB"\npower = 0.01\n'
    bench = load_bench(write(physics + "[detectors]\ngain = 2\ndark = -40\nsaturation = -10"))
    expected = 10 * np.log10(2 * bench.sim.light() - 1e-4)
    assert bench.detectors.get() == pytest.approx(expected) and not bench.detectors.saturated.any()


def test_a_thousand_channels_are_read(write):
    file = read_bench_file(write(REAL.replace("{1..2}", "{0001..1024}")))
    assert file.mirrors.setpoints[-1] == "A:M1024" and len(file.hardware_ids()) == 1024
    assert load_bench(ports=1024).detectors.get().shape == (1024,)


@pytest.mark.parametrize(
    "spellings",
    [
        ("ASRL3::INSTR", "asrlCOM3::instr"),
        ("USB0::0x1313::0x8078::P01::INSTR", "USB::4883::32888::P01"),
        ("TCPIP::localhost::INSTR", "TCPIP0::127.0.0.1::inst0::INSTR"),
    ],
)
def test_an_instrument_is_one_however_it_is_spelt(write, spellings):
    files = (read_bench_file(write(VISA.replace("ASRL3::INSTR", name))) for name in spellings)
    assert len({file.hardware_ids() for file in files}) == 1


@pytest.mark.slow
def test_a_simulated_bench_imports_no_other_driver():
    code = "import sys, gm_bluesky.app.bench.build as b; b.load_bench(); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    others = ("pyvisa", "gm_bluesky.devices.epics", "gm_bluesky.app.bench.drivers.")
    assert "gm_bluesky.sim.devices" in modules and not [m for m in modules if m.startswith(others)]


def test_a_new_driver_is_a_module_and_a_line(write, monkeypatch):
    class Dial(Mirrors):
        source = "dial"
        dial: int
        detents: int = 0

        def hardware_ids(self):
            return [f"dial {self.dial}"]

    monkeypatch.setitem(sys.modules, f"{drivers.__name__}.dial", SimpleNamespace(TABLES=(Dial,)))
    monkeypatch.setattr(drivers, "DRIVERS", (*drivers.DRIVERS, "dial"))
    assert load_bench(write(SIMULATED + "[mirrors]\ndial = 3")).hardware_ids == ("dial 3",)
    for text, words in [
        (REAL + "detents = 1", "detents goes only with dial"),
        (SIMULATED + "[detectors]\ndetents = 1", r"Move it to \[mirrors\]"),
        (SIMULATED + "[mirrors]\ndial = 0.5", r"mirrors\.dial should be a valid integer"),
    ]:
        with pytest.raises(InputError, match=words):
            load_bench(write(text))


def test_the_papers_bench_has_a_double_pass():
    assert load_bench(starter_folder() / "devices" / "paper.toml").sim.settings.double_pass


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
        lambda text: text.encode("utf-16-le"),
        lambda text: text.replace("\n", "\r\n").encode("cp1252") + b"\x1a",
        lambda text: text.replace("\n", "\r").encode(),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(write, save):
    text = "# 50 ± 3 %, 1.55 µm\n" + REAL
    assert read_bench_file(write(save(text), "saved.toml")) == read_bench_file(write(text))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            REAL + "setle_time = 1",
            "mirrors.setle_time is not a known key. Did you mean 'settle_time'?",
        ),
        (REAL + "Max-Step = 1", "Did you mean 'max_step'?"),
        (
            REAL + "averages = 2",
            "mirrors.averages is not a known key. Move it to [detectors] or [burst].",
        ),
        (REAL + "timeout = 2", "Move it to the top."),
        (REAL + "verify = 8", "mirrors.verify is not a known key. Move it to the top."),
        (REAL + 'readout = "dB"', "Move it to [detectors]."),
        ('actuator = "heater"\n' + REAL, "actuator is not a known key. Move it to [mirrors]."),
        (SIMULATED + "max_power = 1", "Move it to [mirrors]."),
        (REAL + 'actuator = "heaters"', "Did you mean 'heater'?"),
        (REAL + 'approach = "gentle"', "Give one of auto, direct, window, full"),
        (SIMULATED + '[detectors]\nreadout = "db"', "Did you mean 'dB'?"),
        (SIMULATED + "[mirrors]\nmax_power = 1", 'goes only with actuator = "heater"'),
        (SIMULATED + '[mirrors]\nactuator = "heater"\nmax_power = 1', "needs the heaters' resist"),
        (CHIP + "limits = [30, 75]\nmax_power = 1", "take 3.6 W at their low limits"),
        (CHIP + 'approach = "full"', "has none. Remove it"),
        (SIMULATED + 'preset = "starved"\n[detectors]\ndark = 0.2', "fits the dark counts"),
        (SIMULATED + "[detectors]\nsaturation = -10", 'add readout = "dB"'),
        (REAL + "gain = [1, true]", "mirrors.gain should be a number, not true"),
        (REAL + "gain = []", "mirrors.gain should have at least 1 item"),
        (REAL.replace("M{1..2}", "M{1-2}"), "with two dots"),
        (REAL.replace("setpoints", "setpionts") + "gain = 2", "Did you mean 'setpoints'?"),
        (REAL + 'write = "V {value}"', "write goes only with resource"),
        (VISA.replace("ASRL3::INSTR", "COM3"), "give one such as ASRL3::INSTR (COM3)"),
        (VISA.replace("ASRL3::INSTR", "USB?*::INSTR"), "is not a VISA resource"),
        (VISA.replace("{value}", "5"), "put {value} where"),
        (VISA.replace("V{channel} ", "V "), "Put {channel} in it"),
        (VISA.replace("[1, 2]", '[1, "2;*RST"]'), "is not a channel"),
        (VISA.replace("[1, 2]", "[1, 1]"), "ASRL3 1 is there twice"),
        (VISA.replace("channels = [1, 2]", ""), "channels is missing"),
        (VISA.replace("[1, 2]", "[[1], [2]]"), "one list for each resource"),
        (VISA.replace('query = "V{channel}?"', ""), "give query"),
        (VISA + "write_termination = '\\r'", "in double quotes"),
        (REAL + "[shuters]", "Did you mean 'shutters'?"),
        (REAL + "xyzzy = 1", "The keys here are: limits, volts_per_turn"),
        (REAL + "settle_time = -1", "mirrors.settle_time should be greater than or equal to 0"),
        (REAL + "gain = [1, nan]", "mirrors.gain (item 2) should be a finite number"),
        (REAL + "gain = 0", "mirrors.gain: it cannot be 0"),
        (REAL + 'motors = "B"', "give only one of motors and setpoints"),
        (REAL + "arguments = {}", "arguments goes only with class"),
        (REAL + "gain = 7,5", "Write decimals with a point."),
        (REAL + "settle_time = 50 ms", "without its unit"),
        (REAL + "readbacks = “A”", "straight quotes"),
        (REAL + "readbacks = A:M1", "double quotes"),
        (REAL + "[simulator]", "mirrors.setpoints names hardware"),
        (REAL + "[wiring]\ninputs = [1, 1]\noutputs = [1, 2]", "each hold 1 to 2 once"),
        (REAL.replace("limits = [0, 75]", ""), "limits is missing"),
        (REAL.replace("[0, 75]", "[75, 0]"), "low below high"),
        (REAL.replace("[0, 75]", "[0, 7,5]"), "give [low, high]"),
        (REAL.replace('"A:M{1..2}"', '["A", "A"]'), "mirrors.setpoints: A is there twice"),
        (REAL.replace("M{1..2}", "M{1..999999}"), "at most 1024"),
        (REAL.replace("A:M", "A M"), "not a PV name"),
        (REAL.replace("pvs = ", "waveform = ").replace("PD{1..2}", "PD"), "count is missing"),
        (REAL.replace("version = 1", "version = 2\nnew = 1"), "Upgrade gm-bluesky"),
        ("", "Start the file with: version = 1"),
        ("version = 1", "[mirrors] needs one of the keys setpoints, motors, class"),
        (SIMULATED + 'preset = "hrash"', "Did you mean 'harsh'?"),
        (SIMULATED + "ports = 6", "not 6"),
        (SIMULATED + 'twin = "C:\\Users\\model.json"', "Windows path"),
        (SIMULATED + 'twin = "absent.json"', "absent.json"),
        (SIMULATED + "[mirrors]\nlimits = [0, 80]", "within simulator.limits"),
        (
            SIMULATED + "[detectors]\ndark = [1, 2]",
            "detectors.dark has 2 values. Give one for all, or 4",
        ),
        ('version = 1\nname = "Büro"\n[simulator]'.encode("cp1252"), "Save it as UTF-8"),
        (b"\x89PNG\r\n\x1a\n\0\0", "not valid TOML"),
        pytest.param(b"#" * (MAX_BYTES + 1), "over 8 MB", id="huge"),
    ],
)
def test_a_fault_is_told_with_its_file_key_and_fix(write, text, words):
    with pytest.raises(InputError, match=f"(?s)lab.toml.*{re.escape(words)}"):
        load_bench(write(text))


def test_all_faults_are_told_at_once(write):
    with pytest.raises(InputError, match=r"(?s)timeout should.*limts.*'limits'"):
        load_bench(write("timeout = 0\n" + REAL.replace("limits", "limts")))


def test_a_fixed_size_is_not_changed_by_ports(write):
    with pytest.raises(InputError, match="has 2 ports"):
        load_bench(write(SIMULATED + "matrix = [[1, 1], [1, -1]]"), ports=8)


OWN_CLASSES = """
import numpy as np
from ophyd import Component, Device, Signal
from ophyd.status import Status

class Stack(Signal):
    def __init__(self, *, channels, name):
        super().__init__(name=name, value=np.zeros(channels))

class Meter(Device):
    power = Component(Signal, value=1.0, kind="hinted")
    temperature = Component(Signal, value=20.0)

    def __init__(self, *, name, step=1.0, hangs=False):
        super().__init__(name=name)
        self.step, self.hangs = step, hangs

    def trigger(self):
        self.power.put(self.power.get() + self.step)
        return Status() if self.hangs else super().trigger()
"""
OWN_CLASSES += """
from gm_bluesky.devices import Outputs

class Coarse(Signal):
    def get(self, **_):
        return round(super().get(), 1)

class Box(Outputs):
    def __init__(self, size):
        self.sources, self.volts = [f"box{n}" for n in range(size)], np.zeros(size)

    def write(self, channels, values, stopped):
        self.volts[channels] = values

    def read(self, channels):
        return self.volts[channels]
"""
OWN_FILE = """version = 1
timeout = 5
[mirrors]
class = "own_classes:Stack"
arguments = [{channels = 2}, {channels = 1}]
limits = [0, 10]
settle_time = 0
[detectors]
class = "own_classes.Meter"
arguments = [{}, {step = 2}]
"""


def test_a_users_own_classes_become_banks(RE, write):
    write(OWN_CLASSES, "own_classes.py")
    with load_bench(write(OWN_FILE)) as bench:
        bench.mirrors.put([1, 2, 3])
        RE(bp.list_scan([bench.detectors], bench.mirrors.m2, [7]))
        assert bench.mirrors.get().tolist() == [1, 7, 3]
        assert bench.detectors.read()["detectors"]["value"].tolist() == [2, 3]
        with pytest.raises(InputError, match="limits"):
            bench.mirrors.set(11)


STACKS = 'class = "own_classes:Stack"\narguments = [{channels = 2}, {channels = 1}]'


def test_mirrors_by_class_are_scaled_and_may_read_back_rounded(write):
    write(OWN_CLASSES, "own_classes.py")
    keys = 'class = "own_classes:Coarse"\narguments = [{}, {}]\ngain = [2, 4]\noffset = 1'
    with load_bench(write(OWN_FILE.replace(STACKS, keys + "\ntolerance = 0.25"))) as bench:
        bench.mirrors.put([5.06, 9.1])
        assert bench.mirrors.get().tolist() == [5, 9]


def test_a_class_may_be_a_whole_driver(write):
    write(OWN_CLASSES, "own_classes.py")
    text = OWN_FILE.replace(STACKS, 'class = "own_classes:Box"\narguments = {size = 3}')
    with load_bench(write(text)) as bench:
        bench.mirrors.m3.put(4)
        assert bench.mirrors.driver.volts.tolist() == [0, 0, 4] and bench.hardware_ids
    with pytest.raises(InputError, match=r"mirrors\.gain is for devices"):
        load_bench(write(text.replace("limits", "gain = 2\nlimits")))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"own_classes:Stack": "own_clases:Stack"}, "mirrors.class: cannot import"),
        ({"step = 2": "stpe = 2"}, r"detectors.arguments \(item 2\).*stpe"),
        ({"own_classes:Stack": "builtins:dict"}, r"has no read\(\)"),
        ({"step = 2": "step = nan"}, "reads NaN"),
        ({"step = 2": "hangs = true", "timeout = 5": "timeout = 0.2"}, "device2 did not finish"),
    ],
)
def test_faults_of_a_users_own_classes_are_told(write, changes, words):
    write(OWN_CLASSES, "own_classes.py")
    text = OWN_FILE
    for old, new in changes.items():
        text = text.replace(old, new)
    with pytest.raises(GreenMachineError, match=words), load_bench(write(text)) as bench:
        bench.detectors.get()
