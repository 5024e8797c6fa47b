"""Instruments with awkward habits, wrong bench files, and connections that break."""

import re
from threading import Event

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.channels.claims import BenchBusyError, BenchLock
from gm_bluesky.devices import HardwareError
from gm_bluesky.devices.photodiodes import SaturationWarning
from gm_bluesky.devices.visa.link import Link
from gm_bluesky.errors import GreenMachineError
from gm_bluesky.sim import SimBench, ideal
from gm_bluesky.sim.instrument_ports import SerialPort, SocketPort
from gm_bluesky.sim.instruments import Instrument, Meter, PiezoController, Rack, Source

FILE = """version = 1
timeout = 5
[mirrors]
resource = "@"
channels = [1, 2]
write = "VOLT {value},(@{channel})"
query = "MEAS:VOLT? (@{channel})"
limits = [0, 75]
settle_time = 0
#1
[detectors]
resource = "@"
channels = [1, 2]
query = "MEAS:POW? (@1:2)"
#2
"""
ERRORS = {"#1": 'errors = "SYST:ERR?"\n#1', "#2": 'errors = "SYST:ERR?"\n#2'}
IMPATIENT = {"timeout = 5": "timeout = 1"}


class Habit(Source):
    """The source, with `habit(command, answer)` for what it sends."""

    def __init__(self, habit=lambda _, answer: answer, **settings):
        super().__init__(Rack(SimBench(ideal(2, **settings))))
        self.habit, self.sim, self.heard = habit, self.rack.bench, []

    def answer(self, line):
        self.heard.append(line)
        return self.habit(line, super().answer(line))


@pytest.fixture
def connect(serve, tmp_path):
    benches = []

    def connect(instrument, *changes, kind=SocketPort):
        port = serve(instrument, kind) if isinstance(instrument, Instrument) else instrument
        text = FILE
        for old, new in (pair for change in changes for pair in change.items()):
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "lab.toml").write_text(text.replace('"@"', f'"{port.resource}"'))
        benches.append(load_bench(tmp_path / "lab.toml"))
        return benches[-1]

    yield connect
    for bench in benches:
        bench.close()


def both(keys):
    return {"#1": keys, "#2": keys}


def echoing(command, answer):
    return f"{command}\r\n{answer}"


def agreeing(_, answer):
    return answer or "OK\n"


def prompting_first(command, answer):
    return f"{command}\r*{answer}".replace("\n", "\r*")


def prompting(command, answer):
    return f"{command}\r\n{answer}SCPI> "


@pytest.mark.parametrize("kind", [SocketPort, SerialPort])
@pytest.mark.parametrize(
    ("habit", "keys"),
    [
        (echoing, "echo = true"),
        (agreeing, 'acknowledge = "OK"'),
        (prompting_first, 'echo = true\nread_termination = "\\r"'),
        (prompting, 'prompt = "SCPI> "'),
        (lambda _, answer: answer.replace("\n", "\r\n"), ""),
        (lambda _, answer: answer.replace("\n", "\r"), 'read_termination = "\\r"'),
    ],
)
def test_each_reading_belongs_to_its_move(connect, kind, habit, keys):
    bench = connect(source := Habit(habit), both(keys), kind=kind)
    for volts in ([10, 20], [33.3, 21], [5, 7]):
        bench.mirrors.put(volts)
        assert_allclose(bench.detectors.get(), source.sim.light(), rtol=1e-5)
        assert bench.mirrors.get().tolist() == source.sim.setpoints.tolist() == volts


@pytest.mark.parametrize(
    ("habit", "changes", "words"),
    [
        (echoing, {}, "add echo = true"),
        (agreeing, {}, "as `acknowledge`"),
        (lambda line, answer: answer or line[5:7] + "\n", {}, "as `acknowledge`"),
        (prompting, {}, "give its `prompt`"),
        (agreeing, both('acknowledge = "DONE"'), "with 'OK'"),
        (agreeing, both("echo = true"), "no echo"),
        (lambda _, answer: answer.replace("\n", " mW\n"), {}, "give `reply`"),
        (lambda _, answer: answer.replace("\n", "\r"), IMPATIENT, "terminators"),
        (agreeing, {"(@1:2)": "(@1)"}, "holds 1 numbers, not 2"),
    ],
)
def test_a_habit_that_the_file_omits_is_named(connect, habit, changes, words):
    with pytest.raises(HardwareError, match=re.escape(words)):
        connect(Habit(habit), changes).mirrors.put(10)


def test_opening_only_asks_and_shares_one_connection(connect):
    source = Habit()
    connect(source, {"#2": 'setup = "*CLS"'})
    assert source.heard == ["MEAS:VOLT? (@1)", "MEAS:VOLT? (@2)", "MEAS:POW? (@1:2)"]
    with pytest.raises(GreenMachineError, match=r"detectors\.baud_rate differs"):
        connect(source, {"#2": "baud_rate = 300"})


