"""The simulated bench as instruments that take lines of text.

They know the commands that the starter files use, and copy the habits that trouble a driver:
echoes, prompts, rounded readbacks, silent refusals and 9.9E37. `Mishaps` adds worse ones.
"""

import re
import time
from collections import deque
from collections.abc import Callable
from threading import RLock
from typing import ClassVar

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.sim.mishaps import Mishaps
from gm_bluesky.sim.physics import SimBench

_NUMBER = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d+)?)"
_LIST = r" *\(@(\d{1,4}(?:[,:]\d{1,4})*)\)"
_OVERRANGE = 9.9e37
_UNLUCKY = 1  # the mirror that the mishaps of one mirror befall
_FULL_SCALE = 2  # times a power of ten, for each of a meter's ranges


class Rack:
    """The bench behind all the instruments. Hold `lock` while using it."""

    def __init__(self, bench: SimBench, mishaps: Mishaps | None = None) -> None:
        self.bench = bench
        self.mishaps = mishaps or Mishaps()
        self.ranging = np.ones(bench.ports, bool)  #: whether each meter chooses its own range
        self._ranges = np.full(bench.ports, np.inf)
        self._asked: dict[int, float] = {}  # of a source that is at its limit
        self._served, self._held = 0, 0.0  # of the last meter
        self.lock = RLock()
        self._reading: Floats = np.empty(0)
        self._unserved: set[int] = set()

    def move(self, index: int, value: float) -> None:
        volts, limit = self.bench.setpoints, self.mishaps.compliance
        volts[index] = value
        self._asked.pop(index, None)
        if index == _UNLUCKY and limit is not None and value > limit:
            volts[index], self._asked[index] = limit, value
        self.bench.move(volts)
        self._unserved.clear()

    def setpoint(self, index: int) -> float:
        return self._asked.get(index, float(self.bench.setpoints[index]))

    def readback(self, index: int) -> float:
        mishaps = self.mishaps
        value = float(self.bench.volts[index]) + mishaps.readback_offset
        if step := mishaps.readback_step:
            value = step * round(value / step)
        return value if mishaps.readback_floor is None else max(value, mishaps.readback_floor)

    def shutter(self, index: int, value: float) -> None:
        self.bench.shutters[index] = value
        self._unserved.clear()

    def send(self, word: int) -> None:
        self.bench.send(word)
        self._unserved.clear()

    def measure(self, index: int) -> float:
        """Meters that are asked together share one reading, as real ones share the light."""
        if index not in self._unserved:
            self._reading, self._unserved = self.bench.read(), set(range(self.bench.ports))
        self._unserved.remove(index)
        value, ceiling = float(self._reading[index]), self.bench.settings.saturation
        return _OVERRANGE if ceiling and value >= ceiling else self._shown(index, value)

    def _shown(self, index: int, value: float) -> float:
        mishaps, top = self.mishaps, self._ranges[index]
        self._ranges[index] = _FULL_SCALE * 10 ** np.ceil(np.log10(max(value, 1e-30) / _FULL_SCALE))
        if value > top and self.ranging[index]:
            if mishaps.overload:
                return mishaps.overload * _OVERRANGE
            value = top if mishaps.autorange else value
        if index < self.bench.ports - 1:
            return value
        self._served += 1
        if self._served <= (mishaps.frozen or np.inf):
            self._held = value * mishaps.unit
        return self._held


