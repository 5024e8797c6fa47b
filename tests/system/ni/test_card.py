"""The NI-DAQmx driver, from a bench file and through NI's own client."""

import sys
import warnings
from contextlib import ExitStack
from threading import Event

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import nidaqmx
import numpy as np
import pytest
from bluesky.utils import FailedStatus, RunEngineInterrupted
from nidaqmx.constants import TerminalConfiguration
from nidaqmx.error_codes import DAQmxErrors as Errors

from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.app.bench.file import read_bench_file
from gm_bluesky.app.bench.source import load_simulator
from gm_bluesky.app.session.plans import bind_plans
from gm_bluesky.app.starter import starter_folder
from gm_bluesky.channels.burst_table import BurstTable
from gm_bluesky.devices import HardwareError
from gm_bluesky.errors import GreenMachineError, InputError
from tests.app.cli.command import REPO, call
from tests.system.ni.server import Card, Optics, Server

STARTER = (starter_folder() / "devices" / "ni-daq.toml").read_text(encoding="utf-8")
GAIN, SAMPLES = 7.5, 4  # of the starter file
STEPPED = STARTER[STARTER.index("\n[burst]") :], ""
ROWS = np.random.default_rng(0).uniform(0, 75, (200, 4))
CIRCUIT = """
[circuit]
layout = "butterfly"
waveguides = 4
[transmitter]
ni = "Dev1/ao4"
first = 0
settle_time = 0
"""


class Lab:
    """One server, and the starter file with changes."""

    def __init__(self, folder, stack):
        self.card, self.second = Card(), Card()
        self.server = Server(Dev1=self.card, Dev2=self.second)
        self._path, self._stack = folder / "bench.toml", stack
        stack.callback(self.server.close)

    def file(self, *changes, more="", served=True):
        text = STARTER.replace("settle_time = 0.01", "settle_time = 0") + more
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        if served:
            text = text.replace("\nni = ", f'\nserver = "{self.server.address}"\nni = ')
        self._path.write_text(text, encoding="utf-8")
        return self._path

    def open(self, *changes, **options):
        return self._stack.enter_context(load_bench(self.file(*changes, **options)))

    @property
    def volts(self):
        return GAIN * self.card.volts[:4]


@pytest.fixture
def lab(tmp_path):
    with ExitStack() as stack:
        yield Lab(tmp_path, stack)


def mirrors_with(line):
    return "[mirrors]", f"[mirrors]\n{line}"


def timeout(seconds):
    return "version = 1", f"version = 1\ntimeout = {seconds}"


def columns(pages, prefix):
    """Rows x channels of the fields that are `prefix` and a number."""
    found = [[v for key, v in page["data"].items() if prefix in key] for page in pages]
    return np.hstack([np.empty((4, 0)), *found]).T


def play(bench, table):
    """The error of one burst, and what it read in the shifters' volts."""
    bench.burst.prepare(table)
    bench.burst.kickoff()
    error = bench.burst.complete().exception(60)
    return error, GAIN * columns(list(bench.burst.collect_pages()), "_pd")


def fly(burst, rows):
    yield from bps.prepare(burst, rows, wait=True)
    yield from bps.declare_stream(burst, name="primary", collect=True)
    yield from bps.kickoff(burst, wait=True)
    try:
        yield from bps.complete(burst, wait=True)
    finally:
        yield from bps.collect(burst, name="primary")


def test_opening_measures_the_outputs_and_neither_it_nor_closing_moves_them(lab):
    lab.card.volts[:4] = 0, 2, 10, -3
    with load_bench(lab.file()) as bench:
        assert bench.mirrors.get() == pytest.approx([0, 15, 75, -22.5], abs=0.01)
        assert bench.mirrors.get()[0] == 0  # and not just below its limit
    assert lab.card.history == [] and lab.server.tasks == {}


def test_a_card_that_cannot_measure_its_outputs_needs_initial(lab):
    lab.card.measures_outputs = False
    with pytest.raises(GreenMachineError, match=r"cannot measure its own outputs.*Give `initial`"):
        lab.open()
    assert lab.server.tasks == {}
    assert lab.open(mirrors_with("initial = 30")).mirrors.get().tolist() == [30] * 4
    assert lab.card.history == []


