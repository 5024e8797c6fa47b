"""Settings of a bank as Ophyd signals: recorded with each run, and settable with `mv`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from ophyd import Signal
from ophyd.status import StatusBase

from gm_bluesky._util.arrays import Floats
from gm_bluesky.devices.jobs import finished
from gm_bluesky.errors import InputError


def as_floats(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Floats:
    """A finite array of this shape, from one or from a single number."""
    try:
        array = np.array(value)
        if array.dtype.kind in "biuf" and array.shape in (shape, ()):
            array = np.full(shape, array, float)
            if np.isfinite(array).all():
                return array
    except ValueError:  # ragged
        pass
    wanted = f"one finite number or {shape[0]} of them" if shape else "one finite number"
    raise InputError(f"{name} takes {wanted}, not {value!r:.200}.")


class Setting(Signal):  # type: ignore[misc]
    """A number, or one for each channel of the parent bank."""

    def __init__(self, *, each: bool = False, least: float = -np.inf, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._shape = (self.parent.size,) if each else ()
        self._least = least

    def check_value(self, value: ArrayLike) -> None:
        if (as_floats(self.name, value, self._shape) < self._least).any():
            raise InputError(f"{self.name} must be at least {self._least:g}, not {value!r}.")

    def put(self, value: ArrayLike, **kwargs: Any) -> None:
        array = as_floats(self.name, value, self._shape)
        super().put(array if self._shape else float(array), **kwargs)

    def set(self, value: ArrayLike, **_: Any) -> StatusBase:
        self.put(value)
        return finished()


class MemberSetting(Setting):
    """A member's element of its bank's setting of the same name."""

    def get(self, **_: Any) -> float:
        return float(self._whole.get()[self.parent.index])

    def put(self, value: ArrayLike, **kwargs: Any) -> None:
        values = self._whole.get().copy()
        values[self.parent.index] = as_floats(self.name, value, ())
        self._whole.put(values)
        super().put(value, **kwargs)

    @property
    def _whole(self) -> Setting:
        whole: Setting = getattr(self.parent.parent, self.attr_name)
        return whole
