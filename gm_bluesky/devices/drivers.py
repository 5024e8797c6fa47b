"""What a bank asks of the hardware behind it.

Drivers are plain blocking code. Each call takes the indices of the channels that it concerns,
from 0, and returns or raises `HardwareError` within a bounded time. Calls on different channels
may come from several threads at once. docs/write-a-driver.md builds a driver.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from threading import Event

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.channels.burst_table import BurstTable
from gm_bluesky.channels.joined import HardwareError as HardwareError

Channels = list[int]


class Driver:
    """What all drivers have in common."""

    sources: Sequence[str]  #: one for each channel, as recorded in a run's descriptors
    blocking = True  #: False if every call returns at once, which saves the bank a thread

    def faults(self) -> list[str]:
        """Why the hardware cannot serve as it was described. A bench with any does not open."""
        return []

    def close(self) -> None:
        """Let go of the hardware."""


class Outputs(Driver, ABC):
    """Drives phase shifters, in volts or amperes, or shutters, as 0 and 1."""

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

    def clock(self, inputs: "Inputs", transmitter: "Outputs | None") -> "Clock | None":
        """The driver that plays bursts on these outputs and those inputs, if they share a clock.

        It may raise `HardwareError` to say why they do not.
        """
        return None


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


@dataclass(frozen=True)
class Timing:
    """How a burst is clocked. Each setting lasts ``settle_samples + averages`` samples."""

    #: Settings a second.
    rate: float
    #: Samples that are skipped after each change. Sample 0 is taken on the edge that makes
    #: the change, and so belongs to the setting before.
    settle_samples: int = 3
    #: Samples that then make one reading.
    averages: int = 1

    @property
    def samples(self) -> int:
        return self.settle_samples + self.averages

    @property
    def sample_rate(self) -> float:
        return self.rate * self.samples


class Clock(Driver, ABC):
    """Steps the phase shifters and samples the detectors on one clock, as a DAQ card does."""

    sends_words = False  #: whether it can also set the transmitter in every row

    @abstractmethod
    def play(self, table: BurstTable, timing: Timing, stopped: Event) -> Iterator[Floats]:
        """Yield the rows that are read, in blocks of rows x `timing.averages` x detectors.

        The table has a column for every shifter, and is within their limits. End soon after
        `stopped` is set, and yield what was read before raising any error. The outputs then stay
        where they are, and their driver's `setpoints` says where that is.
        """

    def refusal(self, timing: Timing) -> str:
        """Why the card cannot keep this timing, and the fix. Empty if it can."""
        return ""
