"""What a fit is given."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gm_bluesky._util.arrays import Bools, Floats
from gm_bluesky.model.actuators import ACTUATORS, Actuator
from gm_bluesky.model.readouts import READOUTS, Readout
from gm_bluesky.model.response import MirrorResponse

_OUTGROWN = 1.3  # tuned: a path this much wider than a response's scale needs a new one


@dataclass(frozen=True, eq=False)
class Readings:
    """Volts and linear powers, a row a reading, and how the mirrors got there."""

    volts: Floats
    powers: Floats
    weights: Floats  #: how many readings each row is the mean of; 0 holds it out of the fit
    actuator: Actuator = ACTUATORS["piezo"]
    readout: Readout = READOUTS["power"]
    #: Every stop in order, read or not; None if the way to a reading makes no difference.
    path: Floats | None = None
    rows: NDArray[np.intp] | None = None  #: each reading's place in the path
    risen: Bools | None = None  #: with a path: the readings that were reached as codewords are
    shot: Floats | float = 0.0  #: each port's shot-noise variance at a power of 1

    def along(self, path: Floats, rows: NDArray[np.intp], risen: Bools) -> "Readings":
        return replace(self, path=path, rows=rows, risen=risen) if self.actuator.memory else self

    def wiped(self, flags: Bools, window: Floats | None = None) -> "Readings":
        """With the flagged rows reached by the window's top and bottom, and the others straight.

        A ``window`` is given for a run of our own, whose path begins at its top.
        """
        if flags.all():
            return self
        bottom, top = np.sort(self.volts, axis=0)[[0, -1]] if window is None else window
        rows = np.cumsum(1 + 2 * flags) - (window is None)
        path = np.tile(top, (rows[-1] + 1, 1))
        path[rows], path[rows[flags] - 1] = self.volts, bottom
        return self.along(path, rows, flags)

    def scaled(self, ports: Bools, level: Floats) -> "Readings":
        """Those ports alone, in units of their ``level``."""
        shot = self.readout.counted / level[ports]
        return replace(self, powers=self.powers[:, ports] / level[ports], shot=shot)

    @property
    def efforts(self) -> Floats:
        return self.actuator.effort(self.volts)

    def straight(self, gain: Floats) -> MirrorResponse:
        """A first response, of ``gain`` radians per effort."""
        stops = self.volts if self.path is None else self.path
        return MirrorResponse.over(stops, gain, self.path is None, self.actuator)

    def carried(self, response: MirrorResponse) -> MirrorResponse:
        """A response that was fitted to the first of these readings, now ending where they do."""
        if self.path is None or not len(response.radii):
            return response
        return response.restarted(self.path)

    def rescaled(self, response: MirrorResponse) -> tuple[MirrorResponse, Floats]:
        """An earlier response, in the form and scale that these readings need.

        Also returns the input phases by which the old one leads it.
        """
        if self.path is None and len(response.radii):
            return response.settled(np.sort(self.volts, axis=0)[[0, -1]])
        fresh = self.straight(response.gain)
        if np.all(fresh.reach < _OUTGROWN * response.reach):
            return response, 0 * response.swing
        phases = self.phases(self.carried(response))
        own = response.unmixed(phases) / np.where(fresh.swing == 0, 1, fresh.swing)
        u, terms = self.terms(fresh)
        design = np.stack([(each - each.mean(axis=0)).ravel() for each in (u, *terms)], axis=1)
        slope, *rest = np.linalg.lstsq(design, (own - own.mean(axis=0)).ravel(), rcond=0.01)[0]
        weights = fresh.weights + np.array(rest)[:, None] / slope
        fresh = replace(
            fresh, swing=fresh.swing * slope, weights=weights, crosstalk=response.crosstalk
        )
        return fresh, np.mean(phases - self.phases(fresh), axis=0)

    def terms(self, response: MirrorResponse) -> tuple[Floats, Floats]:
        """`MirrorResponse.terms` at the readings."""
        if self.path is None or not len(response.radii):
            return response.terms(self.volts)
        u, terms = response.terms(self.path)
        return u[self.rows], terms[:, self.rows]

    def phases(self, response: MirrorResponse) -> Floats:
        """The input phases at the readings."""
        if self.path is None or not len(response.radii):
            return response.phases(self.volts)
        own = response.own_phases(self.path)[self.rows]
        if any(response.branch):
            own += self.on_branch * response.on_branch(self.volts)
        return response.mixed(own)

    @property
    def on_branch(self) -> Floats:
        """A column that is 1 where `MirrorResponse.branch` applies."""
        return np.zeros((1, 1)) if self.risen is None else self.risen.astype(float)[:, None]
