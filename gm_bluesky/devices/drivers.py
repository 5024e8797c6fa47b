"""What a bank asks of the hardware behind it.

Drivers are plain blocking code. Each call takes the indices of the channels that it concerns,
serves them concurrently, and returns or raises `HardwareError` within a bounded time.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from threading import Event

from gm_bluesky.errors import GreenMachineError
from gm_bluesky.optics.types import Floats

Channels = list[int]


class HardwareError(GreenMachineError, RuntimeError):
    """A device did not answer, or did not do as it was told."""


class Driver:
    sources: Sequence[str]  #: one for each channel, as recorded in a run's descriptors
    blocking = True  #: False if every call returns at once, which saves the bank a thread

    def close(self) -> None:
        """Let go of the hardware."""


class Outputs(Driver, ABC):
    """Drives mirrors, in volts, or shutters, as 0 and 1."""

    @abstractmethod
    def write(self, channels: Channels, values: Floats, stopped: Event) -> None:
        """Return when the channels have arrived, or soon after `stopped` is set."""

    @abstractmethod
    def read(self, channels: Channels) -> Floats:
        """Where the channels are."""

    def setpoints(self, channels: Channels) -> Floats:
        """Where the channels were last sent."""
        return self.read(channels)

    def wait(self, seconds: float, stopped: Event) -> None:
        """Let time pass on the bench."""
        stopped.wait(seconds)


class Inputs(Driver, ABC):
    """Reads photodiodes."""

    @abstractmethod
    def acquire(self, channels: Channels, count: int) -> Floats:
        """`count` rows of signals, all from light that arrived after this call."""

    def stage(self) -> None:
        """Prepare the hardware for a run."""

    def unstage(self) -> None:
        """Undo `stage`."""
