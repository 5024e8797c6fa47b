"""From the mirrors' phases to the light at each port."""

import numpy as np

from gm_bluesky.optics.matrices import Butterfly, count_stages, haar_matrix
from gm_bluesky.optics.types import TURN, Complexes, Floats
from gm_bluesky.sim.settings import BenchSettings


class Network:
    """The optics of one bench, in the order of its mirrors and ports.

    A part `overlap` of each input's power is in a mode common to all inputs. The rest
    interferes with nothing, so a pair's visibility is the geometric mean of its overlaps.
    """

    def __init__(self, settings: BenchSettings, rng: np.random.Generator) -> None:
        self._settings = settings
        ports, mirrors = settings.shape
        self.overlap = rng.uniform(*settings.visibility, mirrors)
        self.offsets = settings.phase_errors * rng.uniform(0, TURN, mirrors)
        self.wiring: dict[str, list[int]] | None = None
        self._butterfly: Butterfly | None = None

        def transmission(*shape: int) -> Floats:
            return 10 ** (-settings.loss_db * rng.uniform(size=shape) / 10)

        if settings.matrix is None and settings.network == "butterfly":
            stages = count_stages(ports)
            phases = settings.phase_errors * rng.uniform(0, TURN, (stages, ports))
            phases[0] = 0  # those are the input offsets
            splitting = 0.5 + settings.splitting_error * rng.uniform(-1, 1, (stages, ports // 2))
            self._butterfly = Butterfly(splitting, phases, transmission(stages, ports))
            self._inputs, self._outputs = (
                rng.permutation(ports) if settings.shuffle else np.arange(ports) for _ in range(2)
            )
            self._feeds = np.argsort(self._inputs)
            self.wiring = {
                "inputs": (self._inputs + 1).tolist(),
                "outputs": (self._outputs + 1).tolist(),
            }
        else:
            matrix = haar_matrix(ports, rng) if settings.matrix is None else settings.matrix
            self._fixed = matrix * np.sqrt(transmission(ports, 1) * transmission(mirrors))

        # A butterfly has one path from each input to each port, so drift changes no amplitude.
        paths = np.abs(self.matrix(coherent=False)) ** 2
        floor = settings.power * np.reshape(settings.floor or 0.0, (-1, 1))
        self._stray = paths * (1 - self.overlap) + floor / mirrors
        self.mean_power = float(paths.sum() / ports)

    def drift(self, rng: np.random.Generator, readings: float) -> None:
        """Take the random walk of this many readings."""
        if step := self._settings.drift * readings**0.5:
            self.offsets += step * rng.standard_normal(self.offsets.shape)
            if self._butterfly:
                inner = self._butterfly.phases[1:]
                inner += step / 4 * rng.standard_normal(inner.shape)

    def powers(self, phases: Floats, shutters: Floats) -> Floats:
        """The light at each port, with each shutter at 1 (open) or 0."""
        fields = self._launch() * np.sqrt(self.overlap) * np.exp(1j * (phases + self.offsets))
        return np.asarray(np.abs(self._send(fields * shutters)) ** 2 + self.floor(shutters))

    def floor(self, shutters: Floats) -> Floats:
        """The light at each port that does not interfere."""
        return np.asarray(self._stray @ shutters)

    def matrix(self, *, coherent: bool = True) -> Complexes:
        """Ports x mirrors, as it is now; by default for the light that interferes."""
        fields = self._launch() * np.exp(1j * self.offsets)
        return self._send(np.diag(fields * np.sqrt(self.overlap) if coherent else fields)).T

    def _send(self, fields: Complexes) -> Complexes:
        if self._butterfly is None:
            return np.asarray(fields @ self._fixed.T, complex)
        return self._butterfly.propagate(fields[..., self._feeds])[..., self._outputs]

    def _launch(self) -> Complexes | float:
        """The field at each mirror. In a double pass, the network itself splits the laser."""
        scale = float(np.sqrt(self._settings.power))
        if not self._settings.double_pass:
            return scale
        scale *= len(self.offsets) ** 0.5
        if self._butterfly is None:
            return np.asarray(scale * self._fixed[0], complex)
        laser = np.zeros(len(self.offsets), complex)
        laser[self._outputs[0]] = scale
        return self._butterfly.propagate(laser, backwards=True)[self._inputs]
