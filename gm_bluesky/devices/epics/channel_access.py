"""Channel Access with bounded waits, the same on caproto and on pyepics, whichever Ophyd uses.

`EpicsSignal` is not used: its `set` waits for ever on a write that the IOC refuses, and it does
not return a value together with its timestamp and alarm.

An IOC does not even apply a *waiting* write, one that asks for completion, until the record has
finished any earlier one. A *plain* write acts at once. So halts and restored settings are plain,
and a waiting write that is given up is withdrawn, lest it be applied later.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from threading import Event, Lock
from typing import Any

import numpy as np
import ophyd

from gm_bluesky.channels.epics_records import wait_for_some
from gm_bluesky.devices.deadline import Deadline
from gm_bluesky.devices.drivers import HardwareError
from gm_bluesky.devices.epics.layers import (
    CaprotoChannel,
    Channel,
    PyepicsChannel,
    Sample,
    addresses,
)

INVALID = 3  # alarm severity
DISABLE = 18  # alarm status
_LOOK_UP = 0.02  # seconds between looks at the connections and the stop flag during a wait
_QUEUED = 0.1  # seconds after which a waiting write that has not been applied is in a queue
_FIRST_SEARCH = 0.25
_OPEN: dict[Any, Channel] = {}
_OPENING = Lock()


class ProcessVariable:
    """One PV. No call takes longer than about `timeout` seconds."""

    def __init__(self, name: str, timeout: float) -> None:
        self.name = name
        self.timeout = timeout
        self.last: Sample | None = None  #: from the latest `get`
        pyepics = ophyd.get_cl().name == "pyepics"
        self._key: Any = (name, addresses()) if pyepics else name
        with _OPENING:
            if self._key not in _OPEN:
                _OPEN[self._key] = PyepicsChannel(name) if pyepics else CaprotoChannel(name)
            self.channel = _OPEN[self._key]
            self.channel.users += 1
        self._closed = False

    @property
    def connected(self) -> bool:
        return not self._closed and self.channel.connected

    @property
    def writable(self) -> bool:
        with self.using("ask about") as channel:
            return channel.writable()

    def get(self) -> Sample:
        """Ask the IOC. A monitor's cached value may be from before the last move."""
        return get_all([self])[0]

    def control_limits(self) -> tuple[float, float] | None:
        with self.using("read") as channel:
            low, high = map(float, channel.control_limits(self.timeout))
        return (low, high) if low < high else None

    def put(self, value: float) -> Event:
        """Start a waiting write. The event is set when the IOC reports that it has completed."""
        with self.channel.lock:
            if self.withdraw():
                connect([self])
            with self.using("write to") as channel:
                done = channel.writing = Event()
                channel.put(value, done)
        return done

    def send(self, value: float) -> None:
        """A plain write."""
        with self.using("write to") as channel:
            channel.put(value, None)

    def withdraw(self) -> bool:
        """Give up the waiting write, if one is open. The PV then has to connect again."""
        with self.channel.lock:
            writing, self.channel.writing = self.channel.writing, None
            if writing is None or writing.is_set() or not self.connected:
                return False
            self.channel.reopen()
        return True

    @contextmanager
    def watch(self, watcher: Callable[[Sample], None]) -> Iterator[None]:
        """Pass each update to `watcher`, on another thread."""
        with self.using("monitor") as channel:
            channel.watchers += (watcher,)
            channel.monitor()
        try:
            yield
        finally:
            with channel.lock:
                channel.watchers = tuple(w for w in channel.watchers if w is not watcher)

    def search_again(self) -> None:
        with self.channel.lock:
            if not self._closed and not self.channel.connected:
                self.channel.search()

    def close(self) -> None:
        with _OPENING, self.channel.lock:
            if not self._closed:
                self._closed = True
                self.channel.users -= 1
                if not self.channel.users:
                    _OPEN.pop(self._key).close()

    @contextmanager
    def using(self, verb: str) -> Iterator[Channel]:
        """The connected channel, with its library's errors put into words."""
        with self.channel.lock:
            require_connected([self])
            try:
                yield self.channel
            except Exception as error:  # each library has many classes of its own
                require_connected([self])
                late = isinstance(error, TimeoutError)
                cause = f"no answer within {self.timeout:g} s" if late else str(error)
                raise HardwareError(f"Cannot {verb} {self.name}: {cause}.") from error


