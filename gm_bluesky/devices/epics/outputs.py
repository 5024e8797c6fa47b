"""Mirrors and shutters behind EPICS."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from threading import Event

import numpy as np
from numpy.typing import ArrayLike

from gm_bluesky._util.arrays import Floats
from gm_bluesky.channels.epics_records import MotorEnd, OutputRecord, record_of, survey
from gm_bluesky.devices.deadline import Deadline
from gm_bluesky.devices.drivers import Channels, HardwareError, Outputs
from gm_bluesky.devices.epics.channel_access import (
    DISABLE,
    INVALID,
    OptionalPVs,
    ProcessVariable,
    connect,
    get_all,
    put_all,
    require_connected,
)
from gm_bluesky.devices.epics.layers import Sample
from gm_bluesky.devices.scale import Scale
from gm_bluesky.errors import InputError

_POLL = 0.01
# A motor's fields are read before each move. Those of other records, which are quick to move,
# hold for a second, or for so long that reading them takes a twentieth of the time.
_HOLDS, _SHARE = 1.0, 20
# Times the default tolerance, so 1 % of the range. A motor that rests further off, though within
# its deadband, would spoil the phases. Tuned.
_WIDEST_DEADBAND = 5


class EpicsOutputs(Outputs):
    """Setpoint PVs, with or without readbacks. Each write is checked by reading back.

    Parameters
    ----------
    limits : (low, high) in volts; (0, 1) for shutters.
    gain, offset : `volts = gain * PV + offset`, for an amplifier or other units.
    readback_gain, readback_offset : the same for the readbacks, if they differ.
    tolerance : how near a readback must come; by default 0.2 % of the range, or a motor's
        deadband up to 1 %.
    stops : the STOP fields, if the setpoints are motors'.
    timeout : seconds for a connection, a write or a readback.
    """

    def __init__(
        self,
        setpoints: Sequence[str],
        readbacks: Sequence[str] | None = None,
        *,
        limits: tuple[ArrayLike, ArrayLike],
        gain: ArrayLike = 1.0,
        offset: ArrayLike = 0.0,
        readback_gain: ArrayLike | None = None,
        readback_offset: ArrayLike | None = None,
        tolerance: float | None = None,
        stops: Sequence[str] = (),
        timeout: float = 5.0,
    ) -> None:
        size = len(setpoints)
        if any(pvs and len(pvs) != size for pvs in (readbacks, stops)):
            raise InputError(f"Give one readback or stop for each of {size} setpoints.")
        self._scale = Scale(size, gain, offset, limits, tolerance)
        self._back_scale = Scale(
            size,
            gain if readback_gain is None else readback_gain,
            offset if readback_offset is None else readback_offset,
        )
        self._timeout, self._strict = timeout, tolerance is not None
        self._fields = OptionalPVs(timeout, (f"{record_of(name)}.RTYP" for name in setpoints))
        self._set = [self._fields[name] for name in setpoints]
        self._back = [self._fields[name] for name in readbacks or ()]
        self._stops = [self._fields[name] for name in stops]
        self._records = [OutputRecord(name, "", {}) for name in setpoints]
        self._due = np.zeros(size)
        self.sources = [f"PV:{name}" for name in readbacks or setpoints]
        self.pvs = list(dict.fromkeys(self._set + self._back + self._stops))

    def faults(self) -> list[str]:
        connect(self.pvs)
        self._survey(list(range(len(self._set))))
        self._due[:] = 0
        found = []
        for i, (pv, record) in enumerate(zip(self._set, self._records, strict=True)):
            if not pv.writable:
                found.append(f"{pv.name} is read-only for you. Is it the setpoint?")
            else:
                drive = record.limits or (
                    pv.control_limits() if record.control_limits_drive else None
                )
                found.append(self._scale.fault(i, pv.name, drive))
        return [fault for fault in found if fault]

    def obstacles(self, channels: Channels) -> list[str]:
        self._survey(channels)
        records = ((i, self._records[i]) for i in channels)
        found = (
            r.obstacle or r.overshoot or self._scale.fault(i, r.pv, r.limits) for i, r in records
        )
        return [obstacle for obstacle in found if obstacle]

    def write(self, channels: Channels, values: Floats, stopped: Event) -> None:
        pvs = _pick(self._set, channels) + _pick(self._back, channels)
        try:
            connect(pvs, stopped)
            if stopped.is_set():
                return
            now = time.monotonic()
            self._survey([i for i in channels if now >= self._due[i]])
        except HardwareError as error:
            if len(channels) == 1 and all(pv.connected for pv in pvs):
                raise
            failures = [str(error), *self._move_reachable(channels, values, stopped)]
            raise HardwareError("\n".join(dict.fromkeys(failures))) from error
        self._move(channels, values, stopped)

    def _move_reachable(self, channels: Channels, values: Floats, stopped: Event) -> list[str]:
        """Move each connected setpoint on its own, as one lost IOC must not hold up another."""

        def move(index: int, value: float) -> str:
            try:
                if self._set[index].connected and not stopped.is_set():
                    self._survey([index])
                    self._move([index], np.array([value]), stopped)
            except HardwareError as error:
                return str(error)
            return ""

        with ThreadPoolExecutor(len(channels)) as threads:
            return list(filter(None, threads.map(move, channels, values)))

    def _move(self, channels: Channels, values: Floats, stopped: Event) -> None:
        setpoints = _pick(self._set, channels)
        if found := list(filter(None, map(self._refusal, channels, values))):
            raise HardwareError("\n".join(found))
        before = [pv.last for pv in setpoints]
        raw = [self._raw(index, value) for index, value in zip(channels, values, strict=True)]
        if stopped.is_set():
            return
        try:
            put_all(setpoints, raw, stopped, overtake=True)
            if not stopped.is_set():
                self._confirm(channels, self._scale.volts(channels, raw), before, stopped)
        except HardwareError:
            self._due[channels] = 0
            self._halt(channels)
            raise
        if stopped.is_set():
            self._halt(channels)

    def read(self, channels: Channels) -> Floats:
        if not self._back:
            return self.setpoints(channels)
        connect(pvs := _pick(self._back, channels))
        raw = [np.nan if sample.severity == INVALID else sample.value for sample in get_all(pvs)]
        return self._back_scale.volts(channels, raw)

    def setpoints(self, channels: Channels) -> Floats:
        # An output record is INVALID until it is first written, but its value stands.
        connect(pvs := _pick(self._set, channels))
        return self._scale.volts(channels, [sample.value for sample in get_all(pvs)])

    def close(self) -> None:
        self._fields.close()

    def _survey(self, channels: Channels) -> None:
        if not channels:
            return
        connect(pvs := _pick(self._set, channels))
        began, first = time.monotonic(), not all(pv.last for pv in pvs)
        records = survey([pv.name for pv in pvs], self._fields.fetch, "motor" * bool(self._stops))
        now = time.monotonic()
        holds = max(_HOLDS, 0 if first else _SHARE * (now - began))
        for i, record in zip(channels, records, strict=True):
            self._records[i] = record
            self._due[i] = 0 if record.kind == "motor" or record.obstacle else now + holds
            self._output(i)  # so that it is connected by the time that it is needed
            self._stop(i)

    def _output(self, index: int) -> ProcessVariable | None:
        """What shows that a scanned record has passed a write on to its hardware."""
        record = self._records[index]
        if not record.scanned:
            return None
        return self._fields[f"{record.name}.OVAL"] if record.kind == "ao" else self._set[index]

    def _stop(self, index: int) -> ProcessVariable | None:
        record = self._records[index]
        if self._stops:
            return self._stops[index]
        return self._fields[f"{record.name}.STOP"] if record.kind == "motor" else None

    def _refusal(self, index: int, value: float) -> str:
        record, scale = self._records[index], self._scale
        room = record.backlash * abs(scale.gain[index])
        if room and not scale.low[index] + room <= value <= scale.high[index] - room:
            return record.obstacle or record.overshoot
        low, high = np.sort(scale.volts([index] * 2, record.limits or (-np.inf, np.inf)))
        beyond = max(low - value, value - high) > scale.tolerance[index]
        return record.obstacle or (scale.fault(index, record.pv, record.limits) if beyond else "")

    def _raw(self, index: int, value: float) -> float:
        scale = self._scale
        raw, *ends = scale.raw([index] * 3, [value, scale.low[index], scale.high[index]])
        if drive := self._records[index].limits:  # A motor would not move at all.
            raw = np.clip(raw, *drive)
        if not ((last := self._set[index].last) and last.whole):
            return float(raw)
        return int(np.clip(round(raw), np.ceil(min(ends) - 1e-9), np.floor(max(ends) + 1e-9)))

    def _confirm(
        self, channels: Channels, sent: Floats, before: list[Sample | None], stopped: Event
    ) -> None:
        """A completed write proves little: records clamp silently, or only take note of it."""
        wanted = dict(zip(channels, sent, strict=True))
        deadline = Deadline(self._timeout)

        def astray(pvs: list[ProcessVariable], among: Channels, found: Floats) -> dict[int, str]:
            return {
                i: f"{pvs[i].name} is {'NaN or INVALID' if np.isnan(v) else f'at {v:g}'}, "
                f"not {wanted[i]:g}"
                for i, v in zip(among, found, strict=True)
                if not abs(v - wanted[i]) <= self._scale.tolerance[i]
            }

        taken = dict(zip(channels, get_all(_pick(self._set, channels)), strict=True))
        at_once = [i for i in channels if not self._records[i].scanned]
        self._require_enabled(
            {i: taken[i] for i in at_once}, dict(zip(channels, before, strict=True))
        )
        raw = [
            np.nan if s.severity == INVALID and i in at_once else s.value for i, s in taken.items()
        ]
        if changed := astray(self._set, channels, self._scale.volts(channels, raw)):
            # A motor that meets a limit switch takes that place as its setpoint.
            switches = [end.advice(0) for end in self._ends(list(changed)).values() if end.switch]
            raise HardwareError(
                f"The IOC refused or clamped a write: {'; '.join(changed.values())}. "
                + (
                    " ".join(switches)
                    or "Compare the record's drive limits with `limits`, and see the IOC's log."
                )
            )
        if len(at_once) < len(channels):
            self._follow({i: s for i, s in taken.items() if i not in at_once}, stopped)
            deadline.renew()
        waiting = channels if self._back else []
        require_connected(_pick(self._back, waiting))
        while waiting and (late := astray(self._back, waiting, found := self.read(waiting))):
            misses = {i: v - wanted[i] for i, v in zip(waiting, found, strict=True)}
            ends = self._ends(list(late))
            late = {i: told for i, told in late.items() if not self._rests(i, ends, misses[i])}
            if not late or stopped.wait(_POLL):
                return
            if deadline.passed:
                gain = self._scale.gain
                advice = [ends[i].advice(misses[i] / gain[i]) for i in late if i in ends]
                raise HardwareError(
                    f"A readback did not arrive within {self._timeout:g} s: "
                    f"{'; '.join(late.values())}. "
                    + (
                        " ".join(filter(None, advice))
                        or "Is the driver on? If it is only slow or coarse, raise `timeout` or "
                        "`tolerance`."
                    )
                )
            waiting = list(late)

    def _ends(self, channels: Channels) -> dict[int, MotorEnd]:
        """What the motors among these channels say of their last move."""
        motors = [i for i in channels if self._records[i].kind == "motor"]
        return {i: MotorEnd.of(self._records[i].name, self._fields.fetch) for i in motors}

    def _rests(self, index: int, ends: dict[int, MotorEnd], miss: float) -> bool:
        """Whether a motor has come as near as it will, and that is near enough."""
        if self._strict or not (end := ends.get(index)) or not end.done:
            return False
        widest = _WIDEST_DEADBAND * self._scale.tolerance[index]
        return bool(abs(miss) <= min(end.deadband * abs(self._scale.gain[index]), widest))

    def _require_enabled(self, taken: dict[int, Sample], before: dict[int, Sample | None]) -> None:
        """A record that was disabled a moment ago must not jump when it is enabled again."""
        if disabled := [i for i, sample in taken.items() if sample.status == DISABLE]:
            for i in disabled:
                if old := before[i]:
                    self._set[i].send(int(old.value) if old.whole else old.value)
            names = ", ".join(self._records[i].name for i in disabled)
            raise HardwareError(f"{names} is disabled (DISA equals DISV). Enable it.")

    def _follow(self, taken: dict[int, Sample], stopped: Event) -> None:
        """Wait until scanned records have put their values out, for as long as they get nearer."""
        pvs = {i: pv for i in taken if (pv := self._output(i))}
        connect(list(pvs.values()))
        seen: dict[int, float] = {}
        deadline = Deadline(self._timeout)
        while True:
            found = dict(zip(pvs, get_all(list(pvs.values())), strict=True))
            for i, sample in found.items():
                if sample.value != seen.get(i):
                    seen[i] = sample.value
                    deadline.renew()
                scanned = pvs[i] is not self._set[i] or sample.stamp > taken[i].stamp
                if scanned and np.isclose(sample.value, taken[i].value, rtol=1e-9, atol=1e-12):
                    del pvs[i]
            if not pvs or stopped.wait(_POLL):
                return
            if deadline.passed:
                names = ", ".join(self._records[i].name for i in pvs)
                raise HardwareError(
                    f"{names} did not put its new value out within {self._timeout:g} s. See that "
                    "it is enabled, and make its SCAN Passive or faster."
                )

    def _halt(self, channels: Channels) -> None:
        """Stop motors and ramps where they are. Nothing here waits for a write to complete."""

        def each(work: Callable[[int], object], among: Channels) -> None:
            for index in among:
                with suppress(HardwareError):  # a lost IOC must not keep the others running
                    work(index)

        def end_ramp(index: int) -> None:
            if (output := self._output(index)) and output.connected:
                connect([self._set[index]])
                self._set[index].send(output.get().value)

        motors = {i: stop for i in channels if (stop := self._stop(i))}
        each(lambda index: motors[index].send(1), list(motors))
        each(end_ramp, [i for i in channels if self._records[i].ramps])
        # A motor record forgets a target that it is given while it brakes.
        braking = [self._records[i] for i, stop in motors.items() if stop.connected]
        done = [self._fields[f"{r.name}.DMOV"] for r in braking if "DMOV" in r.fields]
        deadline = Deadline(self._timeout)
        with suppress(HardwareError):
            while not all(s.value for s in get_all(done)) and not deadline.passed:
                time.sleep(_POLL)


def _pick(pvs: list[ProcessVariable], channels: Channels) -> list[ProcessVariable]:
    return [pvs[index] for index in channels] if pvs else []
