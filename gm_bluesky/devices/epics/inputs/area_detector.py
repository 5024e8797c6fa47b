"""Frames from a waveform, which may be that of an areaDetector's array plugin."""

import re
from threading import RLock
from typing import Any

from numpy.typing import NDArray

from gm_bluesky.channels.epics_records import record_of
from gm_bluesky.devices.drivers import HardwareError
from gm_bluesky.devices.epics.borrowed import Borrowed
from gm_bluesky.devices.epics.channel_access import OptionalPVs, ProcessVariable, connect
from gm_bluesky.devices.epics.inputs.base import EpicsInputs
from gm_bluesky.devices.epics.inputs.scanned import ScannedInputs

_SINGLE, _CONTINUOUS = 0, 2  # ImageMode
_UNSIGNED = (1, 3)  # DataType_RBV: UInt8 and UInt16
_LAYOUT = ("ArraySize0_RBV", "ArraySize1_RBV", "DataType_RBV")


class _Running(ScannedInputs):
    """An array plugin's waveform. Processing it would only give the last frame a new timestamp."""

    def _unscanned(self) -> dict[ProcessVariable, str]:
        return {}


class WaveformFrames:
    """The frames of `inputs`, which read the PV `image` after any `trigger`.

    An areaDetector boots with its plugins disabled, idle, and in a mode in which Acquire never
    completes. So it is set up for each run, and afterwards put back as it was.
    """

    def __init__(
        self, inputs: EpicsInputs, image: str, trigger: str | None, timeout: float
    ) -> None:
        self.sources = inputs.sources
        self._inputs, self._image, self._timeout = inputs, record_of(image), timeout
        self._trigger = trigger and record_of(trigger)
        self._pvs, self._borrowed = OptionalPVs(timeout), Borrowed()
        self._plugin = self._camera = ""  # prefixes, once they are found
        self._sought = self._staged = False
        self._layout: list[Any] = []
        self._layout_size = 0
        self._turn = RLock()

    def arrays(self, count: int) -> list[NDArray[Any]]:
        with self._turn:
            if not (staged := self._staged):
                self.stage()  # for one reading outside a run
        try:
            return [self._laid_out(frame) for frame in self._inputs.arrays(count)]
        except HardwareError as error:
            if self._plugin and all(pv.connected for pv in self._inputs.pvs[:1]):
                raise HardwareError(f"{error} {self._advice()}") from error
            raise
        finally:
            if not staged:
                self.unstage()

    def stage(self) -> None:
        with self._turn:
            if self._staged:
                return
            self._find()
            self._staged, self._layout = True, []
            try:
                if self._plugin:
                    self._set_up()
                self._inputs.stage()
            except HardwareError:
                self.unstage()
                raise

    def unstage(self) -> None:
        with self._turn:
            self._inputs.unstage()
            self._borrowed.give_back()
            self._staged = False

    def close(self) -> None:
        self.unstage()
        self._inputs.close()
        self._pvs.close()

    def _values(self, *names: str) -> list[Any]:
        """None for a PV that the IOC lacks. The image's SCAN is cheap proof that it is there."""
        return self._pvs.fetch([*names, f"{self._image}.SCAN"])[:-1]

    def _find(self) -> None:
        if self._sought or not self._image.endswith("ArrayData"):
            return
        connect(self._inputs.pvs)
        plugin, trigger = self._image.removesuffix("ArrayData"), self._trigger or ""
        given = trigger.endswith("Acquire")
        camera = trigger.removesuffix("Acquire") if given else re.sub(r"\w*:$", "cam1:", plugin)
        enabled, source, mode, port = self._values(
            f"{plugin}EnableCallbacks",
            f"{plugin}NDArrayPort_RBV",
            f"{camera}ImageMode",
            f"{camera}PortName_RBV",
        )
        self._sought = True
        if enabled is None:
            return
        self._plugin = plugin
        # By custom image1 shows cam1, perhaps through other plugins.
        if mode is not None and (given or source == port or plugin.endswith("image1:")):
            self._camera = camera
        if trigger in ("", self._image):
            idle = self._inputs
            self._inputs = _Running(
                [self._image],
                length=1,
                discard=max(idle.discard, bool(trigger)),
                timeout=self._timeout,
            )
            idle.close()
            self._trigger = None

    def _set_up(self) -> None:
        camera, borrowed = self._camera, self._borrowed
        names = [f"{self._plugin}EnableCallbacks", *[f"{camera}ArrayCallbacks"] * bool(camera)]
        found = zip(names, self._values(*names), strict=True)
        borrowed.change([self._pvs[name] for name, value in found if value == 0], 1)
        if not camera:
            return
        mode, acquire = self._pvs[f"{camera}ImageMode"], self._pvs[f"{camera}Acquire"]
        connect([mode, acquire])
        continuous, running = mode.get().value == _CONTINUOUS, acquire.get().value
        if self._trigger == acquire.name:
            borrowed.switch([acquire], 0)
            borrowed.change([mode] * continuous, _SINGLE)
            borrowed.stop_first([acquire])
        elif not self._trigger and not running:
            borrowed.change([mode], _CONTINUOUS)
            borrowed.switch([acquire], 1)

    def _laid_out(self, frame: NDArray[Any]) -> NDArray[Any]:
        """With the shape and the sign that the plugin tells of, which a waveform cannot hold."""
        if not self._plugin:
            return frame
        # These follow the frame by a moment, and are 0 until there has been one.
        if not self._layout or 0 in self._layout[:2] or self._layout_size != frame.size:
            self._layout = self._values(*(self._plugin + name for name in _LAYOUT))
            self._layout_size = frame.size
        width, height, kind = self._layout
        if kind in _UNSIGNED and frame.dtype.kind == "i" and frame.itemsize == 1 + (kind == 3):
            frame = frame.astype(f"u{frame.itemsize}")
        size = int((width or 0) * (height or 0))
        if 0 < size <= frame.size and not frame[size:].any():
            return frame[:size].reshape(int(height), int(width))
        return frame

    def _advice(self) -> str:
        plugin, camera = self._plugin, self._camera
        if not camera:
            return f"Start the camera that feeds {plugin}, or give its Acquire PV as `trigger`."
        return (
            f"{plugin}EnableCallbacks and {camera}ImageMode were set for the run. See that "
            f"{camera}TriggerMode waits for no external trigger, that {camera}AcquireTime is well "
            f"within `timeout`, and that {plugin}NDArrayPort names the camera's port."
        )
