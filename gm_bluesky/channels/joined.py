"""Any mix of scalar and array devices, of Ophyd or ophyd-async, seen as one row of channels.

Plans and the drivers for users' classes both join devices here. What may have to wait for an
asynchronous device is a plan stub, whose only messages are 'wait_for' and a question.
"""

import asyncio
import inspect
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from bluesky.utils import Msg, MsgGenerator

from gm_bluesky._util.arrays import MAX_CHANNELS, Floats
from gm_bluesky.channels.epics_records import OutputRecord, fetch_by_caproto, survey
from gm_bluesky.errors import GreenMachineError, InputError


class HardwareError(GreenMachineError, RuntimeError):
    """A device did not answer, or did not do as it was told."""


@dataclass(frozen=True)
class DeviceColumns:
    """The channels of one device."""

    device: Any
    fields: Sequence[str] = ()  #: none for a device that cannot be read
    sources: Sequence[str] = ("",)  #: one for each channel
    scalar: bool = True
    #: The fields that stock callbacks show, and whether each is a scalar.
    shown: Mapping[str, bool] = field(default_factory=dict)
    limits: Any = None  #: (low, high), if it can be set and has any
    unit: str = ""  #: as it describes its first field

    @property
    def size(self) -> int:
        return len(self.sources)

    def values(self, reading: Mapping[str, Any]) -> Floats:
        part = np.hstack([reading[name]["value"] for name in self.fields]).astype(float)
        if part.size != self.size:
            raise InputError(
                f"{name_of(self.device)} read {part.size} values, but its describe() promises "
                f"{self.size}. Correct the device's shape."
            )
        return part


class Joined:
    """Devices joined in order."""

    def __init__(self, channels: Sequence[DeviceColumns]) -> None:
        self.channels = channels
        self.devices = [channel.device for channel in channels]
        self.names = [name_of(device) for device in self.devices]
        self.size = sum(channel.size for channel in channels)
        ends = np.cumsum([channel.size for channel in channels])
        self.slices = [slice(end - c.size, end) for c, end in zip(channels, ends, strict=True)]

    @property
    def unit(self) -> str:
        """That of all the devices; volts if none says, and nothing if they differ."""
        units = {channel.unit for channel in self.channels} - {""} or {"V"}
        return units.pop() if len(units) == 1 else ""

    @property
    def to_stage(self) -> list[Any]:
        """All but ophyd-async's signals: staged, they answer from a monitor, which lags."""
        return [d for d in self.devices if hasattr(d, "stage") and not hasattr(d, "get_value")]

    def found_in(self, reading: Mapping[str, Any]) -> bool:
        return all(channel.fields and channel.fields[0] in reading for channel in self.channels)

    def values(self, reading: Mapping[str, Any]) -> Floats:
        """The channels' signals in a reading."""
        return np.concatenate([channel.values(reading) for channel in self.channels])

    def split(self, values: Floats) -> list[Any]:
        """One value for each device."""
        pairs = zip(self.channels, self.slices, strict=True)
        return [values[part].item() if c.scalar else values[part].copy() for c, part in pairs]

    def owner(self, index: int) -> str:
        return next(n for n, part in zip(self.names, self.slices, strict=True) if index < part.stop)

    def own_limits(self) -> tuple[Floats, Floats]:
        """The devices' drive limits when they were joined; infinite where there are none."""
        low, high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for channel, part in zip(self.channels, self.slices, strict=True):
            if channel.limits is not None:
                low[part], high[part] = channel.limits
        return low, high


def name_of(device: Any) -> str:
    return str(getattr(device, "name", device))


def channels_in(bank: Any, devices: Any) -> list[int] | None:
    """The channels of `bank` that `devices` stand for, or None if any device is another's."""
    channels: list[int] = []
    for device in devices if isinstance(devices, list | tuple) else [devices]:
        if device is bank:
            channels += range(bank.size)
        elif getattr(device, "parent", None) is bank and hasattr(device, "index"):
            channels.append(device.index)
        else:
            return None
    return channels


