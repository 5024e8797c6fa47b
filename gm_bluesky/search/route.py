"""The moves that come before a reading or a codeword, so that hysteresis does no harm.

A piezo remembers only those reversals of its drive that no later one has passed (the wiping-out
property; Mayergoyz, *Mathematical Models of Hysteresis*, 1991). So one trip to the ends of its
range makes its past known, and from then on a visit to the top and the bottom of a small window
brings it back to the same state, as long as it has stayed inside.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.tuning import Tuning
from gm_bluesky.search.approach import Approach

# Tuned. Some piezos forget gradually rather than at once, so these last moves are made in full.
_RECENT = 7


@dataclass(frozen=True, eq=False)
class Route:
    """Waypoints, each pair as 2 x mirrors. They are no safety bound, though they keep within it."""

    wipe: Floats | None = None  #: the ends of the long trip; None for mirrors with no memory
    window: Floats | None = None  #: None if every approach makes the long trip

    @classmethod
    def of(cls, codebook: Codebook | Tuning, limits: Floats) -> "Route":
        """The route of a codebook or a tuning. ``limits`` serve if it records none."""
        if codebook.approach == "direct":
            return cls()
        return cls(limits if codebook.limits is None else codebook.limits, codebook.window)

    @property
    def name(self) -> str:
        """As `Codebook.approach` records it."""
        return "direct" if self.wipe is None else "full" if self.window is None else "window"

    def via(self, approach: Approach, known: bool) -> list[Floats]:
        """The stops before a step. ``known`` says that the long trip has been made."""
        if self.wipe is None or approach is Approach.DIRECT:
            return []
        bottom, top = self.wipe if self.window is None else self.window
        if known:
            return [top, bottom][Approach.FROM_ANYWHERE - approach :]
        if self.window is None:
            return [top, bottom]
        # The second round of the window is for piezos that forget gradually.
        return [*self.wipe[::-1], top, *([bottom, top, bottom] if approach.wipes else [])]

    def retrace(self, path: Sequence[Floats]) -> list[Floats]:
        """A short way from any history to the state in which ``path`` left the mirrors."""
        start = self.via(Approach.TRACED, False)
        if not start:
            return []
        if len(path) <= _RECENT:
            return [*start, *path]
        early = np.array(path[:-_RECENT])
        rows, since, sign = np.arange(len(early))[:, None], np.zeros(early.shape[1], int), 1
        stops: list[Floats] = []
        while len(stops) < 2 or (since < len(early) - 1).any():
            reached = np.where(rows >= since, sign * early, -np.inf)
            since = len(early) - 1 - reached[::-1].argmax(axis=0)
            stops.append(np.take_along_axis(early, since[None], axis=0)[0])
            sign = -sign
        return [*start, *stops, *path[-_RECENT:]]