class OptionalPVs:
    """PVs that a server may lack, such as a record's fields. `names` are sought at once."""

    def __init__(self, timeout: float, names: Iterable[str] = ()) -> None:
        self._timeout = timeout
        self._pvs = {name: ProcessVariable(name, timeout) for name in dict.fromkeys(names)}
        self._sought: set[str] = set()
        self._lock = Lock()

    def __getitem__(self, name: str) -> ProcessVariable:
        with self._lock:
            if name not in self._pvs:
                self._pvs[name] = ProcessVariable(name, self._timeout)
            return self._pvs[name]

    def fetch(self, names: Sequence[str]) -> list[Any]:
        """The number or text in each, or None."""
        pvs = [self[name] for name in names]
        connect([pv for pv in pvs if pv.last])
        wait_for_some(pvs, self._sought, self._timeout)
        # A channel that was answered on a circuit just closing is not sought again for seconds.
        if any(pv.connected for pv in pvs):
            for pv in pvs:
                if pv.name not in self._sought:
                    pv.search_again()
            wait_for_some(pvs, self._sought, self._timeout)
        self._sought.update(names)
        found = [pv for pv in pvs if pv.connected]
        values = (s.value if s.text is None else s.text for s in get_all(found))
        return list(map(dict(zip(found, values, strict=True)).get, pvs))

    def close(self) -> None:
        for pv in self._pvs.values():
            pv.close()


def names(channels: Iterable[ProcessVariable]) -> str:
    return ", ".join(dict.fromkeys(channel.name for channel in channels))


def require_connected(channels: Sequence[ProcessVariable]) -> None:
    if lost := [channel for channel in channels if not channel.connected]:
        raise HardwareError(f"Lost the connection to {names(lost)}. Is the IOC running?")


def connect(channels: Sequence[ProcessVariable], stopped: Event | None = None) -> None:
    """Wait for all channels at once, or for `stopped`, and name every one that does not come.

    The timeout starts again whenever one comes, because a thousand take a while.
    """
    fewest = len(channels) + 1
    while missing := [channel for channel in channels if not channel.connected]:
        if stopped and stopped.is_set():
            return
        if len(missing) < fewest:
            fewest, since, patience = len(missing), time.monotonic(), _FIRST_SEARCH
        waited, timeout = time.monotonic() - since, missing[0].timeout
        if waited > timeout:
            raise HardwareError(
                f"No connection within {timeout:g} s to {names(missing)}. Check the spelling, "
                "that the IOC is running, and EPICS_CA_ADDR_LIST."
            )
        if waited > patience:
            patience *= 4  # searching again may undo a connection that is under way
            for channel in missing:
                channel.search_again()
        time.sleep(0.01)


def get_all(channels: Sequence[ProcessVariable]) -> list[Sample]:
    """Read the channels concurrently."""
    answers, samples = [], []
    with ExitStack() as held:
        for pv in sorted(channels, key=lambda pv: pv.name):
            held.enter_context(pv.channel.held())
        for pv in channels:
            with pv.using("read") as channel:
                answers.append(channel.ask(pv.timeout))
        for pv, answer in zip(channels, answers, strict=True):
            with pv.using("read"):
                pv.last = sample = answer()
            samples.append(sample)
    return samples


def put_all(
    channels: Sequence[ProcessVariable],
    values: Iterable[float],
    stopped: Event | None = None,
    *,
    overtake: bool = False,
) -> None:
    """Write the channels concurrently and wait until all have completed, or for `stopped`.

    With `overtake`, a write that is queued behind another is also sent as a plain one.
    """
    writes: list[tuple[ProcessVariable, float, Event]] = []
    failures = []
    try:
        for channel, value in zip(channels, values, strict=True):
            try:
                writes.append((channel, value, channel.put(value)))
            except HardwareError as error:  # the others must still be written
                failures.append(str(error))
        start, deadline = time.monotonic(), Deadline(min((c.timeout for c in channels), default=0))
        for channel, _, done in writes:
            while not done.wait(_LOOK_UP):
                if stopped and stopped.is_set():
                    return
                require_connected(channels)
                late = {pv: value for pv, value, finished in writes if not finished.is_set()}
                if overtake and time.monotonic() > start + _QUEUED:
                    overtake = False
                    for pv, sample in zip(late, get_all(list(late)), strict=True):
                        if not np.isclose(sample.value, late[pv], rtol=1e-6, atol=0):
                            pv.send(late[pv])
                if late and deadline.passed:
                    raise HardwareError(
                        f"The write to {names(late)} was refused, or did not complete within "
                        f"{channel.timeout:g} s. See the IOC's log, or raise `timeout`."
                    )
        if failures:
            raise HardwareError("\n".join(failures))
    finally:
        for channel, _, done in writes:
            if not done.is_set():
                channel.withdraw()
