"""The motor record and a quadEM with its busy record, as far as a bench can tell."""

import asyncio
import time
from typing import Any, Protocol

from gm_bluesky._util.arrays import Floats
from gm_bluesky.sim.ioc_records import Analog, Whole, choice
from gm_bluesky.sim.physics import SimBench

_TICK = 0.005  # seconds between a motor's steps
_SPEED = 1500.0  # volts per second
_AMPS = 1e-6  # an electrometer's current for a power of 1
# What the motor classes of Ophyd and ophyd-async also connect to.
_FIXED: dict[str, float | str] = {"RTYP": "motor", "EGU": "V", "OUT": "", "SDIS": "", "DISV": 1}
_FIXED |= {"ACCL": 0.0, "VMAX": 0.0, "PREC": 3, "SREV": 1000, "UREV": 1.0}
_FIXED |= dict.fromkeys(("MRES", "ERES", "RDBD"), 0.001)
_FIXED |= dict.fromkeys(("DISP", "DISA", "DIR", "HLS", "LLS", "TDIR", "HOMF", "HOMR"), 0)


class Host(Protocol):
    """What these records need of their IOC."""

    bench: SimBench
    setpoints: Floats

    def add(self, name: str, record: Any) -> Any: ...
    def add_fixed(self, record: str, **fields: float | str) -> None: ...
    def setting(self, name: str, seconds: float) -> Any: ...
    def accept(self, i: int, volts: float) -> float: ...
    def drive(self, i: int, volts: float) -> None: ...
    async def expose(self, seconds: float) -> Floats: ...
    async def post(
        self, records: list[tuple[Analog, Any]], signals: Floats, scale: float
    ) -> None: ...


async def _keep(value: float) -> None:
    """A field that only holds what is written to it."""


class Motor:
    """A mirror as a motor record, whose dial position is the mirror's volts."""

    def __init__(self, ioc: Host, name: str, index: int) -> None:
        self._ioc, self._index = ioc, index
        self._ends = list(map(float, ioc.bench.limits))  # DLLM and DHLM
        self._path: list[float] = []
        self._travel: asyncio.Task[None] | None = None
        self._violated = False

        def add(field: str, record: Any) -> Any:
            return ioc.add(f"{name}.{field}", record)

        self._offset = add("OFF", Analog(0.0, put=_keep))
        volts: dict[str, Any] = {"units": "V", "precision": 3}
        limits = {"lower_ctrl_limit": self._ends[0], "upper_ctrl_limit": self._ends[1]}
        self._value = Analog(
            get=lambda: self._user(ioc.setpoints[index]), put=self._write, **volts, **limits
        )
        ioc.add(name, add("VAL", self._value))
        self._readback = add("RBV", Analog(get=lambda: self._user(ioc.bench.volts[index]), **volts))
        self._done, self._moving = add("DMOV", Whole(1)), add("MOVN", Whole(0))
        self._speed = add("VELO", Analog(_SPEED, put=_keep))
        self._backlash = add("BDST", Analog(0.0, put=_keep))
        self._mode = add("SET", choice("Use", "Set"))
        self._switch = add("SPMG", choice("Stop", "Pause", "Move", "Go", value=3))
        add("FOFF", choice("Variable", "Frozen"))
        add("STOP", Whole(get=lambda: 0, put=self._stop))
        add("LVIO", Whole(get=lambda: int(self._violated)))
        for side, field in enumerate(("LLM", "HLM")):
            add(field, self._limit(side))
            add(f"D{field}", Analog(get=lambda side=side: self._ends[side]))  # type: ignore[misc]
        ioc.add_fixed(name, **_FIXED)

    def _user(self, dial: float) -> float:
        return float(dial + self._offset.value)

    def _limit(self, side: int) -> Analog:
        async def put(value: float) -> None:
            self._ends[side] = value - self._offset.value
            await self._value.write_metadata(**{("lower", "upper")[side] + "_ctrl_limit": value})

        return Analog(get=lambda: self._user(self._ends[side]), put=put)

    async def _write(self, value: float) -> None:
        """Completes when the motor has come to rest."""
        ioc, index = self._ioc, self._index
        target, here = value - self._offset.value, ioc.bench.setpoints[index]
        if self._mode.value == "Set":
            await self._offset.post(value - here)
            return
        # The last stretch is always in the direction of BDST.
        backlash = self._backlash.value
        path = [target - backlash] * int((target - here) * backlash < 0) + [target]
        self._violated = not all(self._ends[0] <= stop <= self._ends[1] for stop in path)
        if self._violated:
            return
        self._path = [ioc.accept(index, stop) for stop in path]
        if self._travel is None:
            self._travel = asyncio.create_task(self._run())
        await asyncio.wait([self._travel])

    async def _run(self) -> None:
        while self._path:
            await self._done.post(0)
            await self._moving.post(1)
            await self._follow()
            await self._readback.refresh()
            await self._moving.post(0)
            await self._done.post(1)
        self._travel = None

    async def _follow(self) -> None:
        here, clock = self._ioc.bench.setpoints[self._index], time.monotonic()
        while self._path:
            reach = self._speed.value * (time.monotonic() - clock)
            clock = time.monotonic()
            if self._switch.value in ("Move", "Go"):
                here = min(max(self._path[0], here - reach), here + reach)
                self._ioc.drive(self._index, here)
                if here == self._path[0]:
                    del self._path[0]
                    continue
            await asyncio.sleep(_TICK)

    async def _stop(self, value: float) -> None:
        if value and self._path:
            self._path = []
            self._ioc.setpoints[self._index] = self._ioc.bench.setpoints[self._index]


class Electrometer:
    """A quadEM. It starts in continuous mode, where a waiting write to Acquire never completes."""

    def __init__(self, ioc: Host, prefix: str, ports: range) -> None:
        self._ioc = ioc
        self._idle = asyncio.Event()
        self._currents = [
            (ioc.add(f"{prefix}Current{n}:MeanValue_RBV", Analog(0.0, units="A")), port)
            for n, port in enumerate(ports, 1)
        ]
        self._mode = ioc.add(f"{prefix}AcquireMode", choice("Continuous", "Multiple", "Single"))
        self._trigger = ioc.add(f"{prefix}TriggerMode", choice("Free run", "Ext. trig."))
        self._averaging = ioc.setting(f"{prefix}AveragingTime", 0.01)
        ioc.add(
            f"{prefix}Acquire", Whole(get=lambda: int(not self._idle.is_set()), put=self._acquire)
        )

    @property
    def _delivers(self) -> bool:
        running = not self._idle.is_set() and self._trigger.value == "Free run"
        return running and self._averaging.value > 0

    async def scan(self, signals: Floats) -> None:
        if self._delivers and self._mode.value == "Continuous":
            await self._ioc.post(self._currents, signals, _AMPS)

    async def _acquire(self, value: float) -> None:
        if not value:
            self._idle.set()
            return
        if self._idle.is_set():
            self._idle = asyncio.Event()
        idle = self._idle
        if self._delivers and self._mode.value != "Continuous":
            signals = await self._ioc.expose(self._averaging.value)
            if not idle.is_set():
                await self._ioc.post(self._currents, signals, _AMPS)
                idle.set()
        await idle.wait()
