"""The dense model's descent: a free matrix between the two ends, with analytic gradients."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from gm_bluesky._util.arrays import Complexes, Floats
from gm_bluesky.model.response import MirrorResponse
from gm_bluesky.search.fitting.ends import CURVATURE, Inputs, Outputs
from gm_bluesky.search.fitting.parameters import Block, Parameters, Values
from gm_bluesky.search.fitting.readings import Readings

#: Tuned: up to this many mirrors a fit can afford many starts, and needs the prior on its rows.
SMALL = 24
_OVERLAP = 0.02  # tuned: of two rows of a nearly lossless device; the prior's tails allow any other
# Tuned: with fewer readings a mirror than this, the noise is taken to be at least that. A low
# estimate would loosen the priors, and so lower itself.
_FEW, _LEAST_NOISE = 12, 0.012
# Derived: the mean of n squared Poisson residuals scatters by about √(4/n) of itself, as the light
# varies too. Three times that is still chance.
_CHANCE = 6.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """A fit in progress, in units where each port's mean power is 1."""

    matrix: Complexes
    floor: Floats
    response: MirrorResponse
    phases: Floats  # readings x mirrors, drift included
    residuals: Floats  # readings x ports, in power
    noise: Floats  # per port, corrected for the number of parameters
    drift: Floats  # how far the input phases are from ``response`` at the last reading
    shot: Floats | float = 0.0  # per port, the variance that counting alone gives

    @property
    def error(self) -> float:
        return float(np.sqrt(np.mean(self.noise**2)))

    @property
    def excess(self) -> Floats:
        """Each port's misfit beyond what counting explains."""
        chance = self.shot * (1 + _CHANCE / np.sqrt(len(self.phases)))
        return np.asarray(np.sqrt(np.maximum(self.noise**2 - chance, 0)))

    @property
    def misfit(self) -> float:
        return float(np.sqrt(np.mean(self.excess**2)))

    @property
    def effect(self) -> Floats:
        """How much light each mirror moves about."""
        turning = np.exp(1j * self.response.unmixed(self.phases)).var(axis=0)
        return np.asarray(np.sum(np.abs(self.matrix) ** 2, axis=0) * turning)


def spare_readings(readings: float, ports: int, mirrors: int) -> float:
    """Readings per port beyond those that the parameters use up."""
    return readings - (2 * mirrors - 1) - (mirrors + 2) / ports


class Descent:
    """One run of the optimiser from ``start``, for ports with this ``noise`` beyond shot noise.

    The matrix is whitened against the probes, so that sweeps converge as random probes do. It
    alone sets each input's mean phase, so that the mirrors' terms do not pull against it.
    """

    def __init__(
        self, readings: Readings, start: Estimate, noise: Floats, terms: Collection[str]
    ) -> None:
        self.readings = readings
        count, mirrors = readings.volts.shape
        if count < _FEW * mirrors:
            noise = np.maximum(noise, _LEAST_NOISE)
        self.inputs = Inputs(readings, start.response, terms)
        self.outputs = Outputs(readings, start.floor, noise, terms)

        phases = readings.phases(start.response)
        fields, self.mean = np.exp(1j * phases), phases.mean(axis=0)
        self.share = np.full(count, 1 / count)
        total = readings.weights.sum()
        values, vectors = np.linalg.eigh(fields.conj().T * readings.weights @ fields / total)
        values = values + 1e-3
        self.whiten = (vectors / np.sqrt(values)).T
        white = start.matrix @ (vectors * np.sqrt(values)).conj()
        matrix = {"real": white.real, "imag": white.imag}
        blocks = {name: Block(part, 2 * CURVATURE * total) for name, part in matrix.items()}
        blocks |= self.inputs.blocks | self.outputs.blocks
        self.parameters = Parameters(blocks, self.outputs.variance)

    def run(self, iterations: int, tolerance: float) -> Estimate:
        p, held = self.parameters.descend(self.cost, iterations, tolerance)
        readings, matrix, phases = self.readings, self._matrix(p), self.inputs.phases(p)
        matrix = matrix * np.exp(1j * (self.mean - phases.mean(axis=0)))
        coherent = np.abs(np.exp(1j * phases) @ matrix.T) ** 2
        residuals = readings.powers - self.outputs.fitted(p, coherent)
        ports, mirrors = matrix.shape
        spare = max(spare_readings(int(np.count_nonzero(readings.weights)), ports, mirrors), 0.5)
        # Parameters held by a prior use up no reading, but what they absorbed is misfit too.
        weights = readings.weights if np.any(readings.shot) else readings.weights > 0
        noise = np.sqrt((weights @ residuals**2 + 4 * held / ports) / spare) + 1e-5
        response, drift = self.inputs.response(p), self.inputs.drift(p)
        floor = self.outputs.floor(p)
        return Estimate(matrix, floor, response, phases, residuals, noise, drift, readings.shot)

    def cost(self, p: Values) -> tuple[float, Values]:
        matrix, phases = self._matrix(p), self.inputs.phases(p)
        inputs = np.exp(1j * (phases + (self.mean - self.share @ phases)))
        outputs = inputs @ matrix.T
        misfit, by_light, gradients = self.outputs.cost(p, outputs.real**2 + outputs.imag**2)
        by_output = 2 * by_light * outputs
        overlap, by_overlap = _overlap(matrix)
        by_matrix = by_output.T @ inputs.conj() + self.outputs.variance * by_overlap
        by_matrix = by_matrix @ self.whiten.conj().T
        gradients |= {"real": by_matrix.real, "imag": by_matrix.imag}
        by_phase = (inputs.conj() * (by_output @ matrix.conj())).imag
        gradients |= self.inputs.gradients(p, by_phase - self.share @ by_phase)
        return misfit + self.outputs.variance * overlap, gradients

    def _matrix(self, p: Values) -> Complexes:
        return np.asarray((p["real"] + 1j * p["imag"]) @ self.whiten)


def _overlap(matrix: Complexes) -> tuple[float, Complexes | float]:
    """A heavy-tailed prior that the rows are orthogonal, and its gradient.

    Detector gains do not disturb it. On a small bench it rules out fits that a few readings would
    allow; a large one has no need of it.
    """
    ports, mirrors = matrix.shape
    if not 1 < ports <= mirrors <= SMALL:
        return 0.0, 0.0
    overlaps = matrix @ matrix.conj().T
    np.fill_diagonal(overlaps, 0)
    pairs = ports * (ports - 1) / 2
    spread = _OVERLAP**2 + np.vdot(overlaps, overlaps).real / (2 * pairs)
    return pairs * float(np.log(spread / _OVERLAP**2)), 2 * overlaps @ matrix / spread
