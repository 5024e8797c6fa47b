"""The motor record, a positioner and a quadEM with its busy record, as far as a bench can tell."""

import asyncio
import time
from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.sim.ioc_records import Analog, Text, Whole, choice, keep
from gm_bluesky.sim.physics import SimBench

_TICK = 0.005  # seconds between a motor's steps
_SPEED = 1500.0  # volts per second
_STEP = 0.001  # volts, a motor's resolution
_SHORT = 0.9  # of a retry deadband wider than that, by which a motor stops short
_AMPS = 1e-6  # an electrometer's current for a power of 1
# What the motor classes of Ophyd and ophyd-async also connect to.
_FIXED: dict[str, float | str] = {"RTYP": "motor", "EGU": "V", "OUT": "", "SDIS": "", "DISV": 1}
_FIXED |= {"ACCL": 0.0, "VMAX": 0.0, "PREC": 3, "SREV": 1000, "UREV": 1.0}
_FIXED |= {"MRES": _STEP, "ERES": _STEP, "SPDB": 0.0}
_FIXED |= dict.fromkeys(("DISP", "DISA", "DIR", "LLS", "HOMF", "HOMR"), 0)
HABITS = ("prompt", "early", "inverted", "late pulse", "no pulse")
_TRAVEL = 0.02  # seconds that a positioner's move takes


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
        self, records: list[tuple[Analog, Any]], signals: Floats, shown: Floats
    ) -> None: ...
    def fault(self, port: int) -> str: ...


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

        self._offset = add("OFF", Analog(0.0, put=keep))
        volts: dict[str, Any] = {"units": "V", "precision": 3}
        limits = {"lower_ctrl_limit": self._ends[0], "upper_ctrl_limit": self._ends[1]}
        self._value = Analog(
            get=lambda: self._user(ioc.setpoints[index]), put=self._write, **volts, **limits
        )
        ioc.add(name, add("VAL", self._value))
        self._readback = add("RBV", Analog(get=lambda: self._user(ioc.bench.volts[index]), **volts))
        self._done, self._moving = add("DMOV", Whole(1)), add("MOVN", Whole(0))
        self._speed = add("VELO", Analog(_SPEED, put=keep))
        self._backlash = add("BDST", Analog(0.0, put=keep))
        self._mode = add("SET", choice("Use", "Set"))
        self._switch = add("SPMG", choice("Stop", "Pause", "Move", "Go", value=3))
        self._loop = add("OMSL", choice("supervisory", "closed_loop"))
        add("DOL", Text("Feedback NPP NMS"))
        self._deadband = add("RDBD", Analog(_STEP, put=keep))
        self._switch_at = ioc.add(f"{name}:HighSwitch", Analog(np.inf, put=keep))
        add("HLS", Whole(get=lambda: int(ioc.bench.setpoints[index] >= self._switch_at.value)))
        self._upwards = add("TDIR", Whole(0))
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
        if self._loop.value == "closed_loop":
            return
        if self._mode.value == "Set":
            await self._offset.post(value - here)
            return
        # The last stretch is always in the direction of BDST.
        backlash = self._backlash.value
        path = [target - backlash] * int((target - here) * backlash < 0) + [target]
        self._violated = not all(self._ends[0] <= stop <= self._ends[1] for stop in path)
        if self._violated:
            return
        self._path = [ioc.accept(index, min(stop, self._switch_at.value)) for stop in path]
        if self._deadband.value > _STEP:
            short = _SHORT * self._deadband.value
            self._path[-1] -= np.clip(self._path[-1] - here, -short, short)
        await self._upwards.post(int(target > here))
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


