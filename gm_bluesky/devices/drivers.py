"""What a bank asks of the hardware behind it.

Drivers are plain blocking code. Each call takes the indices of the channels that it concerns,
from 0, and returns or raises `HardwareError` within a bounded time. Calls on different channels
may come from several threads at once. docs/write-a-driver.md builds a driver.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from threading import Event

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.channels.joined import HardwareError as HardwareError

Channels = list[int]


class Driver:
    """What `Outputs` and `Inputs` share."""

    sources: Sequence[str]  #: one for each channel, as recorded in a run's descriptors
    blocking = True  #: False if every call returns at once, which saves the bank a thread

    def faults(self) -> list[str]:
        """Why the hardware cannot serve as it was described. A bench with any does not open."""
        return []

    def close(self) -> None:
        """Let go of the hardware."""


class Outputs(Driver, ABC):
    """Drives mirrors, in volts or amperes, or shutters, as 0 and 1."""

    @abstractmethod
    def write(self, channels: Channels, values: Floats, stopped: Event) -> None:
        """Return when the channels have arrived, or soon after `stopped` is set."""

    @abstractmethod
    def read(self, channels: Channels) -> Floats:
        """Where the channels are."""

    def setpoints(self, channels: Channels) -> Floats:
        """Where the channels were last sent."""
        return self.read(channels)

    def obstacles(self, channels: Channels) -> list[str]:
        """Why these channels would not move just now. A plan asks before it moves any."""
        return []

    def wait(self, seconds: float, stopped: Event) -> None:
        """Let time pass on the bench."""
        stopped.wait(seconds)


class Inputs(Driver, ABC):
    """Reads photodiodes."""

    @abstractmethod
    def acquire(self, channels: Channels, count: int) -> Floats:
        """`count` rows of signals, all from light that arrived after this call."""

    def peaks(self, channels: Channels, signals: Floats) -> Floats:
        """What to compare with each channel's `saturation`, for the signals just acquired."""
        return np.asarray(np.abs(signals).max(axis=0))

    def stage(self) -> None:
        """Prepare the hardware for a run."""

    def unstage(self) -> None:
        """Undo `stage`."""
