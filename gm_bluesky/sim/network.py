"""From the mirrors' phases to the light at each port."""

import numpy as np

from gm_bluesky._util.arrays import TURN, Complexes, Floats
from gm_bluesky.errors import InputError
from gm_bluesky.model.butterfly import Butterfly, count_stages
from gm_bluesky.optics.matrices import haar_matrix
from gm_bluesky.sim.settings import BenchSettings

_STEADIER_INSIDE = 4  # the inputs drift this many times as far as the phases between stages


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
        self.butterfly: Butterfly | None = None

        def transmission(*shape: int) -> Floats:
            return 10 ** (-settings.loss_db * rng.uniform(size=shape) / 10)

        if settings.matrix is None and settings.network == "butterfly":
            stages = count_stages(ports)
            phases = settings.phase_errors * rng.uniform(0, TURN, (stages, ports))
            phases[0] = 0  # those are the input offsets
            splitting = 0.5 + settings.splitting_error * rng.uniform(-1, 1, (stages, ports // 2))
            self.butterfly = Butterfly(splitting, phases, transmission(stages, ports))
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
        self._exits = 10 ** (-settings.output_loss_db * rng.uniform(size=ports) / 20)
        self.mean_power = self._trace_paths()

    def _trace_paths(self) -> float:
        """Find where the light that does not interfere goes, and the mean power of a port."""
        # A butterfly has one path from each input to each port, so drift changes no amplitude.
        paths = np.abs(self.matrix(coherent=False)) ** 2
        ports, mirrors = paths.shape
        floor = self._settings.power * np.reshape(self._settings.floor or 0.0, (-1, 1))
        self._stray = paths * (1 - self.overlap) + floor / mirrors
        self._open_floor = self._stray @ np.ones(mirrors)
        return float(paths.sum() / ports)

    def redraw(self, rng: np.random.Generator) -> None:
        """Give every phase between the stages a new random value."""
        inner = self._couplers().phases[1:]
        inner[:] = rng.uniform(0, TURN, inner.shape)

    def plant(self, stage: int, coupler: int, splitting: float) -> None:
        """Set one coupler's splitting. Stages and couplers count from 1."""
        table = self._couplers().splitting
        stages, couplers = table.shape
        if not (1 <= stage <= stages and 1 <= coupler <= couplers and 0 <= splitting <= 1):
            raise InputError(
                f"Give a stage from 1 to {stages}, a coupler from 1 to {couplers} and a splitting "
                f"from 0 to 1, not {stage}, {coupler} and {splitting}."
            )
        table[stage - 1, coupler - 1] = splitting
        self._trace_paths()

    def _couplers(self) -> Butterfly:
        if self.butterfly is None:
            raise InputError('This bench is a plain matrix; only network = "butterfly" has stages.')
        return self.butterfly

    def drift(self, rng: np.random.Generator, step: float) -> None:
        """Take one step of a random walk, of this many radians rms at each input."""
        if step:
            self.offsets += step * rng.standard_normal(self.offsets.shape)
            if self.butterfly:
                inner = self.butterfly.phases[1:]
                inner += step / _STEADIER_INSIDE * rng.standard_normal(inner.shape)

    def powers(self, phases: Floats, shutters: Floats, modes: Complexes | None = None) -> Floats:
        """The light at each port, with each shutter at 1 (open) or 0.

        `modes` (inputs x modes) divides the common mode further, for beams that are not alike.
        """
        fields = self._launch() * np.sqrt(self.overlap) * np.exp(1j * (phases + self.offsets))
        if modes is None:
            light = np.abs(self._send(fields * shutters)) ** 2
        else:
            light = np.sum(np.abs(self._send(fields * shutters * modes.T)) ** 2, axis=0)
        return np.asarray(light + self.floor(shutters))

    def floor(self, shutters: Floats) -> Floats:
        """The light at each port that does not interfere."""
        all_open = set(shutters.tolist()) == {1}
        return np.array(self._open_floor if all_open else self._stray @ shutters)

    def matrix(self, *, coherent: bool = True) -> Complexes:
        """Ports x mirrors, as it is now; by default for the light that interferes."""
        fields = self._launch() * np.exp(1j * self.offsets)
        return self._send(np.diag(fields * np.sqrt(self.overlap) if coherent else fields)).T

    def _send(self, fields: Complexes) -> Complexes:
        if self.butterfly is None:
            return np.asarray(fields @ self._fixed.T * self._exits, complex)
        return self.butterfly.propagate(fields[..., self._feeds])[..., self._outputs] * self._exits

    def _launch(self) -> Complexes | float:
        """The field at each mirror. In a double pass, the network itself splits the laser."""
        scale = float(np.sqrt(self._settings.power))
        if not self._settings.double_pass:
            return scale
        scale *= len(self.offsets) ** 0.5
        if self.butterfly is None:
            return np.asarray(scale * self._fixed[0], complex)
        laser = np.zeros(len(self.offsets), complex)
        laser[self._outputs[0]] = scale
        return self.butterfly.propagate(laser, backwards=True)[self._inputs]
