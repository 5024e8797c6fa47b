"""A receiver with phase shifters inside, and the transmitter that sends it words.

It is worked out element by element, and shares no arithmetic with the model that is fitted to it.
"""

from functools import cached_property

import numpy as np

from gm_bluesky._util.arrays import TURN, Complexes, Floats
from gm_bluesky.errors import InputError
from gm_bluesky.model.circuit import Circuit
from gm_bluesky.model.code import words_of
from gm_bluesky.sim.settings import BenchSettings


class Receiver:
    """Each of a coupler's two inputs has its own static phase and loss.

    Behind a shifter on several waveguides, as in a delay line, only that shifter has a phase.
    """

    def __init__(self, settings: BenchSettings, circuit: Circuit, rng: np.random.Generator) -> None:
        self._settings, self._circuit, size = settings, circuit, circuit.waveguides
        self.words = words_of(settings.code, size)
        self.word = 1  #: the one that is being sent
        couplers = len(circuit.elements) - circuit.shifters
        self._free = np.repeat(self._have_own_phases(), 2).reshape(couplers, 2)
        self._statics = settings.phase_errors * rng.uniform(0, TURN, (couplers, 2)) * self._free
        self.offsets = settings.phase_errors * rng.uniform(0, TURN, circuit.shifters)
        self.splitting = 0.5 + settings.splitting_error * rng.uniform(-1, 1, couplers)
        self._transmission = 10 ** (-settings.loss_db * rng.uniform(size=(couplers, 2)) / 20)
        self._exits = 10 ** (-settings.output_loss_db * rng.uniform(size=size) / 20)
        self.overlap = rng.uniform(*settings.visibility, size)
        self._shared = np.zeros(circuit.shifters, bool)
        for channel, lines in self._shifters:
            self._shared[channel] = len(lines) > 1
        paths = np.abs(self.matrix(np.zeros(circuit.shifters))) ** 2
        self.mean_power = float(settings.power * paths.sum() / size)

    @cached_property
    def _shifters(self) -> list[tuple[int, list[int]]]:
        """The channel and the waveguides of each, from 0 and in the order of the elements."""
        shifters = [each for each in self._circuit.elements if "shifter" in each]
        return [
            (each.get("channel", number) - 1, (np.ravel(each["shifter"]) - 1).tolist())
            for number, each in enumerate(shifters, 1)
        ]

    def _have_own_phases(self) -> list[bool]:
        found, delayed = [], set[int]()
        for element in self._circuit.elements:
            if "coupler" in element:
                found.append(delayed.isdisjoint(element["coupler"]))
                delayed -= set(element["coupler"])
            elif np.size(element["shifter"]) > 1:
                delayed |= set(element["shifter"])
        return found

    def send(self, word: int) -> None:
        if word not in range(1, len(self.words) + 1):
            raise InputError(f"There is no word {word!r}. They count from 1 to {len(self.words)}.")
        self.word = int(word)

    def matrix(self, phases: Floats) -> Complexes:
        """Ports x inputs, while the shifters add these phases."""
        rows = np.eye(self._circuit.waveguides, dtype=complex)
        turns, shifters = np.exp(1j * (phases + self.offsets)), iter(self._shifters)
        arms = self._transmission * np.exp(1j * self._statics)
        bar, cross = np.sqrt(1 - self.splitting), 1j * np.sqrt(self.splitting)
        couplers = iter(np.moveaxis(np.array([[bar, cross], [cross, bar]]) * arms.T, 2, 0))
        for element in self._circuit.elements:
            if "coupler" in element:
                pair = [line - 1 for line in element["coupler"]]
                rows[pair] = next(couplers) @ rows[pair]
            else:
                channel, lines = next(shifters)
                rows[lines] *= turns[channel]
        outputs = self._circuit.outputs
        read = slice(None) if outputs is None else np.array(outputs) - 1
        return np.asarray(rows[read] * self._exits[:, None])

    def every_word(self, phases: Floats) -> Floats:
        """Words x ports: the light. A part 1 - `overlap` of each input interferes with nothing."""
        matrix = self.matrix(phases).T
        stray = (np.abs(self.words) ** 2 * (1 - self.overlap)) @ np.abs(matrix) ** 2
        light = np.abs((self.words * np.sqrt(self.overlap)) @ matrix) ** 2 + stray
        return np.asarray(self._settings.power * (light + np.array(self._settings.floor or 0.0)))

    def powers(self, phases: Floats, shutters: Floats, modes: Complexes | None = None) -> Floats:
        """The light at each port. A receiver has neither shutters nor beams that are not alike."""
        return np.asarray(self.every_word(phases)[self.word - 1])

    def drift(self, rng: np.random.Generator, step: float) -> None:
        """Take one step of a random walk, of this many radians rms on every segment."""
        if step:
            self._statics += step * rng.standard_normal(self._free.shape) * self._free
            self.offsets += step * rng.standard_normal(self.offsets.shape) * self._shared
