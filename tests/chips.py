"""A tunable chip with other physics than the package's simulator, and than the model."""

import numpy as np
from scipy.linalg import hadamard


class OtherChip:
    """Its couplers are real, like Hadamard's matrix, and its heaters delay by exp(-i phase).

    Heat falls as the distance squared, and warms the bare arm of a coupler too. A heater's phase
    saturates a little. The DAC has 12 bits, the transmitter's phases are off by 0.02 rad, and the
    detectors' noise grows with their light.
    """

    actuator, readout, limits, volts_per_turn = "heater", "power", (0.0, 12.0), 8.5

    def __init__(self, circuit, seed, code=None, crosstalk=0.08, drift=0.0003):
        rng = self._rng = np.random.default_rng([seed, 77])
        self.circuit, self.ports, self.mirrors = circuit, circuit.waveguides, circuit.shifters
        self.code = hadamard(self.ports) + 0j if code is None else np.asarray(code, complex)
        self._words = self.code * np.exp(0.02j * rng.normal(size=self.code.shape))
        self._static = rng.uniform(0, 2 * np.pi, (len(circuit.elements), 2))
        self._across = rng.uniform(0.46, 0.54, len(circuit.elements))
        self._gains, self._drift = rng.uniform(0.7, 1.3, self.ports), drift
        self._swing = 2 * np.pi * rng.uniform(0.88, 1.12, self.mirrors)
        apart = np.abs(np.subtract.outer(*2 * [np.arange(self.mirrors)]))
        self._heat = np.where(apart, crosstalk / np.maximum(apart, 1) ** 2, 1)
        self.volts, self.word, self.readings, self.moves = np.zeros(self.mirrors), 1, 0, []
        self.cables, self.truth = np.arange(self.mirrors), self

    def move(self, volts):
        self.moves.append(np.array(volts))
        self.volts = np.round(np.array(volts) / 12 * 4095) * 12 / 4095

    def send(self, word):
        assert type(word) is int
        self.word = word

    def _light(self):
        power = (self.volts[self.cables] / self.volts_per_turn) ** 2
        phases = self._heat @ (self._swing * 1.08 * power / (1 + 0.08 * power))
        fields, heaters, warm = self._words.T.copy(), iter(phases), np.zeros(self.ports)
        for element, static, across in zip(
            self.circuit.elements, self._static, self._across, strict=True
        ):
            if "shifter" in element:
                warm[element["shifter"] - 1] += next(heaters)
                continue
            pair = np.array(element["coupler"]) - 1
            turned = np.exp(-1j * (static + warm[pair] + 0.1 * warm[pair[::-1]]))
            bar, cross, warm[pair] = np.sqrt(1 - across), np.sqrt(across), 0
            fields[pair] = np.array([[bar, cross], [cross, -bar]]) * turned @ fields[pair]
        return np.abs(fields.T) ** 2

    def word_shares(self):
        light = self._light()
        return light / light.sum(axis=1, keepdims=True)

    def shares(self, jitter=False):
        return self.word_shares()[self.word - 1]

    def read(self):
        self.readings += 1
        self._static += self._drift * self._rng.normal(size=self._static.shape)
        noise = self._rng.normal(size=(2, self.ports))
        light = self._light()[self.word - 1] * (1 + 0.01 * self._rng.normal())
        return 1e-3 * self._gains * (light * (1 + 0.01 * noise[0]) + 0.005 + 0.005 * noise[1])