class Positioner:
    """A mirror with a setpoint, a readback and a done signal, and one of the `HABITS`."""

    def __init__(self, ioc: Host, prefix: str, index: int, habit: Any) -> None:
        self._ioc, self._index, self._habit = ioc, index, habit
        self._busy = False
        self._moves: set[asyncio.Task[None]] = set()
        ioc.add(f"{prefix}Set", Analog(get=lambda: ioc.setpoints[index], put=self._write))
        self._readback = ioc.add(f"{prefix}Pos", Analog(get=lambda: ioc.bench.setpoints[index]))
        self._done = ioc.add(
            f"{prefix}Done", Whole(get=lambda: int(self._busy == (habit.value == "inverted")))
        )

    async def _write(self, value: float) -> None:
        """Completes on arrival if the habit is prompt, and otherwise at once."""
        move = asyncio.create_task(self._move(self._ioc.accept(self._index, value)))
        self._moves.add(move)
        move.add_done_callback(self._moves.discard)
        if self._habit.value == "prompt":
            await move

    async def _move(self, volts: float) -> None:
        habit = self._habit.value
        still = volts == self._ioc.bench.setpoints[self._index]
        if habit == "no pulse" and still:
            return
        await self._show(habit != "late pulse")
        if habit == "early":
            await self._show(False)
        await asyncio.sleep(_TRAVEL)
        self._ioc.drive(self._index, volts)
        await self._readback.refresh()
        if habit == "late pulse":
            await asyncio.sleep(_TRAVEL)
            await self._show(True)
        await self._show(False)

    async def _show(self, busy: bool) -> None:
        self._busy = busy
        await self._done.refresh()


class Acquiring(ABC):
    """A detector whose Acquire is a busy record: a write to it completes when it is idle again."""

    _mode: Any
    _exposure: Any

    def __init__(self, ioc: Host, prefix: str) -> None:
        self._ioc, self._idle = ioc, asyncio.Event()
        ioc.add(
            f"{prefix}Acquire", Whole(get=lambda: int(not self._idle.is_set()), put=self._acquire)
        )

    @property
    @abstractmethod
    def _delivers(self) -> bool:
        """Whether it is acquiring, and its settings let a value come of that."""

    @abstractmethod
    async def _post(self, signals: Floats) -> None: ...

    async def scan(self, signals: Floats) -> None:
        if self._delivers and self._mode.value == "Continuous":
            await self._post(signals)

    async def _acquire(self, value: float) -> None:
        if not value:
            self._idle.set()
            return
        if self._idle.is_set():
            self._idle = asyncio.Event()
        idle = self._idle
        if self._delivers and self._mode.value != "Continuous":
            signals = await self._ioc.expose(self._exposure.value)
            if not idle.is_set():
                await self._post(signals)
                idle.set()
        await idle.wait()


class Electrometer(Acquiring):
    """A quadEM. It starts in continuous mode, where a waiting write to Acquire never completes."""

    def __init__(self, ioc: Host, prefix: str, ports: range) -> None:
        super().__init__(ioc, prefix)
        self._currents = [
            (ioc.add(f"{prefix}Current{n}:MeanValue_RBV", Analog(0.0, units="A")), port)
            for n, port in enumerate(ports, 1)
        ]
        plugins = [f"{prefix}Current{n}:" for n in range(1, len(ports) + 1)]
        self._counters = [ioc.add(f"{p}ArrayCounter_RBV", Whole(0)) for p in plugins]
        self._rails = [ioc.add(f"{p}FullScale", Analog(np.inf, put=keep)) for p in plugins]
        self._enabled = [ioc.add(f"{p}EnableCallbacks", Whole(1, put=keep)) for p in plugins]
        for plugin in plugins:
            ioc.add(f"{plugin}ComputeStatistics", Whole(1))
        self._mode = ioc.add(f"{prefix}AcquireMode", choice("Continuous", "Multiple", "Single"))
        self._trigger = ioc.add(f"{prefix}TriggerMode", choice("Free run", "Ext. trig."))
        self._exposure = ioc.setting(f"{prefix}AveragingTime", 0.01)

    @property
    def _delivers(self) -> bool:
        running = not self._idle.is_set() and self._trigger.value == "Free run"
        return running and self._exposure.value > 0

    async def _post(self, signals: Floats) -> None:
        """As asyn does, process a record only if its value has changed."""
        shown = signals * _AMPS
        for n, (record, port) in enumerate(self._currents):
            if self._enabled[n].value and self._ioc.fault(port) != "frozen":
                await self._counters[n].post(self._counters[n].value + 1)
                shown[port] = min(shown[port], self._rails[n].value)
                if shown[port] != record.value or self._ioc.fault(port) != "none":
                    await self._ioc.post([(record, port)], signals, shown)