class Instrument:
    """Answers one command at a time."""

    terminator: ClassVar[bytes] = b"\n"
    title: str

    def __init__(self, rack: Rack) -> None:
        self.rack = rack
        self._deaf_until = 0.0
        self._commands = self._replies = 0
        self._remote = False

    def opened(self) -> None:
        """A client has opened its port."""
        self._deaf_until = time.monotonic() + self.rack.mishaps.boot_time

    @property
    def hangs_up(self) -> bool:
        """Whether it closes the connection after the command that it has just taken."""
        every = self.rack.mishaps.hang_up
        return bool(every and not self._commands % every)

    def respond(self, line: str) -> str:
        """Its `answer`, after the mishaps of the link."""
        mishaps = self.rack.mishaps
        self._commands += 1
        if time.monotonic() < self._deaf_until:
            return ""
        self._remote |= line.strip().upper() == "SYST:REM"
        if mishaps.local and not self._remote:
            return ""
        reply = self.answer(line)
        if "?" not in line:
            self._deaf_until = time.monotonic() + mishaps.pause
            return reply
        self._replies += 1
        if self._replies == mishaps.late_reply:
            time.sleep(mishaps.lateness)
        if mishaps.decimal_comma:
            reply = re.sub(r"(?<=\d),(?=[-+\d])", ";", reply).replace(".", ",")
        others = {
            mishaps.doubled_reply: 2 * reply,
            mishaps.unasked_reply: f"OVER TEMPERATURE{self.terminator.decode()}{reply}",
            mishaps.missed_reply: "",
        }
        return others.get(self._replies, reply)

    def answer(self, line: str) -> str:
        """All that it sends back, with any echo, terminator and prompt."""
        raise NotImplementedError


class _RefusedError(Exception):
    """An entry for the error queue."""


class _Scpi(Instrument):
    """A fault is never answered. It waits in a queue for SYST:ERR?."""

    def __init__(self, rack: Rack) -> None:
        super().__init__(rack)
        self._errors: deque[str] = deque(maxlen=20)
        self.commands: dict[str, Callable[..., str | None]] = {
            r"\*IDN\?": lambda: f"gm-bluesky,{self.title},0,0",
            r"\*CLS": self._errors.clear,
            r"SYST:REM": lambda: None,
            r"SYST:ERR\?": lambda: self._errors.popleft() if self._errors else '+0,"No error"',
        }

    def answer(self, line: str) -> str:
        replies = []
        for command in filter(None, (part.strip(" :\r") for part in line.upper().split(";"))):
            try:
                with self.rack.lock:
                    replies.append(self._obey(command))
            except _RefusedError as error:
                self._errors.append(str(error))
        return ";".join(filter(None, replies)) + "\n" * any(replies)

    def _obey(self, command: str) -> str | None:
        for pattern, act in self.commands.items():
            if match := re.fullmatch(pattern, command):
                return act(*match.groups())
        raise _RefusedError('-113,"Undefined header"')


def _require(in_range: bool) -> None:
    if not in_range:
        raise _RefusedError('-222,"Data out of range"')


class Source(_Scpi):
    """Every mirror, by SCPI's channel lists. All ports, and shutters or a transmitter, are too.

    A mirror may also be selected first, as with `INST:NSEL 2`.
    """

    title = "SCPI source, shutters and meter: all channels"

    def __init__(self, rack: Rack) -> None:
        super().__init__(rack)
        bench = rack.bench
        drive = "CURR" if bench.settings.drive == "current" else "VOLT"
        self._selected = "1"
        setpoints, readbacks = self._monitor(rack.setpoint), self._monitor(rack.readback)
        self.commands |= {
            r"INST:NSEL (\d{1,4})": lambda channel: setattr(self, "_selected", channel),
            rf"{drive} {_NUMBER}": lambda value: self._set(value, self._selected),
            rf"{drive}\?": lambda: setpoints(self._selected),
            rf"MEAS:{drive}\?": lambda: readbacks(self._selected),
            rf"MEAS:POW\?{_LIST}": self._query(rack.measure, bench.ports),
        }
        if not rack.mishaps.select:
            self.commands |= {
                rf"{drive} {_NUMBER},{_LIST}": self._set,
                rf"{drive}\?{_LIST}": setpoints,
                rf"MEAS:{drive}\?{_LIST}": readbacks,
            }
        if bench.code is None:
            self.commands |= {
                rf"SHUT ([01]),{_LIST}": self._shut,
                rf"SHUT\?{_LIST}": self._query(lambda i: bench.shutters[i], bench.mirrors),
            }
        else:
            self.title = self.title.replace("shutters", "transmitter")
            self.commands |= {r"WORD (\d{1,4})": self._send, r"WORD\?": lambda: str(bench.word)}

    def _send(self, word: str) -> None:
        code = self.rack.bench.code
        _require(code is not None and 1 <= int(word) <= len(code))
        self.rack.send(int(word))

    def _set(self, value: str, channels: str) -> None:
        low, high = self.rack.bench.limits
        _require(low <= float(value) <= high)
        for index in _indices(channels, self.rack.bench.mirrors):
            if self._tripped(index):
                raise _RefusedError('-300,"Overcurrent"')
            self.rack.move(index, float(value))

    def _tripped(self, index: int) -> bool:
        return self.rack.mishaps.tripped and index == _UNLUCKY

    def _monitor(self, value: Callable[[int], float]) -> Callable[[str], str]:
        return lambda channels: ",".join(
            "TRIP" if self._tripped(i) else f"{value(i):+.6E}"
            for i in _indices(channels, self.rack.bench.mirrors)
        )

    def _shut(self, value: str, channels: str) -> None:
        for index in _indices(channels, self.rack.bench.mirrors):
            self.rack.shutter(index, float(value))

    @staticmethod
    def _query(value: Callable[[int], float], size: int) -> Callable[[str], str]:
        return lambda channels: ",".join(f"{value(i):+.6E}" for i in _indices(channels, size))


