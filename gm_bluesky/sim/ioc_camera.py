"""An areaDetector that sees all the ports, with its array plugin, as far as a bench can tell."""

from typing import Any

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.sim.camera_sensor import Sensor
from gm_bluesky.sim.ioc_modules import Acquiring, Host
from gm_bluesky.sim.ioc_records import Short, Text, Whole, choice, keep

_WIDER = 16  # pixels, so that width and height can be mixed up
_IO_INTR = 2  # SCAN
_UINT16 = 3  # DataType_RBV


class AreaDetector(Acquiring):
    """It starts idle, in single mode. In continuous mode, each scan of the IOC is a frame."""

    def __init__(self, ioc: Host) -> None:
        super().__init__(ioc, "cam1:")
        self._sensor = Sensor(ioc.bench, wider=_WIDER)
        self._idle.set()
        self._frames: list[Any] = []
        height, width = self._sensor.shape
        self._mode = ioc.add("cam1:ImageMode", choice("Single", "Multiple", "Continuous"))
        self._trigger = ioc.add("cam1:TriggerMode", choice("Internal", "External"))
        self._exposure = ioc.setting("cam1:AcquireTime", 0.01)
        self._gain = ioc.add("cam1:Gain", Whole(1, put=keep))
        self._queue = ioc.add("cam1:Queue", Whole(0, put=keep))
        self._callbacks = [
            ioc.add(name, choice("Disable", "Enable", value=1))
            for name in ("cam1:ArrayCallbacks", "image1:EnableCallbacks")
        ]
        self._image = ioc.add("image1:ArrayData", Short(np.zeros(height * width, np.int16)))
        ioc.add("image1:ArrayData.PROC", Whole(0, put=self._process))
        ioc.add_fixed("image1:ArrayData", SCAN=_IO_INTR)
        layout = {"ArraySize0_RBV": width, "ArraySize1_RBV": height, "DataType_RBV": _UINT16}
        for name, value in layout.items():
            ioc.add(f"image1:{name}", Whole(value))
        for name in ("cam1:PortName_RBV", "image1:NDArrayPort_RBV"):
            ioc.add(name, Text("CAM"))

    @property
    def _delivers(self) -> bool:
        return not self._idle.is_set() and self._trigger.value == "Internal"

    async def _post(self, signals: Floats) -> None:
        self._frames.append(self._sensor.frame(signals) * np.uint16(self._gain.value))
        del self._frames[: -1 - max(self._queue.value, 0)]
        if all(switch.value == "Enable" for switch in self._callbacks):
            await self._image.post(self._frames[0].view(np.int16).ravel())

    async def _process(self, value: float) -> None:
        """The last frame again, with a new timestamp."""
        await self._image.post(self._image.value)
