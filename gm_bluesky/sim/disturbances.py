"""What a rough laboratory does to a bench as time passes: air, vibration, glitches, stray light.

A new disturbance is a subclass of `Disturbance`, a field of `BenchSettings` and a line in
`DISTURBANCES`.
"""

import numpy as np

from gm_bluesky._util.arrays import TURN, Floats
from gm_bluesky.model.readouts import READOUTS
from gm_bluesky.sim.settings import BenchSettings

_AIR_TIMES = np.geomspace(0.3, 300, 7)[:, None]  # s; equal variance in each makes a 1/f spectrum
_SLOW_AIR = _AIR_TIMES[:, 0] > 31  # s; a fixed codeword cannot follow anything faster
_WANDER_TIME = 30.0  # s, the correlation time of the laser's power
_SPIKE = 2.0  # mean port powers
_ADC_SPAN = (-0.05, 1.2)  # of the total light: room for noise below zero, and for gain above


def stream(settings: BenchSettings, name: str) -> np.random.Generator:
    """Random numbers of one effect's own, so that turning it on changes nothing else."""
    return np.random.default_rng([settings.seed, *name.encode()])


def pattern(rng: np.random.Generator, size: int) -> Floats:
    """Random values of zero mean and unit rms. A part common to all inputs would do nothing."""
    values = rng.standard_normal(size)
    return np.asarray((values - values.mean()) / values.std())


def _relax(state: Floats, steps: Floats | float, rng: np.random.Generator) -> Floats:
    """Advance unit-variance Ornstein-Uhlenbeck processes by `steps` correlation times."""
    kept = np.exp(-np.abs(steps))
    return np.asarray(kept * state + np.sqrt(1 - kept**2) * rng.standard_normal(state.shape))


class Disturbance:
    """The places where a disturbance can act. `mean` is the mean power of a port."""

    drift: Floats | float = 0.0  #: radians at each input, which a new codeword would correct
    jitter: Floats | float = 0.0  #: radians at each input, too fast for a fixed codeword

    def __init__(self, settings: BenchSettings, rng: np.random.Generator, mean: float) -> None:
        self._settings, self._rng, self._mean = settings, rng, mean
        self._ports, self._inputs = settings.shape
        self._counted = READOUTS[settings.readout].counted
        self._draw()

    def _draw(self) -> None:
        """Draw what is fixed for this device, and the first state."""

    def advance(self, seconds: float) -> None:
        """Let time pass."""

    def prepare(self, reading: int) -> None:
        """Get ready for the reading of this number, from 1."""

    def light(self, light: Floats) -> Floats:
        """Change the light that the detectors respond to."""
        return light

    def signal(self, signal: Floats) -> Floats:
        """Change the detectors' linear signal: a power, or a count."""
        return signal


class Air(Disturbance):
    """Air currents: independent 1/f phase noise on each input."""

    def _draw(self) -> None:
        self._state = self._rng.standard_normal((len(_AIR_TIMES), self._inputs))
        self.advance(0)

    def advance(self, seconds: float) -> None:
        self._state = _relax(self._state, seconds / _AIR_TIMES, self._rng)
        phases = self._settings.air / np.sqrt(len(_AIR_TIMES)) * self._state
        self.drift, self.jitter = phases[_SLOW_AIR].sum(axis=0), phases[~_SLOW_AIR].sum(axis=0)


class Vibration(Disturbance):
    """One mechanical resonance, which each reading samples at a random point of its cycle."""

    def _draw(self) -> None:
        self._peak = np.sqrt(2) * self._settings.vibration * pattern(self._rng, self._inputs)

    def prepare(self, reading: int) -> None:
        self.jitter = self._peak * np.sin(self._rng.uniform(0, TURN))


class ModeHops(Disturbance):
    """The laser's frequency jumps, and each input's phase with it, by the length of its path."""

    def prepare(self, reading: int) -> None:
        for first, size in self._settings.mode_hops:
            if first == reading:
                self.drift = self.drift + size * pattern(self._rng, self._inputs)


