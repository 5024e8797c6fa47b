"""Text to and from one open VISA resource. Every fault is an OSError.

On a socket, pyvisa-py takes a millisecond to say that nothing has come, takes a closed connection
for silence, and cannot turn Nagle's delay off. So its socket is read directly, where there is one.
"""

import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from select import select
from typing import Any

import pyvisa
from pyvisa import constants

LONGEST_REPLY = 65_536  # bytes: 1,024 numbers take a quarter of this


@dataclass(frozen=True)
class Dialect:
    """How an instrument talks. docs/instruments.md explains each setting."""

    write_termination: str = "\n"
    read_termination: str = "\n"
    prompt: str | None = None
    echo: bool = False
    acknowledge: str | None = None
    errors: str | None = None
    baud_rate: int = 9600
    data_bits: int = 8
    parity: str = "none"
    stop_bits: int = 1
    flow_control: str = "none"


@contextmanager
def _as_os_errors() -> Iterator[None]:
    try:
        yield
    except OSError:
        raise
    except Exception as error:  # back ends raise all kinds, the bare Exception included
        timed_out = getattr(error, "error_code", None) == constants.StatusCode.error_timeout
        raise (TimeoutError if timed_out else OSError)(str(error)) from None


def _socket_of(port: Any) -> socket.socket | None:
    session = getattr(port.visalib, "sessions", {}).get(port.session)
    found = getattr(session, "interface", None)
    return found if isinstance(found, socket.socket) else None


class Wire:
    def __init__(self, resource: str, dialect: Dialect, timeout: float) -> None:
        self.hung_up = False  #: whether the instrument has closed the connection
        self._timeout, self._waits = timeout, 0.0
        with _as_os_errors():
            manager = pyvisa.ResourceManager()
            port: Any = manager.open_resource(resource, open_timeout=round(1000 * timeout))
        self._port = port
        self.serial = isinstance(port, pyvisa.resources.SerialInstrument)
        try:
            with _as_os_errors():
                self._wait_for(timeout)
                port.read_termination = (dialect.prompt or dialect.read_termination)[-1:]
                if self.serial:
                    port.baud_rate, port.data_bits = dialect.baud_rate, dialect.data_bits
                    port.parity = constants.Parity[dialect.parity]
                    port.stop_bits = constants.StopBits(10 * dialect.stop_bits)
                    port.flow_control = constants.ControlFlow[dialect.flow_control]
                self._socket = _socket_of(port)
                if self._socket:
                    self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        except OSError:
            self.close()
            raise

    def send(self, text: str) -> None:
        with _as_os_errors():
            self._wait_for(self._timeout)
            self._port.write_raw(text.encode("ascii"))

    def receive(self, seconds: float, *, whole: bool) -> str:
        """What has come, or else what comes first within `seconds`.

        With `whole`, it may wait for the end of a message, and a part of one is lost.
        """
        data = b""
        with suppress(TimeoutError), _as_os_errors():
            if self._socket:
                if select([self._socket], [], [], seconds)[0]:
                    data = self._socket.recv(LONGEST_REPLY)
                    self.hung_up = not data
            elif self.serial and (count := self._port.bytes_in_buffer):
                self._wait_for(self._timeout)
                data = self._port.read_bytes(count)
            elif seconds or not self.serial:
                self._wait_for(seconds)
                count = LONGEST_REPLY if whole and not self.serial else 1
                data = self._port.read_bytes(count, break_on_termchar=True)
        return data.decode("latin-1")

    def clear(self) -> bool:
        """Have the instrument drop its unread replies. pyvisa-py cannot do that over USB."""
        with suppress(OSError), _as_os_errors():
            self._port.clear()
            return True
        return False

    def close(self) -> None:
        with suppress(Exception):  # it may be broken in any way
            self._port.close()

    def _wait_for(self, seconds: float) -> None:
        if seconds != self._waits:  # pyserial sets the whole port up again at each change
            self._port.timeout, self._waits = 1000 * seconds, seconds
