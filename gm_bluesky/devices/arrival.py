"""When a device that says its move has ended is really there, as its readback shows.

Some devices say so on taking the order. Others have a readback that is coarse, offset or of no
use, and must not be waited for at every move. So each device's habits are learnt from its moves.
"""

import time

import numpy as np

from gm_bluesky._util.arrays import Floats

STEADY = 0.5  # seconds for which a readback must stand, until the device's own pace is known
_SHORTEST_STAND = 0.03  # seconds: a few looks at the readback
_FAR = 0.05  # of the range; no rounding or deadband is so large. Tuned
_TRAVEL = 0.01  # of the range; a readback that changes by more is moving, not noisy. Tuned


class Arrival:
    """Follows one device's readback after each move. All positions are in the device's units.

    Parameters
    ----------
    tolerance, span : how near is near enough, and the range; one for each of its channels.
    strict : the readback must come within `tolerance`. Otherwise it may also come to rest.
    timeout : seconds for which a readback may stand at the start of a long move.
    """

    def __init__(self, tolerance: Floats, span: Floats, *, strict: bool, timeout: float) -> None:
        self._tolerance, self._span = tolerance, span
        self.strict, self._timeout = strict, timeout
        self._early = False  # whether it has been seen to travel after the end of a move
        self._fine = True  # whether its readback shows the smallest steps, as far as is known
        self._pause = 0.0  # the longest that it then stood, before it went on
        self._miss = 0.0  # the furthest from a target that it has come to rest, of the range
        self.target = self.found = np.full(span.shape, np.nan)
        self._first: Floats | None = None

    def begin(self, target: Floats) -> None:
        self._step = self._apart(target, self.target)  # NaN at first
        self.target, self._origin, self._first = target, self.found, None

    def give_up(self) -> None:
        """The move was halted, so its target says nothing of how long the next step is."""
        self.target = np.full(self._span.shape, np.nan)

    def near(self, found: Floats) -> bool:
        return bool(np.allclose(found, self.target, rtol=1e-7, atol=self._tolerance))

    @property
    def far(self) -> bool:
        """Whether the readback is further off than a coarse one would be."""
        return self._apart(self.found, self.target) > _FAR

    @property
    def stalled(self) -> bool:
        """Whether a readback that used to follow has not even started."""
        return self._early and self._awaited and self._stood > self._timeout

    def ended(self, found: Floats) -> bool:
        """Take the readback as it is now. Call this often, once the device says it has arrived."""
        first = self._follow(found)
        error = self._apart(found, self.target)
        if self.near(found):
            # A step within the tolerance is near before it has been made.
            made = error <= self._apart(first, self.target) / 2 or not self._step
            unmoved = self._fine and np.array_equal(found, self._origin)
            if made or not (self._early or unmoved):
                return True
            self._fine &= self._stood <= self._patience
            return self._stood > self._patience
        if self.strict:
            return False
        if np.isnan(error) or (not self._early and error <= 2 * self._miss):
            return True
        if self._stood <= (self._timeout if self._awaited else self._patience) or self.stalled:
            return False
        self._miss = np.inf if self._awaited else max(self._miss, error)
        return True

    @property
    def _patience(self) -> float:
        return max(2 * self._pause, _SHORTEST_STAND) if self._early else STEADY

    def _follow(self, found: Floats) -> Floats:
        """Note how long the readback has kept to the band that it has covered. Gives its first."""
        now, self.found = time.monotonic(), found
        # Clipping ends the wait for a readback that runs away.
        seen = np.clip(found, self.target - 2 * self._span, self.target + 2 * self._span)
        if self._first is None:
            self._first = self._low = self._high = seen
            self._since, self._longest = now, 0.0
            started = self._apart(found, self._origin) > self._step / 2
            self._awaited = self.far and not (started or self._step <= _FAR)
        elif ((seen < self._low - self._tolerance) | (seen > self._high + self._tolerance)).any():
            self._low, self._high = np.minimum(self._low, seen), np.maximum(self._high, seen)
            self._longest, self._since = max(self._longest, now - self._since), now
            if self._apart(seen, self._first) > _TRAVEL:
                self._early, self._awaited = True, False
                self._pause = max(self._pause, self._longest)
        self._stood = now - self._since
        return self._first

    def _apart(self, one: Floats, other: Floats) -> float:
        return float(np.max(np.abs(one - other) / self._span))
