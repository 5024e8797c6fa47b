"""Notices detectors whose readings have stopped changing, although the shifters move.

A steady bench behind a coarse converter looks the same, so this is only a suspicion. The plan
settles it by moving the shifters further.
"""

from collections import deque

import numpy as np

from gm_bluesky._util.arrays import Bools, Floats

WINDOW = 12  # readings that are judged together
_REPLAYED = 4  # distinct values in a window, at most, from a meter that goes round a stale buffer
_COLLAPSE = 50.0  # times less scatter than ever lately: only a last digit still flickers
_KEPT = 20  # windows that show what is usual


class FrozenWatch:
    """In a ``hold`` each detector is judged alone. A search needs all of them to stand still."""

    def __init__(self, hold: bool) -> None:
        self._hold, self._rows, self._volts = hold, list[Floats](), list[Floats]()
        self._earlier = deque[tuple[Floats, Floats]](maxlen=_KEPT)  # scatter; distinct values
        self._wait, self._trust = 0, 1  # windows: before the next suspicion, and after a false one
        self._range = np.zeros((2, 1))  # of the last window

    def suspects(self, volts: Floats, powers: Floats) -> Bools | None:
        """The detectors that may have frozen, if there are any after this reading."""
        self._rows.append(powers)
        self._volts.append(volts)
        if len(self._rows) < WINDOW:
            return None
        rows, moved = np.sort(self._rows, axis=0), bool(np.ptp(self._volts, axis=0).any())
        self._rows, self._volts, self._wait = [], [], self._wait - 1
        self._range, scatter = rows[[0, -1]], rows[-1] - rows[0]
        distinct = 1 + np.count_nonzero(np.diff(rows, axis=0), axis=0)
        scatters, counts = np.swapaxes(self._earlier or [(0 * scatter, 0 * distinct)], 0, 1)
        still = np.full(len(scatter), not scatter.any() and (self._hold or scatters.any()))
        if self._hold:
            if (few := distinct <= _REPLAYED).any():
                still |= few & (np.median(counts, axis=0) >= WINDOW - 1)
            still |= (_COLLAPSE * scatter < scatters.min(axis=0)) & (len(scatters) > 1)
        if moved and still.any() and self._wait <= 0:
            return np.asarray(still)
        self._earlier.append((scatter, distinct))
        return None

    def unchanged(self, powers: Floats) -> Bools:
        """The detectors that still read as they did when they came under suspicion."""
        low, high = self._range
        return np.asarray((2 * low - high <= powers) & (powers <= 2 * high - low))

    def acquit(self) -> None:
        """They do answer. A bench that has looked frozen once is suspected less often."""
        self._wait = self._trust = 4 * self._trust
