"""Hardware in units of its own: `volts = gain * raw + offset`."""

import numpy as np
from numpy.typing import ArrayLike

from gm_bluesky._util.arrays import Floats
from gm_bluesky.devices.drivers import Channels
from gm_bluesky.devices.settings import as_floats
from gm_bluesky.errors import InputError

_TOLERANCE = 0.002  # of the range


class Scale:
    """The conversion for `size` channels, with their limits and tolerance in volts."""

    def __init__(
        self,
        size: int,
        gain: ArrayLike = 1.0,
        offset: ArrayLike = 0.0,
        limits: tuple[ArrayLike, ArrayLike] | None = None,
        tolerance: float | None = None,
    ) -> None:
        self.gain = as_floats("gain", gain, (size,))
        self.offset = as_floats("offset", offset, (size,))
        if not self.gain.all():
            raise InputError("A gain of 0 would never move anything; give the volts for one unit.")
        self._bounded = limits is not None
        self.low, self.high = (as_floats("Each limit", end, (size,)) for end in limits or (0, 0))
        self.tolerance = np.broadcast_to(tolerance or _TOLERANCE * (self.high - self.low), size)

    def volts(self, channels: Channels, raw: ArrayLike) -> Floats:
        return np.asarray(self.gain[channels] * np.asarray(raw, float) + self.offset[channels])

    def raw(self, channels: Channels, volts: ArrayLike) -> Floats:
        return np.asarray((np.asarray(volts, float) - self.offset[channels]) / self.gain[channels])

    def fault(self, index: int, name: str, drive_limits: ArrayLike | None) -> str:
        """What to say if a channel's raw drive limits do not cover its limits."""
        if drive_limits is None or not self._bounded:
            return ""
        low, high = np.sort(self.volts([index, index], drive_limits))
        if max(low - self.low[index], self.high[index] - high) <= self.tolerance[index]:
            return ""
        return (
            f"{name} allows only {low:g} to {high:g}, not {self.low[index]:g} to "
            f"{self.high[index]:g}. Narrow `limits`, or correct `gain`."
        )