def test_another_sessions_instrument_is_not_even_asked(connect, serve, monkeypatch):
    port = serve(source := Habit())
    with BenchLock(connect(port).hardware_ids), pytest.raises(BenchBusyError):
        source.heard.clear()
        monkeypatch.setenv("EPICS_CA_SERVER_PORT", "1")
        connect(port, {'"@"': f'"tcpip0::localhost::{port.number}::SOCKET"'})
    assert source.heard == []


def test_a_refused_value_or_setup_is_told_in_the_instruments_words(connect):
    bench = connect(Habit(), ERRORS, IMPATIENT, {"[0, 75]": "[0, 90]", "#2": 'setup = "WAV 3"'})
    with pytest.raises(HardwareError, match=r"#2 is at 37.5, not 80.*Data out of range"):
        bench.mirrors.put([10, 80])
    with pytest.raises(HardwareError, match=r"refused 'WAV 3': -113"):
        bench.detectors.get()


def test_scaled_and_rounded_values_arrive_within_the_limits(connect, serve):
    source = Habit()
    piezos = serve(PiezoController(source.rack, 0), SerialPort)
    table = f"""[mirrors]
resource = "{piezos.resource}"
channels = ["y", "x"]
write = "{{channel}}voltage={{value:.2f}}"
query = "{{channel}}voltage?"
write_termination = "\\r"
prompt = ">"
gain = 2
offset = -1
tolerance = 1e-6
limits = [0, 100.013]
"""
    bench = connect(source, {FILE[FILE.index("[mirrors]") : FILE.index("settle_time")]: table})
    bench.mirrors.put([100.013, 19.08])
    assert source.sim.setpoints.tolist() == [10.04, 50.5]
    assert bench.mirrors.get().tolist() == [100, 19]
    source.rack.move(0, 3.0)  # a knob
    assert bench.mirrors.locate()["setpoint"].tolist() == [100.013, 5]


def test_shutters_and_channels_without_a_readback(connect):
    shutters = (
        '[shutters]\nresource = "@"\nchannels = [1, 2]\nwrite = "SHUT {value},(@{channel})"\n'
    )
    bench = connect(
        source := Habit(),
        {'query = "MEAS:VOLT? (@{channel})"': "initial = 5"},
        {"#2": shutters + 'query = "SHUT? (@1:2)"\nopen = 0\nclosed = 1\nsettle_time = 0'},
    )
    bench.mirrors.m2.put(9)
    bench.shutters.put([1, 0])
    assert bench.mirrors.get().tolist() == [5, 9] and source.sim.setpoints[1] == 9
    assert bench.shutters.get().tolist() == [1, 0] and source.sim.shutters.tolist() == [0, 1]


def test_overrange_is_never_a_power(connect):
    source = Habit(saturation=0.5)
    with pytest.raises(HardwareError, match="over its range"):
        connect(source).detectors.get()
    with pytest.warns(SaturationWarning):
        assert connect(source, {"#2": "saturation = 0.5"}).detectors.get().max() == 0.5


def test_a_meter_that_is_changing_range_is_asked_again(connect):
    bench = connect(source := Habit())
    replies = iter(["9.9E37,9.91E37\n"])
    source.habit = lambda _, answer: next(replies, answer)
    assert_allclose(bench.detectors.get(), source.sim.light(), rtol=1e-5)


def test_darkness_in_decibels_is_a_number(connect):
    source = Habit(lambda line, answer: "-9.9E37,-3\n" if "POW" in line else answer)
    low, high = connect(source, {"#2": 'readout = "dB"'}).detectors.get()
    assert -np.inf < low < -100 and high == pytest.approx(-3)


def test_a_restarted_meter_is_found_and_set_up_again(serve):
    rack = Rack(SimBench(ideal(2)))
    port = serve(Meter(rack, 0))
    link = Link(port.resource, timeout=1)
    link.prepare(["SENS:POW:UNIT DBM"])
    before = link.ask("READ?", float)
    port.close()
    port = serve(Meter(rack, 0), SocketPort, port.number)
    assert link.ask("READ?", float) == before > 10
    port.close()
    with pytest.raises(HardwareError, match=f"{port.number}.*Is it on and connected"):
        link.ask("READ?", float)


def test_a_late_reply_is_not_taken_for_the_next(connect):
    bench = connect(source := Habit(), IMPATIENT, kind=SerialPort)
    released = Event()
    source.habit = lambda _, answer: released.wait(60) and answer
    with pytest.raises(HardwareError, match="no whole answer within 1 s"):
        bench.detectors.get()
    # The old replies come only once the driver has gone on.
    send = bench.mirrors.driver._addresses[0].link._send
    bench.mirrors.driver._addresses[0].link._send = lambda text: (send(text), released.set())
    for volts in ([10, 20], [33, 21]):
        bench.mirrors.put(volts)
        assert_allclose(bench.detectors.get(), source.sim.light(), rtol=1e-5)
