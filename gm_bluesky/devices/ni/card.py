"""One NI-DAQmx card: its tasks, which of them hold the hardware, and what its errors mean."""

import json
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from threading import Lock
from typing import Any

import nidaqmx
from nidaqmx import errors
from nidaqmx.constants import TaskMode
from nidaqmx.error_codes import DAQmxErrors
from nidaqmx.system import Device

from gm_bluesky.devices.drivers import HardwareError

Task = Any  # nidaqmx has no type annotations
Recipe = Callable[[Task], None]  #: gives a new task its channels

_NAMES = "Correct `ni`. NI MAX, or `nilsdev` on Linux, shows the names of the cards."
_TOO_FAST = "Lower `rate` in [burst]."
_FIXES = {
    DAQmxErrors.INVALID_DEVICE_ID: _NAMES,
    DAQmxErrors.PHYSICAL_CHAN_DOES_NOT_EXIST: "Correct `ni`. Channels count from 0.",
    DAQmxErrors.INVALID_ATTRIBUTE_VALUE: "Check `range` and `terminal` against the card's manual.",
    DAQmxErrors.PAL_RESOURCE_RESERVED: (
        "Close the program that is using the card, such as a test panel of NI MAX. If a session "
        "was killed while it used a gRPC server, restart that server."
    ),
    DAQmxErrors.ADC_OVERRUN: _TOO_FAST,
    DAQmxErrors.DAC_UNDERFLOW: _TOO_FAST,
    DAQmxErrors.INPUT_FIFO_OVERFLOW_2: _TOO_FAST,
    DAQmxErrors.OUTPUT_FIFO_UNDERFLOW_2: _TOO_FAST,
}


class Card:
    """Keeps its tasks, and leaves the last one of each kind committed, so that it restarts fast.

    Parameters
    ----------
    name : as NI-DAQmx knows the card, such as "Dev1".
    server : "host:port" of an NI gRPC Device Server; None for a card in this computer.
    timeout : seconds for a reading, or for the server's answer.
    """

    def __init__(self, name: str, server: str | None = None, timeout: float = 5.0) -> None:
        self.name, self.server, self.timeout = name, server, timeout
        self.label = f"{name} at {server}" if server else name
        self._channel = _connect(server, timeout) if server else None
        self._options = nidaqmx.GrpcSessionOptions(self._channel, "") if server else None
        self._lock = Lock()
        self._tasks: dict[Recipe, Task] = {}
        self._committed: dict[str, Task] = {}  # by kind: "ao" or "ai"
        # NI-DAQmx warns of every finite task that is stopped early, as an interrupted burst is.
        warnings.filterwarnings("ignore", r"\s*Warning 200010 ", errors.DaqWarning)

    @contextmanager
    def using(self, purpose: str) -> Iterator[None]:
        """Have the card alone. After an error its tasks are made anew, as it may be replugged."""
        if not self._lock.acquire(timeout=self.timeout):
            raise HardwareError(
                f"{self.label} is too busy to {purpose}. Wait for its burst to end."
            )
        try:
            yield
        except errors.Error as error:
            self._clear()
            raise HardwareError(f"{self.label} could not {purpose}: {self._why(error)}") from error
        finally:
            self._lock.release()

    def device(self) -> Any:
        """What NI-DAQmx knows of the card."""
        return Device(self.name, grpc_options=self._options)

    def task(self, recipe: Recipe) -> Task:
        """The one task of this recipe. Making it neither reserves nor programs the hardware."""
        if recipe not in self._tasks:
            task = nidaqmx.Task(grpc_options=self._options)
            try:
                recipe(task)
                task.control(TaskMode.TASK_VERIFY)
            except errors.Error:
                with suppress(errors.Error):
                    task.close()
                raise
            self._tasks[recipe] = task
        return self._tasks[recipe]

    def committed(self, kind: str, recipe: Recipe) -> Task:
        """The same, ready to start. It takes the outputs or inputs from the task that had them."""
        if self._committed.get(kind) is not (task := self.task(recipe)):
            self.release(kind)
            task.control(TaskMode.TASK_COMMIT)
            self._committed[kind] = task
        return task

    def release(self, kind: str) -> None:
        """Free the outputs ("ao") or the inputs ("ai")."""
        if (task := self._committed.pop(kind, None)) is not None:
            task.control(TaskMode.TASK_UNRESERVE)

    def close(self) -> None:
        """The card is never reset, which would send the outputs of most cards to 0 V."""
        with self._lock:
            self._clear()
            if self._channel:
                self._channel.close()

    def _clear(self) -> None:
        self._committed.clear()
        while self._tasks:
            with suppress(errors.Error):
                self._tasks.popitem()[1].close()

    def _why(self, error: Exception) -> str:
        if isinstance(error, errors.DaqNotFoundError | errors.DaqNotSupportedError):
            return (
                "NI's driver is not on this computer. On Windows or Linux, install it: python -m "
                "nidaqmx installdriver. For a card in another computer, give `server`."
            )
        if isinstance(error, errors.RpcError):
            return (
                f"{str(error).rstrip('.')}. Is the NI gRPC Device Server running there, without "
                "TLS? If it is only slow, raise `timeout`."
            )
        fix = _FIXES.get(getattr(error, "error_type", None), "Check the card's cable and power.")
        return f"{' '.join(str(error).split())}. {fix}"


def _connect(server: str, timeout: float) -> Any:
    import grpc

    # NI's client sets no deadline, so it would wait for ever on a server that hangs.
    deadline = {"methodConfig": [{"name": [{}], "timeout": f"{timeout:.3f}s"}]}
    options = {
        "grpc.service_config": json.dumps(deadline),
        "grpc.max_receive_message_length": -1,
        "grpc.enable_http_proxy": 0,  # a web proxy does not lead to a lab's instruments
    }
    return grpc.insecure_channel(f"dns:///{server}", list(options.items()))
