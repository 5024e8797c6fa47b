"""The words and units of a run's bench: its phase shifters, volts or amperes, power or photons."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.model.actuators import ACTUATORS, DEFAULT_ACTUATOR, Actuator
from gm_bluesky.model.readouts import DEFAULT_READOUT, READOUTS, Readout
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.tuning import Tuning
from gm_bluesky.records.run import RunRecord


@dataclass(frozen=True, eq=False)
class Apparatus:
    actuator: Actuator
    readout: Readout
    by_current: bool = False
    ohms: Any = None  # one or each, where the bench's description has them
    inside: bool = False  # whether the phase shifters are inside a circuit

    @property
    def shifter(self) -> str:
        return self.actuator.noun.capitalize()

    @property
    def short_shifter(self) -> str:
        """For where space is short: "Shifter" or "Heater"."""
        return self.shifter.split()[-1].capitalize()

    @property
    def full_wave(self) -> str:
        """The symbol of the drive that gives a phase of 2π."""
        return "I2π" if self.by_current else "V2π"

    @property
    def drive(self) -> str:
        return "current" if self.by_current else "voltage"

    @property
    def unit(self) -> str:
        return "A" if self.by_current else "V"

    def heat(self, book: Codebook) -> tuple[Floats, str]:
        """Each codeword's electrical power and its unit: watts, or else per cent of the most."""
        effort = self.actuator.effort(book.volts)
        if self.ohms is not None and np.size(self.ohms) in (1, effort.shape[1]):
            return np.sum(effort * np.power(self.ohms, 1.0 if self.by_current else -1.0), 1), "W"
        if book.limits is None:
            return effort.sum(axis=1), f"{self.unit}²"
        return 100 * effort.sum(axis=1) / self.actuator.effort(book.limits[1]).sum(), "% of full"


def apparatus_of(source: Any) -> Apparatus:
    """Of a `RunRecord`, a codebook, a tuning or a model."""
    if not isinstance(source, RunRecord):
        kinds = ACTUATORS[source.actuator], READOUTS[source.readout]
        return Apparatus(*kinds, inside=isinstance(source, Tuning))
    if "file" in table_in(source.start, "gm"):
        return apparatus_of(source.codebook or source.tuning)
    file = table_in(source.start, "bench_description")
    told = {
        **table_in(file, "simulator"),
        **table_in(file, "detectors"),
        **table_in(file, "mirrors"),
    }
    if source.bench is not None:  # Of a built-in plan's run, only the bench file tells.
        told |= {"actuator": source.bench.actuator.name, "readout": source.bench.readout.name}
    return Apparatus(
        ACTUATORS.get(str(told.get("actuator")), ACTUATORS[DEFAULT_ACTUATOR]),
        READOUTS.get(str(told.get("readout")), READOUTS[DEFAULT_READOUT]),
        told.get("drive") == "current",
        told.get("resistance"),
        bool(source.bench and source.bench.transmitted),
    )


def table_in(parent: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    """The table under `key` in a run's metadata; empty if something else is there."""
    found = parent.get(key)
    return found if isinstance(found, Mapping) else {}