def columns_of(devices: Any, role: str) -> MsgGenerator[list[DeviceColumns]]:
    """Describe ``devices``, which play ``role``: "detectors", or any that is set. Nothing moves."""
    needs = ("read", "describe") if role == "detectors" else ("set",)
    if isinstance(devices, str) or hasattr(devices, needs[0]) or not isinstance(devices, Iterable):
        devices = [devices]
    if role != "detectors":
        devices = [
            axis for given in devices for axis in getattr(given, "pseudo_positioners", [given])
        ]
    channels: list[DeviceColumns] = []
    seen, parents = set[int](), set[int]()
    for device in devices:
        if not all(hasattr(device, method) for method in needs):
            raise InputError(
                f"{role} must be a list of devices with {needs[0]}(), and {name_of(device)!r} is "
                "not one. Check the names, and that detectors come before mirrors."
            )
        parent = id(getattr(device, "parent", None))
        if id(device) in seen or id(device) in parents or parent in seen:
            raise InputError(f"{name_of(device)} is given twice in {role}; give each one once.")
        seen.add(id(device))
        parents.add(parent)
        channels.append((yield from _columns(device, role)))
    if not channels:
        raise InputError(f"No {role} were given; pass them as a list.")
    if (size := sum(channel.size for channel in channels)) > MAX_CHANNELS:
        raise InputError(f"There are {size} {role}, and the limit is {MAX_CHANNELS}.")
    if role != "detectors":
        for i, record in enumerate(records_behind(devices)):
            channels[i] = replace(channels[i], limits=(yield from _limits(channels[i], record)))
    return channels


def require_free(devices: Sequence[Any]) -> None:
    """Raise `HardwareError` unless each device can now be moved over its whole range."""
    if found := obstacles_of(devices):
        raise HardwareError("\n".join(found))


def obstacles_of(devices: Sequence[Any]) -> list[str]:
    """Why these devices would not go where they are sent, from a bank or from their records."""
    found: list[str] = []
    for device, record in zip(devices, records_behind(devices), strict=True):
        if callable(ask := getattr(device, "obstacles", None)):
            found += ask()
        elif record and (obstacle := record.obstacle or record.overshoot):
            found.append(obstacle)
        elif record and record.ramps and getattr(device, "pvname", record.pv) == record.pv:
            found.append(
                f"{record.name} ramps (OROC), and {name_of(device)} would not wait for it. Read "
                f"it back from {record.name}.OVAL, or name it under `setpoints` in a bench file."
            )
    return found


def records_behind(devices: Sequence[Any]) -> list[OutputRecord | None]:
    """The EPICS record that each device writes to, where it shows which."""
    names = [_written_pv(_setpoint(device)) for device in devices]
    records = iter(survey([name for name in names if name], fetch_by_caproto))
    found = [next(records) if name else None for name in names]
    return [record if record and record.kind else None for record in found]


def hardware_of(devices: Sequence[Any]) -> list[str]:
    """The names under which sessions claim these devices, as far as they show them."""
    found: list[str] = []
    for device in devices:
        bank = getattr(device, "parent", None) or device
        found += getattr(bank, "hardware_ids", None) or [_written_pv(_setpoint(device))]
        if isinstance(prefix := getattr(device, "prefix", None), str):  # as a `class` is claimed
            found.append(prefix)
    return [name.removesuffix(".VAL") for name in found if name]


def described(device: Any) -> MsgGenerator[dict[str, Any]]:
    """What `describe` says. A StandardDetector knows only once it has been triggered."""
    if not inspect.iscoroutinefunction(device.describe):
        return dict(device.describe())

    async def describe() -> Any:
        try:
            return await device.describe()
        except RuntimeError:
            if not hasattr(device, "prepare") or not hasattr(device, "trigger"):
                raise
        await device.stage()
        try:
            await device.trigger()
            return await device.describe()
        finally:
            await device.unstage()

    async def worded() -> Any:
        try:
            return await describe()
        except Exception as error:
            raise HardwareError(
                f"{name_of(device)} cannot describe itself ({error!r}). Has it been connected, as "
                "with ophyd-async's init_devices()?"
            ) from error

    return dict((yield from awaited(worded)))


def awaited(call: Callable[[], Awaitable[Any]]) -> MsgGenerator[Any]:
    """The result of an asynchronous call, on the RunEngine's loop."""
    while not (done := (yield Msg("wait_for", None, [call]))):  # A pause cuts it short.
        if (yield from simulated()):
            with ThreadPoolExecutor(1) as thread:  # This thread may be running an event loop.
                return thread.submit(asyncio.run, asyncio.wait_for(call(), None)).result()
    return done[0].result()


