"""How mirrors turn volts into phase: a gain, a gentle curve, and hysteresis."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from gm_bluesky.optics.types import Floats

# Hysteresis operators, in half the range driven. A positive radius is a play operator, which
# stays put until the volts pull it from that far away. A negative one is Dahl's operator, which
# takes up its slack gradually. Mixed, they follow both Preisach-like and Bouc-Wen-like piezos.
_RADII = np.array([0.06, 0.2, 0.4, 0.65, 2.0, -0.3, -0.9, -2.5])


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
    """``phase = swing * (u + weights · terms)``, with ``u = (volts - centre) / reach``.

    The terms are u² and u³. Mirrors that always approach from below need no more: their
    hysteresis is that curve. Others have each operator's slack too, and a last term that fades
    with travel and stands for their unknown history.
    """

    centre: Floats
    reach: Floats
    swing: Floats
    weights: Floats  # terms x mirrors
    radii: Floats
    first: Floats  # the volts of the first fitted reading
    last: Floats  # and of the last
    state: Floats  # the operators' slack at the last

    @classmethod
    def over(cls, volts: Floats, gain: Floats, approached: bool) -> "MirrorResponse":
        """A straight response of ``gain`` radians per volt, scaled to the path ``volts``."""
        centre = volts.mean(axis=0)
        reach = np.ptp(volts, axis=0) / 2
        reach = np.where(reach > 0, reach, reach.max() or 1.0)
        radii, state = np.empty(0), np.empty((0, len(centre)))
        if not approached:
            radii = _RADII
            state = slack((volts - centre) / reach, radii, _from_below(radii))[:, -1]
        weights = np.zeros((2 + len(radii) + (not approached), len(centre)))
        return cls(centre, reach, gain * reach, weights, radii, volts[0], volts[-1], state)

    def terms(self, volts: Floats) -> tuple[Floats, Floats]:
        """``u`` and the terms (terms x readings x mirrors) along a path.

        The path continues from the last fitted reading, unless it begins with the first.
        """
        u = (volts - self.centre) / self.reach
        curve = np.array([u * u, u * u * u])
        if not len(self.radii):
            return u, curve
        if np.array_equal(volts[0], self.first):
            slacks = slack(u, self.radii, _from_below(self.radii))
            history = np.exp(-2 * np.cumsum(np.abs(np.diff(u, axis=0, prepend=u[:1])), axis=0))
        else:
            path = np.vstack([(self.last - self.centre) / self.reach, u])
            slacks, history = slack(path, self.radii, self.state)[:, 1:], np.zeros_like(u)
        # The widest play operator only ratchets upwards; measured from its radius it is small.
        slacks -= np.maximum(self.radii - 1, 0)[:, None, None]
        return u, np.concatenate([curve, slacks, [history]])

    def phases(self, volts: Floats) -> Floats:
        """Phases (readings x mirrors) along a path of volts."""
        u, terms = self.terms(volts)
        return np.asarray(self.swing * (u + np.einsum("tm,tkm->km", self.weights, terms)))

    def moved_to(self, volts: Floats) -> "MirrorResponse":
        """The response once the mirrors have gone on to one row of volts."""
        path = (np.array([self.last, volts]) - self.centre) / self.reach
        return replace(self, last=volts, state=slack(path, self.radii, self.state)[:, -1])

    @cached_property
    def _loop(self) -> Floats:
        """Phases at the bottom, middle, top and middle of a steady cycle over the range."""
        cycle = np.tile([-1.0, 0.0, 1.0, 0.0], 4)[:, None]
        return self.phases(self.centre + self.reach * (cycle + 1e-9))[-4:]

    @property
    def gain(self) -> Floats:
        """Each mirror's mean radians per volt over the range."""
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


def _from_below(radii: Floats) -> Floats:
    return np.abs(radii)[:, None]
