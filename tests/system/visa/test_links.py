"""Replies that stray, and channels that must be set although others fail."""

import time
from collections import deque
from contextlib import ExitStack
from threading import Event

import numpy as np
import pytest
import pyvisa

from gm_bluesky.devices import HardwareError
from gm_bluesky.devices.visa.banks import Address
from gm_bluesky.devices.visa.link import Dialect, Link
from gm_bluesky.devices.visa.outputs import VisaOutputs
from gm_bluesky.devices.visa.wire import Wire
from gm_bluesky.sim import SimBench, ideal
from gm_bluesky.sim.instrument_ports import SerialPort, SocketPort
from gm_bluesky.sim.instruments import Rack, Source
from gm_bluesky.sim.mishaps import Mishaps

TIMEOUT = 0.25


class Habit(Source):
    """Eight channels, with `habit(command, answer)` for what it sends."""

    def __init__(self, habit=lambda _, answer: answer):
        super().__init__(Rack(SimBench(ideal(8))))
        self.habit, self.sim = habit, self.rack.bench

    def answer(self, line):
        return self.habit(line, super().answer(line))


@pytest.fixture
def outputs(serve):
    """The driver of some sources, with all channels at 5."""

    def outputs(*sources, query="MEAS:VOLT? (@1:8)", setup=(), **dialect):
        links = [Link(serve(each).resource, Dialect(**dialect), TIMEOUT) for each in sources]
        addresses = [Address(link, str(n)) for link in links for n in range(1, 9)]
        write = ["VOLT {value},(@{channel})"]
        driver = VisaOutputs(addresses, write, [query], limits=(0, 75), exact=False, setup=setup)
        stack.callback(driver.close)
        move(driver, range(len(addresses)), 5)
        return driver

    with ExitStack() as stack:
        yield outputs


def move(driver, channels, volts):
    driver.write(list(channels), np.full(len(channels), float(volts)), Event())


@pytest.mark.parametrize("kind", [SocketPort, SerialPort])
@pytest.mark.parametrize("stray", ["5", "99"], ids=["doubled", "unasked"])
def test_a_stray_number_that_overtakes_a_slow_reply_is_not_taken(serve, kind, stray):
    """It comes only after the next query has gone, so no look before that query can find it."""

    class Slow(kind):
        def _converse(self, source, read, send):
            def slowly(reply):
                if reply == b"6\n":
                    send(f"{stray}\n".encode())
                time.sleep(0.05)
                send(reply)

            super()._converse(source, read, slowly)

    counter = iter(range(1, 99))
    link = Link(serve(Habit(lambda *_: f"{next(counter)}\n"), Slow).resource, timeout=1)
    found = [link.ask("READ?", int) for _ in range(8)]
    link.close()
    assert found == [1, 2, 3, 4, 5, 7, 8, 9] and next(counter) == 10


@pytest.mark.parametrize("mishap", ["missed", "late", "doubled"])
def test_usb_comes_back_into_step_without_a_device_clear(monkeypatch, mishap):
    """The port answers as one of pyvisa-py does: whole messages, time-outs, and no `clear`."""
    codes, replies, asked = pyvisa.constants.StatusCode, deque(), []

    class Port:
        visalib = session = None
        close = staticmethod(lambda: None)

        def write_raw(self, _):
            asked.append(reply := b"%d\n" % (len(asked) + 1))
            fault = {"missed": [None], "late": [None, reply], "doubled": [reply, reply]}[mishap]
            replies.extend(fault if len(asked) == 5 else [reply])

        def read_bytes(self, *_, **__):
            if not replies or (reply := replies.popleft()) is None:
                raise pyvisa.VisaIOError(codes.error_timeout)
            return reply

        def clear(self):
            raise pyvisa.VisaIOError(codes.error_nonsupported_operation)

    monkeypatch.setattr("pyvisa.ResourceManager.open_resource", lambda *_, **__: Port())
    link = Link("USB0::0x1313::0x8078::P0000001::INSTR")
    for _ in range(8):
        assert link.ask("READ?", int) == len(asked)