def _indices(channels: str, size: int) -> list[int]:
    spans = [[int(end) for end in span.split(":")] for span in channels.split(",")]
    _require(all(1 <= span[0] <= span[-1] <= size for span in spans))
    return [index for span in spans for index in range(span[0] - 1, span[-1])]


class Meter(_Scpi):
    """One port, with commands of a Thorlabs PM100."""

    def __init__(self, rack: Rack, index: int) -> None:
        super().__init__(rack)
        self.title = f"PM100: port {index + 1}"
        self._index = index
        self.unit = "W"
        self._fields = rack.mishaps.fields
        self.commands |= {
            r"READ\?|MEAS:POW\?": self._read,
            r"SENS:POW:UNIT (W|DBM)": lambda unit: setattr(self, "unit", unit),
            rf"SENS:CORR:WAV {_NUMBER}": lambda nm: _require(400 <= float(nm) <= 1700),
            r"SENS:POW:RANG:AUTO (ON|OFF|0|1)": lambda on: rack.ranging.put(
                index, on in ("ON", "1")
            ),
            r"FORM:ELEM READ": lambda: setattr(self, "_fields", False),
            r"CONF:POW|SENS:AVER:COUN \d+": lambda: None,
        }

    def _read(self) -> str:
        value = self.rack.measure(self._index)
        if self.unit == "DBM" and abs(value) != _OVERRANGE:
            value = 30 + 10 * np.log10(value) if value > 0 else -_OVERRANGE
        return f"-2.0E+00,{value:.8E},+0" if self._fields else f"{value:.8E}"


class PiezoController(Instrument):
    """Up to three mirrors, with commands of a Thorlabs MDT693B. It clamps without a word."""

    terminator = b"\r"

    def __init__(self, rack: Rack, first: int) -> None:
        super().__init__(rack)
        self._axes = dict(zip("xyz", range(first, rack.bench.mirrors), strict=False))
        self.title = "MDT693B: " + ", ".join(
            f"{a} is phase shifter {i + 1}" for a, i in self._axes.items()
        )
        self.echo = True

    def answer(self, line: str) -> str:
        echo = f"{line}\r" * self.echo
        with self.rack.lock:
            return f"{echo}{self._obey(line.strip().lower())}>"

    def _obey(self, command: str) -> str:
        if command in ("echo=0", "echo=1"):
            self.echo = command == "echo=1"
            return ""
        match = re.fullmatch(rf"(.)voltage(?:\?|={_NUMBER})", command, re.I)
        if not match or match[1] not in self._axes:
            return "CMD_NOT_DEFINED"
        index, bench = self._axes[match[1]], self.rack.bench
        if match[2] is None:
            return f"[{self.rack.readback(index):6.1f}]\r"
        self.rack.move(index, float(np.clip(float(match[2]), *bench.limits)))
        return ""
