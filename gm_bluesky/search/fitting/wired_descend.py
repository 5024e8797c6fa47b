"""The wired model's descent: a butterfly between the two ends, with gradients in N log N.

There are hardly more numbers read than parameters, so the priors matter, and their widths are
learned from the readings (MacKay, Neural Computation 4, 415, 1992). What that needs, and every
uncertainty, comes from fitting again with noise added to the readings and to the priors' means,
which draws from the posterior (Papandreou and Yuille, NIPS 2010).
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from gm_bluesky._util.arrays import Bools, Complexes, Floats
from gm_bluesky.model.butterfly import Fields
from gm_bluesky.search.fitting.ends import CURVATURE, Inputs, Outputs
from gm_bluesky.search.fitting.parameters import Block, Parameters, Values
from gm_bluesky.search.fitting.readings import Readings
from gm_bluesky.search.fitting.wired_network import Light, Network

#: Derived: the cost's curvature in a line's phase or log amplitude, for each reading.
STIFFNESS = 1.5 * CURVATURE
# Prior standard deviations, all tuned: of a coupler's angle, the log amplitude of a line and of an
# output, and a mirror's gain over the one expected, alone and for all mirrors together.
_PRIORS = {"angles": 0.04, "losses": 0.02, "outputs": 0.1, "spread": 0.1}
_COMMON_GAIN = 0.25
_NEIGHBOUR = 0.03  # tuned: a pair's own crosstalk, times its distance in the list
# The blocks whose priors are learned, and how far each may narrow and widen; tuned.
_LEARNED = {
    "angles": (0.25, 5),
    "losses": (0.2, 10),
    "outputs": (0.05, 10),
    "spread": (0.1, 4),
    "own": (0.15, 4),
    "floor": (0.15, 10),
    "drift": (0.2, 10),
    "pairs": (0.1, 4),
}
# These have the tails of Student's t, with so many degrees of freedom, so that one bad part shows.
_FLAWS, _TAILS = ("angles", "losses", "outputs"), 4
_DRAW = (40, 3e-4)  # tuned: the iterations of a draw, and its tolerance
_LEAST_SPARE = 0.05  # tuned: the part of the readings that is taken to be left to show the noise
_SMALL = 32  # tuned: the ports up to which tolerances hold as given
_NUDGE = 0.2  # tuned: draws are made this much smaller, where the model is linear, and scaled back


class WiredDescent:
    """The optimiser, from ``start``, whose `noise` weighs the readings against the priors."""

    def __init__(self, readings: Readings, start: Network, terms: Collection[str]) -> None:
        self.readings, self._start, self.terms = readings, start, terms
        self._inputs = Inputs(readings, start.response, terms)
        self._outputs = self._ends(readings)
        blocks = self._inputs.blocks | self._outputs.blocks
        stiff = STIFFNESS * readings.weights.sum()
        by_swing = blocks.pop("swing").curvature * start.expected**2
        gains = start.response.swing / start.expected
        common = gains.mean(keepdims=True)
        blocks |= {
            "real": Block(start.fields.real, stiff),
            "imag": Block(start.fields.imag, stiff),
            "phases": Block(start.logs[:-1].imag, stiff),
            "angles": Block(start.angles - np.pi / 4, 2 * stiff, 0, _PRIORS["angles"]),
            "losses": Block(start.logs[:-1].real, stiff, 0, _PRIORS["losses"]),
            "outputs": Block(start.logs[-1].real, 2 * stiff, 0, _PRIORS["outputs"]),
            "common": Block(common, by_swing.sum(), 1, _COMMON_GAIN),
            "spread": Block(gains - common, by_swing, 0, _PRIORS["spread"]),
        }
        if "pairs" in blocks:  # So few readings cannot tell crosstalk between any two mirrors.
            apart = np.abs(np.subtract.outer(*[np.arange(len(gains))] * 2))
            deviation = _NEIGHBOUR * (apart > 0) / np.maximum(apart, 1)
            blocks["pairs"] = blocks["pairs"]._replace(deviation=deviation)
        for name in blocks.keys() & _LEARNED:
            deviation = blocks[name].deviation * start.widths.get(name, 1.0)
            if name in _FLAWS:
                deviation = np.sqrt(deviation**2 + blocks[name].first ** 2 / _TAILS)
            blocks[name] = blocks[name]._replace(deviation=deviation)
        self._blocks = blocks
        # A mirror's terms are much alike, so they are fitted along the axes of their curvature.
        u, shapes = readings.terms(start.response)
        slopes = np.concatenate([[u * start.expected], shapes * start.response.swing])
        slopes -= slopes.mean(axis=1, keepdims=True)
        slopes *= np.sqrt(STIFFNESS * readings.weights)[:, None]
        self._axes = [
            _Axes(("spread", "own"), slopes, blocks),
            _Axes(("common", "shared"), slopes.reshape(len(slopes), -1, 1), blocks),
        ]
        self._values = {name: block.first for name, block in blocks.items()}
        self._mean = self._inputs.phases(self._swung(self._values)).mean(axis=0)

    def run(self, iterations: int, tolerance: float) -> Network:
        self._values = self._descend(self._turned(self._blocks), iterations, tolerance)
        return self.network

    @property
    def network(self) -> Network:
        return self._network(self._values)

    @property
    def phases(self) -> Floats:
        """Readings x mirrors, drift included."""
        return self._inputs.phases(self._swung(self._values))

    @property
    def residuals(self) -> Floats:
        return self.readings.powers - self._fitted(self._values)

    @property
    def port_residuals(self) -> Floats:
        """Each port's rms residual; 0 for a dark one."""
        return np.asarray(np.sqrt(np.mean(self.residuals**2, axis=0)) * self._start.seen)

    @property
    def shot(self) -> float:
        """The mean variance that counting gives a row of the readings."""
        return float(np.mean(self.readings.shot) * np.mean(1 / self.readings.weights))

    def misfit(self, ports: Bools, rows: Bools | slice = slice(None)) -> float:
        """The rms residual beyond shot noise."""
        return float(np.sqrt(max(np.mean(self.residuals[rows][:, ports] ** 2) - self.shot, 0)))

    def learn(self, rng: np.random.Generator, draws: int) -> tuple[Network, list[Network]]:
        """The fit with its noise and priors as the readings show them, and posterior draws."""
        p, readings = self._values, self.readings
        fitted, weights = self._fitted(p), readings.weights[:, None]
        shot = readings.shot * np.maximum(fitted, 0)
        noise = np.sqrt((self._start.port_noise.min() ** 2 + shot) / weights)
        moves, used = [], 0.0
        for _ in range(draws):
            dice = rng.standard_normal(fitted.shape)
            found = self._refit(fitted + _NUDGE * noise * dice, rng)
            moves.append({name: (found[name] - p[name]) / _NUDGE for name in p})
            # How far a fit follows the noise is the number of parameters that the readings fix.
            used += np.vdot(dice, (self._fitted(found) - fitted) / noise) / (_NUDGE * draws)

        widths = dict(self._start.widths)
        for name in self._blocks.keys() & _LEARNED:
            deviation = np.broadcast_to(self._blocks[name].deviation, p[name].shape)
            if (free := deviation > 0).any():
                left = np.mean([np.sum((m[name][free] / deviation[free]) ** 2) for m in moves])
                # Where the readings fix little, the width stays as it was.
                doubt = 2 + 2 * np.sqrt(free.sum() / draws)
                size = np.sum((p[name][free] / deviation[free]) ** 2)
                factor = np.sqrt((size + doubt) / (max(free.sum() - left, 0) + doubt))
                widths[name] = float(np.clip(widths.get(name, 1) * factor, *_LEARNED[name]))
        spare = max(1 - used / fitted.size, _LEAST_SPARE)
        excess = weights * (readings.powers - fitted) ** 2 / spare - shot
        variance = float(np.mean(excess[:, self._start.seen]))
        network = replace(self._network(p), noise=max(variance, 0) ** 0.5, widths=widths)
        return network, [self._network({k: p[k] + move[k] for k in p}) for move in moves]

    def cost(self, p: Values) -> tuple[float, Values]:
        p = self._swung(p)
        masks, mean, light = self._forward(p)
        misfit, by_light, gradients = self._outputs.cost(p, light.coherent)
        by_entering, by_angle, by_log = light.back(by_light)
        by_entering = by_entering.reshape(masks.shape)
        by_field = np.vecdot(mean, by_entering).ravel()
        by_mean = (self._fields(p).conj() * by_entering).mean(axis=1, keepdims=True)
        by_phase = (masks.conj() * by_mean).imag.reshape(len(by_field), -1)[self._start.inputs]
        by_phase = by_phase.T - by_phase.mean(axis=1, dtype=float)
        gradients |= self._inputs.gradients(p, by_phase)
        by_gain = gradients["swing"] * self._start.expected
        return misfit, gradients | {
            "real": by_field.real,
            "imag": by_field.imag,
            "phases": by_log[:-1].imag,
            "angles": by_angle,
            "losses": by_log[:-1].real,
            "outputs": by_log[-1].real,
            "common": by_gain.sum(keepdims=True),
            "spread": by_gain - by_gain.mean(),
            "own": gradients["own"] - gradients["own"].mean(axis=1, keepdims=True),
        }

    def _turned(self, blocks: Mapping[str, Block]) -> dict[str, Block]:
        turned = dict(blocks)
        for axes in self._axes:
            turned[axes.name] = axes.block([turned.pop(name) for name in axes.names])
        return turned

    def _descend(self, turned: Mapping[str, Block], iterations: int, tolerance: float) -> Values:
        def values(p: Values) -> Values:
            return p | {k: v for axes in self._axes for k, v in axes.values(p[axes.name]).items()}

        def cost(p: Values) -> tuple[float, Values]:
            misfit, gradients = self.cost(values(p))
            return misfit, gradients | {axes.name: axes.gradient(gradients) for axes in self._axes}

        tolerance = scaled_tolerance(tolerance, len(self._start.fields))
        found = Parameters(turned, self._outputs.variance).descend(cost, iterations, tolerance)[0]
        return {name: value for name, value in values(found).items() if name in self._blocks}

    def _refit(self, powers: Floats, rng: np.random.Generator) -> Values:
        blocks = self._turned(
            {name: block._replace(first=self._values[name]) for name, block in self._blocks.items()}
        )
        for name, (first, curvature, _, deviation) in blocks.items():
            width = np.where(np.isfinite(deviation), deviation, 0)
            pull = _NUDGE * width * rng.standard_normal(first.shape)
            # Each parameter starts where it would end if it were the only one.
            held = 1 + curvature * width**2 / self._outputs.variance
            blocks[name] = Block(first + pull / held, curvature, first + pull, deviation)
        outputs, self._outputs = self._outputs, self._ends(replace(self.readings, powers=powers))
        found = self._descend(blocks, *_DRAW)
        self._outputs = outputs
        return found

    def _ends(self, readings: Readings) -> Outputs:
        return Outputs(readings, self._start.floor, self._start.port_noise, self.terms)

    def _swung(self, p: Values) -> Values:
        """With each mirror's swing. What is common to all mirrors is left to the shared blocks."""
        own, spread = (p[name] - p[name].mean(axis=-1, keepdims=True) for name in ("own", "spread"))
        return p | {"own": own, "swing": self._start.expected * (p["common"] + spread)}

    def _moved(self, phases: Floats) -> Floats:
        """The change in each mirror's mean phase. Left to the fields, it converges sooner."""
        return np.asarray(phases.mean(axis=0) - self._mean)

    def _fields(self, p: Values) -> Fields:
        fields = (p["real"] + 1j * p["imag"]).astype(np.complex64)
        return fields.reshape(-1, 1 << self._start.unknown, 1)

    def _forward(self, p: Values) -> tuple[Fields, Fields, Light]:
        phases = self._inputs.phases(p)
        masks = self._start.masks(phases - self._moved(phases), self._start.unknown)
        mean = masks.mean(axis=1, keepdims=True)
        entering = (self._fields(p) * mean).reshape(len(p["real"]), -1)
        return masks, mean, Light(entering, p["angles"] + np.pi / 4, _logs(p), self._start.outputs)

    def _fitted(self, p: Values) -> Floats:
        return self._outputs.fitted(p, self._forward(self._swung(p))[2].coherent)

    def _network(self, p: Values) -> Network:
        return replace(
            self._start,
            fields=p["real"] + 1j * p["imag"],
            angles=p["angles"] + np.pi / 4,
            logs=_logs(p),
            response=self._inputs.response(self._swung(p)),
            reference=self._start.reference + self._moved(self._inputs.phases(self._swung(p))),
            floor=self._outputs.floor(p),
            drift=self._inputs.drift(p),
        )


