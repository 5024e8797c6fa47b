"""One Channel Access channel, on the public interface of caproto or of pyepics.

Both use a client context of their own. An IOC stalls a whole circuit when one channel gets a
second waiting write, and pyepics gives all users of a name one channel, so channels that other
code shares could neither promise a prompt STOP nor be cleared.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from functools import cache
from threading import Event, RLock
from typing import Any, NamedTuple

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.channels.epics_records import caproto_context
from gm_bluesky.devices.deadline import Deadline

_LOOK_UP = 0.05  # seconds between looks at the connection during a wait
_SECOND_LOOK = 0.25  # seconds, in case that it was this process that stood still


class Sample(NamedTuple):
    values: Floats  #: 1-D, also for a scalar PV
    stamp: float  #: by the IOC's clock, which is never compared with ours
    severity: int
    status: int
    dtype: np.dtype[Any]  #: in which the values came
    text: str | None  #: if it holds that, and no number

    @classmethod
    def of(cls, value: Any, timestamp: float, severity: int, status: int, **_: Any) -> "Sample":
        array, text = np.atleast_1d(value), None
        if array.dtype.kind not in "biuf":
            first = array[0] if array.size else ""
            text = first.decode(errors="replace") if isinstance(first, bytes) else str(first)
            array = np.array([np.nan])
        return cls(array.astype(float), timestamp, severity, status, array.dtype, text)

    @property
    def whole(self) -> bool:
        """Whether the PV holds integers."""
        return self.dtype.kind != "f"

    @property
    def value(self) -> float:
        return float(self.values[0]) if self.values.size else np.nan


class Channel(ABC):
    """Hold `lock` for every call but `connected`, and from `ask` until its answer."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.lock = RLock()
        self.users = 0
        self.watchers: tuple[Callable[[Sample], None], ...] = ()
        self.writing: Event | None = None  #: the latest waiting write's completion

    @contextmanager
    def held(self) -> Iterator[None]:
        """Hold the lock for several calls."""
        with self.lock:
            yield

    @property
    @abstractmethod
    def connected(self) -> bool: ...

    @abstractmethod
    def writable(self) -> bool: ...

    @abstractmethod
    def control_limits(self, timeout: float) -> tuple[float, float]: ...

    @abstractmethod
    def ask(self, timeout: float) -> Callable[[], Sample]:
        """Start a read. What is returned waits for the answer."""

    @abstractmethod
    def put(self, value: float, done: Event | None) -> None:
        """A waiting write, which sets `done` when it has completed; or a plain one."""

    @abstractmethod
    def monitor(self) -> None:
        """Send updates to `watchers` from now on."""

    @abstractmethod
    def reopen(self) -> None:
        """Clear the channel, which makes the IOC drop its waiting write, and connect again."""

    @abstractmethod
    def search(self) -> None:
        """Look for the PV now. Left alone, both libraries back off for seconds to minutes."""

    @abstractmethod
    def close(self) -> None: ...

    def _publish(self, sample: Sample) -> None:
        for watcher in self.watchers:
            watcher(sample)


