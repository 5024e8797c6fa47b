"""A camera that sees all the ports of a simulated bench."""

from typing import Any

import numpy as np
from ophyd import Signal

from gm_bluesky.sim.camera_sensor import Sensor
from gm_bluesky.sim.physics import SimBench


class SimCamera(Signal):  # type: ignore[misc]
    """Each trigger takes one reading of the bench, with that reading's noise, and draws it.

    It hands out the frame of `queue` triggers before. The other arguments are those of `Sensor`.
    """

    def __init__(
        self, bench: SimBench, *, name: str = "camera", queue: int = 0, **optics: Any
    ) -> None:
        self._bench, self._sensor = bench, Sensor(bench, **optics)
        self.centres, self.shape = self._sensor.centres, self._sensor.shape
        self._queue = [self._sensor.frame(bench.light()) for _ in range(queue)]
        super().__init__(name=name, value=np.zeros(self.shape, np.uint16))

    def trigger(self) -> Any:
        self._queue.append(self._sensor.frame(self._bench.read()))
        self.put(self._queue.pop(0))
        return super().trigger()
