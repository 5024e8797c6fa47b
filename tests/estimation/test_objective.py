"""The objective as the optimiser sees it, in its scaled coordinates."""

import numpy as np
import pytest

from gm_bluesky.estimation.objective import Objective
from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.model.forward import Model
from gm_bluesky.model.likelihood import Noise
from gm_bluesky.model.networks.dense import DenseNetwork
from gm_bluesky.model.readings import Readings
from gm_bluesky.model.readouts import READOUTS
from gm_bluesky.model.terms import STEP_TERMS, TERMS
from gm_bluesky.model.terms.shifter import with_swing
from tests.estimation.benches import Device


@pytest.mark.parametrize(("ports", "readout"), [(1, "power"), (3, "power"), (5, "counts")])
def test_its_gradient_is_right_with_every_term_at_once(ports, readout):
    rng = np.random.default_rng(ports)
    volts, powers = rng.uniform(30, 45, (9, 3)), rng.exponential(size=(9, ports))
    readings = Readings.in_order(volts, powers, ACTUATORS["piezo"], READOUTS[readout])
    readings = readings.approached(np.arange(9) == 4)
    values = with_swing(np.full(3, 3.0)) | {f"{name} times": np.array([5.0]) for name in STEP_TERMS}
    values["matrix"] = (rng.normal(size=(3, ports)) + 1j * rng.normal(size=(3, ports))) / 2
    model = Model(readings.own_scale, DenseNetwork(), frozenset(TERMS) - {"origin"}, values)
    objective = Objective(model, readings, Noise.of_size(0.2, core=3))
    x = objective.coordinates.start + 0.3 * rng.normal(size=len(objective.coordinates.start))
    for direction in rng.normal(size=(5, len(x))):
        up, down = (objective(x + step * direction)[0] for step in (1e-6, -1e-6))
        assert (up - down) / 2e-6 == pytest.approx(objective(x)[1] @ direction, rel=1e-4)


def test_the_coordinates_start_at_the_model_and_have_about_unit_curvature():
    device = Device(4, 40)
    found = device.fit(device.read())
    objective = Objective(found.model, found.readings, found.noise)
    x = objective.coordinates.start
    for name, value in objective.coordinates.values(x).items():
        assert value == pytest.approx(found.model.values[name], abs=1e-9), name
    steps = 0.01 * np.eye(len(x))
    curvatures = [(objective(x + s)[1] - objective(x - s)[1]) @ s / 2e-4 for s in steps]
    assert 0.5 < np.median(curvatures) < 2 and max(curvatures) < 30
