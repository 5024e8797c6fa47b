"""From the light at the ports to a reading. A new readout is a class and a line in the table."""

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.sim.settings import BenchSettings


class Photodiodes:
    """Detectors that read power. `mean` is the mean power of a port."""

    def __init__(self, settings: BenchSettings, rng: np.random.Generator, mean: float) -> None:
        self._settings, self._mean = settings, mean
        ports = settings.shape[0]
        self.gains = 1 + settings.gain_error * rng.uniform(-1, 1, ports)
        self.gains[np.array(settings.dead_detectors, int) - 1] = 0
        self.dark = settings.dark_offset * mean * rng.uniform(0.5, 1.5, ports)
        self.photon = mean / settings.photons if settings.photons else 0.0  #: as a power

    def read(self, light: Floats, noise: Floats, rng: np.random.Generator) -> Floats:
        """One reading, on a linear scale. `noise` is a standard normal number for each port."""
        if self.photon:
            light = np.asarray(self.photon * rng.poisson(np.maximum(light, 0) / self.photon))
        return self.gains * light + self.dark + self._settings.detector_noise * self._mean * noise

    def shown(self, signal: Floats) -> Floats:
        """What the instrument reports for a linear signal."""
        return signal


class Counters(Photodiodes):
    """Detectors that count photons. Their only noise is Poisson's."""

    def read(self, light: Floats, noise: Floats, rng: np.random.Generator) -> Floats:
        rate = self.gains * (light + self._settings.dark_counts * self._mean) + self.dark
        return np.asarray(rng.poisson(np.maximum(rate, 0) / self.photon), float)


class LogMeters(Photodiodes):
    """Detectors that read decibels, and show the bottom of their range for anything below it."""

    def shown(self, signal: Floats) -> Floats:
        least = self._mean * 10 ** (-self._settings.range_db / 10)
        return 10 * np.log10(np.maximum(signal, least))


DETECTORS: dict[str, type[Photodiodes]] = {
    "power": Photodiodes,
    "counts": Counters,
    "dB": LogMeters,
}
