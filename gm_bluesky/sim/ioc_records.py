"""EPICS records for the simulated IOC."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

import numpy as np
from caproto import (
    AccessRights,
    AlarmSeverity,
    AlarmStatus,
    ChannelChar,
    ChannelDouble,
    ChannelEnum,
    ChannelInteger,
    ChannelShort,
    ChannelString,
)


class _Record:
    """A value that `get` supplies at each read, or `post` sets. Writable if it has a `put`."""

    monitored = False
    value: Any
    write: Callable[..., Awaitable[None]]

    def __init__(
        self,
        value: Any = None,
        *,
        get: Callable[[], Any] | None = None,
        put: Callable[[float], Awaitable[None]] | None = None,
        **kwargs: Any,
    ) -> None:
        self._get, self._put = get, put
        super().__init__(**kwargs | {"value": get() if get and value is None else value})

    def check_access(self, hostname: str, username: str) -> Any:
        return AccessRights.READ | AccessRights.WRITE if self._put else AccessRights.READ

    async def verify_value(self, value: Any) -> Any:
        # caproto would refuse a value beyond the limits, where a real record clamps it.
        if self._put:  # The record goes on even if the client withdraws its write.
            await asyncio.shield(self._put(value))
        return self._get() if self._get else value

    async def auth_read(self, *args: Any, **kwargs: Any) -> Any:
        await self.refresh()
        return await super().auth_read(*args, **kwargs)  # type: ignore[misc]

    async def subscribe(self, *args: Any) -> None:
        self.monitored = True
        await self.refresh()
        await super().subscribe(*args)  # type: ignore[misc]

    async def refresh(self) -> None:
        if self._get and not np.array_equal(value := self._get(), self.value):
            await self.post(value)

    async def post(self, value: Any, severity: int = AlarmSeverity.NO_ALARM) -> None:
        status = {AlarmSeverity.MAJOR_ALARM: "HIHI", AlarmSeverity.INVALID_ALARM: "READ"}
        alarm = AlarmStatus[status.get(severity, "NO_ALARM")]
        await self.write(value, verify_value=False, severity=severity, status=alarm)


class Analog(_Record, ChannelDouble):  # type: ignore[misc]
    """An ai, ao or waveform record."""


class Whole(_Record, ChannelInteger):  # type: ignore[misc]
    """A longin, longout or binary record."""


class Short(_Record, ChannelShort):  # type: ignore[misc]
    """A waveform record of signed 16-bit numbers."""


async def keep(value: float) -> None:
    """The `put` of a field that only holds what is written to it."""


def choice(*choices: str, value: int = 0) -> Any:
    """A menu field or an mbbo record. Its `value` is one of the texts."""
    return ChannelEnum(value=choices[value], enum_strings=choices)


class Text(_Record, ChannelString):  # type: ignore[misc]
    """A field that holds a name or a link."""


class LongText(_Record, ChannelChar):  # type: ignore[misc]
    """A waveform record of characters, for more than the 39 of a string."""
