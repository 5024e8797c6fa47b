"""Sweeps of a small thermal chip, with physics that the fit does not have, and a plain fit."""

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import unitary_group


class ThermalChip:
    """Commands are in radians. Loss is unequal, and a heater also detunes the couplers near it."""

    def __init__(self, seed, size=4):
        self.rng = rng = np.random.default_rng([seed, 7])
        self.size = size
        self.left, self.right = unitary_group.rvs(size, 2, random_state=rng)
        self.middle = rng.uniform(0.75, 1, size)
        self.ends = np.outer(rng.uniform(0.6, 1, size), rng.uniform(0.75, 1, size))
        self.gains = rng.uniform(0.9, 1.1, size)
        apart = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
        self.crosstalk = 0.07 * rng.uniform(0.5, 1.5, (size, size)) * (apart > 0) / (apart + 1e-9)
        self.inside = rng.normal(0, 0.006, (size, size))

    def read(self, commands):
        rows = []
        for row in commands:
            heat = self.gains * row * (1 - 0.004 * row)
            inner = self.middle * np.exp(1j * self.inside @ heat)
            matrix = (self.left * inner) @ self.right * self.ends
            rows.append(np.abs(matrix @ np.exp(1j * (heat + self.crosstalk @ heat))) ** 2)
        light = np.array(rows)
        noise = self.rng.normal(size=(2, *light.shape))
        return light * (1 + 0.007 * noise[0]) + 0.007 * light.mean() * noise[1]

    def sweeps(self, points=51):
        """Each shifter alone over one turn, with the others at zero."""
        ramp = np.linspace(0, 2 * np.pi, points)[:, None]
        return np.vstack([ramp * unit for unit in np.eye(self.size)])


def plain_fit(commands, powers, starts=6):
    """Least squares on a matrix and a crosstalk matrix, from random starts. Returns a predictor."""
    size, rng = commands.shape[1], np.random.default_rng(0)

    def predict(values, commands):
        real, imag, mixing = values.reshape(3, size, size)
        return np.abs(np.exp(1j * commands @ mixing.T) @ (real + 1j * imag).T) ** 2

    def misses(values):
        return (predict(values, commands) - powers).ravel()

    def start():
        return np.r_[rng.normal(0, 0.3, 2 * size * size), np.eye(size).ravel()]

    fits = [least_squares(misses, start(), max_nfev=60) for _ in range(starts)]
    best = min(fits, key=lambda found: found.cost).x
    return lambda commands: predict(best, commands)
