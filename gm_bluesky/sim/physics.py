"""A simulated bench in plain numpy: move the mirrors, read the detectors."""

import time

import numpy as np
from numpy.typing import ArrayLike

from gm_bluesky.errors import InputError
from gm_bluesky.optics.matrices import ceilings
from gm_bluesky.optics.response import MirrorResponse
from gm_bluesky.optics.types import Complexes, Floats
from gm_bluesky.sim.network import Network
from gm_bluesky.sim.piezo import FittedPiezos, Piezos
from gm_bluesky.sim.settings import BenchSettings


class SimBench:
    """One device, drawn from `settings`. The same seed and calls give the same readings.

    The bench keeps its own clock, `time`, and sleeps only if `settings.real_time` is set.
    A fitted `response` takes the place of the piezos' volts per turn, hysteresis and creep.
    """

    def __init__(
        self, settings: BenchSettings | None = None, *, response: MirrorResponse | None = None
    ) -> None:
        self.settings = settings = settings or BenchSettings()
        self.ports, self.mirrors = settings.shape
        self.limits = settings.limits
        self.laser_on = True
        self.shutters = np.ones(self.mirrors)  #: 1 is open, 0 closed
        self.readings = 0
        self.time = 0.0
        self._started = time.monotonic()

        # One stream for each part, so that turning a flaw on leaves the rest as it was.
        optics, piezos, detectors, self._drift, self._noise = np.random.default_rng(
            settings.seed
        ).spawn(5)
        self._network = Network(settings, optics)
        self._piezos = (
            FittedPiezos(settings, piezos, response) if response else Piezos(settings, piezos)
        )
        self._gains = 1 + settings.gain_error * detectors.uniform(-1, 1, self.ports)
        self._gains[np.array(settings.dead_detectors, int) - 1] = 0
        self._dark = (
            settings.dark_offset
            * self._network.mean_power
            * detectors.uniform(0.5, 1.5, self.ports)
        )
        self.wiring = self._network.wiring
        #: What the owner would know: a twin's fitted values, a data sheet's, or nothing.
        self.volts_per_turn: float | list[float] | None = None
        if response:
            self.volts_per_turn = np.clip(self._piezos.volts_per_turn, -1e6, 1e6).tolist()
        elif not settings.volts_per_turn_range:
            self.volts_per_turn = settings.volts_per_turn
        self.truth = Truth(self)

    @property
    def setpoints(self) -> Floats:
        """The voltages last commanded, after the DAC's rounding."""
        return self._piezos.commanded.copy()

    @property
    def volts(self) -> Floats:
        """The voltage across each piezo now, as a driver's monitor output shows it."""
        self.wait(0)
        return self._piezos.applied.copy()

    def move(self, volts: ArrayLike) -> None:
        """Command every mirror. A voltage outside the limits is refused, and nothing moves."""
        target = np.array(volts, float)
        low, high = self.limits
        if target.shape != (self.mirrors,):
            raise InputError(f"Give {self.mirrors} voltages, not an array of {target.shape}.")
        if not low <= target.min() <= target.max() <= high:
            raise InputError(f"Voltages must be from {low:g} to {high:g} V, not {target}.")
        self.wait(0)
        self._piezos.command(target)

    def wait(self, seconds: float) -> None:
        """Let the piezos settle and creep."""
        if self.settings.real_time:
            if seconds:
                time.sleep(seconds)
            seconds = time.monotonic() - self._started - self.time
        if seconds:
            self.time += seconds
            self._piezos.advance(seconds)

    def read(self) -> Floats:
        """Take one reading of all detectors, which lasts `settings.reading_time`."""
        light = self.light()
        self.wait(self.settings.reading_time)
        return self.detect(light)

    def light(self) -> Floats:
        """The light at each port at this instant; `detect` makes a reading of it."""
        self.wait(0)
        return self._network.powers(self._piezos.phases(), self.shutters)

    def detect(self, light: Floats) -> Floats:
        """Count one reading of `light`: add the laser's and detectors' flaws, and drift."""
        settings, mean = self.settings, self._network.mean_power
        self.readings += 1
        dropped = any(0 <= self.readings - first < length for first, length in settings.dropouts)
        noise = self._noise.standard_normal(self.ports + 1)
        laser = max(1 + settings.laser_noise * noise[0], 0) if self.laser_on and not dropped else 0
        light = light * laser
        if settings.photons:
            photon = mean / settings.photons
            light = np.asarray(photon * self._noise.poisson(np.maximum(light, 0) / photon))
        signal = self._gains * light + self._dark + settings.detector_noise * mean * noise[1:]
        self._network.drift(self._drift, 1)
        return np.minimum(signal, settings.saturation) if settings.saturation else signal


class Truth:
    """What no real bench would tell. For tests and benchmarks, never for plans."""

    def __init__(self, bench: SimBench) -> None:
        self._bench = bench
        self._network = bench._network
        self.volts_per_turn = bench._piezos.volts_per_turn  #: negative: reversed; inf: dead
        self.gains = bench._gains
        self.dark = bench._dark

    def phases(self) -> Floats:
        """The phase that each mirror adds now."""
        self._bench.wait(0)
        return self._bench._piezos.phases()

    def matrix(self) -> Complexes:
        """The light at the ports is `abs(matrix @ exp(1j * phases))**2 + floor`."""
        return self._network.matrix()

    def floor(self) -> Floats:
        """The light at each port that does not interfere."""
        return self._network.floor(np.ones(self._bench.mirrors))

    def visibilities(self) -> Floats:
        """The fringe visibility of each pair of inputs, were their powers equal."""
        return np.sqrt(np.outer(self._network.overlap, self._network.overlap))

    def shares(self) -> Floats:
        """Each port's share of the light now, without noise. Takes no reading."""
        light = self._bench.light()
        return light / total if (total := light.sum()) else light

    def ceilings(self) -> Floats:
        """The best share that any input phases can give each port."""
        return ceilings(self.matrix(), self.floor())

    def bump(self, phases: ArrayLike) -> None:
        """Knock the table: add these radians to the inputs."""
        self._network.offsets += np.asarray(phases, float)

    def age(self, readings: float) -> None:
        """Drift as far as in this many readings, at once."""
        self._network.drift(self._bench._drift, readings)
