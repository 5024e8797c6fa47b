"""Tell light from darkness, in any units, from the detectors alone."""

from collections import deque
from statistics import median

import numpy as np

from gm_bluesky.optics.types import Floats
from gm_bluesky.search.protocol import Step

DIM = 0.4  # of the usual total


def lit(first: Floats, second: Floats) -> bool:
    """Whether two readings at the same volts show light: noise alone does not repeat."""
    mean = (first + second) / 2
    positive = mean.sum() > 0.5 * np.abs(mean).sum()
    return bool(positive and np.linalg.norm(first - second) < 0.5 * np.linalg.norm(mean))


def nudge(volts: Floats, low: Floats, high: Floats) -> Floats:
    """Nearby volts, with the mirrors moved by unequal steps towards mid-range."""
    steps = 0.05 * (high - low) * (1 - np.arange(len(volts)) * 0.618 % 1)
    return np.asarray(volts + np.where(volts > (low + high) / 2, -steps, steps))


def responds(before: Floats, after: Floats) -> bool:
    """Whether a nudge changed a series of readings. Darkness does not care about mirrors."""
    noise = np.median(np.linalg.norm(np.diff(before, axis=0), axis=1))
    return bool(np.linalg.norm(after - before[-1]) > 5 * noise + 0.05 * np.linalg.norm(after))


class LightWatch:
    """Notices when the total light falls.

    A dim reading is not always a dark one: with some ports unseen, or a weak detector, the
    mirrors alone can dim the total. The `witness`, a recent bright step, tells the two apart.
    """

    def __init__(self) -> None:
        self._totals: deque[float] = deque(maxlen=15)
        self._dimmest = 1.0  # the least part of the usual total that was seen with the laser on
        self.witness: Step | None = None
        self.witnessed = 0.0  # its total; before there is one, that of the first light check

    def suspects(self, total: float) -> bool:
        if self.witness is None:
            return total < DIM * self.witnessed
        if self._dimmest < 0.05:
            return False
        return total < DIM * self._dimmest * median(self._totals)

    def confirms(self, total: float) -> bool:
        """Whether the witness, read again, still has its light."""
        return total > DIM * self.witnessed

    def accept(self, step: Step, total: float) -> None:
        if self._totals and self.suspects(total):
            self._dimmest = total / median(self._totals)
        elif total > 0 and (not self._totals or total > 0.7 * median(self._totals)):
            self._totals.append(total)
            self.witness, self.witnessed = step, total
