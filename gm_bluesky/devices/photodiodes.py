"""Photodiodes."""

import warnings
from threading import Event
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from ophyd import Component

from gm_bluesky._util.arrays import Bools, Floats
from gm_bluesky.devices.bank import Bank, Fields, Member, columns
from gm_bluesky.devices.drivers import Channels, HardwareError, Inputs
from gm_bluesky.devices.jobs import Job
from gm_bluesky.devices.settings import MemberSetting, Setting
from gm_bluesky.errors import InputError
from gm_bluesky.model.readouts import DEFAULT_READOUT, READOUTS
from gm_bluesky.records.axes import PORT

_DARKEST = 1e-20  # of linear power: -200 dB stands for none, or less than the dark level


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
    readout : what the signals are. "counts" are summed, not averaged, so that they stay counts.
        With "dB" the settings and the mean are of linear power, and the reading is in dB again.
    """

    driver: Inputs
    member_class = Photodiode
    member_prefix = "pd"
    axis = PORT
    _label = "detectors"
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
        readout: str = DEFAULT_READOUT,
    ) -> None:
        if readout not in READOUTS:
            raise InputError(f"readout is {readout!r}; give one of {', '.join(READOUTS)}.")
        super().__init__(driver, name=name)
        self.readout = readout
        self.gain.put(gain)
        self.dark.put(dark)
        self.saturation.put(saturation)
        self.averages.put(averages)
        self.saturated = np.zeros(self.size, bool)  #: which were, in their last reading
        self._raw = np.full(self.size, np.nan)
        self._warned = False

    @property
    def hints(self) -> dict[str, list[str]]:
        return {"fields": self._columns.copy()}

    def trigger(self) -> Job:
        return self.start(self.channels)

    def get(self) -> Floats:
        """Take a new reading, outside a plan."""
        self.trigger().wait()
        return super().get()

    def start(self, channels: Channels) -> Job:
        """Trigger only these channels."""

        def acquire(_: Event) -> None:
            try:
                read()
            except Exception:
                self._raw[channels] = np.nan  # A failure must not leave the old reading.
                raise

        def read() -> None:
            count = round(self.averages.get())
            rows = np.asarray(self.driver.acquire(channels, count), float)
            if rows.ndim != 2 or rows.shape[1] != len(channels):
                raise HardwareError(
                    f"{type(self.driver).__name__}.acquire gave an array of shape {rows.shape}. "
                    f"It must give one row for each acquisition: {(count, len(channels))}."
                )
            signals, self._raw[channels] = self._combined(rows)
            level = self.saturation.get()[channels]
            self.saturated[channels] = (level > 0) & (self.driver.peaks(channels, signals) >= level)
            self._changed(channels)

        return self._jobs.start(channels, acquire)

    def columns_of(self, samples: Floats) -> dict[str, Any]:
        """The fields of `read` for a burst's samples, which are readings x samples x detectors."""
        signals, raw = self._combined(samples)
        level = self.saturation.get()
        saturated = (level > 0) & (np.abs(signals).max(axis=1) >= level)
        self._raw, self.saturated = raw[-1].copy(), saturated[-1].copy()
        self._warn_of(saturated.any(axis=0))
        self._changed(self.channels)
        counts = {f"{self.name}_saturated": saturated.sum(axis=1).tolist()} if level.any() else {}
        return columns(self, self._scaled(raw)) | counts

    def _combined(self, samples: Floats) -> tuple[Floats, Floats]:
        """The samples of a reading (along the last axis but one) as powers, and their mean."""
        readout = READOUTS[self.readout]
        signals = readout.linear(samples)
        return signals, signals.sum(axis=-2) / (1 if readout.counted else signals.shape[-2])

    def _scaled(self, raw: Floats) -> Floats:
        values: Floats = self.gain.get() * raw - self.dark.get()
        return 10 * np.log10(np.maximum(values, _DARKEST)) if self.readout == "dB" else values

    def _warn_of(self, saturated: Bools) -> None:
        if not self._warned and saturated.any():
            self._warned = True
            names = ", ".join(self.member_name(int(i)) for i in np.flatnonzero(saturated))
            message = (
                f"{names} saturated, so the power fractions are wrong. "
                "Lower the laser power or the gain."
            )
            warnings.warn(message, SaturationWarning, stacklevel=3)

    def known(self, channels: Channels) -> bool:
        return not np.isnan(self._raw[channels]).any()

    def values(self, channels: Channels) -> Floats:
        if not self.known(channels):
            self.start(channels).wait()
        self._warn_of(self.saturated)
        return self._scaled(self._raw)[channels]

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
        self._jobs.stop(self.channels, success=True)  # a reading that an abort has left behind
        self.driver.unstage()
        return unstaged
