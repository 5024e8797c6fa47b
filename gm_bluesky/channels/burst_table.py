"""What a plan hands to a flyer's `prepare`: the settings of one hardware-timed burst."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from gm_bluesky._util.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class BurstTable:
    """A row for each setting, in the order in which they are played."""

    #: Rows x `channels`: the drive of the phase shifters.
    settings: Floats
    #: The shifters that move, from 0. The others stay where they are.
    channels: list[int]
    #: Whether each row is read. The others are stops on the way, as to reset a piezo's hysteresis.
    read: Bools
    #: The transmitter's word in each row, from 1; None if it stays as it is.
    words: NDArray[Any] | None = None
