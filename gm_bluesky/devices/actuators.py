"""Mirrors, or other phase shifters, and shutters."""

from collections.abc import Callable
from threading import Event
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from ophyd import Component
from ophyd.utils import LimitError

from gm_bluesky._util.arrays import Floats
from gm_bluesky._util.choices import chosen
from gm_bluesky.channels.ownership import keepers, require_unkept
from gm_bluesky.devices.bank import Bank, Fields, Member
from gm_bluesky.devices.drivers import Channels, HardwareError, Outputs
from gm_bluesky.devices.jobs import Job
from gm_bluesky.devices.settings import Setting, as_floats
from gm_bluesky.errors import InputError
from gm_bluesky.model.actuators import ACTUATORS, DEFAULT_ACTUATOR
from gm_bluesky.model.heat import PowerCap

_NO_OFFSET = SimpleNamespace(get=lambda: 0.0)  # %wa has a column for a motor's offset


class OutOfRangeError(InputError, LimitError):  # type: ignore[misc]
    """A value that a mirror or shutter must not be sent."""


class Actuator(Member):
    """One mirror or shutter."""

    user_offset = _NO_OFFSET

    @property
    def limits(self) -> tuple[float, float]:
        low, high = self.parent.limits
        return float(low[self.index]), float(high[self.index])

    @property
    def position(self) -> float:
        return self.get()

    def locate(self) -> dict[str, float]:
        setpoint = float(self.parent.driver.setpoints([self.index])[0])
        return {"setpoint": setpoint, "readback": self.get()}

    def obstacles(self) -> list[str]:
        """Why it would not move just now."""
        found: list[str] = self.parent.driver.obstacles(self.channels)
        return found

    def check_value(self, value: float) -> None:
        self.parent.check(self.channels, self._array(value))

    def set(self, value: float) -> Job:
        """Move. The status finishes once the channel has settled."""
        job: Job = self.parent.start(self.channels, self._array(value))
        return job

    def put(self, value: float) -> None:
        """Move and wait, outside a plan."""
        self.set(value).wait()

    def stop(self, *, success: bool = False) -> None:
        self.parent.stop(success=success, channels=[self.index])

    def read_configuration(self) -> Fields:
        return self._own(self.parent.read_configuration())

    def describe_configuration(self) -> Fields:
        return self._own(self.parent.describe_configuration())

    def _own(self, fields: Fields) -> Fields:
        return {self.name + key.removeprefix(self.parent.name): v for key, v in fields.items()}

    def _array(self, value: float) -> Floats:
        return as_floats(self.name, value, ()).reshape(1)


class ActuatorBank(Bank):
    """Checks every value, then moves all channels together, then waits `settle_time` seconds."""

    driver: Outputs
    user_offset = _NO_OFFSET
    settle_time = Component(Setting, least=0, kind="config")

    def __init__(self, driver: Outputs, *, name: str, settle_time: float = 0.0) -> None:
        super().__init__(driver, name=name)
        self.settle_time.put(settle_time)
        self._in_turn = False  # whether moves of different members must not overlap

    @property
    def position(self) -> Floats:
        return self.get()

    def locate(self) -> dict[str, Floats]:
        return {"setpoint": self.driver.setpoints(self.channels), "readback": self.get()}

    def values(self, channels: Channels) -> Floats:
        return self.driver.read(channels)

    def obstacles(self) -> list[str]:
        """Why any channel would not move just now."""
        return self.driver.obstacles(self.channels)

    def check_value(self, value: ArrayLike) -> None:
        self.check(self.channels, as_floats(self.name, value, (self.size,)))

    def check(self, channels: Channels, values: Floats) -> None:
        """Raise `OutOfRangeError` unless these channels may be sent these values."""
        raise NotImplementedError

    def set(self, value: ArrayLike) -> Job:
        """Move to one value each, or all to the same. The status finishes once settled."""
        return self.start(self.channels, as_floats(self.name, value, (self.size,)))

    def put(self, value: ArrayLike) -> None:
        """Move and wait, outside a plan."""
        self.set(value).wait()

    def start(self, channels: Channels, values: Floats) -> Job:
        """Move only these channels."""
        self.check(channels, values)
        if keepers:
            require_unkept([self] if channels == self.channels else [self.members[channels[0]]])

        def move(stopped: Event) -> None:
            if stopped.is_set():
                return
            self._travel(channels, values, stopped)
            self._settle(stopped)
            self._changed(channels)

        return self._jobs.start(
            channels, move, self._in_turn and not self._coldest(channels, values)
        )

    def occupy(self, work: Callable[[Event], None]) -> Job:
        """Have `work(stopped)` move all channels, in a thread. Any other move asks it to stop."""
        require_unkept([self])

        def move(stopped: Event) -> None:
            try:
                work(stopped)
            finally:
                self._changed(self.channels)

        return self._jobs.start(self.channels, move, slow=True)

    def _coldest(self, channels: Channels, values: Floats) -> bool:
        """Whether they go as near to zero as they can, which no other channel can forbid."""
        return False

    def stop(self, *, success: bool = False, channels: Channels | None = None) -> None:
        self._jobs.stop(channels or self.channels, success=success)

    def _travel(self, channels: Channels, values: Floats, stopped: Event) -> None:
        self.driver.write(channels, values, stopped)

    def _settle(self, stopped: Event) -> None:
        if seconds := self.settle_time.get():
            self.driver.wait(seconds, stopped)


