"""What the owner of a bench knows before any light is measured."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky._util.choices import chosen
from gm_bluesky.model.actuators import ACTUATORS, DEFAULT_ACTUATOR, Actuator
from gm_bluesky.model.heat import PowerCap
from gm_bluesky.model.readouts import DEFAULT_READOUT, READOUTS, Readout


@dataclass(frozen=True, eq=False)
class BenchDescription:
    """A bench as every search, run and codebook describes it."""

    #: 2 x phase shifters: the lowest and the highest drive of each, in volts or amperes.
    limits: Floats
    #: The number of detectors.
    ports: int
    #: The kind of phase shifter.
    actuator: Actuator = ACTUATORS[DEFAULT_ACTUATOR]
    #: What the detectors' numbers mean.
    readout: Readout = READOUTS[DEFAULT_READOUT]
    #: The most electrical power that all heaters may take together; None for no limit.
    power_cap: PowerCap | None = None
    #: For a circuit with the shifters inside, how many inputs its transmitter feeds; else None.
    transmitted: int | None = None

    @property
    def shifters(self) -> int:
        return int(self.limits.shape[1])

    @property
    def inputs(self) -> int:
        """How many beams enter the network. With fewer ports, some of the light is not seen."""
        return self.transmitted or self.shifters

    def allowed(self, volts: Floats) -> Floats:
        """The nearest drive that is within the limits and the power cap."""
        low, high = self.limits
        volts = np.asarray(np.minimum(np.maximum(volts, low), high))  # quicker than np.clip
        if self.power_cap is None:
            return volts
        return np.clip(self.power_cap.within(volts, self.limits[0]), *self.limits)

    def to_dict(self) -> dict[str, Any]:
        """A JSON-safe copy."""
        return {
            "limits": self.limits.tolist(),
            "ports": int(self.ports),
            "actuator": self.actuator.name,
            "readout": self.readout.name,
            "power_cap": self.power_cap and self.power_cap.to_dict(),
            **({"transmitted": self.transmitted} if self.transmitted else {}),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "BenchDescription":
        cap = data.get("power_cap")
        return cls(
            np.array(data["limits"], dtype=float),
            int(data["ports"]),
            chosen("actuator", data.get("actuator", cls.actuator.name), ACTUATORS),
            chosen("readout", data.get("readout", cls.readout.name), READOUTS),
            PowerCap.from_dict(cap) if cap else None,
            data.get("transmitted"),
        )