class CaprotoChannel(Channel):
    """caproto drops an answer that comes after its time-out, so the time is kept here."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        (self._pv,) = caproto_context().get_pvs(name)
        self._subscription: Any = None

    @property
    def connected(self) -> bool:
        return bool(self._pv.connected and self._pv.channel_ready.is_set())

    def writable(self) -> bool:
        rights = self._pv.channel.access_rights
        return type(rights).WRITE in rights

    def control_limits(self, timeout: float) -> tuple[float, float]:
        told = self._pv.read(data_type="control", timeout=timeout).metadata
        low, high = (getattr(told, f"{end}_ctrl_limit", 0) for end in ("lower", "upper"))
        return (0, 0) if isinstance(low, bytes) else (low, high)

    def ask(self, timeout: float) -> Callable[[], Sample]:
        reply: Future[Any] = Future()
        self._pv.read(wait=False, callback=reply.set_result, data_type="time", timeout=10 * timeout)

        def answer() -> Sample:
            deadline = Deadline(timeout)
            while not wait([reply], _LOOK_UP).done:
                if not self.connected or deadline.passed:
                    raise TimeoutError
            return self._sample(reply.result())

        return answer

    def put(self, value: float, done: Event | None) -> None:
        callback = done and (lambda _: done.set())
        self._pv.write([value], wait=False, callback=callback, timeout=None if done else _LOOK_UP)

    def monitor(self) -> None:
        if self._subscription is None:
            self._subscription = self._pv.subscribe(data_type="time")
            self._subscription.add_callback(self._updated)

    def reopen(self) -> None:
        self.close()
        self._pv.go_idle()
        with suppress(TimeoutError):  # Any use of an idle channel creates it again.
            self._pv.wait_for_connection(timeout=0.0)

    def search(self) -> None:
        with suppress(TimeoutError):  # in case that it was lost while idle
            self._pv.wait_for_connection(timeout=0.0)
        caproto_context().broadcaster.search_now()

    def close(self) -> None:
        if subscription := self._subscription:
            self._subscription = None
            subscription.clear()

    def _updated(self, _: Any, reply: Any) -> None:
        if self.watchers:
            self._publish(self._sample(reply))

    @staticmethod
    def _sample(reply: Any) -> Sample:
        told = reply.metadata
        return Sample.of(reply.data, told.timestamp, told.severity, told.status)


class PyepicsChannel(Channel):
    _chid: Any
    _subscription: Any
    _connected: bool

    def __init__(self, name: str) -> None:
        from epics import ca

        super().__init__(name)
        self._ca, self._context = ca, _libca_context(addresses())
        self._open()

    @contextmanager
    def held(self) -> Iterator[None]:
        with self.lock, _attached(self._context):
            yield

    @property
    def connected(self) -> bool:
        return self._connected

    def writable(self) -> bool:
        with _attached(self._context):
            return bool(self._ca.write_access(self._chid))

    def control_limits(self, timeout: float) -> tuple[float, float]:
        with _attached(self._context):
            told = self._ca.get_ctrlvars(self._chid, timeout=timeout) or {}
        return told.get("lower_ctrl_limit") or 0, told.get("upper_ctrl_limit") or 0

    def ask(self, timeout: float) -> Callable[[], Sample]:
        with _attached(self._context):
            kind = self._ca.promote_type(self._chid, use_time=True)
            self._ca.get_with_metadata(self._chid, kind, wait=False)  # sent at the first answer

        def answer() -> Sample:
            with _attached(self._context):
                for seconds in (timeout, _SECOND_LOOK):
                    if reply := self._ca.get_complete_with_metadata(self._chid, kind, 0, seconds):
                        return Sample.of(**reply)
            raise TimeoutError

        return answer

    def put(self, value: float, done: Event | None) -> None:
        with _attached(self._context):
            self._ca.put(self._chid, value, callback=done and (lambda **_: done.set()))

    def monitor(self) -> None:
        if self._subscription is None:
            with _attached(self._context):
                self._subscription = self._ca.create_subscription(
                    self._chid, use_time=True, callback=self._updated
                )

    def reopen(self) -> None:
        self.close()
        self._open()

    def search(self) -> None:
        self.reopen()  # libca has no such call, but searches at once for a new channel

    def close(self) -> None:
        with _attached(self._context):
            self._ca.clear_channel(self._chid)
            self._ca.flush_io()
        self._connected = False

    def _open(self) -> None:
        self._connected, self._subscription = False, None
        with _attached(self._context):
            self._chid = self._ca.create_channel(self.name, callback=self._connection)
            self._ca.flush_io()

    def _connection(self, conn: bool, **_: Any) -> None:
        self._connected = conn

    def _updated(self, **update: Any) -> None:
        if self.watchers:
            self._publish(Sample.of(**update))


def addresses() -> tuple[str | None, ...]:
    """Where to search. libca reads this once for each context."""
    return os.environ.get("EPICS_CA_ADDR_LIST"), os.environ.get("EPICS_CA_AUTO_ADDR_LIST")


@cache
def _libca_context(_: object) -> Any:
    from epics import ca

    with _attached(None):
        ca.context_create()
        return ca.current_context()


@contextmanager
def _attached(context: Any) -> Iterator[None]:
    """Lend this thread to a libca context, and give it back to its own."""
    from epics import ca

    before = ca.current_context()
    if context and context == before:
        yield
        return
    ca.detach_context()
    if context:
        ca.attach_context(context)
    try:
        yield
    finally:
        ca.detach_context()
        if before:
            ca.attach_context(before)