class _Axes:
    """A gain and its terms, in the basis where their priors and their mean curvature are diagonal.

    ``slopes`` is terms x readings x mirrors, the gain first, and its squares sum to the curvature.
    """

    def __init__(self, names: tuple[str, str], slopes: Floats, blocks: Mapping[str, Block]) -> None:
        self.names, self.name = names, " and ".join(names)
        widths = _stacked([blocks[name] for name in names], "deviation")[:, :1]
        scaled = widths * slopes.reshape(len(slopes), -1)
        basis = np.linalg.eigh(scaled @ scaled.T)[1]
        self._curvature = np.sum((basis.T @ scaled).reshape(slopes.shape) ** 2, axis=1)
        self._out, self._in = widths * basis, (basis / np.where(widths > 0, widths, np.inf)).T

    def block(self, blocks: list[Block]) -> Block:
        first, mean = (self._in @ _stacked(blocks, part) for part in ("first", "mean"))
        return Block(first, self._curvature, mean, 1.0)

    def values(self, along: Floats) -> Values:
        stacked = self._out @ along
        return dict(zip(self.names, (stacked[0], stacked[1:]), strict=True))

    def gradient(self, gradients: Values) -> Floats:
        gain, terms = (gradients[name] for name in self.names)
        return np.asarray(self._out.T @ np.vstack([gain, terms.reshape(-1, len(gain))]))


def scaled_tolerance(tolerance: float, ports: int) -> float:
    """On a large bench a good step gains a smaller part of the cost, and must not end the run."""
    return tolerance * min(1.0, _SMALL / ports)


def _stacked(blocks: list[Block], part: str) -> Floats:
    return np.vstack([np.broadcast_to(getattr(each, part), each.first.shape) for each in blocks])


def _logs(p: Values) -> Complexes:
    return np.vstack([p["losses"] + 1j * p["phases"], p["outputs"]])