def test_a_closed_socket_is_told_from_a_silent_one(serve):
    """This rests on where pyvisa-py keeps its socket."""
    wire = Wire((port := serve(Habit())).resource, Dialect(), 5)
    wire.send("*IDN?\n")
    assert wire.receive(5, whole=True) and not wire.receive(0, whole=False) and not wire.hung_up
    port.close()
    assert not wire.receive(5, whole=True) and wire.hung_up
    wire.close()


def test_an_instrument_that_hangs_up_after_each_reply_is_set_up_once(serve):
    (source := Habit()).rack.mishaps = Mishaps(hang_up=1)
    heard = []
    source.habit = lambda line, answer: heard.append(line) or answer or "OK\n"
    link = Link(serve(source).resource, Dialect(acknowledge="OK", errors="SYST:ERR?"), 1)
    link.prepare(["*CLS"])
    for volts in range(4):
        link.tell([f"VOLT {volts},(@1)"])
        assert link.ask("VOLT? (@1)", float) == volts
    link.close()
    assert heard.count("*CLS") == 1


def test_a_serial_port_is_not_opened_again_for_a_missed_reply(serve, monkeypatch):
    """That would restart a board, and lose its outputs."""
    (source := Habit()).rack.mishaps = Mishaps(missed_reply=2)
    link = Link(serve(source, SerialPort).resource, timeout=TIMEOUT)
    volts = link.ask("VOLT? (@1)", float)
    monkeypatch.delattr("pyvisa.ResourceManager.open_resource")
    assert link.ask("VOLT? (@1)", float) == volts
    link.close()


@pytest.mark.parametrize("acknowledge", [None, "OK"])
def test_a_tripped_channel_is_named_and_holds_no_other_back(outputs, acknowledge):
    def agreeing(line, answer):
        refused = source.rack.mishaps.tripped and line.endswith(",(@2)")
        return answer or ("E02\n" if refused else "OK\n")

    source = Habit(agreeing) if acknowledge else Habit()
    driver = outputs(source, acknowledge=acknowledge, errors="SYST:ERR?")
    source.rack.mishaps = Mishaps(tripped=True)
    with pytest.raises(HardwareError, match=r"Could not set [^,]*#2\.\n"):
        move(driver, range(8), 1)
    assert source.sim.setpoints.tolist() == [1, 5, 1, 1, 1, 1, 1, 1]
    move(driver, [2], 0)
    assert source.sim.setpoints[2] == driver.read([2]) == 0


def test_a_silent_source_is_waited_for_once_and_is_still_told(outputs, monkeypatch):
    driver = outputs(mute := Habit(), well := Habit(), setup=["*CLS"], errors="SYST:ERR?")
    mute.habit, waits, receive = lambda *_: "", [], Wire.receive

    def watched(wire, seconds, whole):
        text = receive(wire, seconds, whole=whole)
        waits.append(0 if text else seconds)
        return text

    monkeypatch.setattr(Wire, "receive", watched)
    for index in range(8):
        move(driver, [8 + index], 0)
        with pytest.raises(HardwareError, match=f"Could not set .*#{index + 1}"):
            move(driver, [index], 0)
    assert waits.count(TIMEOUT) == 2
    assert not mute.sim.setpoints.any() and not well.sim.setpoints.any()


def test_a_readback_that_creeps_up_is_waited_for_and_not_forgiven(outputs):
    driver = outputs(source := Habit(), query="MEAS:VOLT? (@{channel})")
    way = iter([6, 7, 8, 8.5, 9, 9.5])
    source.habit = lambda _, answer: answer and f"{next(way, 10):.3f}\n"
    move(driver, [0], 10)
    assert driver.readbacks[0].volts == 10
