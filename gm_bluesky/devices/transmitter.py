"""The transmitter in front of a circuit, which sends one word of its code at a time."""

import time
from numbers import Real
from threading import Event
from typing import Any

import numpy as np
from ophyd import Component, Device

from gm_bluesky.channels.ownership import require_unkept
from gm_bluesky.devices.actuators import OutOfRangeError
from gm_bluesky.devices.bank import Fields
from gm_bluesky.devices.drivers import Outputs
from gm_bluesky.devices.jobs import Job, Jobs
from gm_bluesky.devices.settings import Setting
from gm_bluesky.errors import InputError


class Transmitter(Device):  # type: ignore[misc]
    """``set(k)`` sends word k, from 1, and waits `settle_time` seconds. Reading gives the word."""

    settle_time = Component(Setting, least=0, kind="config")

    def __init__(self, driver: Outputs, *, words: int, settle_time: float = 0.0) -> None:
        if len(driver.sources) != 1:
            raise InputError(
                f"The transmitter has {len(driver.sources)} channels. Give one, which takes the "
                "number of the word."
            )
        self.driver, self.words = driver, words
        self._jobs = Jobs("transmitter", threads=driver.blocking)
        super().__init__(name="transmitter")
        self.settle_time.put(settle_time)

    @property
    def hints(self) -> dict[str, list[str]]:
        return {"fields": [self.name]}

    @property
    def limits(self) -> tuple[int, int]:
        return 1, self.words

    def get(self) -> float:
        return float(self.driver.read([0])[0])

    def read(self) -> Fields:
        return {self.name: {"value": self.get(), "timestamp": time.time()}}

    def describe(self) -> Fields:
        key = {"dtype": "number", "dtype_numpy": "<f8", "shape": [], "precision": 0}
        return {self.name: key | {"source": self.driver.sources[0]}}

    def obstacles(self) -> list[str]:
        """Why it would not change its word just now."""
        return self.driver.obstacles([0])

    def check_value(self, value: Any) -> None:
        if not isinstance(value, Real) or value not in range(1, self.words + 1):
            raise OutOfRangeError(
                f"The transmitter has no word {value!r:.60}. They count from 1 to {self.words}."
            )

    def set(self, value: int) -> Job:
        """Send this word. The status finishes once the light has settled."""
        self.check_value(value)
        require_unkept([self])

        def send(stopped: Event) -> None:
            if not stopped.is_set():
                self.driver.write([0], np.array([value], float), stopped)
            if seconds := self.settle_time.get():
                self.driver.wait(seconds, stopped)

        return self._jobs.start([0], send)

    def put(self, value: int) -> None:
        """Send this word and wait, outside a plan."""
        self.set(value).wait()

    def stop(self, *, success: bool = False) -> None:
        self._jobs.stop([0], success=success)

    def close(self) -> None:
        """End any change of word and let go of the hardware."""
        for ended in self._jobs.stop([0], success=True):
            ended.wait()
        self.driver.close()

    def __repr__(self) -> str:
        return f"<Transmitter {self.driver.sources[0]}: words 1 to {self.words}>"
