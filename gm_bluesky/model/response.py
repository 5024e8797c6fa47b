"""The phase shifters of a fitted model: from volts to phases, and back."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gm_bluesky._util.arrays import TURN, Floats
from gm_bluesky.model.actuators import ACTUATORS, Actuator
from gm_bluesky.model.drive import DriveScale
from gm_bluesky.model.stage import Conditions, Values, chain
from gm_bluesky.model.terms import ACTUATOR_TERMS, among
from gm_bluesky.model.terms.shifter import with_swing

#: This fraction of a window, at its bottom, is left to backlash and holds no codeword.
DEAD_BAND = 0.03
_FARTHEST, _FLATTEST = 3.0, 0.3  # bounds on u and on the slope, which keep the inverse finite
_SCALE_ARRAYS = ("centre", "reach", "radii", "first", "last", "state")
_WITH_KEYS_OF_THEIR_OWN = ("swing", "gain", "curve", "hysteresis", "crosstalk")  # when stored


@dataclass(frozen=True, eq=False)
class MirrorResponse:
    """The lasting terms of `ACTUATOR_TERMS`, with their ``values``, on one scale of drive.

    A shifter's *own* phase is what it would give alone. Crosstalk mixes those into the phases of
    the inputs.
    """

    scale: DriveScale
    values: Values

    @property
    def actuator(self) -> Actuator:
        return self.scale.actuator

    @property
    def swing(self) -> Floats:
        """Each shifter's phase for half of the fitted range, were it linear."""
        return np.asarray(self.values["swing"][0])

    @property
    def nonlinearity(self) -> Floats:
        """2 x shifters: the weights of u² and u³."""
        return self.values.get("curve", np.zeros((2, len(self.swing))))

    @property
    def crosstalk(self) -> Floats | None:
        """``[i, j]`` is the fraction of shifter j's own phase that input i gets."""
        return self.values.get("crosstalk")

    def phases(self, volts: Floats) -> Floats:
        """Input phases (readings x shifters) along a path of volts."""
        return self.mixed(self.own_phases(volts))

    def own_phases(self, volts: Floats) -> Floats:
        return self._own(self.scale.along(volts))

    def _own(self, conditions: Conditions) -> Floats:
        terms = among(ACTUATOR_TERMS, self.values.keys() - {"crosstalk"})
        return chain(terms, self.values, conditions.drive, conditions)[0]

    def mixed(self, own: Floats) -> Floats:
        """The input phases that the shifters' own phases give."""
        terms = among(ACTUATOR_TERMS, self.values.keys() & {"crosstalk"})
        return chain(terms, self.values, own, Conditions(own))[0]

    def unmixed(self, phases: Floats) -> Floats:
        """The inverse of `mixed`."""
        return phases if self.crosstalk is None else phases @ self._unmixing

    @cached_property
    def _unmixing(self) -> Floats:
        return np.asarray(np.linalg.inv(self.mixed(np.eye(len(self.swing)))))

    def own_volts(self, own: Floats) -> Floats:
        """The inverse of `own_phases`, hysteresis operators aside, by Newton's method."""
        wanted = np.divide(own, self.swing, out=np.zeros_like(own), where=self.swing != 0)
        wanted = u = np.clip(wanted - self.values.get("origin", [0])[0], -_FARTHEST, _FARTHEST)
        square, cube = self.nonlinearity
        for _ in range(6):
            slope = np.maximum(1 + u * (2 * square + 3 * cube * u), _FLATTEST)
            step = (u * (1 + u * (square + cube * u)) - wanted) / slope
            u = np.clip(u - step, -_FARTHEST, _FARTHEST)
        return self.scale.unscaled(u)

    def of(self, shifters: list[int], crosstalk: Floats | None) -> "MirrorResponse":
        """The response of these shifters alone, with this crosstalk between them."""
        arrays = {name: getattr(self.scale, name) for name in _SCALE_ARRAYS if name != "radii"}
        scale = replace(self.scale, **{name: each[..., shifters] for name, each in arrays.items()})
        values = {name: each[:, shifters] for name, each in self.values.items()}
        return MirrorResponse(
            scale, values | ({} if crosstalk is None else {"crosstalk": crosstalk})
        )

    def counted_from(self, volts: Floats) -> tuple["MirrorResponse", Floats]:
        """The response whose phases are zero at ``volts``, hysteresis operators aside.

        Also returns the input phases by which this response leads that one.
        """
        u, (square, cube) = self.scale.scaled(volts), self.nonlinearity
        origin = -u * (1 + u * (square + cube * u))
        lead = self.mixed(self.swing * (self.values.get("origin", [0])[0] - origin))
        return replace(self, values={**self.values, "origin": origin[None]}), lead

    def settled(self, window: Floats) -> tuple["MirrorResponse", Floats]:
        """The response on the way up a window that is gone round and round. It has no memory.

        Also returns the input phases by which this response leads that one.
        """
        bottom, top = window
        scale, rising = (
            DriveScale.over(window, self.actuator),
            np.linspace(2 * DEAD_BAND - 1, 1, 25),
        )
        path = np.vstack([top, bottom, top, bottom, scale.unscaled(rising[:, None])])
        conditions = replace(self.scale.moved_to(top).along(path), rising=1.0)
        own = self._own(conditions)[-len(rising) :]
        offset, swing, *higher = np.polynomial.polynomial.polyfit(rising, own, 3)
        values = with_swing(swing) | {"curve": np.array(higher) / np.where(swing == 0, 1, swing)}
        values |= {} if self.crosstalk is None else {"crosstalk": self.crosstalk}
        return MirrorResponse(scale, values), self.mixed(offset)

    @cached_property
    def _loop(self) -> Floats:
        """Phases at the bottom, middle, top and middle of a steady cycle over the range."""
        cycle = np.tile([-1.0, 0.0, 1.0, 0.0], 4)[:, None]
        return self.own_phases(self.scale.unscaled(cycle + 1e-9))[-4:]

    @property
    def gain(self) -> Floats:
        """Each shifter's mean radians per effort over the range."""
        return np.asarray((self._loop[2] - self._loop[0]) / (2 * self.scale.reach))

    @property
    def v2pi(self) -> Floats:
        """Each shifter's drive for 2π; negative for one that moves against the others."""
        return self.actuator.turn_volts(TURN / np.where(abs(self.gain) > 1e-12, self.gain, 1e-12))

    @property
    def loop_width(self) -> float:
        """The mean gap between the rising and the falling branch at mid-range, over the stroke."""
        bottom, rising, top, falling = self._loop
        if "hysteresis" not in self.values:  # The falling branch is the rising one, turned round.
            falling = bottom + top - rising
        gap = np.sum((falling - rising) * np.sign(top - bottom))
        return float(abs(gap) / max(np.abs(top - bottom).sum(), 1e-300))

    def to_dict(self) -> dict[str, Any]:
        further = self.values.keys() - _WITH_KEYS_OF_THEIR_OWN
        return {name: getattr(self.scale, name).tolist() for name in _SCALE_ARRAYS} | {
            "actuator": self.actuator.name,
            "swing": self.swing.tolist(),
            "weights": np.vstack([self.nonlinearity, *self.values.get("hysteresis", ())]).tolist(),
            "crosstalk": None if self.crosstalk is None else self.crosstalk.tolist(),
            "terms": {name: self.values[name].tolist() for name in sorted(further)},
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "MirrorResponse":
        arrays = {name: np.array(data[name], dtype=float) for name in _SCALE_ARRAYS}
        arrays["state"] = arrays["state"].reshape(len(arrays["radii"]), len(arrays["centre"]))
        weights = np.array(data["weights"], dtype=float)
        given = {"curve": weights[:2], "hysteresis": weights[2:] if len(weights) > 2 else None}
        given |= {"crosstalk": data.get("crosstalk"), **data.get("terms", {})}
        values = {
            name: np.array(value, float) for name, value in given.items() if value is not None
        }
        scale = DriveScale(ACTUATORS[data.get("actuator", "piezo")], **arrays)
        return cls(scale, values | with_swing(np.array(data["swing"], dtype=float)))