class LaserWander(Disturbance):
    """The laser's power wanders slowly about its mean."""

    def _draw(self) -> None:
        self._state = self._rng.standard_normal(1)

    def advance(self, seconds: float) -> None:
        self._state = _relax(self._state, seconds / _WANDER_TIME, self._rng)

    def light(self, light: Floats) -> Floats:
        return light * np.exp(self._settings.laser_wander * self._state)


class RoomLight(Disturbance):
    """A lamp is switched on, and each detector sees its own amount of it."""

    def _draw(self) -> None:
        amounts = self._rng.uniform(0.5, 1.5, self._ports)
        self._stray = self._settings.room_light * self._mean * amounts

    def prepare(self, reading: int) -> None:
        self._on = reading >= self._settings.room_light_from

    def light(self, light: Floats) -> Floats:
        return light + self._on * self._stray


class Compression(Disturbance):
    """Soft saturation of the detectors: they respond to P tanh(light / P)."""

    def light(self, light: Floats) -> Floats:
        top = (self._settings.compression or np.inf) * self._mean * self._ports
        return np.asarray(top * np.tanh(light / top))


class Hum(Disturbance):
    """Mains pick-up, in step on all analogue detectors, at a random point of its cycle."""

    def _draw(self) -> None:
        coupling = self._rng.uniform(0.5, 1.5, self._ports) * (not self._counted)
        self._peak = np.sqrt(2) * self._settings.hum * self._mean * coupling

    def signal(self, signal: Floats) -> Floats:
        return np.asarray(signal + self._peak * np.sin(self._rng.uniform(0, TURN)))


class Spikes(Disturbance):
    """One value of a reading is too high: in the listed readings, and at random."""

    def prepare(self, reading: int) -> None:
        by_chance = self._rng.random() < self._settings.spike_rate
        self._due = by_chance or reading in self._settings.spikes

    def signal(self, signal: Floats) -> Floats:
        if not self._due:
            return signal
        counts = np.ceil(_SPIKE * (self._settings.photons or 0))
        height = counts if self._counted else _SPIKE * self._mean
        return np.asarray(
            signal + height * (np.arange(self._ports) == self._rng.integers(self._ports))
        )


class Converter(Disturbance):
    """An analogue-to-digital converter rounds each value, and clips it to its span."""

    def signal(self, signal: Floats) -> Floats:
        if self._counted:
            return signal
        low, high = np.multiply(_ADC_SPAN, self._mean * self._ports)
        step = (high - low) / 2 ** (self._settings.adc_bits or 0)
        return np.asarray(step * np.round(np.clip(signal, low, high) / step))


class Zeros(Disturbance):
    """One value of a reading is lost, and reads zero."""

    def signal(self, signal: Floats) -> Floats:
        if self._rng.random() >= self._settings.zero_rate:
            return signal
        return np.where(np.arange(self._ports) == self._rng.integers(self._ports), 0.0, signal)


class Repeats(Disturbance):
    """A reading is dropped, and the one before is delivered again."""

    _last: Floats | None = None

    def signal(self, signal: Floats) -> Floats:
        if self._last is None or self._rng.random() >= self._settings.repeat_rate:
            self._last = signal
        return self._last.copy()


#: Each disturbance and the settings that turn it on, in the order that light and signal meet them.
DISTURBANCES: dict[type[Disturbance], tuple[str, ...]] = {
    Air: ("air",),
    Vibration: ("vibration",),
    ModeHops: ("mode_hops",),
    LaserWander: ("laser_wander",),
    RoomLight: ("room_light",),
    Compression: ("compression",),
    Hum: ("hum",),
    Spikes: ("spikes", "spike_rate"),
    Converter: ("adc_bits",),
    Zeros: ("zero_rate",),
    Repeats: ("repeat_rate",),
}


def disturbances(settings: BenchSettings, mean: float) -> list[Disturbance]:
    """Those that `settings` turns on. `mean` is the mean power of a port."""
    return [
        kind(settings, stream(settings, names[0]), mean)
        for kind, names in DISTURBANCES.items()
        if any(getattr(settings, name) for name in names)
    ]