def ramp(start: Floats, end: Floats, largest: float) -> Floats:
    """A row for each stop between two drives, so that no step is too large. 0 allows any."""
    steps = int(np.ceil(np.abs(end - start).max() / (largest or np.inf)))
    return np.asarray(start + (end - start) * np.arange(1, steps)[:, None] / max(steps, 1))


class Mirror(Actuator):
    """One phase shifter, in its bank's units."""

    @property
    def egu(self) -> str:
        return str(self.parent.units)


class MirrorBank(ActuatorBank):
    """Phase shifters (piezos or heaters) `m1`, `m2`, ... Reading gives their readbacks.

    Parameters
    ----------
    limits : (low, high), each one number or one for each phase shifter. Nothing outside is ever
        sent.
    settle_time : seconds to wait after the phase shifters have arrived.
    max_step : a longer move is made in steps of at most this many volts; 0 for any step.
    step_time : seconds between such steps.
    units : "V", or "A" for heaters that are driven by current.
    power_cap : the most that heaters may take together. No move exceeds it, even in passing:
        where it could, the heaters that cool down go first.
    actuator : "piezo", "heater" or "linear". The plans then drive them as that.
    """

    member_class = Mirror
    member_prefix = "m"
    _label = "motors"
    units = "V"
    flyer: Any = None  #: the `Burst` that can play this bank, if there is one
    max_step = Component(Setting, least=0, kind="config")
    step_time = Component(Setting, least=0, kind="config")

    def __init__(
        self,
        driver: Outputs,
        *,
        limits: tuple[ArrayLike, ArrayLike],
        name: str = "mirrors",
        settle_time: float = 0.0,
        max_step: float = 0.0,
        step_time: float = 0.01,
        units: str = "V",
        power_cap: PowerCap | None = None,
        actuator: str = DEFAULT_ACTUATOR,
    ) -> None:
        chosen("actuator", actuator, ACTUATORS)
        super().__init__(driver, name=name, settle_time=settle_time)
        self._low, self._high = (as_floats("Each limit", end, (self.size,)) for end in limits)
        if (self._low >= self._high).any():
            raise InputError(f"The limits of {name} are empty: give (low, high), not {limits}.")
        self.max_step.put(max_step)
        self.step_time.put(step_time)
        self.units, self.actuator = units, actuator
        self._cap, self._in_turn = power_cap, power_cap is not None
        if power_cap and np.shape(power_cap.weights) != (self.size,):
            raise InputError(f"The power cap of {name} needs one weight for each of {self.size}.")

    @property
    def power_cap(self) -> PowerCap | None:
        return self._cap

    @property
    def limits(self) -> tuple[Floats, Floats]:
        return self._low.copy(), self._high.copy()

    def setpoints(self) -> Floats:
        """Where all were last sent."""
        return self._setpoints(self.channels)

    def check_rows(self, channels: Channels, rows: Floats) -> None:
        """Raise `OutOfRangeError` unless these channels may be sent each row in turn."""
        self._within_limits(channels, rows)
        if self._cap and channels:
            start = self.setpoints() if len(channels) < self.size else np.zeros(self.size)
            hottest = rows[np.argmax(np.square(rows) @ self._cap.weights[channels])]
            self._capped(self._cap, start, channels, hottest)

    def _within_limits(self, channels: Channels, rows: Floats) -> None:
        low, high = self._low[channels], self._high[channels]
        for row, i in np.argwhere(~((low <= rows) & (rows <= high)))[:1]:
            raise OutOfRangeError(
                f"{self.member_name(channels[i])} cannot go to {float(rows[row, i])!r} "
                f"{self.units}: its limits are {low[i]:g} to {high[i]:g} {self.units}."
            )

    def check(self, channels: Channels, values: Floats) -> None:
        self._within_limits(channels, values[None])
        if self._coldest(channels, values):
            return
        # While others move, a member's move can be judged only when its turn comes.
        if self._cap and len(channels) == self.size:
            self._capped(self._cap, np.zeros(self.size), channels, values)
        elif self._cap and self._jobs.idle:
            self._capped(self._cap, self._setpoints(self.channels), channels, values)

    def _coldest(self, channels: Channels, values: Floats) -> bool:
        return np.array_equal(values, np.clip(0, self._low[channels], self._high[channels]))

    def _capped(self, cap: PowerCap, start: Floats, channels: Channels, values: Floats) -> Floats:
        """Where the whole bank would be, if that is allowed. Cooling down always is."""
        end = start.copy()
        end[channels] = values
        if not cap.allows(end) and (np.abs(end) > np.abs(start)).any():
            raise OutOfRangeError(
                f"{self.name} would take {float(cap.power(end)):.4g} W, and its cap is "
                f"{cap.watts:g} W. Ask for less, or lower the other heaters first."
            )
        return end

    def _setpoints(self, channels: Channels) -> Floats:
        start = np.array(self.driver.setpoints(channels), float)
        if not np.isfinite(start).all():
            source = self.driver.sources[channels[int(np.argmin(np.isfinite(start)))]]
            raise HardwareError(f"{source} holds no number to step from. Set it by hand.")
        return start

    def _travel(self, channels: Channels, values: Floats, stopped: Event) -> None:
        if self._cap and not self._coldest(channels, values):
            start = self._setpoints(self.channels)
            for stop in self._cap.way(start, self._capped(self._cap, start, channels, values)):
                if cooling := np.flatnonzero(stop != start).tolist():
                    self._step(cooling, stop[cooling], stopped)
                    self._settle(stopped)
                if stopped.is_set():
                    return
        self._step(channels, values, stopped)

    def _step(self, channels: Channels, values: Floats, stopped: Event) -> None:
        if largest := self.max_step.get():
            start = np.clip(self._setpoints(channels), self._low[channels], self._high[channels])
            for stop in ramp(start, values, largest):
                self.driver.write(channels, stop, stopped)
                self.driver.wait(self.step_time.get(), stopped)
                if stopped.is_set():
                    return
        self.driver.write(channels, values, stopped)


class Shutter(Actuator):
    """One shutter: 1 is open and 0 closed."""


class ShutterBank(ActuatorBank):
    """Shutters `s1`, `s2`, ..., one in front of each phase shifter: 1 is open and 0 closed."""

    member_class = Shutter
    member_prefix = "s"
    axis = "shutter"
    _label = "shutters"

    def __init__(self, driver: Outputs, *, name: str = "shutters", **kwargs: Any) -> None:
        super().__init__(driver, name=name, **kwargs)

    @property
    def limits(self) -> tuple[Floats, Floats]:
        return np.zeros(self.size), np.ones(self.size)

    def check(self, channels: Channels, values: Floats) -> None:
        if not np.isin(values, (0, 1)).all():
            raise OutOfRangeError(f"A shutter takes 1 (open) or 0 (closed), not {values}.")
