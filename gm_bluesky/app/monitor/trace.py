"""One quantity against time, in a bounded number of points however long the run."""

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.app.monitor.values import Message, numbers

MOST_POINTS = 500  # about one for each pixel of the plot's width
_FIRST_WIDTH = 0.05  # seconds in a bin, until the points run out and it is doubled


class Trace:
    """The mean and the lowest value in each bin of time."""

    def __init__(self) -> None:
        self._width = _FIRST_WIDTH
        self._bins = np.empty((0, 4))  # the sum of the times and of the values, count, lowest

    def add(self, times: Floats, values: Floats) -> None:
        rows = np.column_stack([times, values, np.ones(len(times)), values])
        self._bins = self._merged(np.vstack([self._bins, rows[np.isfinite(rows).all(axis=1)]]))
        while len(self._bins) > MOST_POINTS:
            self._width *= 2
            self._bins = self._merged(self._bins)

    def message(self) -> Message:
        times, sums, counts, lowest = self._bins.T
        mean = numbers(sums / counts, 5)
        return {"time": numbers(times / counts, 8), "mean": mean, "lowest": numbers(lowest, 5)}

    def _merged(self, rows: Floats) -> Floats:
        bins = np.floor(rows[:, 0] / rows[:, 2] / self._width)
        starts = np.flatnonzero(np.diff(bins, prepend=np.nan))
        sums = np.add.reduceat(rows[:, :3], starts)
        return np.column_stack([sums, np.minimum.reduceat(rows[:, 3], starts)])
