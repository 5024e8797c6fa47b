"""Banks are read as one array, which the RunEngine handles far faster than many signals."""

import time
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar, Self, cast

from ophyd import Component, Device

from gm_bluesky._util.arrays import MAX_CHANNELS, Floats
from gm_bluesky.devices.drivers import Channels, Driver
from gm_bluesky.devices.jobs import Jobs
from gm_bluesky.errors import InputError
from gm_bluesky.records.axes import SHIFTER

Fields = dict[str, dict[str, Any]]
_TABLE_WIDTH = 8


class _Monitored(Device):  # type: ignore[misc]
    """Tells its subscribers of each move or reading that is made through its bank."""

    SUB_VALUE = _default_sub = "value"

    def subscribe(
        self, callback: Callable[..., Any], event_type: str | None = None, run: bool = True
    ) -> int:
        number: int = super().subscribe(callback, event_type, run=False)
        bank = self if isinstance(self, Bank) else self.parent
        bank.monitored[self] = None
        if run and event_type in (None, self.SUB_VALUE) and bank.known(self.channels):
            callback(sub_type=self.SUB_VALUE, obj=self, value=self._value(), timestamp=time.time())
        return number

    def announce(self) -> None:
        """Give the subscribers the present value."""
        if self._callbacks[self.SUB_VALUE]:
            self._run_subs(sub_type=self.SUB_VALUE, value=self._value(), timestamp=None)


class Member(_Monitored):
    """One channel of a bank, as a scalar device. The bank makes it on first use."""

    def __init__(self, *, index: int, **kwargs: Any) -> None:
        self.index = index
        self.channels = [index]
        super().__init__(**kwargs)

    @property
    def hints(self) -> dict[str, list[str]]:
        return {"fields": [self.name]}

    def get(self) -> float:
        return self._value()

    def read(self) -> Fields:
        return {self.name: {"value": self._value(), "timestamp": time.time()}}

    def describe(self) -> Fields:
        return {self.name: self.parent.data_key(self.index)}

    def _value(self) -> float:
        return float(self.parent.values([self.index])[0])

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name}: {self.parent.driver.sources[self.index]}>"


class Bank(_Monitored):
    """As many channels as its driver has. Members are named from 1: `m1`, `m2`, ...

    Stock tables and plots cannot show an array, so a bank of up to 8 channels also reports each
    member's field, and hints those.
    """

    member_class: ClassVar[type[Member]]
    member_prefix: ClassVar[str]
    axis: ClassVar[str] = SHIFTER  #: what the channels of its array are called
    _label: ClassVar[str]  # by which the shell's %wa and %ct find it
    units = ""

    def __new__(cls, driver: Driver, **_: Any) -> Self:
        if not 0 < len(driver.sources) <= MAX_CHANNELS:
            raise InputError(
                f"A bank takes 1 to {MAX_CHANNELS:,} channels, and its driver's `sources` has "
                f"{len(driver.sources):,}."
            )
        bank: Self = super().__new__(_with_members(cast(Any, cls), len(driver.sources)))
        return bank

    def __init__(self, driver: Driver, *, name: str) -> None:
        self.driver = driver
        self.size = len(driver.sources)
        self.channels = list(range(self.size))
        self.monitored: dict[_Monitored, None] = {}
        self._jobs = Jobs(name, threads=driver.blocking)
        super().__init__(name=name, labels={self._label})
        self._columns = [self.member_name(i) for i in self.channels if self.size <= _TABLE_WIDTH]

    @property
    def members(self) -> list[Member]:
        """Every channel as a device of its own."""
        return [getattr(self, f"{self.member_prefix}{index + 1}") for index in self.channels]

    @property
    def hints(self) -> dict[str, list[str]]:
        return {"fields": self._columns.copy() or [self.name]}

    @property
    def read_attrs(self) -> list[str]:
        """The members that have a field of their own, and so a row in %wa."""
        return [column.removeprefix(f"{self.name}_") for column in self._columns]

    def values(self, channels: Channels) -> Floats:
        """What `read` reports for these channels."""
        raise NotImplementedError

    def known(self, channels: Channels) -> bool:
        """Whether `values` has them without taking a reading."""
        return True

    def get(self) -> Floats:
        return self._value()

    def _value(self) -> Floats:
        return self.values(self.channels)

    def _changed(self, channels: Channels) -> None:
        for device in list(self.monitored):
            if not set(device.channels).isdisjoint(channels) and self.known(device.channels):
                device.announce()

    def read(self) -> Fields:
        values, now = self.values(self.channels), time.time()
        fields = {self.name: values} | dict(zip(self._columns, map(float, values), strict=False))
        return {name: {"value": value, "timestamp": now} for name, value in fields.items()}

    def describe(self) -> Fields:
        members = {name: self.data_key(index) for index, name in enumerate(self._columns)}
        return {self.name: self.data_key()} | members

    def data_key(self, index: int | None = None) -> dict[str, Any]:
        """Describe one channel, or the array of all."""
        key = {"dtype_numpy": "<f8", "precision": 4} | ({"units": self.units} if self.units else {})
        sources = self.driver.sources
        if index is not None:
            return key | {"source": sources[index], "dtype": "number", "shape": []}
        source = ",".join(sources) if self.size <= 8 else f"{sources[0]},...,{sources[-1]}"
        return key | {"source": source, "dtype": "array", "shape": [self.size], "dims": [self.axis]}

    def member_name(self, index: int) -> str:
        return f"{self.name}_{self.member_prefix}{index + 1}"

    def close(self) -> None:
        """End any move or reading and let go of the hardware."""
        for ended in self._jobs.stop(self.channels, success=True):
            ended.wait()
        self.driver.close()

    def __repr__(self) -> str:
        prefix = self.member_prefix
        return f"<{type(self).__name__} {self.name}: {prefix}1 to {prefix}{self.size}>"


def columns(bank: Bank, rows: Floats) -> dict[str, Any]:
    """The fields of a bank's `read`, for many rows of values."""
    members = range(len(bank.read_attrs))
    return {bank.name: rows} | {bank.member_name(i): rows[:, i].tolist() for i in members}


class _MemberComponent(Component):  # type: ignore[misc]
    # Ophyd would make every sub-device in order to stage it, and members have nothing to stage.
    is_device = False


@cache
def _with_members(base: type[Bank], size: int) -> type[Bank]:
    # Ophyd and the queueserver find sub-devices only among a class's components.
    members = {
        f"{base.member_prefix}{index + 1}": _MemberComponent(
            base.member_class, index=index, lazy=True, kind="omitted", doc="One channel."
        )
        for index in range(size)
    }
    return type(base.__name__, (base,), members | {"__module__": base.__module__})
