"""What a tuning knows of its chip: enough to predict any setting, to lock, and to tune again."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gm_bluesky._util.arrays import Complexes, Floats
from gm_bluesky.model.circuit import Circuit, columns_in
from gm_bluesky.model.forward import Model
from gm_bluesky.model.likelihood import Noise
from gm_bluesky.model.networks.circuit import CircuitNetwork
from gm_bluesky.model.response import MirrorResponse
from gm_bluesky.model.stage import Conditions, Values
from gm_bluesky.model.terms import DETECTOR_TERMS, TERMS


@dataclass(frozen=True, eq=False)
class CircuitModel:
    """The lasting part of a circuit's fit. Its powers are in units of each port's ``level``."""

    network: CircuitNetwork
    response: MirrorResponse
    values: Values  #: of the network and of the detector terms
    offset: Floats  #: constant phases, added to the shifters'
    level: Floats  #: each port's mean power, in the detectors' units
    noise: Noise
    uncertainty: float  #: the power fraction that the worst word is expected to lose to fit errors

    @classmethod
    def of(cls, model: Model, level: Floats, noise: Noise, uncertainty: float) -> "CircuitModel":
        network = model.network
        assert isinstance(network, CircuitNetwork)
        values = {name: model.values[name] for name in network.ideal()}
        values |= model.stored(DETECTOR_TERMS)
        offset, noise = np.asarray(model.offset), Noise(noise.dark, noise.bright)
        whole = CircuitNetwork(network.circuit, network.code)
        return cls(whole, model.response, values, offset, level, noise, uncertainty)

    @property
    def forward(self) -> Model:
        """As a fit can carry it on."""
        values = {**self.response.values, **self.values}
        terms = frozenset(TERMS.keys() & values)
        return Model(self.response.scale, self.network, terms, values, self.offset)

    def phases(self, volts: Floats) -> Floats:
        """What the network is given at each row of volts."""
        return self.response.phases(volts) + self.offset

    def predict(self, volts: Floats, words: Complexes) -> Floats:
        """Words x ports: the powers at one row of volts, in the detectors' units."""
        phases = self.phases(volts[None])
        powers = self.forward.optics(self.values, phases, Conditions(phases, sent=words))[0]
        return powers * self.level

    @property
    def splitting(self) -> Floats:
        """The fraction of its power that each coupler sends across, in the elements' order."""
        column, line = columns_in(self.network.circuit).couplers
        return np.asarray(np.sin(self.values["angles"][column, line]) ** 2)

    def to_dict(self) -> dict[str, Any]:
        """A JSON-safe copy, without the circuit and the code."""
        return {
            "response": self.response.to_dict(),
            "values": {name: value.tolist() for name, value in self.values.items()},
            "offset": self.offset.tolist(),
            "level": self.level.tolist(),
            "noise": [float(self.noise.dark), float(self.noise.bright)],
            "uncertainty": float(self.uncertainty),
        }

    @classmethod
    def from_dict(
        cls, data: Mapping[str, Any], circuit: Circuit, code: Complexes
    ) -> "CircuitModel":
        """Raises KeyError, TypeError or ValueError unless it is a model of this circuit."""
        network = CircuitNetwork(circuit, code)
        values = {name: np.array(value, float) for name, value in data["values"].items()}
        values |= {name: values[name].reshape(each.shape) for name, each in network.ideal().items()}
        offset = np.array(data["offset"], float).reshape(circuit.shifters)
        level = np.array(data["level"], float).reshape(circuit.waveguides)
        response, noise = MirrorResponse.from_dict(data["response"]), Noise(*data["noise"])
        model = cls(network, response, values, offset, level, noise, float(data["uncertainty"]))
        if not np.isfinite(
            model.predict(response.scale.last, np.eye(len(level), dtype=complex))
        ).all():
            raise ValueError("it has numbers that are not finite")
        return model
