"""How mirrors turn volts into phase: a gain, a gentle curve, and hysteresis."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from gm_bluesky.optics.types import Floats


def play(volts: Floats, radii: Floats, state: Floats | None = None) -> Floats:
    """Outputs (radii x readings x mirrors) of play operators along a path of volts.

    A play operator stays put until the volts pull it from more than its radius away. Without a
    ``state`` (radii x mirrors) the first reading is taken to be reached from below.
    """
    reach = radii[:, None]
    held = volts[0] - reach if state is None else state
    path = np.empty((len(radii), *volts.shape))
    if len(radii):
        for index, row in enumerate(volts):
            held = path[:, index] = np.clip(held, row - reach, row + reach)
    return path


@dataclass(frozen=True, eq=False)
class MirrorResponse:
    """``phase = swing * (u + weights · terms)``, with ``u = (volts - centre) / reach``.

    The terms are u², u³ and, for each radius, the distance of the volts from a play operator.
    Mirrors that always approach from below have no radii: their hysteresis is the curve.
    """

    centre: Floats
    reach: Floats
    swing: Floats
    weights: Floats  # terms x mirrors
    radii: Floats  # in units of reach
    first: Floats  # the first fitted reading's volts
    state: Floats  # the play operators after the last fitted reading

    @classmethod
    def over(cls, volts: Floats, gain: Floats, radii: Floats) -> "MirrorResponse":
        """A straight response of ``gain`` radians per volt, scaled to the path ``volts``."""
        centre = volts.mean(axis=0)
        reach = np.ptp(volts, axis=0) / 2
        reach = np.where(reach > 0, reach, reach.max() or 1.0)
        state = play((volts - centre) / reach, radii)[:, -1]
        weights = np.zeros((2 + len(radii), len(centre)))
        return cls(centre, reach, gain * reach, weights, radii, volts[0].copy(), state)

    @property
    def gain(self) -> Floats:
        """Radians per volt of each mirror, rising through its centre."""
        moving = self.weights[2:][self.radii > 0.6].sum(axis=0)
        return np.asarray(self.swing / self.reach * (1 + moving))

    def terms(self, volts: Floats) -> tuple[Floats, Floats]:
        """``u`` and the terms (terms x readings x mirrors) along a path."""
        u = (volts - self.centre) / self.reach
        resumed = None if np.array_equal(volts[0], self.first) else self.state
        slack = u - play(u, self.radii, resumed)
        # The widest operator only ratchets upwards; measured from its own radius it is small.
        slack -= np.where(self.radii > 1, self.radii - 1, 0.0)[:, None, None]
        return u, np.concatenate([[u * u, u * u * u], slack])

    def phases(self, volts: Floats) -> Floats:
        """Phases (readings x mirrors) along a path of volts."""
        u, terms = self.terms(volts)
        return np.asarray(self.swing * (u + np.einsum("tm,tkm->km", self.weights, terms)))

    def volts(self, phases: Floats) -> Floats:
        """The volts that give ``phases`` on the curve, hysteresis operators aside."""
        wanted = np.divide(phases, self.swing, out=np.zeros_like(phases), where=self.swing != 0)
        wanted = u = np.clip(wanted, -3, 3)
        square, cube = self.weights[:2]
        for _ in range(6):
            slope = np.maximum(1 + u * (2 * square + 3 * cube * u), 0.3)
            u = np.clip(u - (u * (1 + u * (square + cube * u)) - wanted) / slope, -3, 3)
        return np.asarray(self.centre + self.reach * u)

    def to_dict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name).tolist() for field in fields(self)}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "MirrorResponse":
        arrays = {field.name: np.array(data[field.name], dtype=float) for field in fields(cls)}
        arrays["state"] = arrays["state"].reshape(len(arrays["radii"]), len(arrays["centre"]))
        return cls(**arrays)
