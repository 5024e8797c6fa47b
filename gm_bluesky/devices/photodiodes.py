"""Photodiodes."""

import warnings
from threading import Event
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from ophyd import Component

from gm_bluesky.devices.bank import Bank, Fields, Member
from gm_bluesky.devices.drivers import Channels, Inputs
from gm_bluesky.devices.jobs import Job
from gm_bluesky.devices.settings import MemberSetting, Setting
from gm_bluesky.optics.types import Floats


class SaturationWarning(UserWarning):
    """A photodiode reads less light than it gets."""


class Photodiode(Member):
    """One photodiode. Its settings are its elements of the bank's."""

    gain = Component(MemberSetting, kind="config")
    dark = Component(MemberSetting, kind="config")
    saturation = Component(MemberSetting, kind="config")

    def trigger(self) -> Job:
        job: Job = self.parent.start([self.index])
        return job

    def get(self) -> float:
        """Take a new reading, outside a plan."""
        self.trigger().wait()
        return super().get()


class PhotodiodeBank(Bank):
    """Photodiodes `pd1`, `pd2`, ... Reading gives `gain * signal - dark` of the last trigger.

    Parameters
    ----------
    gain, dark : one number, or one for each photodiode.
    saturation : the size of signal, before `gain`, at which each saturates; 0 if unknown. With
        it, the field `<name>_saturated` counts the saturated photodiodes in each reading.
    averages : acquisitions in one reading.
    """

    driver: Inputs
    member_class = Photodiode
    member_prefix = "pd"
    gain = Component(Setting, each=True, kind="config")
    dark = Component(Setting, each=True, kind="config")
    saturation = Component(Setting, each=True, least=0, kind="config")
    averages = Component(Setting, least=1, kind="config")

    def __init__(
        self,
        driver: Inputs,
        *,
        name: str = "detectors",
        gain: ArrayLike = 1.0,
        dark: ArrayLike = 0.0,
        saturation: ArrayLike = 0.0,
        averages: int = 1,
    ) -> None:
        super().__init__(driver, name=name)
        self.gain.put(gain)
        self.dark.put(dark)
        self.saturation.put(saturation)
        self.averages.put(averages)
        self.saturated = np.zeros(self.size, bool)  #: which were, in their last reading
        self._raw = np.full(self.size, np.nan)
        self._warned = False

    def trigger(self) -> Job:
        return self.start(self._all)

    def get(self) -> Floats:
        """Take a new reading, outside a plan."""
        self.trigger().wait()
        return super().get()

    def start(self, channels: Channels) -> Job:
        """Trigger only these channels."""

        def acquire(_: Event) -> None:
            self._raw[channels] = np.nan  # a failure must not leave the old reading
            signals = self.driver.acquire(channels, round(self.averages.get()))
            self._raw[channels] = signals.sum(axis=0) / len(signals)
            level = self.saturation.get()[channels]
            self.saturated[channels] = (level > 0) & (np.abs(signals).max(axis=0) >= level)

        return self._jobs.start(channels, acquire)

    def values(self, channels: Channels) -> Floats:
        if np.isnan(self._raw[channels]).any():
            self.start(channels).wait()
        if not self._warned and self.saturated.any():
            self._warned = True
            names = ", ".join(self.member_name(int(i)) for i in np.flatnonzero(self.saturated))
            message = f"{names} saturated, so shares are wrong. Lower the laser power or the gain."
            warnings.warn(message, SaturationWarning, stacklevel=2)
        return np.asarray(self.gain.get() * self._raw - self.dark.get())[channels]

    def read(self) -> Fields:
        fields = super().read()
        if self.saturation.get().any():
            fields[f"{self.name}_saturated"] = fields[self.name] | {
                "value": int(self.saturated.sum())
            }
        return fields

    def describe(self) -> Fields:
        fields = super().describe()
        if self.saturation.get().any():
            fields[f"{self.name}_saturated"] = {
                "source": "derived",
                "dtype": "integer",
                "shape": [],
            }
        return fields

    def stage(self) -> list[Any]:
        staged: list[Any] = super().stage()
        self._warned = False
        try:
            self.driver.stage()
        except Exception:
            super().unstage()
            raise
        return staged

    def unstage(self) -> list[Any]:
        unstaged: list[Any] = super().unstage()
        self.driver.unstage()
        return unstaged
