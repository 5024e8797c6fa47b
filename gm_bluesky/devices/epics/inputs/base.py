"""What scanned and triggered photodiodes share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gm_bluesky._util.arrays import Floats
from gm_bluesky.devices.drivers import Channels, HardwareError, Inputs
from gm_bluesky.devices.epics.channel_access import (
    DISABLE,
    INVALID,
    OptionalPVs,
    ProcessVariable,
)
from gm_bluesky.devices.epics.layers import Sample
from gm_bluesky.errors import InputError


class EpicsInputs(Inputs):
    """One PV for each photodiode, or one waveform of `length`."""

    def __init__(
        self, pvs: Sequence[str], length: int | None, discard: int, timeout: float
    ) -> None:
        if length and len(pvs) != 1:
            raise InputError("`length` is for one waveform that holds all photodiodes.")
        self._length = length
        self.discard = discard
        self._timeout = timeout
        self._pvs = OptionalPVs(timeout)
        self._signals = [self._pvs[name] for name in pvs]
        self.pvs = list(self._signals)
        self.sources = [f"PV:{name}" for name in pvs]
        if length:
            self.sources = [f"PV:{pvs[0]}[{index}]" for index in range(length)]

    def acquire(self, channels: Channels, count: int) -> Floats:
        if self._length:
            (samples,) = self._collect([0], count)
            return np.array([sample.values[channels] for sample in samples])
        return np.array(
            [[s.value for s in samples] for samples in self._collect(channels, count)]
        ).T

    def arrays(self, count: int) -> list[NDArray[Any]]:
        """`count` new values of the first PV, each whole and flat: a camera's frames."""
        return [sample.values.astype(sample.dtype) for sample in self._collect([0], count)[0]]

    def close(self) -> None:
        self._pvs.close()

    def _collect(self, indices: Channels, count: int) -> list[list[Sample]]:
        """`count` new, usable samples of each of these PVs."""
        raise NotImplementedError

    def _flaw(self, sample: Sample) -> str:
        """Why a sample cannot be used, if so."""
        size, length = sample.values.size, self._length
        if sample.severity == INVALID:
            return "is in INVALID alarm"
        if sample.status == DISABLE:
            return "is disabled"
        if size < (length or 1) or (size > 1 and not length):
            return f"holds {size} values, not {length or 1}"
        return "" if np.isfinite(sample.values[:length]).all() else "reads NaN or infinity"

    def _give_up(self, flaws: dict[ProcessVariable, str]) -> HardwareError:
        told = "; ".join(f"{pv.name} {flaw or 'is not updating'}" for pv, flaw in flaws.items())
        return HardwareError(
            f"No usable reading within {self._timeout:g} s: {told}. Check the detector and its "
            "record. If it is only slow, raise `timeout`."
        )
