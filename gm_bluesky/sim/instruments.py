"""The simulated bench as instruments that take lines of text.

They know the commands that the starter files use, and copy the habits that trouble a driver:
echoes, prompts, rounded readbacks, silent refusals and 9.9E37.
"""

import re
from collections import deque
from collections.abc import Callable
from threading import RLock
from typing import ClassVar

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.sim.physics import SimBench

_NUMBER = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d+)?)"
_LIST = r" *\(@(\d{1,4}(?:[,:]\d{1,4})*)\)"
_OVERRANGE = 9.9e37


class Rack:
    """The bench behind all the instruments. Hold `lock` while using it."""

    def __init__(self, bench: SimBench) -> None:
        self.bench = bench
        self.lock = RLock()
        self._reading: Floats = np.empty(0)
        self._unserved: set[int] = set()

    def move(self, index: int, value: float) -> None:
        volts = self.bench.setpoints
        volts[index] = value
        self.bench.move(volts)
        self._unserved.clear()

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
        return _OVERRANGE if ceiling and value >= ceiling else value


class Instrument:
    """Answers one command at a time."""

    terminator: ClassVar[bytes] = b"\n"
    title: str

    def __init__(self, rack: Rack) -> None:
        self.rack = rack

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
    """Every mirror, by SCPI's channel lists. All ports, and shutters or a transmitter, are too."""

    title = "SCPI source, shutters and meter: all channels"

    def __init__(self, rack: Rack) -> None:
        super().__init__(rack)
        bench = rack.bench
        drive = "CURR" if bench.settings.drive == "current" else "VOLT"
        self.commands |= {
            rf"{drive} {_NUMBER},{_LIST}": self._set,
            rf"{drive}\?{_LIST}": self._query(lambda i: bench.setpoints[i], bench.mirrors),
            rf"MEAS:{drive}\?{_LIST}": self._query(lambda i: bench.volts[i], bench.mirrors),
            rf"MEAS:POW\?{_LIST}": self._query(rack.measure, bench.ports),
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
            self.rack.move(index, float(value))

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
        self.commands |= {
            r"READ\?|MEAS:POW\?": self._read,
            r"SENS:POW:UNIT (W|DBM)": lambda unit: setattr(self, "unit", unit),
            rf"SENS:CORR:WAV {_NUMBER}": lambda nm: _require(400 <= float(nm) <= 1700),
            r"CONF:POW|SENS:POW:RANG:AUTO (?:ON|OFF|0|1)|SENS:AVER:COUN \d+": lambda: None,
        }

    def _read(self) -> str:
        value = self.rack.measure(self._index)
        if self.unit == "DBM" and value != _OVERRANGE:
            value = 30 + 10 * np.log10(value) if value > 0 else -_OVERRANGE
        return f"{value:.8E}"


class PiezoController(Instrument):
    """Up to three mirrors, with commands of a Thorlabs MDT693B. It clamps without a word."""

    terminator = b"\r"

    def __init__(self, rack: Rack, first: int) -> None:
        super().__init__(rack)
        self._axes = dict(zip("xyz", range(first, rack.bench.mirrors), strict=False))
        self.title = "MDT693B: " + ", ".join(
            f"{a} is mirror {i + 1}" for a, i in self._axes.items()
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
            return f"[{bench.volts[index]:6.1f}]\r"
        self.rack.move(index, float(np.clip(float(match[2]), *bench.limits)))
        return ""
