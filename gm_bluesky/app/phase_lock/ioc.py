"""A session's phase lock as EPICS records. docs/holding.md lists them."""

import asyncio
import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import numpy as np
from bluesky import RunEngine

from gm_bluesky.app.bench.build import Bench
from gm_bluesky.app.phase_lock.device import PhaseLock
from gm_bluesky.errors import GreenMachineError, InputError
from gm_bluesky.sim.ioc_records import Analog, LongText, Text, Whole

_REFRESH = 0.1  # seconds between updates of the records that are monitored
_LONGEST_MESSAGE = 1024  # bytes

log = logging.getLogger(__name__)


class LockIOC:
    """A write that cannot be carried out completes all the same, and Message says why."""

    def __init__(
        self, bench: Bench, lock: PhaseLock, engine: RunEngine, plans: Any, prefix: str
    ) -> None:
        self._bench, self._lock, self._engine, self._plans = bench, lock, engine, plans
        self._message, self._calibrating = "", False
        self._result = self._latest()
        ports, shifters = bench.detectors.size, bench.mirrors.size
        settings = shifters if bench.circuit else ports * shifters
        records = {
            "Port": Whole(get=lock.port.get, put=self._ask_for),
            "Recalibrate": Whole(get=lambda: int(self._calibrating), put=self._recalibrate),
            "State": Text(get=lambda: "calibrating" if self._calibrating else lock.state.get()),
            "Locked": Whole(get=lock.locked.get),
            "Lost": Whole(get=lock.lost.get),
            "Share": Analog(get=lock.share.get, precision=4),
            "Shares": Analog(get=lambda: np.resize(lock.shares.get(), ports), precision=4),
            "Message": LongText(get=self._text, max_length=_LONGEST_MESSAGE),
            "Codebook:Uid": Text(get=lambda: (self._result and self._result.uid) or ""),
            "Codebook:Volts": Analog(get=self._part("volts", settings), max_length=settings),
            "Codebook:Shares": Analog(get=self._part("shares", ports), max_length=ports),
        }
        self.pvs = {prefix + name: record for name, record in records.items()}

    async def run(self) -> None:
        while True:
            for record in self.pvs.values():
                if record.monitored:
                    await record.refresh()
            await asyncio.sleep(_REFRESH)

    def _latest(self) -> Any:
        try:
            return self._lock.calibration()
        except InputError:
            self._message = "This bench has no calibration yet. Write 1 to Recalibrate."
            return None

    def _part(self, name: str, size: int) -> Callable[[], Any]:
        return lambda: getattr(self._result, name).ravel() if self._result else np.zeros(size)

    def _text(self) -> str:
        text = (self._message or self._lock.reason.get()).replace("π", "pi").replace("×", "x")
        return text.encode("ascii", "replace").decode()[: _LONGEST_MESSAGE - 1]

    async def _ask_for(self, port: float) -> None:
        await self._do(lambda: self._lock.port.set(int(port)).wait())

    async def _recalibrate(self, value: float) -> None:
        if value and not self._calibrating:
            self._calibrating = True
            try:
                await self._do(self._calibrate)
            finally:
                self._calibrating = False

    def _calibrate(self) -> None:
        """The plan takes the shifters from the lock, which goes on with the newest good result."""
        bench, plans = self._bench, self._plans
        devices = [bench.detectors], [bench.mirrors]
        if bench.transmitter:
            plan = plans.tune_circuit(*devices, bench.transmitter, previous=self._result)
        else:
            plan = plans.learn_codebook(*devices, previous=self._result)
        result: Any = self._engine(plan)
        if not result.plan_result.ok:
            raise GreenMachineError(f"The calibration is not ok. {result.plan_result.reason}")
        self._result = result.plan_result

    async def _do(self, work: Callable[[], None]) -> None:
        """In a daemon thread, which the end of the server does not wait for."""
        done = Future[None]()

        def run() -> None:
            try:
                work()
            except Exception as error:  # A device may raise anything, and the server goes on.
                self._message = str(error.__cause__ or error)
                log.warning("%s", self._message)
            done.set_result(None)

        self._message = ""
        done.set_running_or_notify_cancel()
        threading.Thread(target=run, daemon=True).start()
        await asyncio.wrap_future(done)
