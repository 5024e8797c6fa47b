"""Drivers for Ophyd and ophyd-async devices, which gives them a bank's checks and settings."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from threading import Event
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from ophyd import EpicsSignal, EpicsSignalRO

from gm_bluesky._util.arrays import Floats
from gm_bluesky.channels.epics_records import are_scanned
from gm_bluesky.channels.joined import DeviceColumns, Joined, columns_of, described, obstacles_of
from gm_bluesky.devices.calls import Calls
from gm_bluesky.devices.deadline import Deadline
from gm_bluesky.devices.drivers import Channels, Driver, HardwareError, Inputs, Outputs
from gm_bluesky.devices.mover import POLL, Mover, is_motor
from gm_bluesky.devices.scale import Scale
from gm_bluesky.errors import InputError

_RECHECK = 1.0  # seconds for which a look at a record holds; a motor's is made before each move


class _Adapter(Driver):
    def __init__(self, devices: Sequence[Any], timeout: float) -> None:
        self._devices = list(devices)
        self._calls = Calls(timeout)

    def close(self) -> None:
        for device in self._devices:
            if hasattr(device, "destroy"):
                device.destroy()


class _Row(_Adapter):
    """Joins the devices' signals in order. Each device is a scalar or a 1-D array."""

    def __init__(self, devices: Sequence[Any], role: str, timeout: float) -> None:
        super().__init__(devices, timeout)
        self._row = Joined(self._calls.answer(columns_of(self._devices, role)))
        self._owners = [n for n, part in enumerate(self._row.channels) for _ in range(part.size)]
        self.sources = [source for part in self._row.channels for source in part.sources]

    def _concerned(self, channels: Channels) -> list[int]:
        return sorted({self._owners[channel] for channel in channels})

    def _read_device(self, number: int) -> Floats:
        part = self._row.channels[number]
        return part.values(self._calls.call(part.device, "read"))

    def _read(self, channels: Channels) -> Floats:
        values = np.full(self._row.size, np.nan)
        for number in self._concerned(channels):
            values[self._row.slices[number]] = self._read_device(number)
        return values[channels]


class DeviceOutputs(_Row, Outputs):
    """Any Movables that can be read.

    Parameters
    ----------
    limits : (low, high) in volts, which the devices' own must cover.
    gain, offset : `volts = gain * device's value + offset`.
    tolerance : how near a readback must come. Without it that is 0.2 % of the range, and a device
        that says it has arrived may also come to rest further off.
    timeout : seconds for a move.
    """

    def __init__(
        self,
        devices: Sequence[Any],
        *,
        limits: tuple[ArrayLike, ArrayLike] | None = None,
        gain: ArrayLike = 1.0,
        offset: ArrayLike = 0.0,
        tolerance: float | None = None,
        timeout: float = 5.0,
    ) -> None:
        super().__init__(devices, "mirrors", timeout)
        self._scale = Scale(self._row.size, gain, offset, limits, tolerance)
        self._drive = np.array(self._row.own_limits())
        self._sent = np.full(self._row.size, np.nan)  # raw, as are the targets below
        every, strict = list(range(self._row.size)), tolerance is not None
        self._movers = [
            Mover(d, partial(self._read_device, n), self._calls, self._scale, every[part], strict)
            for n, (d, part) in enumerate(zip(self._row.devices, self._row.slices, strict=True))
        ]
        self._checked = [-np.inf] * len(self._row.devices)

    def faults(self) -> list[str]:
        names = (self._row.names[number] for number in self._owners)
        found = (self._scale.fault(i, name, self._drive[:, i]) for i, name in enumerate(names))
        return [fault for fault in found if fault]

    def obstacles(self, channels: Channels) -> list[str]:
        return obstacles_of([self._row.devices[number] for number in self._concerned(channels)])

    def write(self, channels: Channels, values: Floats, stopped: Event) -> None:
        raw = np.clip(self._scale.raw(channels, values), *self._drive[:, channels])
        failures: dict[int, str] = {}
        targets = self._targets(channels, raw, failures)
        self._sent[channels] = np.nan  # unknown, unless they arrive
        unfinished: dict[int, Mover] = {}
        try:
            for number, target in targets.items():
                with _noting(failures, number):
                    self._movers[number].start(target)
                    unfinished[number] = self._movers[number]
            while not stopped.is_set() and (moving := unfinished.keys() - failures.keys()):
                first = unfinished[min(moving)]
                reported = first.move.done.is_set()
                first.move.done.wait(POLL)
                for number in moving:
                    with _noting(failures, number):
                        if unfinished[number].arrived():
                            del unfinished[number]
                if reported and min(moving) in unfinished:  # Its readback has yet to follow.
                    stopped.wait(POLL)
        finally:
            for mover in unfinished.values():
                mover.halt()
            for mover in unfinished.values():
                mover.come_to_rest()
        astray = np.isin(self._owners, [*unfinished, *failures])[channels]
        self._sent[channels] = np.where(astray, np.nan, raw)
        if failures:
            raise HardwareError("\n".join(failures[number] for number in sorted(failures)))

    def read(self, channels: Channels) -> Floats:
        return self._scale.volts(channels, self._read(channels))

    def setpoints(self, channels: Channels) -> Floats:
        return self._scale.volts(channels, self._raw_setpoints(channels))

    def _raw_setpoints(self, channels: Channels) -> Floats:
        sent = self._sent[channels]
        return (
            np.where(np.isnan(sent), self._read(channels), sent) if np.isnan(sent).any() else sent
        )

    def _targets(self, channels: Channels, raw: Floats, failures: dict[int, str]) -> dict[int, Any]:
        """What to send each device that answers, unless any refuses. The rest go to `failures`."""
        moving, devices, now = self._concerned(channels), self._row.devices, time.monotonic()
        due = [n for n in moving if now > self._checked[n] + _RECHECK or is_motor(devices[n])]
        if found := obstacles_of([devices[number] for number in due]):
            raise HardwareError("\n".join(found))
        for number in due:
            self._checked[number] = now
        wanted = self._sent.copy()
        wanted[channels] = raw
        # A device that is an array moves as a whole, so its other channels are sent again.
        others = np.setdiff1d(np.flatnonzero(np.isin(self._owners, moving)), channels).tolist()
        for number in self._concerned(others):
            with _noting(failures, number):
                own = [channel for channel in others if self._owners[channel] == number]
                wanted[own] = self._raw_setpoints(own)
                if not np.isfinite(wanted[own]).all():
                    raise HardwareError(f"{self._row.names[number]} reads NaN. Move all of it.")
        every = self._row.split(wanted)
        for number in (number for number in moving if number not in failures):
            try:
                self._calls.call(devices[number], "check_value", every[number])
            except HardwareError as error:
                if isinstance(error.__cause__, ValueError):  # as Ophyd's LimitError is
                    raise
                failures[number] = str(error)
        return {number: every[number] for number in moving if number not in failures}


