"""Drivers that connect the Ophyd banks to a simulated bench."""

from threading import Event

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.devices.drivers import Channels, Clock, Inputs, Outputs
from gm_bluesky.sim.clock import SimClock
from gm_bluesky.sim.physics import LOCK, SimBench


class _SimOutputs(Outputs):
    def __init__(self, bench: SimBench, label: str) -> None:
        self._bench = bench
        self.sources = [f"SIM:{label}{n + 1}" for n in range(bench.mirrors)]
        self.blocking = bench.settings.real_time

    def wait(self, seconds: float, stopped: Event) -> None:
        if self.blocking:
            stopped.wait(seconds)
        else:
            self._bench.wait(seconds)


class SimMirrors(_SimOutputs):
    def __init__(self, bench: SimBench) -> None:
        super().__init__(bench, "M")

    def write(self, channels: Channels, values: Floats, stopped: Event) -> None:
        with LOCK:
            volts = self._bench.setpoints
            volts[channels] = values
            self._bench.move(volts)

    def wait(self, seconds: float, stopped: Event) -> None:
        if self.blocking:
            stopped.wait(seconds)
        else:
            self._bench.settle(seconds)

    def read(self, channels: Channels) -> Floats:
        with LOCK:
            return self._bench.volts[channels]

    def setpoints(self, channels: Channels) -> Floats:
        return self._bench.setpoints[channels]

    def clock(self, inputs: Inputs, transmitter: Outputs | None) -> Clock | None:
        return SimClock(self._bench) if isinstance(inputs, SimPhotodiodes) else None


class SimShutters(_SimOutputs):
    def __init__(self, bench: SimBench) -> None:
        super().__init__(bench, "S")

    def write(self, channels: Channels, values: Floats, stopped: Event) -> None:
        self._bench.shutters[channels] = values

    def read(self, channels: Channels) -> Floats:
        return self._bench.shutters[channels]


class SimTransmitter(_SimOutputs):
    def __init__(self, bench: SimBench) -> None:
        super().__init__(bench, "")
        self.sources = ["SIM:Word"]

    def write(self, channels: Channels, values: Floats, stopped: Event) -> None:
        with LOCK:
            self._bench.send(round(values[0]))

    def read(self, channels: Channels) -> Floats:
        return np.array([self._bench.word], float)


class SimPhotodiodes(Inputs):
    """Members triggered together share one reading of the bench, as real ones share its light."""

    def __init__(self, bench: SimBench) -> None:
        self._bench = bench
        self.sources = [f"SIM:PD{n + 1}" for n in range(bench.ports)]
        self.blocking = bench.settings.real_time
        self._rows = np.empty((0, bench.ports))
        self._unserved: set[int] = set()
        self._state: object = None

    def acquire(self, channels: Channels, count: int) -> Floats:
        with LOCK:
            if not (self._unserved.issuperset(channels) and self._state == self._now(count)):
                self._rows = np.array([self._bench.read() for _ in range(count)])
                self._unserved = set(range(self._bench.ports))
            self._unserved.difference_update(channels)
            if self._unserved:
                self._state = self._now(count)
            return self._rows[:, channels]

    def _now(self, count: int) -> object:
        bench = self._bench
        return count, bench.readings, bench.laser_on, bench.attenuation_db, bench.light().tobytes()
