"""A variable attenuator between a simulated bench's laser and its inputs."""

from typing import Any

from ophyd import Signal
from ophyd.status import StatusBase

from gm_bluesky.devices.jobs import finished
from gm_bluesky.devices.settings import as_floats
from gm_bluesky.errors import InputError
from gm_bluesky.sim.physics import SimBench
from gm_bluesky.sim.settings import MOST_ATTENUATION


class Attenuator(Signal):  # type: ignore[misc]
    """The bench's `attenuation_db` as a device. It dims the laser, and not the dark counts."""

    def __init__(self, bench: SimBench) -> None:
        self._bench = bench
        super().__init__(name="attenuator", value=bench.attenuation_db)

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0, MOST_ATTENUATION

    def describe(self) -> dict[str, Any]:
        return {self.name: super().describe()[self.name] | {"units": "dB"}}

    def get(self, **_: Any) -> float:
        return self._bench.attenuation_db

    def check_value(self, value: Any) -> None:
        if not 0 <= as_floats("The attenuator", value, ()) <= MOST_ATTENUATION:
            raise InputError(f"The attenuator takes 0 to {MOST_ATTENUATION:g} dB, not {value}.")

    def put(self, value: Any, **kwargs: Any) -> None:
        self.check_value(value)
        super().put(float(value), **kwargs)
        self._bench.attenuation_db = float(value)

    def set(self, value: Any, **_: Any) -> StatusBase:
        self.put(value)
        return finished()
