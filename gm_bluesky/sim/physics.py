"""A simulated bench in plain numpy: move the mirrors, read the detectors."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from threading import RLock

import numpy as np
from numpy.typing import ArrayLike

from gm_bluesky._util.arrays import TURN, Complexes, Floats, shares_of
from gm_bluesky._util.choices import chosen
from gm_bluesky.errors import InputError
from gm_bluesky.model.response import MirrorResponse
from gm_bluesky.optics.matrices import ceilings
from gm_bluesky.sim.actuators import SHIFTERS
from gm_bluesky.sim.actuators.base import Shifters
from gm_bluesky.sim.actuators.fitted import Fitted
from gm_bluesky.sim.beams import Beams
from gm_bluesky.sim.circuit import Receiver
from gm_bluesky.sim.detectors import DETECTORS, Photodiodes
from gm_bluesky.sim.disturbances import disturbances, pattern, stream
from gm_bluesky.sim.network import Network
from gm_bluesky.sim.settings import DESIGN_WAVELENGTH, BenchSettings

LOCK = RLock()  #: In real time, each bank calls from threads of its own.


class Optics:
    """The shifters, the beams and the network together, and what disturbs them."""

    def __init__(
        self, settings: BenchSettings, network: Network | Receiver, shifters: Shifters
    ) -> None:
        self.network, self.shifters = network, shifters
        self.beams = Beams(settings, shifters)
        self.disturbances = disturbances(settings, network.mean_power)

    def drift(self) -> Floats | float:
        """The lasting phase that the disturbances have added to each input."""
        return sum((each.drift for each in self.disturbances), 0.0)

    def light(self, shutters: Floats, *, jitter: bool) -> Floats:
        """The light at each port, with or without the fast part of the disturbances."""
        phases = self.shifters.phases()
        modes = self.beams.modes(phases) if self.beams.flaws else None
        for each in self.disturbances:
            phases = phases + each.drift + jitter * each.jitter
        return self.network.powers(phases, shutters, modes)


class SimBench:
    """One device, drawn from `settings`. The same seed and calls give the same readings.

    The bench keeps its own clock, `time`, and sleeps only if `settings.real_time` is set.
    A fitted `response` takes the place of the actuators that the settings describe.

    Attributes
    ----------
    actuator, readout, volts_per_turn, resistance, wiring : what the bench's owner would know.
    circuit, code : of a receiver with the shifters inside, and its transmitter's words; else None.
    readings, time : readings taken, and seconds passed.
    travel : volts moved, averaged over the phase shifters.
    peak_power, heat : the most watts that all heaters took at once, and their joules in all.
    photons : how many reached the detectors during readings; 0 unless `settings.photons` is set.
    """

    def __init__(
        self, settings: BenchSettings | None = None, *, response: MirrorResponse | None = None
    ) -> None:
        self.settings = settings = settings or BenchSettings()
        self.ports, self.mirrors = settings.shape
        self.limits = settings.limits
        self.laser_on = True
        self.attenuation_db = settings.attenuation_db  #: of the laser, and of no other light
        self.shutters = np.ones(self.mirrors)  #: 1 is open, 0 closed
        self.readings = 0
        self.time = self.travel = self.heat = self.photons = 0.0
        self._settled = 0.0  # the seconds of settling that the last move included
        self._started = time.monotonic()

        # One stream for each part, so that turning a flaw on leaves the rest as it was.
        network, shifters, detectors, self._drift, self._noise = np.random.default_rng(
            settings.seed
        ).spawn(5)
        self.circuit = circuit = settings.receiver
        self._network = (
            Network(settings, network) if circuit is None else Receiver(settings, circuit, network)
        )
        self.code = self._network.words if isinstance(self._network, Receiver) else None
        self._shifters = (
            Fitted(settings, shifters, response)
            if response
            else chosen("A simulated actuator", settings.actuator, SHIFTERS)(settings, shifters)
        )
        readout = chosen("A simulated readout", settings.readout, DETECTORS)
        self._detectors = readout(settings, detectors, self._network.mean_power)
        self._optics = optics = Optics(settings, self._network, self._shifters)
        for each in optics.disturbances:
            each.prepare(1)
        self.peak_power = self._shifters.power()
        self.actuator = response.actuator.name if response else settings.actuator
        self.readout = settings.readout
        self.wiring = self._network.wiring if isinstance(self._network, Network) else None
        self.volts_per_turn, self.resistance = self._shifters.nominal, self._shifters.resistance
        self.truth = Truth(self, optics, self._detectors, self._drift)
        self._wavelength = DESIGN_WAVELENGTH
        self.wavelength_nm = settings.wavelength_nm

    @property
    def wavelength_nm(self) -> float:
        """The laser's. A path that is longer by L adds the phase 2π L / λ, as a shifter's does."""
        return self._wavelength

    @wavelength_nm.setter
    def wavelength_nm(self, wavelength: float) -> None:
        if wavelength == self._wavelength:
            return
        lengths = pattern(stream(self.settings, "path_difference_um"), max(self.mirrors, 2))
        nanometres = 1000 * self.settings.path_difference_um * lengths[: self.mirrors]
        with LOCK:
            self._network.offsets += TURN * nanometres * (1 / wavelength - 1 / self._wavelength)
            self._wavelength, self._shifters.stretch = wavelength, wavelength / DESIGN_WAVELENGTH
            self.truth.volts_per_turn = self._shifters.stretched_turn()

    @property
    def setpoints(self) -> Floats:
        """The voltages last commanded, after the DAC's rounding."""
        return self._shifters.commanded.copy()

    @property
    def volts(self) -> Floats:
        """The voltage across each actuator now, as a driver's monitor output shows it."""
        self.wait(0)
        return self._shifters.applied.copy()

    @property
    def word(self) -> int:
        """The word that the transmitter is sending, from 1."""
        return _receiver(self._network).word

    def send(self, word: int) -> None:
        """Have the transmitter send this word, from 1."""
        _receiver(self._network).send(word)

    def move(self, volts: ArrayLike) -> None:
        """Command every shifter. A voltage outside the limits is refused, and nothing moves."""
        largest = float(self._command(volts).max())
        if not self.settings.real_time:  # where a move must not block, as in the IOC
            self.wait(largest / (self.settings.slew_rate or np.inf))
            self._settled = self.settings.move_time
            self.wait(self.settings.move_time)

    @contextmanager
    def bursting(self) -> Iterator[None]:
        """Within this, time passes only by `play`, and nothing waits for the shifters."""
        with LOCK:
            self.wait(0)
            self._shifters.hurried = True
        try:
            yield
        finally:
            with LOCK:
                self._shifters.hurried = False
                self._shifters.command(self._shifters.commanded)

    def play(self, volts: Floats, seconds: float, instants: Floats) -> list[Floats]:
        """Give a burst's setting for `seconds`. Returns a reading at each of these instants."""
        self._command(volts)
        readings, now = [], 0.0
        for instant in instants.tolist():
            if instant:  # On the edge itself, even a shifter with no lag has not moved.
                self._shifters.advance(instant - now)
            readings.append(self.detect(self._optics.light(self.shutters, jitter=True)))
            now = instant
        self._shifters.advance(seconds - now)
        self._pass(seconds)
        return readings

    @property
    def lead(self) -> float:
        """The seconds by which a burst in real time has got ahead of the wall clock."""
        return max(self.time + self._started - time.monotonic(), 0) * self.settings.real_time

    def _command(self, volts: ArrayLike) -> Floats:
        """Returns the size of each step."""
        target = np.array(volts, float)
        low, high = self.limits
        if target.shape != (self.mirrors,):
            raise InputError(f"Give {self.mirrors} voltages, not an array of {target.shape}.")
        if not all(low <= each <= high for each in target.tolist()):
            raise InputError(f"Voltages must be from {low:g} to {high:g} V, not {target}.")
        self.wait(0)
        before = self._shifters.commanded
        self._shifters.command(target)
        steps = np.abs(self._shifters.commanded - before)
        self.travel += float(steps.sum()) / self.mirrors
        self.peak_power = max(self.peak_power, self._shifters.power())
        return steps

    def settle(self, seconds: float) -> None:
        """Wait for the last move to settle. Its own `move_time` counts towards `seconds`."""
        included, self._settled = self._settled, 0.0
        self.wait(max(seconds - included, 0))

    def wait(self, seconds: float) -> None:
        """Let the actuators settle and creep, and the phases drift by `drift_per_second`."""
        if self.settings.real_time and not self._shifters.hurried:
            if seconds:
                time.sleep(seconds)
            seconds = time.monotonic() - self._started - self.time
        if seconds > 0:
            self._shifters.advance(seconds)
            self._pass(seconds)

    def _pass(self, seconds: float) -> None:
        """Let time pass for all but the shifters."""
        self.time += seconds
        power = self._shifters.power()
        self.heat += power * seconds
        self.peak_power = max(self.peak_power, power)
        self._network.drift(self._drift, self.settings.drift_per_second * seconds**0.5)
        for each in self._optics.disturbances:
            each.advance(seconds)

    def read(self) -> Floats:
        """Take one reading of all detectors, which lasts `settings.reading_time`."""
        light = self.light()
        self.wait(self.settings.reading_time)
        return self.detect(light)

    def light(self) -> Floats:
        """The light at each port at this instant; `detect` makes a reading of it."""
        self.wait(0)
        return self._optics.light(self.shutters, jitter=True)

    def detect(self, light: Floats) -> Floats:
        """Count one reading of `light`: add the laser's and detectors' flaws, and drift."""
        settings = self.settings
        self.readings += 1
        dropped = any(0 <= self.readings - first < length for first, length in settings.dropouts)
        noise = self._noise.standard_normal(self.ports + 1)
        laser = max(1 + settings.laser_noise * noise[0], 0) if self.laser_on and not dropped else 0
        light = light * laser * 10 ** (-self.attenuation_db / 10)
        if photon := self._detectors.photon:
            self.photons += float(light.sum() / photon)
        for each in self._optics.disturbances:
            light = each.light(light)
        signal = self._detectors.read(light, noise[1:], self._noise)
        for each in self._optics.disturbances:
            signal = each.signal(signal)
            each.prepare(self.readings + 1)
        signal = self._detectors.shown(signal)
        self._network.drift(self._drift, settings.drift)
        return np.minimum(signal, settings.saturation) if settings.saturation else signal


