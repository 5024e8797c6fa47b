"""The two ends of every model: from volts to input phases, and from light to readings.

Each gives its blocks of parameters, its values and their gradients, so that any model of the
optics can stand between them. Powers are in units of each port's mean.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.model.response import CURVE_TERMS, MirrorResponse
from gm_bluesky.search.fitting.parameters import Block, Values
from gm_bluesky.search.fitting.readings import Readings

#: What a model may have beyond its matrix and its mirrors' gains.
TERMS = ("hysteresis", "crosstalk", "curve", "drift", "laser", "floor")
#: Among the terms, this asks for least squares in power, which is best where the noise is even.
EVEN = "even noise"
#: And this for a correction of the hysteresis on the one branch where codewords lie.
BRANCH = "branch"

# Prior standard deviations, all tuned. They matter only where the readings say little.
_GAIN = 0.25
_SHARED_TERM, _OWN_CURVE, _OWN_OPERATOR = 0.15, 0.015, 0.008
_HISTORY, _BRANCH = 0.05, 0.03
_NEIGHBOUR, _ANY_PAIR = 0.15, 0.03  # crosstalk: shared, over the distance in the list; and free
_MUTUAL = 0.6  # makes i's crosstalk to j correlate with j's to i, by 0.88
_SHARED_FLOOR, _OWN_FLOOR, _USUAL_FLOOR = 0.1, 0.015, 0.03
_DRIFT, _DRIFT_MODES = 0.003, 4  # rad per √reading, in a random walk's slowest modes
_STEADIEST_LASER, _UNSEEN_LASER = 0.005, 0.02
_LEAST_SWING = 0.5  # rad

# Powers are compared as sqrt(power + _SOFTEN): near the amplitude, which has few false minima,
# but calm at a null, where detector noise rules. Tuned.
_SOFTEN = 0.25
# Counts are compared by Poisson's likelihood, after this is added to both sides, which keeps it
# finite and unbiased. Tuned.
_COUNT_OFFSET = 0.03
#: Derived: the cost's curvature in one power near 1, which is the slope of the root, squared.
CURVATURE = 0.25 / (1 + _SOFTEN)


def usual_terms(readings: Readings) -> frozenset[str]:
    """The terms that an actuator is known to need, drift aside."""
    known = {"hysteresis": readings.path is not None, "crosstalk": readings.actuator.heats}
    return frozenset({"curve", "laser", "floor", *(name for name in known if known[name])})


class Inputs:
    """Gains, curves, hysteresis, crosstalk and drift, starting from ``response``."""

    def __init__(
        self, readings: Readings, response: MirrorResponse, terms: Collection[str]
    ) -> None:
        self._response = response = readings.carried(response)
        self._u, self._terms = readings.terms(response)
        count, mirrors = self._u.shape
        total = readings.weights.sum()
        modes = np.arange(1, _DRIFT_MODES + 1 if "drift" in terms else 1)
        self._modes = np.cos(np.pi * np.outer((np.arange(count) + 0.5) / count, modes))
        self._modes *= _DRIFT * np.sqrt(2 * count) / (np.pi * modes)

        # The curvature in one input phase at one reading.
        stiff = 1.5 * CURVATURE * readings.powers.shape[1] / mirrors
        swing = np.maximum(np.abs(response.swing), _LEAST_SWING)
        by_swing = stiff * total * self._u.var(axis=0)
        by_term = stiff * total * (self._terms.var(axis=1) + 1e-4) * swing**2
        curve = (np.arange(len(by_term)) < CURVE_TERMS)[:, None]
        fitted = np.where(curve, "curve" in terms, "hysteresis" in terms)
        shared = response.weights.mean(axis=1, keepdims=True)
        own = fitted * np.where(curve, _OWN_CURVE, _OWN_OPERATOR)
        if len(response.radii):  # The last term is for a first reading of unknown history.
            unknown = readings.rows is not None and readings.rows[0] == 0
            fitted[-1] &= unknown
            own[-1] = fitted[-1] * _HISTORY
        by_drift = stiff * np.sum(self._modes**2, axis=0)[:, None]
        self.blocks = {
            "swing": Block(response.swing, by_swing, response.swing, _GAIN * swing),
            "shared": Block(shared, by_term.sum(axis=1, keepdims=True), 0, fitted * _SHARED_TERM),
            "own": Block(response.weights - shared, by_term, 0, own),
            "drift": Block(np.zeros((len(modes), mirrors)), by_drift, 0, 1.0),
        }
        self._branch = np.zeros((0, count, mirrors))
        if BRANCH in terms and len(response.radii):
            self._branch = readings.on_branch * np.array([self._u, *self._terms[:CURVE_TERMS]])
        by_branch = stiff * np.sum(self._branch**2 * swing**2, axis=(1, 2))
        first = np.array(response.branch)[: len(by_branch)]
        self.blocks["branch"] = Block(first, by_branch, 0, _BRANCH)
        if "crosstalk" in terms:
            self._add_crosstalk(by_swing * swing**2)

    def _add_crosstalk(self, by_entry: Floats) -> None:
        """A term for each distance in the list, shared by all, and free entries for any layout."""
        mirrors, given = len(by_entry), self._response.crosstalk
        self._apart = apart = np.abs(np.subtract.outer(np.arange(mirrors), np.arange(mirrors)))
        crosstalk = np.zeros(apart.shape) if given is None else given
        pairs, distance = np.bincount(apart.ravel()), np.arange(mirrors)
        near = np.bincount(apart.ravel(), crosstalk.ravel()) / pairs
        rest = crosstalk - near[apart]
        deviation = _NEIGHBOUR * (distance > 0) / np.maximum(distance, 1)
        self.blocks["near"] = Block(near, pairs * by_entry.mean(), 0, deviation)
        self.blocks["pairs"] = Block(
            (rest - _MUTUAL * rest.T) / (1 - _MUTUAL**2),
            by_entry + _MUTUAL**2 * by_entry[:, None],
            0,
            (apart > 0) * _ANY_PAIR / np.hypot(1, _MUTUAL),
        )

    def phases(self, p: Values) -> Floats:
        """Readings x mirrors, drift included."""
        self._travel = self._u + np.einsum("tm,tkm->km", p["shared"] + p["own"], self._terms)
        if len(self._branch):
            self._travel += np.tensordot(p["branch"], self._branch, 1)
        self._own = phases = p["swing"] * self._travel
        self._crosstalk = self._mixing(p)
        if self._crosstalk is not None:
            phases = phases + phases @ self._crosstalk.T
        return np.asarray(phases + self._modes @ p["drift"])

    def gradients(self, p: Values, by_phase: Floats) -> Values:
        """From the cost's gradient in the result of the last call of `phases`."""
        found, by_own = {"drift": self._modes.T @ by_phase}, by_phase
        if self._crosstalk is not None:
            by_entry = by_phase.T @ self._own
            found["near"] = np.bincount(self._apart.ravel(), by_entry.ravel()).astype(float)
            found["pairs"] = by_entry + _MUTUAL * by_entry.T
            by_own = by_phase + by_phase @ self._crosstalk
        by_term = p["swing"] * np.einsum("tkm,km->tm", self._terms, by_own)
        by_swing = np.einsum("km,km->m", by_own, self._travel)
        found["branch"] = np.einsum("tkm,km->t", self._branch, by_own * p["swing"])
        return found | {"swing": by_swing, "shared": by_term.sum(axis=1), "own": by_term}

    def response(self, p: Values) -> MirrorResponse:
        weights = p["shared"] + p["own"]
        fitted = replace(
            self._response, swing=p["swing"], weights=weights, crosstalk=self._mixing(p)
        )
        return replace(fitted, branch=tuple(p["branch"]) or (0.0,) * len(fitted.branch))

    def drift(self, p: Values) -> Floats:
        """How far the input phases are from the response at the last reading."""
        return np.asarray(self._modes[-1] @ p["drift"])

    def _mixing(self, p: Values) -> Floats | None:
        if "pairs" not in p:
            return None
        return np.asarray(p["near"][self._apart] + p["pairs"] + _MUTUAL * p["pairs"].T)


