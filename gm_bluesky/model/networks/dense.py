"""Any linear optics: ``light = |M @ exp(i phases)|²``, with a free complex matrix M."""

from dataclasses import dataclass

import numpy as np

from gm_bluesky._util.arrays import Complexes, Floats
from gm_bluesky.model.networks import Network
from gm_bluesky.model.stage import Array, Prior, Pullback, Values

#: Up to this many inputs a fit needs the prior that M's rows are orthogonal, as they are in a
#: lossless device. A larger fit has readings enough, and the prior would only slow it.
SMALL = 24


class DenseNetwork(Network):
    """``values["matrix"]`` is M transposed: inputs x ports."""

    def priors(self, values: Values, phases: Floats) -> dict[str, Prior]:
        fields = np.exp(1j * phases)
        width, gram = phases.shape[1] ** -0.5, fields.conj().T @ fields
        return {"matrix": Prior(0 * values["matrix"], width, group="matrix", gram=gram)}

    def forward(
        self, values: Values, phases: Floats, sent: Complexes | None = None
    ) -> tuple[Floats, Pullback]:
        inputs = np.exp(1j * phases)
        outputs = inputs @ values["matrix"]

        def pullback(gradient: Floats) -> tuple[Floats, dict[str, Array]]:
            by_output, adjoint = 2 * gradient * outputs, inputs.conj()
            by_phase = (adjoint * (by_output @ values["matrix"].conj().T)).imag
            return by_phase, {"matrix": adjoint.T @ by_output}

        return outputs.real**2 + outputs.imag**2, pullback

    def matrix(self, values: Values) -> Complexes:
        return values["matrix"].T

    def constraints(self, values: Values) -> tuple[Floats, Pullback]:
        """The overlap of each two rows of M. The detectors' gains do not disturb it."""
        columns = values["matrix"]
        inputs, ports = columns.shape
        if not ports <= inputs <= SMALL:
            return super().constraints(values)
        above = np.tri(ports, k=-1, dtype=bool).T

        def pullback(gradient: Floats) -> tuple[Floats, dict[str, Array]]:
            by_overlap = np.zeros((ports, ports), complex)
            by_overlap[above] = gradient.view(complex)
            return gradient, {"matrix": columns @ (by_overlap + by_overlap.conj().T)}

        return (columns.conj().T @ columns)[above].view(float), pullback


@dataclass(frozen=True, eq=False)
class KnownNetwork(Network):
    """A matrix that was fitted before. Only its input phases and the laser's power are new."""

    known: Complexes  #: ports x inputs

    def priors(self, values: Values, phases: Floats) -> dict[str, Prior]:
        return {
            "input_phases": Prior(np.zeros((1, phases.shape[1])), np.inf),
            "power": Prior(np.ones((1, 1)), 0.3),
        }

    def forward(
        self, values: Values, phases: Floats, sent: Complexes | None = None
    ) -> tuple[Floats, Pullback]:
        light, through = DenseNetwork().forward(
            {"matrix": self.known.T}, phases + values["input_phases"]
        )

        def pullback(gradient: Floats) -> tuple[Floats, dict[str, Array]]:
            by_phase = through(gradient * values["power"])[0]
            by_power = np.sum(gradient * light, keepdims=True)
            return by_phase, {"input_phases": by_phase.sum(axis=0)[None], "power": by_power}

        return light * values["power"], pullback

    def matrix(self, values: Values) -> Complexes:
        return np.asarray(self.known * np.exp(1j * values["input_phases"]) * values["power"] ** 0.5)