def test_moves_and_readings_are_stepped_across_two_cards_without_a_clock(lab):
    lab.card.has_clock = lab.second.has_clock = False
    bench = lab.open(
        STEPPED,
        ('"Dev1/ao{0..3}"  ', '"Dev2/ao0, Dev1/ao0:1, dev2/ao1"'),
        ('"Dev1/ai{0..3}"', '["Dev1/ai0:1", "Dev2/ai{0..1}"]\naverages = 3'),
        mirrors_with("offset = 15"),
    )
    bench.mirrors.put([0, 15, 30, 75])
    bench.mirrors.m3.put(45)
    assert bench.burst is None and bench.mirrors.get().tolist() == [0, 15, 45, 75]
    assert bench.detectors.get() == pytest.approx([0, 4, -2, 8])
    lab.second.plugged = False
    with pytest.raises(HardwareError, match=r"Dev2 at .* could not set ao0, ao1.*cable"):
        bench.mirrors.put(60)
    assert bench.mirrors.get().tolist() == [0, 60, 60, 75]


def test_range_and_terminal_reach_the_card(lab):
    bench = lab.open(("[-10, 10]", "[-1, 1]"), ('terminal = "differential"', 'terminal = "rse"'))
    bench.mirrors.put([0, 3, 30, 75])
    assert bench.detectors.get() == pytest.approx([0, 0.4, 1, 1])
    inputs = [task for task in lab.server.tasks.values() if task.kind == "ai" and not task.internal]
    assert {task.terminal for task in inputs} == {TerminalConfiguration.RSE.value}


@pytest.mark.parametrize("timing", ["", "settle_samples = 1", "settle_samples = 2\naverages = 5"])
def test_a_stock_plan_gets_each_reading_with_its_own_setting(RE, lab, timing):
    lab.card.pace = 37  # so that blocks end within rows
    bench = lab.open(more=timing)
    RE(bpp.run_wrapper(fly(bench.burst, ROWS[:50])))
    pages = [doc for name, doc in RE.docs if name == "event_page"]
    assert columns(pages, "_m") == pytest.approx(ROWS[:50])
    assert GAIN * columns(pages, "_pd") == pytest.approx(ROWS[:50])
    assert lab.volts == pytest.approx(ROWS[49]) and (bench.mirrors.get() == ROWS[49]).all()


def test_the_first_sample_of_a_row_would_belong_to_the_row_before(lab):
    bench, samples = lab.open(), []
    lab.card.at_sample[2 * SAMPLES - 1] = lambda: samples.extend(lab.server.running("ai").buffer)
    play(bench, ROWS[:2])
    assert GAIN * np.array(samples[SAMPLES:][:2]) == pytest.approx(ROWS[:2])


def test_only_the_rows_asked_for_are_read_and_ramps_are_played(lab):
    bench = lab.open(mirrors_with("max_step = 10\nstep_time = 0"))
    read = np.arange(20) % 3 == 0
    error, readings = play(bench, BurstTable(ROWS[:20], [0, 1, 2, 3], read))
    assert error is None and readings == pytest.approx(ROWS[:20][read])
    assert GAIN * np.abs(np.diff(lab.card.history, axis=0)).max() <= 10


def test_bursts_of_any_length_alternate_with_moves_and_readings(lab):
    bench = lab.open(("rate = 10000", "rate = 7001"))  # which the card rounds
    for length in (1, 1, 9, 3, 3, 40):
        error, readings = play(bench, rows := ROWS[length : 2 * length])
        assert error is None and readings == pytest.approx(rows)
        bench.mirrors.m1.put(length)
        assert GAIN * bench.detectors.get() == pytest.approx([length, *rows[-1, 1:]])
    (rate,) = {task.rate for task in lab.server.tasks.values() if task.rate}
    assert 7001 * SAMPLES < rate < 7003 * SAMPLES


def test_bursts_of_one_length_configure_nothing_again(lab):
    bench = lab.open()
    play(bench, ROWS[:8])
    lab.server.calls.clear()
    for first in (8, 16):
        assert play(bench, ROWS[first:][:8])[1] == pytest.approx(ROWS[first:][:8])
    each = {"WriteAnalogF64", "StartTask", "GetReadAttributeUInt32", "ReadAnalogF64", "StopTask"}
    assert set(lab.server.calls) == each