class NumberedOutputs(DeviceOutputs):
    """A device that takes the number of a choice. A whole one goes as an int, fit for an index."""

    def _targets(self, channels: Channels, raw: Floats, failures: dict[int, str]) -> dict[int, Any]:
        targets = super()._targets(channels, np.round(raw, 9), failures)
        whole = {n: int(v) for n, v in targets.items() if np.ndim(v) == 0 and v == round(v)}
        return targets | whole


@contextmanager
def _noting(failures: dict[int, str], number: int) -> Iterator[None]:
    """Keep one device's failure from holding up the others."""
    try:
        yield
    except HardwareError as error:
        failures[number] = str(error)


def _read_pv(device: Any) -> str:
    """The PV of a plain signal, or nothing."""
    if type(device) in (EpicsSignal, EpicsSignalRO):
        return str(device.pvname)
    source = device.source if hasattr(device, "get_value") else ""
    return source.removeprefix("ca://") if source.startswith("ca://") else ""


class DeviceInputs(_Row, Inputs):
    """Any Readables. Their `trigger` must not finish before they have a new value.

    A plain signal has no trigger to speak of. If its record is scanned, it is read at the second
    update, since the first may mix old and new light. Each reading passes over `discard` triggers.
    """

    def __init__(self, devices: Sequence[Any], *, discard: int = 0, timeout: float = 5.0) -> None:
        super().__init__(devices, "detectors", timeout)
        self._discard = discard
        pvs = {number: pv for number, device in enumerate(devices) if (pv := _read_pv(device))}
        self._scanned = {
            n for n, scans in zip(pvs, are_scanned(list(pvs.values())), strict=True) if scans
        }

    def acquire(self, channels: Channels, count: int) -> Floats:
        rows = []
        numbers = self._concerned(channels)
        self._await_update(numbers)
        for _ in range(self._discard + count):
            self._await_update(numbers)
            self._calls.each((self._devices[number] for number in numbers), "trigger")
            rows.append(row := self._read(channels))
            if bad := [self.sources[c] for c in np.array(channels)[~np.isfinite(row)]]:
                raise HardwareError(f"{', '.join(bad)} reads NaN or infinity. Check the detector.")
        return np.array(rows[self._discard :])

    def _await_update(self, numbers: list[int]) -> None:
        def stamp(number: int) -> Any:
            (reading,) = self._calls.call(self._devices[number], "read").values()
            return reading["timestamp"]

        before = {number: stamp(number) for number in numbers if number in self._scanned}
        deadline = Deadline(self._calls.timeout)
        while before := {number: old for number, old in before.items() if stamp(number) == old}:
            if deadline.passed:
                names = ", ".join(self._row.names[number] for number in before)
                raise HardwareError(
                    f"{names} did not update within {self._calls.timeout:g} s. Check its record. "
                    "If it is only slow, raise `timeout`."
                )
            time.sleep(POLL)

    def stage(self) -> None:
        self._calls.each(self._row.to_stage, "stage")

    def unstage(self) -> None:
        self._calls.each(reversed(self._row.to_stage), "unstage")


class DeviceFrames(_Adapter):
    """Images from any Readable: its `field`, or else its only one of two or more dimensions."""

    def __init__(self, device: Any, field: str | None = None, *, timeout: float = 5.0) -> None:
        super().__init__([device], timeout)
        keys = self._calls.answer(described(device))
        keys = {name: key for name, key in keys.items() if not key.get("external")}
        images = [name for name, key in keys.items() if len(key.get("shape") or ()) > 1]
        if field:  # A device's fields start with a name that its user did not choose.
            images = [n for n in keys if n in (field, *(device.name + s + field for s in "_-"))]
        if len(images) != 1:
            raise InputError(
                f"{device.name} reads {', '.join(keys) or 'nothing but files'}. Give the one that "
                "holds its image as `field`."
            )
        self._field = images[0]
        self._staged = Joined([DeviceColumns(device)]).to_stage
        self.sources = [keys[self._field].get("source", self._field)]

    def arrays(self, count: int) -> list[NDArray[Any]]:
        """`count` frames, each from a trigger of its own."""
        frames = []
        for _ in range(count):
            self._calls.each(self._devices, "trigger")
            frames.append(
                np.array(self._calls.call(self._devices[0], "read")[self._field]["value"])
            )
        return frames

    def stage(self) -> None:
        self._calls.each(self._staged, "stage")

    def unstage(self) -> None:
        self._calls.each(self._staged, "unstage")
