"""Start from an earlier model: only the input phases and the laser's power have changed."""

from dataclasses import replace

import numpy as np

from gm_bluesky.estimation.initialisers.phase_retrieval import retrieve
from gm_bluesky.estimation.objective import Effort, minimise
from gm_bluesky.estimation.posterior import Estimate, estimate
from gm_bluesky.model.forward import Model
from gm_bluesky.model.likelihood import Noise
from gm_bluesky.model.networks.dense import KnownNetwork
from gm_bluesky.model.readings import Readings
from gm_bluesky.model.terms import TERMS, rescaled
from gm_bluesky.optics.model import TransferModel, detector_values

#: The terms that keep their earlier values.
HELD = frozenset(name for name, term in TERMS.items() if not term.transient) | {"drift"}
_STARTS = 12


def fit_known(earlier: TransferModel, readings: Readings) -> Estimate:
    """``readings`` are in their detectors' units. Each gives as many numbers as there are ports."""
    level = np.sum(np.abs(earlier.matrix) ** 2, axis=1) + earlier.floor
    power = np.median(np.mean(readings.powers / level, axis=1))
    readings = readings.over(level * max(power, 1e-300))
    values = {**earlier.response.values, **rescaled(detector_values(earlier), 1 / level)}
    network = KnownNetwork(earlier.matrix / np.sqrt(level)[:, None])
    model = Model(earlier.response.scale, network, frozenset(TERMS.keys() & values), values)
    sensing = network.known * np.exp(1j * model.phases(readings))[:, None]
    amplitudes = np.sqrt(np.maximum(readings.powers - values["floor"], 0)).reshape(-1, 1)
    found = retrieve(
        sensing.reshape(len(amplitudes), -1), amplitudes, np.random.default_rng(0), _STARTS
    )
    model = model.updated(input_phases=np.angle(found), power=np.ones((1, 1)))
    model = replace(model, terms=model.terms | {"laser"})
    rough = minimise(model, readings, Noise.of_size(0.07), Effort(40, 1e-3), HELD)
    return estimate(rough.model, readings, Noise.of_size(0.03, Noise.core), HELD)
