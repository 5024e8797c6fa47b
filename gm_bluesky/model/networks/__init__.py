"""The optics between the phase shifters and the detectors: from input phases to coherent light.

A network is pure mathematics. It holds only its structure, and is given its parameters' values.
"""

import numpy as np

from gm_bluesky._util.arrays import Complexes, Floats
from gm_bluesky.model.stage import Array, Prior, Pullback, Values


class Network:
    def priors(self, values: Values, phases: Floats) -> dict[str, Prior]:
        """Of its parameters, which will be fitted to readings at about these input phases."""
        raise NotImplementedError

    def forward(
        self, values: Values, phases: Floats, sent: Complexes | None = None
    ) -> tuple[Floats, Pullback]:
        """Readings x ports: the power that interferes, over each port's mean.

        ``sent`` are the fields of a transmitter, for a network that has its shifters inside.
        """
        raise NotImplementedError

    def matrix(self, values: Values) -> Complexes:
        """The transfer matrix, ports x inputs."""
        raise NotImplementedError

    def constraints(self, values: Values) -> tuple[Floats, Pullback]:
        """Numbers that are near zero in a good device, and their pullback. By default none."""

        def pullback(gradient: Floats) -> tuple[Floats, dict[str, Array]]:
            return gradient, {}

        return np.empty(0), pullback

    def input_powers(self, values: Values) -> Floats:
        """The light that each input sends to the ports."""
        return np.asarray(np.sum(np.abs(self.matrix(values)) ** 2, axis=0))

    def agreement(self, values: Values, truth: Values, phases: Floats, errors: Floats) -> Floats:
        """Trials x ports: the fraction of its best light that each codeword of ``values`` keeps.

        That is on the network of ``truth``, with ``errors`` on the ``phases`` (trials x inputs).
        """
        paths = self.matrix(truth) * np.exp(-1j * np.angle(self.matrix(values)))
        best = np.maximum(np.abs(paths).sum(axis=1), 1e-300)
        return np.asarray((np.abs(np.exp(1j * errors) @ paths.T) / best) ** 2)
