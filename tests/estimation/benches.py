"""Readings of a plain device, whose truth is known exactly."""

import numpy as np
from scipy.stats import unitary_group

from gm_bluesky.estimation.initialisers.dense import fit_dense
from gm_bluesky.estimation.levels import levelled
from gm_bluesky.estimation.selection import usual_terms
from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.model.readings import Readings
from gm_bluesky.model.readouts import READOUTS


class Device:
    """Its drive is in radians, and a port's mean power is 1."""

    def __init__(self, size, count, seed=0):
        self.rng = np.random.default_rng([seed, 5])
        self.matrix = unitary_group.rvs(size, random_state=self.rng)
        self.volts = self.rng.uniform(-np.pi, np.pi, (count, size))

    def read(self, noise=0.01, phases=0.0):
        light = np.abs(np.exp(1j * (self.volts + phases)) @ self.matrix.T) ** 2 + 0.03
        return light + noise * self.rng.normal(size=light.shape)

    def fit(self, powers):
        raw = Readings.in_order(self.volts, powers, ACTUATORS["linear"], READOUTS["power"])
        readings = levelled(raw)
        return fit_dense(readings, usual_terms(readings) | {"drift"}, np.ones(len(self.matrix)))