def _receiver(network: Network | Receiver) -> Receiver:
    if not isinstance(network, Receiver):
        raise InputError("This bench has no transmitter. Give it a circuit, as `tunable` has.")
    return network


class Truth:
    """What no real bench would tell. For tests and benchmarks, never for plans."""

    def __init__(
        self,
        bench: SimBench,
        optics: Optics,
        detectors: Photodiodes,
        rng: np.random.Generator,
    ) -> None:
        network, shifters = optics.network, optics.shifters
        self._bench, self._optics, self._rng = bench, optics, rng
        self._shifters = shifters
        self.volts_per_turn = shifters.volts_per_turn  #: negative: reversed; inf: dead
        self.crosstalk = shifters.crosstalk  #: lines x shifters, or None
        self.positions = shifters.positions  #: where each shifter lies in the row, from 0
        #: In the order of the lines; None for a plain matrix or a circuit.
        self.butterfly = network.butterfly if isinstance(network, Network) else None
        self.gains = detectors.gains
        self.dark = detectors.dark

    @property
    def _network(self) -> Network:
        if not isinstance(network := self._optics.network, Network):
            raise InputError("A circuit's matrix depends on its shifters; use word_shares().")
        return network

    def word_shares(self) -> Floats:
        """For a circuit, words x ports: the power fractions now, without noise or jitter."""
        light = _receiver(self._optics.network).every_word(self.phases() + self._optics.drift())
        return shares_of(light)

    def splitting(self) -> Floats:
        """For a circuit: the power that each coupler sends across, in the elements' order."""
        return _receiver(self._optics.network).splitting.copy()

    def phases(self) -> Floats:
        """The phase that each mirror adds now."""
        self._bench.wait(0)
        return self._shifters.phases()

    def matrix(self) -> Complexes:
        """The light at the ports is `abs(matrix @ exp(1j * phases))**2 + floor`.

        That leaves out jitter, and the flaws of beams that are not alike.
        """
        return np.asarray(self._network.matrix() * np.exp(1j * self._optics.drift()))

    def floor(self) -> Floats:
        """The light at each port that does not interfere."""
        return self._network.floor(np.ones(self._bench.mirrors))

    def visibilities(self) -> Floats:
        """The fringe visibility of each pair of inputs, were their powers equal."""
        modes = self._optics.beams.modes(self.phases())
        modes *= np.sqrt(self._network.overlap / np.sum(np.abs(modes) ** 2, axis=1))[:, None]
        return np.asarray(np.abs(modes @ modes.conj().T))

    def shares(self, *, jitter: bool = False) -> Floats:
        """Each port's share of the laser's light now, without noise. Takes no reading.

        Vibration and fast air currents, which no fixed codeword can follow, count only with
        `jitter`.
        """
        self._bench.wait(0)
        light = self._optics.light(self._bench.shutters, jitter=jitter)
        return light / total if (total := light.sum()) else light

    def ceilings(self) -> Floats:
        """The best share that any input phases can give each port, without jitter."""
        beams = self._optics.beams
        return (beams.ceilings if beams.flaws else ceilings)(self.matrix(), self.floor())

    def bump(self, phases: ArrayLike) -> None:
        """Knock the table: add these radians to the inputs, or to a circuit's shifters."""
        self._optics.network.offsets += np.asarray(phases, float)

    def age(self, readings: float) -> None:
        """Drift as far as in this many readings, at once."""
        settings = self._bench.settings
        step = np.hypot(settings.drift, settings.drift_per_second * settings.reading_time**0.5)
        self._optics.network.drift(self._rng, step * readings**0.5)
        for each in self._optics.disturbances:
            each.advance(readings * settings.reading_time)

    def redraw(self) -> None:
        """Give every phase between the stages a new random value. The wiring stays."""
        self._network.redraw(self._rng)

    def plant(self, stage: int, coupler: int, splitting: float) -> None:
        """Make one coupler send this part of the power across. Both numbers count from 1."""
        self._network.plant(stage, coupler, splitting)