def simulated() -> MsgGenerator[bool]:
    """Whether a simulator, such as `summarize_plan`, has the plan in place of a RunEngine."""
    return (yield Msg("rewindable", None, None)) is None  # This only asks.


def _columns(device: Any, role: str) -> MsgGenerator[DeviceColumns]:
    everything = (yield from described(device)) if hasattr(device, "describe") else {}
    keys = {name: key for name, key in everything.items() if not key.get("external")}
    if not keys and role != "detectors":
        return DeviceColumns(device)
    if everything and not keys:
        raise InputError(
            f"Detector {name_of(device)} writes {list(everything)} to files, so a plan cannot see "
            "the values. Have it also read a signal, such as a total of each frame."
        )
    hinted = [f for f in (getattr(device, "hints", None) or {}).get("fields", ()) if f in keys]
    fields = hinted or list(keys)
    shown = {name: keys[name].get("dtype") != "array" for name in fields}
    if role != "detectors":  # What is set is one value or one array, however many are read.
        arrays = [name for name in keys if keys[name].get("dtype") == "array"]
        fields = arrays[:1] if arrays and len(hinted) != 1 else fields[:1]
    elif not hinted and len(fields) != 1:
        if keys.get(name_of(device), {}).get("dtype") != "array":  # as a large bank's is
            raise InputError(
                f"Detector {name_of(device)} has the fields {fields} and hints none of them. "
                "Mark its signal as hinted, or pass that signal itself."
            )
        fields = [name_of(device)]
    sources: list[str] = []
    for name in fields:
        shape, source = list(keys[name].get("shape") or ()), keys[name].get("source", name)
        if len(shape) > 1 or not all(shape):
            raise InputError(f"{name} has shape {shape}; {role} must be scalars or 1-D arrays.")
        if shape and shape[0] > MAX_CHANNELS:
            raise InputError(f"There are {shape[0]} {role}, and the limit is {MAX_CHANNELS}.")
        sources += [f"{source}[{i}]" for i in range(shape[0])] if shape else [source]
    scalar = len(sources) == 1 and keys[name].get("dtype") != "array"
    control = keys[fields[0]].get("limits", {}).get("control", {})
    limits = (control.get("low"), control.get("high")) if hasattr(device, "get_value") else None
    unit = str(keys[fields[0]].get("units") or "")
    return DeviceColumns(device, fields, sources, scalar, shown, limits, unit)


def _setpoint(device: Any) -> Any:
    """The signal that a motor or a positioner writes to, or else the device itself."""
    signals = (getattr(device, name, None) for name in ("user_setpoint", "setpoint"))
    return next((signal for signal in signals if hasattr(signal, "set")), device)


def _written_pv(signal: Any) -> str:
    if isinstance(name := getattr(signal, "setpoint_pvname", None), str):  # Ophyd
        return name
    source = getattr(signal, "source", None)  # ophyd-async
    return source[5:] if isinstance(source, str) and source.startswith("ca://") else ""


def _limits(channel: DeviceColumns, record: OutputRecord | None) -> MsgGenerator[Any]:
    """The one way to a device's drive limits: what it says, and a motor's soft limits."""
    device = channel.device
    told = getattr(device, "limits", channel.limits)
    if told is None:
        told = getattr(device, "low_limit", 0), getattr(device, "high_limit", 0)
    pair, signal = _pair(told, channel.size), _setpoint(device)
    inherited = _pair(getattr(signal, "limits", channel.limits), channel.size)
    known = record and (record.limits or not record.control_limits_drive)
    if record and known and np.array_equal(pair, inherited):  # These may be a display range.
        pair = _pair(record.limits, channel.size)
    elif hasattr(device, "low_limit_travel") and hasattr(device, "high_limit_travel"):
        ends = []
        for end in (device.low_limit_travel, device.high_limit_travel):
            is_async = hasattr(end, "get_value")
            ends.append((yield from awaited(end.get_value)) if is_async else end.get())
        soft = _pair(ends, channel.size)
        pair = np.array([np.maximum(pair[0], soft[0]), np.minimum(pair[1], soft[1])])
    return pair


def _pair(limits: Any, size: int) -> Floats:
    """2 x size; infinite where there are no limits, which Ophyd and EPICS write as (0, 0)."""
    try:
        low, high = (np.broadcast_to(np.array(end, float), size) for end in limits)
    except (TypeError, ValueError):
        low = high = np.zeros(size)
    return np.where(low < high, [low, high], [[-np.inf], [np.inf]])
