"""Banks are read as one array, which the RunEngine handles far faster than many signals."""

import time
from functools import cache
from typing import Any, ClassVar, Self, cast

from ophyd import Component, Device

from gm_bluesky.devices.drivers import Channels, Driver
from gm_bluesky.devices.jobs import Jobs
from gm_bluesky.optics.types import Floats

Fields = dict[str, dict[str, Any]]
_TABLE_WIDTH = 8


class Member(Device):  # type: ignore[misc]
    """One channel of a bank, as a scalar device. The bank makes it on first use."""

    def __init__(self, *, index: int, **kwargs: Any) -> None:
        self.index = index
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


class Bank(Device):  # type: ignore[misc]
    """As many channels as its driver has. Members are named from 1: `m1`, `m2`, ...

    Stock tables and plots cannot show an array, so a bank of up to 8 channels also reports each
    member's field, and hints those.
    """

    member_class: ClassVar[type[Member]]
    member_prefix: ClassVar[str]
    units = ""

    def __new__(cls, driver: Driver, **_: Any) -> Self:
        bank: Self = super().__new__(_with_members(cast(Any, cls), len(driver.sources)))
        return bank

    def __init__(self, driver: Driver, *, name: str) -> None:
        self.driver = driver
        self.size = len(driver.sources)
        self._all = list(range(self.size))
        self._jobs = Jobs(name, threads=driver.blocking)
        super().__init__(name=name)
        self._columns = [self.member_name(i) for i in self._all if self.size <= _TABLE_WIDTH]

    @property
    def members(self) -> list[Member]:
        """Every channel as a device of its own."""
        return [getattr(self, f"{self.member_prefix}{index + 1}") for index in self._all]

    @property
    def hints(self) -> dict[str, list[str]]:
        return {"fields": self._columns.copy() or [self.name]}

    def values(self, channels: Channels) -> Floats:
        """What `read` reports for these channels."""
        raise NotImplementedError

    def get(self) -> Floats:
        return self.values(self._all)

    def read(self) -> Fields:
        values, now = self.values(self._all), time.time()
        fields = {self.name: values} | dict(zip(self._columns, map(float, values), strict=False))
        return {name: {"value": value, "timestamp": now} for name, value in fields.items()}

    def describe(self) -> Fields:
        columns = {name: self.data_key(index) for index, name in enumerate(self._columns)}
        return {self.name: self.data_key()} | columns

    def data_key(self, index: int | None = None) -> dict[str, Any]:
        """Describe one channel, or the array of all."""
        key = {"dtype_numpy": "<f8", "precision": 4} | ({"units": self.units} if self.units else {})
        sources = self.driver.sources
        if index is not None:
            return key | {"source": sources[index], "dtype": "number", "shape": []}
        source = ",".join(sources) if self.size <= 8 else f"{sources[0]},...,{sources[-1]}"
        return key | {"source": source, "dtype": "array", "shape": [self.size]}

    def member_name(self, index: int) -> str:
        return f"{self.name}_{self.member_prefix}{index + 1}"

    def close(self) -> None:
        """End any move or reading and let go of the hardware."""
        for ended in self._jobs.stop(self._all, success=True):
            ended.wait()
        self.driver.close()

    def __repr__(self) -> str:
        prefix = self.member_prefix
        return f"<{type(self).__name__} {self.name}: {prefix}1 to {prefix}{self.size}>"


@cache
def _with_members(base: type[Bank], size: int) -> type[Bank]:
    # Ophyd and the queueserver find sub-devices only among a class's components.
    members = {
        f"{base.member_prefix}{index + 1}": Component(
            base.member_class, index=index, lazy=True, kind="omitted"
        )
        for index in range(size)
    }
    sized: type[Bank] = type(base.__name__, (base,), members | {"__module__": base.__module__})
    # Members hold no state, so staging a bank need not create them all.
    sized._sub_devices = []
    return sized
