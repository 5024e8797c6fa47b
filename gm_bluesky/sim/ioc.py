"""The simulated bench as an EPICS IOC, with the habits and the faults of real records.

docs/epics.md lists the PVs.
"""

import asyncio
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from caproto import AlarmSeverity

from gm_bluesky._util.arrays import Floats
from gm_bluesky.sim.ioc_camera import AreaDetector
from gm_bluesky.sim.ioc_modules import HABITS, Electrometer, Motor, Positioner
from gm_bluesky.sim.ioc_records import Analog, Text, Whole, choice
from gm_bluesky.sim.physics import SimBench

MIRROR_FAULTS = ("none", "refuse", "clamp", "stuck")
DETECTOR_FAULTS = ("none", "frozen", "nan", "invalid")
_TICK = 0.005  # seconds between samples of the light
_AMPLIFIER_INPUT = 10.0  # the DAC's volts for the piezo's highest
_COUNTS = 32767
_OUTPUT: dict[str, float | str] = {"SDIS": "", "DOL": "", "DISV": 1, "OROC": 0.0}
_OUTPUT |= dict.fromkeys(("DISP", "DISA", "SCAN", "SIMM", "OMSL"), 0)
_PERIODIC = 9  # SCAN: ".1 second"


class BenchIOC:
    """Records for one bench, which must run in real time. Serve `pvs` and run `run`."""

    def __init__(self, bench: SimBench, *, prefix: str, scan_period: float) -> None:
        self.bench = bench
        self.pvs: dict[str, Any] = {}
        self._prefix = prefix
        self._fixed: dict[object, Any] = {}
        self._live: list[Analog | Whole] = []
        self.setpoints = bench.setpoints
        self._outside = 0
        self._largest_step = 0.0
        self._energy, self._clock = np.zeros(bench.ports), time.monotonic()

        self._scan_period = self.setting("ScanPeriod", scan_period)
        self._averaging_time = self.setting("AveragingTime", 0.01)
        self.add("Laser", Whole(get=lambda: int(bench.laser_on), put=self._switch_laser))
        self._mirror_faults = self._faults("M", bench.mirrors, MIRROR_FAULTS)
        self._detector_faults = self._faults("PD", bench.ports, DETECTOR_FAULTS)
        self._habit = self.add("P:Habit", choice(*HABITS))
        for index in range(bench.mirrors):
            self._add_mirror(index)

        self._scanned, self._triggered = self._add_inputs("PD"), self._add_inputs("ADC")
        self.add("ADC:Trigger", Whole(0, put=self._trigger))
        self._electrometers = [
            Electrometer(self, f"EM{first // 4 + 1}:", range(first, min(first + 4, bench.ports)))
            for first in range(0, bench.ports, 4)
        ]
        self._camera = AreaDetector(self)
        self.add("Truth:Shares", Analog(get=bench.truth.shares))
        if bench.code is None:
            self.add("Truth:Ceilings", Analog(np.zeros(bench.ports), get=bench.truth.ceilings))
        else:
            self.add_fixed("Word", RTYP="longout", DRVL=1, DRVH=len(bench.code), **_OUTPUT)
            self.add("Word", Whole(get=lambda: bench.word, put=self._send))
        self.add("Truth:Outside", Whole(get=lambda: self._outside))
        self.add("Truth:Step", Analog(get=lambda: self._largest_step, put=self._reset_step))

    async def run(self) -> None:
        """Scan for ever. Each scan reports the mean light since the one before."""
        since = self._integrate()
        while True:
            await asyncio.sleep(_TICK)
            if self._integrate()[1] - since[1] >= self._scan_period.value:
                signals, since = self._read_since(since), (self._energy, self._clock)
                await self.post(self._scanned, signals)
                for electrometer in self._electrometers:
                    await electrometer.scan(signals)
                await self._camera.scan(signals)
                for record in self._live:
                    if record.monitored:
                        await record.refresh()

    async def change(self, settings: Mapping[str, float]) -> None:
        """Write these PVs, which are named without the prefix."""
        for name, value in settings.items():
            await self.pvs[self._prefix + name].write(value)

    def add(self, name: str, record: Any) -> Any:
        self.pvs[self._prefix + name] = record
        if isinstance(record, Analog | Whole):
            self._live.append(record)
        return record

    def add_fixed(self, record: str, **fields: float | str) -> None:
        """Fields that never change. All that have the same value are one object."""
        for name, value in fields.items():
            if (key := (type(value), value)) not in self._fixed:
                self._fixed[key] = {str: Text, int: Whole}.get(type(value), Analog)(value)
            self.pvs[f"{self._prefix}{record}.{name}"] = self._fixed[key]

    def setting(self, name: str, seconds: float) -> Any:
        async def check(value: float) -> None:
            if not 0 <= value <= 3600:
                raise ValueError(f"{name} takes 0 to 3600 s")

        return self.add(name, Analog(seconds, put=check, units="s", precision=3))

    def _faults(self, label: str, count: int, kinds: tuple[str, ...]) -> list[Any]:
        return [self.add(f"{label}{n + 1}:Fault", choice(*kinds)) for n in range(count)]

    # Mirrors and shutters

    def _add_mirror(self, i: int) -> None:
        bench, n = self.bench, i + 1
        low, high = bench.limits
        full = max(-low, high)

        def output(name: str, kind: type[Analog | Whole], gain: float, **kwargs: Any) -> None:
            cast: Callable[[float], float] = round if kind is Whole else float

            async def put(value: float) -> None:
                self.drive(i, self.accept(i, value * gain))

            least, most = cast(low / gain), cast(high / gain)
            kwargs |= {"lower_ctrl_limit": least, "upper_ctrl_limit": most}
            self.add(name, kind(get=lambda: cast(self.setpoints[i] / gain), put=put, **kwargs))
            type_ = "longout" if kind is Whole else "ao"
            self.add_fixed(name, RTYP=type_, DRVL=least, DRVH=most, **_OUTPUT)

        volts: dict[str, Any] = {"units": "V", "precision": 3}
        self.add(f"M{n}:V_RBV", Analog(get=lambda: bench.volts[i], **volts))
        output(f"M{n}:V", Analog, 1.0, **volts)
        output(f"M{n}:Counts", Whole, full / _COUNTS)
        output(f"DAC{n}", Analog, full / _AMPLIFIER_INPUT, **volts)
        Motor(self, f"m{n}", i)
        Positioner(self, f"P{n}:", i, self._habit)
        if bench.circuit is None:
            self.add_fixed(f"S{n}", RTYP="bo", **_OUTPUT)
            self.add(f"S{n}", Whole(get=lambda: int(bench.shutters[i]), put=partial(self._shut, i)))

    def accept(self, i: int, volts: float) -> float:
        """Take a new setpoint as an output record does: clamped, without a word."""
        low, high = self.bench.limits
        fault = self._mirror_faults[i].value
        self._outside += not low - 1e-9 <= volts <= high + 1e-9
        if fault == "refuse" or np.isnan(volts):
            raise ValueError("write refused")
        volts = min(max(volts, low), (low + high) / 2 if fault == "clamp" else high)
        self._largest_step = max(self._largest_step, abs(volts - self.setpoints[i]))
        self.setpoints[i] = volts
        return volts

    def drive(self, i: int, volts: float) -> None:
        if self._mirror_faults[i].value != "stuck":
            self._integrate()
            target = self.bench.setpoints
            target[i] = volts
            self.bench.move(target)

    async def _shut(self, i: int, value: float) -> None:
        self._integrate()
        self.bench.shutters[i] = bool(value)

    async def _send(self, value: float) -> None:
        self._integrate()
        self.bench.send(int(value))

    async def _switch_laser(self, value: float) -> None:
        self.bench.laser_on = bool(value)

    async def _reset_step(self, value: float) -> None:
        self._largest_step = value

    # Photodiodes

    def _add_inputs(self, label: str) -> list[tuple[Analog, Any]]:
        """A record for each photodiode and a waveform of all, each with its index."""
        ports = self.bench.ports
        for name in (label, *(f"{label}{i + 1}" for i in range(ports))):
            self.add_fixed(name, SCAN=_PERIODIC if label == "PD" else 0)
        each = [(self.add(f"{label}{i + 1}", Analog(0.0, precision=4)), i) for i in range(ports)]
        return [*each, (self.add(label, Analog(np.zeros(ports), precision=4)), slice(None))]

    def fault(self, port: int) -> str:
        return str(self._detector_faults[port].value)

    def _integrate(self) -> tuple[Floats, float]:
        now = time.monotonic()
        self._energy = self._energy + self.bench.light() * (now - self._clock)
        self._clock = now
        return self._energy, now

    def _read_since(self, start: tuple[Floats, float]) -> Floats:
        energy, now = self._integrate()
        brief = now - start[1] < 1e-4
        return self.bench.detect(
            self.bench.light() if brief else (energy - start[0]) / (now - start[1])
        )

    async def expose(self, seconds: float) -> Floats:
        start = self._integrate()
        if seconds:
            await asyncio.sleep(seconds)
        return self._read_since(start)

    async def _trigger(self, value: float) -> None:
        await self.post(self._triggered, await self.expose(self._averaging_time.value))

    async def post(
        self, records: list[tuple[Analog, Any]], signals: Floats, shown: Floats | None = None
    ) -> None:
        """Give the records the signals, or what is `shown` of them, with alarms and faults."""
        faults = np.array([fault.value for fault in self._detector_faults])
        severity = np.where(faults == "invalid", AlarmSeverity.INVALID_ALARM, 0)
        severity[(severity == 0) & (signals >= (self.bench.settings.saturation or np.inf))] = 2
        values = np.where(faults == "nan", np.nan, signals if shown is None else shown)
        frozen = faults == "frozen"
        for record, index in records:
            if not frozen[index].any():
                await record.post(values[index], int(severity[index].max()))
