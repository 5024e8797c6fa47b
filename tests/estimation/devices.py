"""Devices that labs sweep, written without the model. Each case gives volts and the true light."""

import numpy as np
from scipy.stats import unitary_group

from gm_bluesky.optics.matrices import hadamard_matrix

TURN = 2 * np.pi


def optics(rng, shifters, inputs=None, ports=None, v2pi=8.0, law=1, haar=False):
    """The light of fixed optics. Inputs beyond the shifters are reference arms."""
    inputs = inputs or shifters
    square = np.fft.fft(np.eye(inputs), norm="ortho") if inputs % 4 else hadamard_matrix(inputs)
    square = unitary_group.rvs(inputs, random_state=rng) if haar else square
    matrix = square[:ports] * np.exp(1j * rng.uniform(0, TURN, inputs))
    turns = v2pi * rng.uniform(0.93, 1.07, shifters)

    def light(volts):
        phases = np.pad(TURN * (volts / turns) ** law, [(0, 0), (0, inputs - shifters)])
        return np.abs(np.exp(1j * phases) @ matrix.T) ** 2 / inputs

    return light


def nested(rng):
    """Two push-pull Mach-Zehnders side by side, with a phase between them, into one detector."""
    one, two, three = rng.uniform(-3, 3, 3)

    def light(volts):
        inner = np.cos(TURN * (volts[:, :2] + [one, two]) / [13, 12])
        field = inner[:, 0] + inner[:, 1] * np.exp(1j * TURN * (volts[:, 2] + three) / 8.5)
        return np.abs(field[:, None]) ** 2 / 4

    return light


def cascade(rng):
    """Two Mach-Zehnders in a row, each with a shifter in one arm."""
    coupler, offsets = np.array([[1, 1j], [1j, 1]]) / np.sqrt(2), rng.uniform(0, TURN, 2)

    def light(volts):
        fields = np.tile(coupler[0], (len(volts), 1))
        for phase in (TURN * volts / 8 + offsets).T:
            fields = fields * np.c_[np.exp(1j * phase), np.ones(len(phase))] @ coupler
        return np.abs(fields) ** 2

    return light


def at_random(rng, shifters, count=80, low=0.0, high=9.5):
    return rng.uniform(low, high, (count, shifters))


def in_turn(shifters, low=0.0, high=9.5, points=40):
    """Each shifter up and down, while the others stay at zero."""
    ramp = np.linspace(low, high, points)
    return np.kron(np.eye(shifters), np.r_[ramp, ramp[::-1]][:, None])


def on_levels(rng, shifters, levels, count=80):
    return rng.choice(levels, (count, shifters))


def read(rng, light, noise=0.005):
    return (light + 0.002) * rng.normal(1, noise, light.shape) + rng.normal(
        0, noise / 5, light.shape
    )


def fraction_of_best(rng, light, codewords, volts):
    """Each codeword's light at its port, over the most that any volts in the range give it."""
    anywhere = rng.uniform(volts.min(axis=0), volts.max(axis=0), (100_000, volts.shape[1]))
    return light(codewords).diagonal() / light(anywhere).max(axis=0)
