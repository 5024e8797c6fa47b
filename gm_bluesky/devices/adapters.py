"""Drivers for Ophyd devices of your own, which gives them a bank's checks and settings."""

import time
from collections.abc import Sequence
from threading import Event
from typing import Any

import numpy as np

from gm_bluesky.devices.drivers import Channels, HardwareError, Inputs, Outputs
from gm_bluesky.errors import InputError
from gm_bluesky.optics.types import Floats


class _Adapter:
    """Joins the devices' signals in order. Each device is a scalar or a 1-D array."""

    def __init__(self, devices: Sequence[Any], *, timeout: float = 5.0) -> None:
        self._devices = list(devices)
        self._timeout = timeout
        self._fields: list[tuple[list[str], bool]] = []
        self._owners: list[int] = []  # the device of each channel
        sources: list[str] = []
        for number, device in enumerate(self._devices):
            described = device.describe()
            hinted = (getattr(device, "hints", None) or {}).get("fields")
            fields = hinted or list(described)
            shapes = [described[field].get("shape") or [] for field in fields]
            if (not hinted and len(fields) != 1) or any(shape[1:] for shape in shapes):
                raise InputError(
                    f"{device.name} reads {', '.join(described)}. Hint the field that is its "
                    "signal, which must be a number or a 1-D array."
                )
            self._fields.append((fields, any(shapes)))
            for field, shape in zip(fields, shapes, strict=True):
                source = described[field].get("source", field)
                sources += [f"{source}[{i}]" for i in range(shape[0])] if shape else [source]
            self._owners += [number] * (len(sources) - len(self._owners))
        self.sources: Sequence[str] = sources

    def close(self) -> None:
        for device in self._devices:
            if hasattr(device, "destroy"):
                device.destroy()

    def _concerned(self, channels: Channels) -> list[int]:
        return sorted({self._owners[channel] for channel in channels})

    def _read(self, channels: Channels) -> Floats:
        """A value for every channel of the devices concerned, and NaN for the rest."""
        values = np.full(len(self._owners), np.nan)
        for number in self._concerned(channels):
            reading = self._devices[number].read()
            parts = [reading[field]["value"] for field in self._fields[number][0]]
            values[np.equal(self._owners, number)] = np.hstack(parts)
        return values

    def _finish(self, statuses: dict[int, Any], stopped: Event) -> None:
        deadline = time.monotonic() + self._timeout
        for number, status in statuses.items():
            name, done = self._devices[number].name, Event()
            status.add_callback(lambda _, done=done: done.set())
            while not done.wait(0.05):
                if stopped.is_set():
                    return
                if time.monotonic() > deadline:
                    raise HardwareError(
                        f"{name} did not finish within {self._timeout:g} s. If it is only slow, "
                        "raise `timeout`."
                    )
            if not status.success:
                raise HardwareError(f"{name} failed: {status.exception()!r}")


class DeviceOutputs(_Adapter, Outputs):
    """Any Movables that can be read."""

    def __init__(self, devices: Sequence[Any], *, timeout: float = 5.0) -> None:
        super().__init__(devices, timeout=timeout)
        self._sent = np.full(len(self._owners), np.nan)

    def write(self, channels: Channels, values: Floats, stopped: Event) -> None:
        # A device that is an array moves as a whole, so its other channels are sent again.
        moving = self._concerned(channels)
        others = np.setdiff1d(np.flatnonzero(np.isin(self._owners, moving)), channels).tolist()
        wanted = self._sent.copy()
        wanted[channels], wanted[others] = values, self.setpoints(others)
        targets: dict[int, Floats | float] = {}
        for number in moving:
            device, target = self._devices[number], wanted[np.equal(self._owners, number)]
            if not np.isfinite(target).all():
                raise HardwareError(f"{device.name} reads NaN. Move all of it.")
            targets[number] = target if self._fields[number][1] else float(target[0])
            if hasattr(device, "check_value"):
                device.check_value(targets[number])
        self._sent[channels] = np.nan  # unknown, unless they arrive
        statuses = {number: self._devices[number].set(targets[number]) for number in moving}
        try:
            self._finish(statuses, stopped)
        finally:
            for number, status in statuses.items():
                if not status.done and hasattr(self._devices[number], "stop"):
                    self._devices[number].stop()
        if not stopped.is_set():
            self._sent[channels] = values

    def read(self, channels: Channels) -> Floats:
        return self._read(channels)[channels]

    def setpoints(self, channels: Channels) -> Floats:
        sent = self._sent[channels]
        return np.where(np.isnan(sent), self.read(channels), sent) if np.isnan(sent).any() else sent


class DeviceInputs(_Adapter, Inputs):
    """Any Readables. Their `trigger` must not finish before they have a new value."""

    def acquire(self, channels: Channels, count: int) -> Floats:
        rows = []
        for _ in range(count):
            devices = {number: self._devices[number] for number in self._concerned(channels)}
            self._finish(
                {n: d.trigger() for n, d in devices.items() if hasattr(d, "trigger")}, Event()
            )
            rows.append(row := self._read(channels)[channels])
            if bad := [self.sources[c] for c in np.array(channels)[~np.isfinite(row)]]:
                raise HardwareError(f"{', '.join(bad)} reads NaN or infinity. Check the detector.")
        return np.array(rows)

    def stage(self) -> None:
        for device in self._devices:
            if hasattr(device, "stage"):
                device.stage()

    def unstage(self) -> None:
        for device in reversed(self._devices):
            if hasattr(device, "unstage"):
                device.unstage()
