"""The drive of the phase shifters as the model sees it: scaled, and with a piezo's memory.

Hysteresis is a weighted sum of operators, each of which trails the drive by some *slack*. A play
operator stays put until the drive pulls it from one radius away (Prandtl and Ishlinskii; see
Brokate and Sprekels, *Hysteresis and Phase Transitions*, 1996). A Dahl operator takes up its slack
gradually (AIAA Journal 14, 1675, 1976). Mixed, they follow piezos of both families.
"""

from dataclasses import dataclass, replace

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.model.actuators import Actuator
from gm_bluesky.model.stage import Conditions

# In half the range driven. Play operators have a positive radius, and Dahl's a negative one.
_RADII = np.array([0.06, 0.2, 0.4, 0.65, 2.0, -0.3, -0.9, -2.5])
_FADING = 2.0  # how fast an unknown history is lost: e-foldings for each half range travelled


@dataclass(frozen=True, eq=False)
class DriveScale:
    """``u = (effort - centre) / reach``, and the state of the hysteresis operators."""

    actuator: Actuator
    centre: Floats
    reach: Floats
    radii: Floats  #: of the operators; empty where the way to a reading makes no difference
    first: Floats  #: the volts at the start of the fitted path
    last: Floats  #: and at its end
    state: Floats  #: operators x shifters: the slack at the end

    @classmethod
    def over(cls, path: Floats, actuator: Actuator, hysteretic: bool = False) -> "DriveScale":
        """The scale on which a path of volts runs from -1 to 1."""
        effort = actuator.effort(path)
        centre, reach = (effort.max(axis=0) + effort.min(axis=0)) / 2, np.ptp(effort, axis=0) / 2
        reach = np.where(reach > 0, reach, reach.max() or 1.0)
        radii = _RADII if hysteretic else np.empty(0)
        state = np.zeros((len(radii), len(centre)))
        return cls(actuator, centre, reach, radii, path[0], path[-1], state)

    def scaled(self, volts: Floats) -> Floats:
        return (self.actuator.effort(volts) - self.centre) / self.reach

    def unscaled(self, u: Floats | float) -> Floats:
        return self.actuator.volts(self.centre + self.reach * u)

    def after(self, path: Floats) -> "DriveScale":
        """The scale with ``path`` as the fitted one, so that later volts continue from its end."""
        state = self._slack(self.scaled(path), self._from_below)[:, -1]
        return replace(self, first=path[0], last=path[-1], state=state)

    def without_memory(self) -> "DriveScale":
        return replace(self, radii=self.radii[:0], state=self.state[:0])

    def moved_to(self, volts: Floats) -> "DriveScale":
        """The scale once the shifters have gone on to one row of volts."""
        state = self._slack(self.scaled(np.array([self.last, volts])), self.state)[:, -1]
        return replace(self, first=np.nan * self.first, last=volts, state=state)

    def along(self, path: Floats, afresh: bool = False) -> Conditions:
        """The conditions at each stop of a path.

        It continues from the end of the fitted one, unless it begins as that did, or ``afresh``.
        """
        u = self.scaled(path)
        if not len(self.radii):
            return Conditions(u)
        if afresh or np.array_equal(path[0], self.first):
            slack = self._slack(u, self._from_below)
            history = np.exp(-_FADING * np.cumsum(np.abs(np.diff(u, axis=0, prepend=u[:1])), 0))
        else:
            slack = self._slack(np.vstack([self.scaled(self.last), u]), self.state)[:, 1:]
            history = np.zeros_like(u)
        # The widest play operator only ratchets upwards; measured from its radius it is small.
        slack -= np.maximum(self.radii - 1, 0)[:, None, None]
        return Conditions(u, np.concatenate([slack, [history]]))

    @property
    def _from_below(self) -> Floats:
        return np.abs(self.radii)[:, None]

    def _slack(self, u: Floats, first: Floats) -> Floats:
        """Operators x stops x shifters: how far ``u`` leads each operator."""
        radius, gradual = np.abs(self.radii)[:, None], (self.radii < 0)[:, None]
        slack = np.empty((len(radius), *u.shape))
        held = slack[:, 0] = first
        for index, step in enumerate(np.diff(u, axis=0) if len(radius) else (), 1):
            full = radius * np.sign(step)
            eased = full + (held - full) * np.exp(-np.abs(step) / radius)
            held = slack[:, index] = np.where(gradual, eased, np.clip(held + step, -radius, radius))
        return slack
