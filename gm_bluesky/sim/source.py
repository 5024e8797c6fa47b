"""A simulated bench's light source as devices: its wavelength, and an attenuator behind it."""

from typing import Any

from ophyd import Signal
from ophyd.status import StatusBase

from gm_bluesky.devices.jobs import finished
from gm_bluesky.devices.settings import as_floats
from gm_bluesky.errors import InputError
from gm_bluesky.sim.physics import SimBench
from gm_bluesky.sim.settings import MOST_ATTENUATION, WAVELENGTHS


class _Setting(Signal):  # type: ignore[misc]
    """One attribute of the bench."""

    NAME: str
    ATTRIBUTE: str
    UNITS: str
    limits: tuple[float, float]

    def __init__(self, bench: SimBench) -> None:
        self._bench = bench
        super().__init__(name=self.NAME, value=self.get())

    def describe(self) -> dict[str, Any]:
        return {self.name: super().describe()[self.name] | {"units": self.UNITS}}

    def get(self, **_: Any) -> float:
        return float(getattr(self._bench, self.ATTRIBUTE))

    def check_value(self, value: Any) -> None:
        low, high = self.limits
        if not low <= as_floats(f"The {self.NAME}", value, ()) <= high:
            raise InputError(
                f"The {self.NAME} takes {low:g} to {high:g} {self.UNITS}, not {value}."
            )

    def put(self, value: Any, **kwargs: Any) -> None:
        self.check_value(value)
        setattr(self._bench, self.ATTRIBUTE, float(value))
        super().put(float(value), **kwargs)

    def set(self, value: Any, **_: Any) -> StatusBase:
        self.put(value)
        return finished()


class Attenuator(_Setting):
    """It dims the laser, and not the dark counts."""

    NAME, ATTRIBUTE, UNITS, limits = "attenuator", "attenuation_db", "dB", (0.0, MOST_ATTENUATION)


class Laser(_Setting):
    """Its value is the wavelength."""

    NAME, ATTRIBUTE, UNITS, limits = "laser", "wavelength_nm", "nm", WAVELENGTHS
