"""Whether one channel has arrived, by a readback that may have an offset, a coarse step or a floor.

Such a readback comes to rest beside its setpoint. So does that of a source which clamps, but the
one errs alike at each move, and the other only at some.
"""

import math
import time
from collections import deque

import numpy as np

# All tuned.
REACH = 0.06  # of the range: the most that a readback is forgiven. An MDT693B errs by a few volts
_SLOPE = 0.03  # of the way from one setpoint to another, by which the error may change
_NOISES = 6.0  # times its usual change, that a noisy readback spans at rest
_REMEMBERED = 32  # arrivals


class Readback:
    """All values are in volts. `reach` is the largest error that is forgiven."""

    def __init__(self, tolerance: float, reach: float) -> None:
        self.tolerance, self.reach = tolerance, reach
        self.target = self.volts = math.nan
        self.errors: tuple[float, float] | None = None  #: the least and the most forgiven so far
        self.trusted = False  #: whether any error is forgiven, in order to measure it
        self._slack = tolerance
        self._before = math.nan
        self._seen: deque[tuple[float, float]] = deque(maxlen=1000)  # (time, volts) of this move
        self._arrivals: deque[tuple[float, float]] = deque(maxlen=_REMEMBERED)  # (target, volts)

    def expect(self, target: float) -> None:
        self.target, self._before = target, self.volts
        self._seen.clear()

    def see(self, volts: float, step: float) -> None:
        """Take a readback, whose last digit is worth `step`."""
        self.volts, self._slack = volts, self.tolerance + step / 2
        self._seen.append((time.monotonic(), volts))

    @property
    def arrived(self) -> bool:
        least, most = self.errors or (0.0, 0.0)
        return least - self._slack <= self.volts - self.target <= most + self._slack

    @property
    def moved(self) -> bool:
        return abs(self.volts - self._before) > self._slack

    def at_rest(self, seconds: float, part: float = 1.0) -> bool:
        """Whether, noise apart, it has stayed for so long within this part of its tolerance."""
        times, volts = np.array(self._seen).T
        if not (older := np.flatnonzero(times <= times[-1] - seconds)).size:
            return False
        volts = volts[older[-1] :]
        first, second = map(np.median, np.array_split(volts, 2))
        noise = _NOISES * np.median(np.abs(np.diff(volts)))
        is_level = abs(first - second) <= part * self._slack / 2
        return bool(is_level and np.ptp(volts) <= part * self._slack + noise)

    @property
    def forgivable(self) -> bool:
        """Whether the error is small, and like those that this readback has made before."""
        error = self.volts - self.target
        if abs(error) <= self._slack or (self.trusted and self.moved):
            return True
        if not abs(error) <= self.reach + self._slack or not self.reach:
            return False
        if not self._arrivals or max(abs(self.target), abs(self.volts)) <= self.reach:  # a floor
            return True
        targets, readings = np.array(self._arrivals).T
        step = np.diff(np.unique(readings)).min(initial=2 * self.reach)
        way = np.abs(targets - self.target)
        change = abs(error - (readings - targets)[way.argmin()])
        return bool(change <= self._slack + step + _SLOPE * way.min())

    def accept(self) -> None:
        """The channel is where it was sent. An error like this one is no longer waited out."""
        if not self.arrived:
            errors = (self.volts - self.target, *(self.errors or ()))
            self.errors = min(errors), max(errors)
        self._arrivals.append((self.target, self.volts))
