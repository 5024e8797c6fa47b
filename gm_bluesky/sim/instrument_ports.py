"""Puts a simulated instrument on a loopback socket or a pseudo-terminal."""

import os
import socket
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from select import select
from threading import Event, Thread
from typing import Any, Self

from gm_bluesky.errors import InputError
from gm_bluesky.sim.instruments import Instrument

_LOOK_UP = 0.1  # seconds between looks at whether to stop
_LONGEST_COMMAND = 65_536


class Port:
    """Serves from threads of its own until it is closed. `resource` is its VISA name."""

    resource: str

    def __init__(self, instrument: Instrument) -> None:
        self.instrument = instrument
        self._closing = Event()
        self._threads: list[Thread] = []

    def close(self) -> None:
        self._closing.set()
        while self._threads:
            self._threads.pop(0).join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _start(self, work: Callable[[], None]) -> None:
        self._threads.append(thread := Thread(target=work, name="gm-instrument", daemon=True))
        thread.start()

    def _readable(self, source: Any) -> bool:
        """Wait for data. False once the port is closing."""
        while not self._closing.is_set():
            if select([source], [], [], _LOOK_UP)[0]:
                return True
        return False

    def _converse(
        self, source: Any, read: Callable[[], bytes], send: Callable[[bytes], Any]
    ) -> None:
        rest = b""
        with suppress(OSError):  # the client has gone
            while self._readable(source) and (data := read()):
                *lines, rest = (rest[-_LONGEST_COMMAND:] + data).split(self.instrument.terminator)
                for line in lines:
                    send(self.instrument.respond(line.decode("latin-1")).encode("latin-1"))
                    if self.instrument.hangs_up and isinstance(source, socket.socket):
                        return


class SocketPort(Port):
    """A TCP port of this computer alone; 0 takes any free one."""

    def __init__(self, instrument: Instrument, port: int = 0) -> None:
        super().__init__(instrument)
        try:
            self._listener = socket.create_server(("127.0.0.1", port))
        except (OSError, OverflowError) as error:
            raise InputError(
                f"Cannot listen on port {port} ({error}). Stop what has it, or give --tcp-port."
            ) from None
        self.number: int = self._listener.getsockname()[1]
        self.resource = f"TCPIP::127.0.0.1::{self.number}::SOCKET"
        self._start(self._accept)

    def _accept(self) -> None:
        with self._listener:
            while self._readable(self._listener):
                with suppress(OSError):
                    self._start(partial(self._serve, self._listener.accept()[0]))

    def _serve(self, client: socket.socket) -> None:
        def read() -> bytes:
            data = client.recv(4096)
            if hasattr(socket, "TCP_QUICKACK"):  # or a query after a command waits 40 ms
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
            return data

        with client:
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.instrument.opened()
            self._converse(client, read, client.sendall)


class SerialPort(Port):
    """A pseudo-terminal, which a client opens as it would a serial port."""

    def __init__(self, instrument: Instrument) -> None:
        if not hasattr(os, "openpty"):
            raise InputError("This system has no pseudo-terminals. Leave out --serial.")
        import tty

        super().__init__(instrument)
        self._ours, self._theirs = os.openpty()  # ours fails whenever nobody has theirs open
        tty.setraw(self._theirs)
        self.resource = f"ASRL{os.ttyname(self._theirs)}::INSTR"
        read, send = partial(os.read, self._ours, 4096), partial(os.write, self._ours)
        self._start(partial(self._converse, self._ours, read, send))

    def close(self) -> None:
        if not self._closing.is_set():
            super().close()
            os.close(self._ours)
            os.close(self._theirs)
