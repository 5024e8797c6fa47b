"""How mirrors turn volts into phase: a gain, a gentle curve, hysteresis and crosstalk."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.model.actuators import ACTUATORS, Actuator

# Hysteresis operators, in half the range driven; tuned. A positive radius is a play operator,
# which stays put until the volts pull it from that far away (Prandtl and Ishlinskii; see Brokate
# and Sprekels, *Hysteresis and Phase Transitions*, 1996). A negative one takes up its slack
# gradually (Dahl, AIAA Journal 14, 1675, 1976). Mixed, they follow piezos of both families.
_RADII = np.array([0.06, 0.2, 0.4, 0.65, 2.0, -0.3, -0.9, -2.5])
_FADING = 2.0  # tuned: how fast an unknown history is lost, per half range travelled
CURVE_TERMS = 2  # u² and u³
#: Tuned: this part of a window, at its bottom, is left to backlash and holds no codeword.
DEAD_BAND = 0.03
_FARTHEST, _FLATTEST = 3.0, 0.3  # bounds on u and on the slope, which keep the inverse finite
_ARRAYS = ("centre", "reach", "swing", "weights", "radii", "first", "last", "state")


def slack(path: Floats, radii: Floats, first: Floats) -> Floats:
    """How far a path (readings x mirrors) leads each operator, from ``first`` at its first row."""
    size, gradual = np.abs(radii)[:, None], (radii < 0)[:, None]
    slacks = np.empty((len(radii), *path.shape))
    held = slacks[:, 0] = first
    for index, step in enumerate(np.diff(path, axis=0), 1):
        full = size * np.sign(step)
        eased = full + (held - full) * np.exp(-np.abs(step) / size)
        held = slacks[:, index] = np.where(gradual, eased, np.clip(held + step, -size, size))
    return slacks


@dataclass(frozen=True, eq=False)
class MirrorResponse:
    """``phase = swing * (u + weights · terms)``, with ``u = (effort - centre) / reach``.

    The terms are u² and u³. Mirrors that always approach from below need no more: their
    hysteresis is that curve. Others have each operator's slack too, and a last term that fades
    with travel and stands for their unknown history.
    """

    centre: Floats
    reach: Floats
    swing: Floats
    weights: Floats  # terms x mirrors
    radii: Floats
    first: Floats  # the volts at the start of the fitted path
    last: Floats  # and at its end
    state: Floats  # the operators' slack at the end
    actuator: Actuator = ACTUATORS["piezo"]
    #: Weights of u, u² and u³ that correct the operators on the way up a window. Not stored.
    branch: tuple[float, ...] = (0.0, 0.0, 0.0)
    crosstalk: Floats | None = None  # [i, j]: the part of mirror j's own phase that input i gets

    @classmethod
    def over(
        cls, path: Floats, gain: Floats, approached: bool, actuator: Actuator = ACTUATORS["piezo"]
    ) -> "MirrorResponse":
        """A straight response of ``gain`` radians per effort, scaled to a path of volts."""
        effort = actuator.effort(path)
        centre, reach = (effort.max(axis=0) + effort.min(axis=0)) / 2, np.ptp(effort, axis=0) / 2
        reach = np.where(reach > 0, reach, reach.max() or 1.0)
        radii = _RADII if actuator.memory and not approached else np.empty(0)
        weights = np.zeros((CURVE_TERMS + len(radii) + bool(len(radii)), len(centre)))
        state = np.empty((0, len(centre)))
        made = cls(centre, reach, gain * reach, weights, radii, path[0], path[-1], state, actuator)
        return made.restarted(path) if len(radii) else made

    def restarted(self, path: Floats) -> "MirrorResponse":
        """The response with ``path`` as the fitted one."""
        state = slack(self.scaled(path), self.radii, _from_below(self.radii))[:, -1]
        return replace(self, first=path[0], last=path[-1], state=state)

    def looped(self, part: float) -> "MirrorResponse":
        """The response if each reversal lost that part of the gain, and slowly won it back."""
        weights = self.weights.copy()
        slow = CURVE_TERMS + np.flatnonzero(self.radii < -0.5)
        weights[slow] = -part / len(slow)
        return replace(self, weights=weights)

    def scaled(self, volts: Floats) -> Floats:
        """``u``, which runs from -1 to 1 over the range that was fitted."""
        return (self.actuator.effort(volts) - self.centre) / self.reach

    def unscaled(self, u: Floats | float) -> Floats:
        """The volts at ``u``."""
        return self.actuator.volts(self.centre + self.reach * u)

    def terms(self, volts: Floats) -> tuple[Floats, Floats]:
        """``u`` and the terms (terms x readings x mirrors) along a path.

        The path continues from the end of the fitted one, unless it begins as that did.
        """
        u = self.scaled(volts)
        curve = np.array([u * u, u * u * u])
        if not len(self.radii):
            return u, curve
        if np.array_equal(volts[0], self.first):
            slacks = slack(u, self.radii, _from_below(self.radii))
            travel = np.cumsum(np.abs(np.diff(u, axis=0, prepend=u[:1])), axis=0)
            history = np.exp(-_FADING * travel)
        else:
            path = np.vstack([self.scaled(self.last), u])
            slacks, history = slack(path, self.radii, self.state)[:, 1:], np.zeros_like(u)
        # The widest play operator only ratchets upwards; measured from its radius it is small.
        slacks -= np.maximum(self.radii - 1, 0)[:, None, None]
        return u, np.concatenate([curve, slacks, [history]])

    def own_phases(self, volts: Floats) -> Floats:
        """Each mirror's own phase (readings x mirrors) along a path of volts."""
        u, terms = self.terms(volts)
        return np.asarray(self.swing * (u + np.einsum("tm,tkm->km", self.weights, terms)))

    def on_branch(self, volts: Floats) -> Floats:
        """What `branch` adds to the own phases."""
        return np.asarray(self.swing * np.polyval([*self.branch[::-1], 0], self.scaled(volts)))

    def mixed(self, own: Floats) -> Floats:
        """The input phases that the mirrors' own phases give, through their crosstalk."""
        return own if self.crosstalk is None else own + own @ self.crosstalk.T

    def unmixed(self, phases: Floats) -> Floats:
        """The inverse of `mixed`."""
        return phases if self.crosstalk is None else phases @ self._unmixing

    @cached_property
    def _unmixing(self) -> Floats:
        return np.asarray(np.linalg.inv(self.mixed(np.eye(len(self.swing)))))

    def phases(self, volts: Floats) -> Floats:
        """Input phases (readings x mirrors) along a path of volts."""
        return self.mixed(self.own_phases(volts))

    def moved_to(self, volts: Floats) -> "MirrorResponse":
        """The response once the mirrors have gone on to one row of volts."""
        path = self.scaled(np.array([self.last, volts]))
        return replace(self, last=volts, state=slack(path, self.radii, self.state)[:, -1])

    def settled(self, window: Floats) -> tuple["MirrorResponse", Floats]:
        """The curve on the way up a window that is gone round and round, with no memory.

        Also returns the input phases by which this response leads that curve.
        """
        bottom, top = window
        rising = np.linspace(2 * DEAD_BAND - 1, 1, 25)
        curve = MirrorResponse.over(window, self.swing, True, self.actuator)
        path = np.vstack([self.last, top, bottom, top, bottom, curve.unscaled(rising[:, None])])
        own = replace(self, first=np.nan * self.first).own_phases(path)[-len(rising) :]
        own += self.on_branch(path[-len(rising) :])
        offset, swing, *higher = np.polynomial.polynomial.polyfit(rising, own, 1 + CURVE_TERMS)
        weights = np.array(higher) / np.where(swing == 0, 1, swing)
        curve = replace(curve, swing=swing, weights=weights, crosstalk=self.crosstalk)
        return curve, self.mixed(offset)

    @cached_property
    def _loop(self) -> Floats:
        """Phases at the bottom, middle, top and middle of a steady cycle over the range."""
        cycle = np.tile([-1.0, 0.0, 1.0, 0.0], 4)[:, None]
        return self.own_phases(self.unscaled(cycle + 1e-9))[-4:]

    @property
    def gain(self) -> Floats:
        """Each mirror's mean radians per effort over the range."""
        return np.asarray((self._loop[2] - self._loop[0]) / (2 * self.reach))

    @property
    def loop_width(self) -> float:
        """The mean gap between the rising and the falling branch at mid-range, over the stroke."""
        bottom, rising, top, falling = self._loop
        if not len(self.radii):  # The falling branch is the rising one, turned about the middle.
            falling = bottom + top - rising
        gap = np.sum((falling - rising) * np.sign(top - bottom))
        return float(abs(gap) / max(np.abs(top - bottom).sum(), 1e-300))

    def volts(self, phases: Floats) -> Floats:
        """The volts that give input ``phases`` on the curve, hysteresis operators aside."""
        return self.own_volts(self.unmixed(phases))

    def own_volts(self, own: Floats) -> Floats:
        """The inverse of `own_phases` on the curve, by Newton's method."""
        wanted = np.divide(own, self.swing, out=np.zeros_like(own), where=self.swing != 0)
        wanted = u = np.clip(wanted, -_FARTHEST, _FARTHEST)
        square, cube = self.weights[:CURVE_TERMS]
        for _ in range(6):
            slope = np.maximum(1 + u * (2 * square + 3 * cube * u), _FLATTEST)
            step = (u * (1 + u * (square + cube * u)) - wanted) / slope
            u = np.clip(u - step, -_FARTHEST, _FARTHEST)
        return self.unscaled(u)

    def to_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name).tolist() for name in _ARRAYS} | {
            "actuator": self.actuator.name,
            "crosstalk": None if self.crosstalk is None else self.crosstalk.tolist(),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "MirrorResponse":
        arrays: dict[str, Any] = {name: np.array(data[name], dtype=float) for name in _ARRAYS}
        arrays["state"] = arrays["state"].reshape(len(arrays["radii"]), len(arrays["centre"]))
        if data.get("crosstalk") is not None:
            arrays["crosstalk"] = np.array(data["crosstalk"], dtype=float)
        return cls(**arrays, actuator=ACTUATORS[data.get("actuator", "piezo")])


def _from_below(radii: Floats) -> Floats:
    return np.abs(radii)[:, None]