def test_a_stop_keeps_every_whole_row_and_leaves_the_outputs_at_a_known_one(lab):
    bench = lab.open()
    lab.card.pace, lab.card.overshoot = 10, 13
    lab.card.at_sample[25] = lambda: bench.burst.stop(success=True)
    error, readings = play(bench, ROWS)
    assert error is None and lab.card.edges == 1 + 3 * 10 + 13
    assert readings == pytest.approx(ROWS[: lab.card.edges // SAMPLES])
    assert lab.volts == pytest.approx(ROWS[10]) and (bench.mirrors.setpoints() == ROWS[10]).all()
    assert play(bench, ROWS[:5])[1] == pytest.approx(ROWS[:5])


def test_a_pause_ends_a_burst_and_its_readings_are_recorded(RE, lab):
    bench = lab.open()
    lab.card.pace = 1
    lab.card.at_sample[9] = lambda: RE.request_pause()
    with pytest.raises(RunEngineInterrupted):
        RE(bpp.run_wrapper(fly(bench.burst, ROWS)))
    bench.burst.complete().wait(60)
    RE.stop()
    pages = [doc for name, doc in RE.docs if name == "event_page"]
    assert 9 < lab.card.edges < len(ROWS) * SAMPLES
    assert GAIN * columns(pages, "_pd") == pytest.approx(ROWS[: lab.card.edges // SAMPLES])
    assert bench.mirrors.setpoints() == pytest.approx(lab.volts)


@pytest.mark.parametrize(
    ("kind", "code"), [("ao", Errors.OUTPUT_FIFO_UNDERFLOW_2), ("ai", Errors.INPUT_FIFO_OVERFLOW_2)]
)
def test_an_error_in_a_burst_loses_no_reading_and_the_card_works_again(RE, lab, kind, code):
    bench = lab.open()
    lab.card.pace, lab.card.overshoot = 30, 13
    lab.card.at_sample[42] = lambda: setattr(lab.server.running(kind), "error", code)
    with pytest.raises(FailedStatus, match=f"could not play a burst.*{code.value}.*Lower `rate`"):
        RE(bpp.run_wrapper(fly(bench.burst, ROWS)))
    pages = [doc for name, doc in RE.docs if name == "event_page"]
    assert GAIN * columns(pages, "_pd") == pytest.approx(ROWS[:10])
    assert bench.mirrors.setpoints() == pytest.approx(lab.volts)
    assert lab.card.edges < len(ROWS) * SAMPLES
    assert play(bench, ROWS[:5])[1] == pytest.approx(ROWS[:5])


def test_no_sample_after_a_failed_read_is_given_to_the_wrong_row(lab):
    bench = lab.open()
    lab.card.pace, lab.card.overshoot = 10, 40
    failure = {"ReadAnalogF64": Errors.OPERATION_TIMED_OUT}
    lab.card.at_sample[25] = lambda: lab.server.failing.update(failure)
    error, readings = play(bench, ROWS)
    assert isinstance(error, HardwareError) and readings == pytest.approx(ROWS[:5])
    assert bench.mirrors.setpoints() == pytest.approx(lab.volts)


def test_a_card_that_is_unplugged_in_a_burst_says_that_its_outputs_are_unknown(lab):
    bench = lab.open()
    lab.card.pace = 10
    lab.card.at_sample[31] = lambda: setattr(lab.card, "plugged", False)
    error, readings = play(bench, ROWS)
    assert "could not play a burst" in str(error) and "may be at a later row" in str(error)
    assert readings == pytest.approx(ROWS[:7])
    lab.card.plugged = True
    bench.mirrors.put(0)
    assert not lab.volts.any()


def test_a_clock_that_falls_silent_ends_the_burst(lab):
    bench = lab.open()
    bench.mirrors.driver.groups[0].card.timeout = 0.1
    lab.card.pace = 0
    error, readings = play(bench, ROWS)
    assert "gave no sample" in str(error) and not len(readings)
    assert bench.mirrors.setpoints() == pytest.approx(lab.volts)


def test_a_reading_does_not_wait_for_ever_on_a_long_burst(lab):
    bench, began = lab.open(), Event()
    lab.card.pace, lab.card.at_sample[2] = 1, began.set
    bench.burst.prepare(np.tile(ROWS, (10, 1)))
    bench.burst.kickoff()
    assert began.wait(60)
    bench.mirrors.driver.groups[0].card.timeout = 0.1
    with pytest.raises(HardwareError, match="too busy to read"):
        bench.detectors.get()


def test_a_burst_that_is_too_large_moves_nothing(lab):
    error, _ = play(lab.open(("rate = 10000", "rate = 2"), more="averages = 10000"), ROWS)
    assert isinstance(error, InputError) and lab.card.history == []


def test_ni_s_warning_of_an_early_stop_is_not_passed_on(lab, recwarn):
    lab.open()
    for code in (200010, 200011):
        warnings.warn(nidaqmx.DaqWarning("text", code), stacklevel=1)
    assert [each.message.error_code for each in recwarn] == [200011]


def test_a_transmitter_on_the_card_changes_its_word_in_a_burst(lab):
    lab.card.volts[4] = 2
    bench = lab.open(('"Dev1/ai{0..3}"', '"Dev1/ai{1..4}"'), more=CIRCUIT)
    assert bench.transmitter.get() == 3
    assert play(bench, ROWS[:2])[1][:, 3] / GAIN == pytest.approx([2, 2])
    words = np.array([4, 1, 2])
    _, readings = play(bench, BurstTable(ROWS[:3], [0, 1, 2, 3], np.ones(3, bool), words))
    assert readings[:, 3] / GAIN == pytest.approx(words - 1) and bench.transmitter.get() == 2
    bench.transmitter.put(4)
    assert lab.card.volts[:5] == pytest.approx([*ROWS[2] / GAIN, 3])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("Dev1/ao{", "Dev9/ao{"), "Dev9 at .* could not open ao0.*-200220.*names of the cards"),
        (("ai{0..3}", "ai{5..8}"), "could not open ai5.*count from 0"),
        (("[-10, 10]", "[-20, 20]"), "Check `range`"),
        (("[-10, 10]", "[10, -10]"), "low below high"),
        (("[-10, 10]", "10"), r"give \[low, high\]"),
        (("gain = 7.5", "gain = 5"), "NI:Dev1/ao0 allows only -50 to 50, not 0 to 75"),
        (mirrors_with("range = [-5, 5]"), "allows only -37.5 to 37.5"),
        (mirrors_with("initial = 80"), "initial is outside the limits"),
        (("Dev1/ao{", "Dev1/ai{"), "is not a card's output"),
        (("ao{0..3}", "ao3:0"), "one rising range"),
        (("ao{0..3}", "ao{0,3}"), "with two dots"),
        (("ao{0..3}", "ao0:2, DEV1/ao2"), "DEV1/ao2 is there twice"),
        (('= "differential"', '= "RSE"'), "Did you mean 'rse'"),
        (
            ("rate = 10000", "rate = 2e5"),
            "outputs of Dev1 .* allow 400,000. Lower `rate` to 100000",
        ),
        (("rate = 10000", "rate = 7e4"), "inputs of Dev1 .* allow 250,000. Lower `rate` to 62500"),
        (("Dev1/ai", "Dev2/ai"), r"on one card, and they are on Dev1 .* and Dev2 .*Remove \[burst"),
    ],
)
def test_a_file_that_the_card_cannot_serve_is_refused_with_the_fix(lab, change, message):
    with pytest.raises(GreenMachineError, match=message):
        lab.open(change)
    assert lab.card.history == [] and lab.server.tasks == {}


@pytest.mark.parametrize(
    ("lacking", "message"), [("has_clock", "has no clock"), ("routes_clock", "cannot sample")]
)
def test_a_card_without_a_shared_clock_is_told_to_remove_burst(lab, lacking, message):
    setattr(lab.card, lacking, False)
    with pytest.raises(GreenMachineError, match=rf"{message}.*Remove \[burst\]"):
        lab.open()


def test_a_card_that_another_program_holds_is_named_as_such(lab):
    lab.open().detectors.get()
    with pytest.raises(GreenMachineError, match=r"-50103.*Close the program"):
        lab.open()


def test_a_server_that_hangs_or_has_gone_is_an_error(lab):
    lab.server.answering.clear()
    with pytest.raises(GreenMachineError, match=r"DEADLINE_EXCEEDED.*raise `timeout`"):
        lab.open(timeout(0.1))
    lab.server.answering.set()
    bench = lab.open()
    lab.server.close()
    with pytest.raises(HardwareError, match="Is the NI gRPC Device Server running"):
        bench.mirrors.put(1)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, a real card could not be hidden")
def test_what_is_not_installed_is_named(lab, monkeypatch):
    monkeypatch.setattr("nidaqmx._lib.find_library", lambda name: None)
    with pytest.raises(GreenMachineError, match="python -m nidaqmx installdriver"):
        lab.open(served=False)
    monkeypatch.setitem(sys.modules, "grpc", None)
    with pytest.raises(InputError, match=r"pip install 'nidaqmx\[grpc\]'"):
        lab.open()
    monkeypatch.setitem(sys.modules, "nidaqmx", None)
    with pytest.raises(InputError, match=r"pip install 'gm-bluesky\[ni\]'"):
        lab.open()


def test_a_card_has_one_name_for_the_bench_lock(lab):
    def ids(*changes, served=False):
        return read_bench_file(lab.file(*changes, served=served)).hardware_ids()

    assert ids() == ids(("Dev1", "DEV1"), served=True) == ("NI-DAQmx dev1",)
    assert ids(mirrors_with('server = "Rack:1"')) == ("NI-DAQmx dev1 at rack", "NI-DAQmx dev1")
    with pytest.raises(InputError, match="give the host and port"):
        ids(mirrors_with('server = "rack"'))


def test_check_passes_with_the_starter_file_and_moves_nothing(lab):
    lab.card.lab = Optics(load_simulator(), GAIN)
    result = call("check", "--json", "--bench", lab.file())
    assert result.json["ok"] and result.json["light"] == pytest.approx(4, rel=0.1)
    assert lab.card.history == []


def test_a_bench_is_calibrated_and_held_in_bursts(RE, lab):
    lab.card.lab = Optics(sim := load_simulator(), GAIN)
    bench = lab.open(("# volts_per_turn = 15", "volts_per_turn = 15"))
    plans, devices = bind_plans(bench, None), ([bench.detectors], [bench.mirrors])
    codebook = RE(plans["learn_codebook"](*devices, seed=0)).plan_result
    assert codebook.ok and (learning := lab.card.edges)
    sim.truth.bump([0, 0.6, -0.6, 0.3])
    RE(plans["hold_codeword"](*devices, codebook=codebook, port=2, num=300))
    assert lab.card.edges > learning and sim.truth.shares()[1] > 0.9 * sim.truth.ceilings()[1]
    assert bench.mirrors.setpoints() == pytest.approx(lab.volts)


def test_a_circuit_is_tuned_through_a_transmitter_on_the_card(RE, lab):
    lab.card.lab = Optics(sim := load_simulator(starter_folder() / "devices/tunable-chip.toml"), 1)
    bench = lab.open(
        ("gain = 7.5", 'actuator = "heater"'),
        ("[0, 75]", "[0, 10]"),
        ("# volts_per_turn = 15", "volts_per_turn = 8"),
        more=CIRCUIT,
    )
    devices = [bench.detectors], [bench.mirrors], bench.transmitter
    tuning = RE(bind_plans(bench, None)["tune_circuit"](*devices, seed=0)).plan_result
    assert tuning.ok and sim.truth.word_shares()[range(4), tuning.ports - 1].min() > 0.98
    assert lab.card.edges


def test_the_manual_s_check_of_a_card_passes_on_a_good_one(lab, capsys):
    page = (REPO / "docs" / "bursts.md").read_text(encoding="utf-8")
    script = page.partition("```text\n")[2].partition("```")[0]
    exec(script.replace("lab/devices/ni-daq.toml", lab.file().as_posix()), {})
    printed = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
    assert printed == pytest.approx([0, 0, 0])
