"""Blocking calls, with a time limit, on devices of Ophyd and of ophyd-async alike.

Asynchronous devices run on an event loop of their own here. The RunEngine's would not do, as it
is the one that waits for a bank's `read`.
"""

import asyncio
import inspect
from collections.abc import Callable, Coroutine, Iterable, Mapping, Sequence
from functools import cache
from threading import Event, Thread
from typing import Any, TypeVar

import numpy as np
from bluesky.utils import MsgGenerator

from gm_bluesky.devices.deadline import Deadline
from gm_bluesky.devices.drivers import HardwareError
from gm_bluesky.errors import GreenMachineError, InputError

T = TypeVar("T")

_LOOK_UP = 0.02  # seconds between looks at the clock during a wait
_GRACE = 1.0  # seconds for a library's own time-out, with its better message, to come first


@cache
def _loop() -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    Thread(target=loop.run_forever, name="gm-async-devices", daemon=True).start()
    return loop


def _run(work: Coroutine[Any, Any, T], timeout: float) -> T:
    return asyncio.run_coroutine_threadsafe(asyncio.wait_for(work, timeout), _loop()).result()


def is_async(device: Any) -> bool:
    return any(inspect.iscoroutinefunction(getattr(device, m, None)) for m in ("read", "connect"))


class Calls:
    """Calls devices' methods, none for longer than `timeout` seconds unless it blocks."""

    def __init__(self, timeout: float) -> None:
        self.timeout = timeout

    def call(self, device: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        """The result, or None if the device has no such method."""
        if not hasattr(device, method):
            return None
        return self._guarded(device, lambda: getattr(device, method)(*args, **kwargs))

    def start(self, device: Any, method: str, *args: Any) -> "Pending":
        """Call a method that may give a status."""
        if not hasattr(device, method):
            return Pending(device)
        pending: Pending = self._guarded(
            device, lambda: Pending(device, getattr(device, method)(*args))
        )
        return pending

    def each(self, devices: Iterable[Any], method: str) -> None:
        """Trigger, stage or unstage those that can be, and wait."""
        work = [self.start(device, method) for device in devices]
        deadline = Deadline(self.timeout)
        for pending in work:
            while not pending.done.wait(_LOOK_UP):
                if deadline.passed:
                    raise HardwareError(
                        f"{pending.device.name} did not finish within {self.timeout:g} s. If it "
                        "is only slow, raise `timeout`."
                    )
            if pending.failed:
                raise HardwareError(f"{pending.device.name} failed: {pending.status.exception()!r}")

    def answer(self, stub: MsgGenerator[T]) -> T:
        """Stand in for the RunEngine to a stub of `gm_bluesky.channels.joined`."""

        async def ended(call: Callable[[], Any]) -> list[asyncio.Future[Any]]:
            await (future := asyncio.ensure_future(call()))
            return [future]

        reply = None
        while True:
            try:
                ((call,),) = stub.send(reply).args
            except StopIteration as end:
                result: T = end.value
                return result
            try:
                reply = _run(ended(call), self.timeout + _GRACE)
            except GreenMachineError:
                raise
            except Exception as error:
                raise HardwareError(f"A device could not describe itself: {error!r}") from error

    def _guarded(self, device: Any, work: Callable[[], Any]) -> Any:
        async def on_loop() -> Any:
            result = work()
            return await result if inspect.iscoroutine(result) else result

        try:
            return _run(on_loop(), self.timeout) if is_async(device) else work()
        except GreenMachineError:
            raise
        except Exception as error:  # the user's code may raise anything
            raise HardwareError(f"{device.name} failed: {error!r}") from error


class Pending:
    """What a device was asked to do. It is done at once if the device gave no status."""

    def __init__(self, device: Any, status: Any = None) -> None:
        self.device = device
        self.status: Any = status if hasattr(status, "add_callback") else None
        self.done = Event()
        if self.status is None:
            self.done.set()
        else:
            status.add_callback(lambda _: self.done.set())

    @property
    def failed(self) -> bool:
        return self.status is not None and self.done.is_set() and not self.status.success


def make_device(make: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
    """Call `make`. A signal of ophyd-async takes a Python type, which a file can only name."""
    if getattr(make, "__module__", "").startswith("ophyd_async") and (
        "datatype" in inspect.signature(make).parameters
    ):
        from ophyd_async.core import Array1D

        types = {"float": float, "int": int, "array": Array1D[np.float64]}
        if (word := str(arguments.get("datatype", "float"))) not in types:
            raise InputError(f"datatype is {word!r:.40}; give one of {', '.join(types)}.")
        arguments = {**arguments, "datatype": types[word]}
    return make(**arguments)


def connect_devices(devices: Sequence[Any], timeout: float) -> None:
    """Wait for freshly made devices, and name every one that does not come."""

    async def connect_all(some: list[Any]) -> list[Any]:
        work = (device.connect(timeout=timeout) for device in some)
        return await asyncio.gather(*work, return_exceptions=True)

    late: list[str] = []
    if some := [device for device in devices if is_async(device) and hasattr(device, "connect")]:
        errors = zip(some, _run(connect_all(some), 3600), strict=True)
        late += [f"{d.name}: {' '.join(str(error).split()):.300}" for d, error in errors if error]
    for device in devices:
        try:
            if hasattr(device, "wait_for_connection"):
                device.wait_for_connection(timeout=0.1 if late else timeout)
        except TimeoutError as error:
            late.append(f"{device.name}: {error}")
    if late:
        raise HardwareError("\n".join(late))
