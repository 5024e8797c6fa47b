"""A camera's sensor, with the ports of a simulated bench as spots on it."""

import numpy as np
from numpy.typing import NDArray

from gm_bluesky._util.arrays import Floats
from gm_bluesky.sim.physics import SimBench

_OFFSET = 100.0  # counts of a dark pixel
_FULL_SCALE = 4095  # 12 bits
_ELECTRONS = 4.0  # in a count
_HOT_PIXELS = 0.001  # of all; each reads up to `_HOT` counts too many
_HOT = 300.0
_MARGIN = 1.5  # pitches from the edge to the nearest spot


class Sensor:
    """Draws readings of the bench.

    The ports are Gaussian spots on a rough grid, row by row. The camera adds an offset, read and
    shot noise, hot pixels, a slope of stray light and one steady stray spot, and then clips.

    Parameters
    ----------
    pitch, spot : the distance between ports, and a spot's standard deviation, in pixels.
    exposure : the part of full scale that a port reaches when it has all the light.
    read_noise, stray : in counts; the slope of stray light rises from 0 to `stray`.
    wider : pixels without a spot, at the right.
    """

    def __init__(
        self,
        bench: SimBench,
        *,
        pitch: float = 20.0,
        spot: float = 2.2,
        exposure: float = 0.7,
        read_noise: float = 3.0,
        stray: float = 20.0,
        wider: int = 0,
    ) -> None:
        self._read_noise = read_noise
        self._rng = rng = np.random.default_rng([bench.settings.seed, *b"camera"])
        across = int(np.ceil(np.sqrt(bench.ports)))
        grid = np.array(np.divmod(np.arange(bench.ports), across)[::-1]).T
        self.centres = pitch * (grid + _MARGIN + rng.uniform(-0.08, 0.08, grid.shape))  #: x, y
        width, height = np.round(pitch * (grid.max(axis=0) + 2 * _MARGIN)).astype(int)
        width += wider
        self.shape = (int(height), int(width))
        x, y = np.arange(width) + 0.5, np.arange(height) + 0.5

        sigma = spot * rng.uniform(0.9, 1.1, (bench.ports, 1))
        self._columns = np.exp(-0.5 * ((x - self.centres[:, :1]) / sigma) ** 2) * spot / sigma
        self._rows = np.exp(-0.5 * ((y - self.centres[:, 1:]) / sigma) ** 2) * spot / sigma
        self._counts = exposure * (_FULL_SCALE - _OFFSET) / bench.light().sum()

        glare = np.exp(-0.5 * ((x - pitch / 2) ** 2 + (y[:, None] - pitch / 2) ** 2) / spot**2)
        hot = _HOT * rng.random(self.shape) * (rng.random(self.shape) < _HOT_PIXELS)
        self._steady = stray * (x / width + 50 * glare) + hot

    def frame(self, signals: Floats) -> NDArray[np.uint16]:
        light = self._counts * (self._rows.T * signals) @ self._columns + self._steady
        noise = np.sqrt(self._read_noise**2 + np.maximum(light, 0) / _ELECTRONS)
        frame = _OFFSET + light + noise * self._rng.standard_normal(self.shape)
        return np.asarray(np.clip(np.round(frame), 0, _FULL_SCALE), np.uint16)