class Outputs:
    """The floor, the laser's noise and the readout's likelihood. ``noise`` is for each port."""

    def __init__(
        self, readings: Readings, floor: Floats, noise: Floats, terms: Collection[str]
    ) -> None:
        self._powers = powers = readings.powers
        count, ports = powers.shape
        noise = np.sqrt(noise**2 + readings.shot)
        typical = float(np.median(noise))
        self.variance = (typical / 2) ** 2  #: for `Parameters`
        self._weights = readings.weights[:, None] * np.minimum(1, 1.5 * typical / noise) ** 2
        self._compare = self._roots
        if EVEN in terms:
            self._compare = self._differences
        elif np.mean(readings.shot) > typical**2 / 2:
            self._compare = self._likelihood
        self._wanted = _soft_root(powers)[0]

        laser = _UNSEEN_LASER
        if ports >= readings.volts.shape[1]:
            # An upper bound: the total also swings through loss and detector noise.
            total = powers.mean(axis=1)
            swing = total.var() / total.mean() ** 2 - np.mean(readings.shot) / ports
            laser = float(np.sqrt(np.clip(swing, _STEADIEST_LASER**2, 1)))
        by_floor, floored = 1.5 * CURVATURE * readings.weights.sum(), "floor" in terms
        level = floor.mean(keepdims=True)
        self.blocks = {
            "level": Block(
                level, by_floor * ports, floored * _USUAL_FLOOR, floored * _SHARED_FLOOR
            ),
            "floor": Block(floor - level, by_floor, 0, floored * _OWN_FLOOR),
            "laser": Block(np.zeros((count, 1)), CURVATURE * ports, 0, ("laser" in terms) * laser),
        }

    def floor(self, p: Values) -> Floats:
        return p["level"] + p["floor"]

    def fitted(self, p: Values, coherent: Floats) -> Floats:
        """The readings that go with this light, which is ``|matrix @ fields|²``."""
        return (coherent + self.floor(p)) * (1 + p["laser"])

    def cost(self, p: Values, coherent: Floats) -> tuple[float, Floats, Values]:
        """The misfit, its gradient in ``coherent``, and its gradients in these blocks."""
        light = coherent + self.floor(p)
        misfit, slope = self._compare(light * (1 + p["laser"]))
        by_power = self._weights * slope
        by_light = by_power * (1 + p["laser"])
        by_floor = by_light.sum(axis=0)
        by_laser = np.einsum("kp,kp->k", by_power, light)
        gradients = {"level": by_floor.sum(keepdims=True), "floor": by_floor, "laser": by_laser}
        return float(np.vdot(self._weights, misfit)), by_light, gradients

    def _roots(self, fitted: Floats) -> tuple[Floats, Floats]:
        root, slope = _soft_root(fitted)
        error = root - self._wanted
        return error**2 / 2, error * slope

    def _differences(self, fitted: Floats) -> tuple[Floats, Floats]:
        error = fitted - self._powers
        return error**2 / 8, error / 4

    def _likelihood(self, fitted: Floats) -> tuple[Floats, Floats]:
        """Poisson's deviance, continued as a parabola where the mean would be near zero."""
        seen, due = np.maximum(self._powers, 0) + _COUNT_OFFSET, fitted + _COUNT_OFFSET
        mean = np.maximum(due, _COUNT_OFFSET / 2)
        slope, below = 1 - seen / mean, due - mean
        bend = below / _COUNT_OFFSET
        deviance = mean - seen - seen * np.log(mean / seen) + below * (slope + bend)
        return deviance / 4, (slope + 2 * bend) / 4


def _soft_root(powers: Floats) -> tuple[Floats, Floats]:
    """sqrt(power + _SOFTEN), continued as a straight line below zero, and its slope."""
    root = np.sqrt(np.maximum(powers, 0) + _SOFTEN)
    slope = 0.5 / root
    return root + np.minimum(powers, 0) * slope, slope
