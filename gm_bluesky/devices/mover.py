"""One Movable of Ophyd or ophyd-async, moved whichever way it reports the end of a move."""

import inspect
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from ophyd import EpicsSignal, PVPositioner, Signal
from ophyd.status import Status
from ophyd.utils import InvalidState

from gm_bluesky._util.arrays import Floats
from gm_bluesky.channels.epics_records import MotorEnd, fetch_by_caproto
from gm_bluesky.channels.joined import name_of, records_behind
from gm_bluesky.devices.arrival import STEADY, Arrival
from gm_bluesky.devices.calls import Calls, Pending, is_async
from gm_bluesky.devices.deadline import Deadline
from gm_bluesky.devices.drivers import Channels, HardwareError
from gm_bluesky.devices.scale import Scale

POLL = 0.01  # seconds between looks at a move
_FIRST_LOOK = 0.02  # seconds, within which most moves end without their readback being asked
_NO_PULSE = 0.1  # seconds to wait for a done signal to drop, once it is known not always to
_STOPPING = 0.2  # seconds for a stopped move's status to end


class Mover:
    """`start` a move, ask `arrived` until it has, and `halt` it otherwise.

    `read` gives the device's readback, and `channels` are its own among those of `scale`. With
    `strict`, the readback must come within the scale's tolerance.
    """

    def __init__(
        self,
        device: Any,
        read: Callable[[], Floats],
        calls: Calls,
        scale: Scale,
        channels: Channels,
        strict: bool,
    ) -> None:
        self.device, self._name, self._read = device, name_of(device), read
        self._calls, self._scale, self._channels = calls, scale, channels
        gain, span = np.abs(scale.gain[channels]), (scale.high - scale.low)[channels]
        tolerance = scale.tolerance[channels] / gain
        if _bare(device) and not strict:
            tolerance = np.maximum(tolerance, device.tolerance or 0)
        span = np.where(span, span, 1) / gain  # Shutters and words have no limits, and go by 1.
        strict = strict or _bare(device)
        self._arrival = Arrival(tolerance, span, strict=strict, timeout=calls.timeout)
        self.move = Pending(device)
        self._steady, self._pulse = STEADY, STEADY
        self._warned = False
        self._inverted = False  # A done signal that says "moving" at rest has the wrong polarity.
        with suppress(HardwareError):
            self._inverted = isinstance(device, PVPositioner) and self._idle() is False

    def start(self, target: Any) -> None:
        device = self.device
        self._again = np.array_equal(np.atleast_1d(target), self._arrival.target)
        self._first = np.isnan(self._arrival.target).any()
        self._arrival.begin(np.atleast_1d(target).astype(float))
        self._deadline, self._began = Deadline(self._calls.timeout), time.monotonic()
        self._standing, self._since, self._idle_since = np.empty(0), np.inf, np.inf
        self._reported = False
        if _bare(device):
            self.move = self._calls.start(device, "put", target)
        elif isinstance(device, EpicsSignal) and not self.move.done.is_set():
            # The IOC would hold a second waiting write back until the first had completed.
            self._calls.call(device, "put", target, use_complete=False)
            self.move = Pending(device)
        else:
            self.move = self._set(target)

    def arrived(self) -> bool:
        """Look once. Raises `HardwareError` if the move has failed, or its time is up."""
        if not self.move.done.is_set():
            return time.monotonic() > self._began + _FIRST_LOOK and self._as_good_as_done()
        if self.move.failed:
            if is_motor(self.device):
                self._raise_if_blocked(self._read())
            raise HardwareError(f"{self._name} failed: {self.move.status.exception()!r}")
        arrival, found = self._arrival, self._read()
        if not self._reported:
            self._reported = True
            self._deadline.renew()
        if not arrival.ended(found):
            if arrival.stalled or (arrival.strict and self._deadline.passed):
                raise HardwareError(
                    f"A readback did not arrive within {self._calls.timeout:g} s: "
                    + self._astray(found)
                )
            return False
        if arrival.far and not arrival.near(found):
            self._raise_if_blocked(found)
            if not self._warned:
                self._warned = True
                warnings.warn(
                    f"{self._where(found)}, but says that it has arrived. If it cannot go "
                    "further, narrow `limits`. Give `tolerance` to have such a move fail.",
                    stacklevel=1,
                )
        return True

    def halt(self) -> None:
        """Tell it to stop. Stock Ophyd says so once more when the move's status has failed."""
        self._arrival.give_up()
        with suppress(HardwareError):  # the others must still be stopped
            self._calls.call(self.device, "stop")

    def come_to_rest(self) -> None:
        """Wait after `halt`, lest that second stop or the braking swallow the next move."""
        if hasattr(self.device, "stop") and getattr(self.move.status, "done", False):
            self.move.done.wait(_STOPPING)
        deadline = Deadline(self._calls.timeout)
        if is_motor(self.device) and not is_async(self.device):
            with suppress(Exception):
                while self.device.moving and not deadline.passed:
                    time.sleep(POLL)

    def _set(self, target: Any) -> Pending:
        """Call `set`, even if a stock signal within it still waits for an earlier value.

        Such a signal cannot be stopped and refuses another `set`, but it does take a `put`.
        """
        device, busy = self.device, []
        try:
            while True:
                try:
                    return self._calls.start(device, "set", target)
                except HardwareError as error:
                    if (signal := _busy_signal(device, error.__cause__)) is None or signal in busy:
                        raise
                if signal is device:
                    return self._calls.start(device, "put", target)
                busy.append(signal)
                signal.set = _putter(signal)
        finally:
            for signal in busy:
                del signal.set

    def _as_good_as_done(self) -> bool:
        """Whether the device is there, and its status waits for what will not come."""
        found, now, late = self._read(), time.monotonic(), self._deadline.passed
        near, own = self._arrival.near(found), getattr(self.device, "settle_time", 0)
        own = own if isinstance(own, float | int) else 0
        if not np.array_equal(self._standing, found):
            self._standing, self._since = found, now
        idle = self._idle() if near else False
        idle = True if near and self._inverted else idle
        self._idle_since = min(self._idle_since, now) if idle else np.inf
        # Without a readback of its own, a positioner is near as soon as it has been told to move.
        # It may have been at its first target all along.
        shown = getattr(self.device, "readback", True) is not None
        shown = shown or self._again or (self._first and late)
        if idle and shown and now > self._idle_since + self._pulse + own:  # no pulse of `done`
            self._pulse = _NO_PULSE
            with suppress(
                InvalidState, AttributeError
            ):  # Stopping it could cut a small step short.
                self.move.status.set_finished()
            return True
        exact = np.allclose(found, self._arrival.target, rtol=1e-12, atol=0)
        rounded = near and not exact and not (idle and shown)
        if rounded and now >= self._since + self._steady + own:
            self._steady = POLL
            self._end_move()
            return True
        if late:
            raise HardwareError(
                f"{self._name} did not finish within {self._calls.timeout:g} s. If it is only "
                "slow, raise `timeout`. "
                + (
                    "It is at its target, so see how it reports the end of a move: its `done` "
                    "signal and `done_value`, or whether its write completes."
                    if near
                    else self._astray(found)
                )
            )
        return False

    def _end_move(self) -> None:
        """Stop a move that has succeeded. As a failure, it would stop the next one too."""
        stop = getattr(self.device, "stop", None)
        told = {"success": True} if stop and "success" in inspect.signature(stop).parameters else {}
        with suppress(HardwareError):
            self._calls.call(self.device, "stop", **told)

    def _idle(self) -> bool | None:
        """What the done signal says now, of a device whose moves end on a pulse of it."""
        device = self.device
        if isinstance(device, PVPositioner) and device.done is not None and not device.put_complete:
            return bool(
                self._calls.call(device.done, "get", use_monitor=False) == device.done_value
            )
        if is_motor(device) and not is_async(device):
            return bool(self._calls.call(device.motor_done_move, "get", use_monitor=False))
        return None

    def _where(self, found: Floats) -> str:
        at, wanted = (self._scale.volts(self._channels, v) for v in (found, self._arrival.target))
        i = int(np.argmax(np.abs(at - wanted)))
        return f"{self._name} is at {at[i]:g}, not {wanted[i]:g}"

    def _astray(self, found: Floats) -> str:
        coarse = "If its readback is only coarse, raise `tolerance`."
        return f"{self._where(found)}. {self._motor_advice(found) or coarse}"

    def _raise_if_blocked(self, found: Floats) -> None:
        """Say where a motor has stopped. Ophyd reads it from a monitor, which may lag."""
        if self._motor_advice(found):
            self.come_to_rest()
            if not is_async(self.device):
                rest = self._calls.call(self.device.user_readback, "get", use_monitor=False)
                raise HardwareError(self._astray(np.array([rest], float)))
            raise HardwareError(self._astray(self._read()))

    def _motor_advice(self, found: Floats) -> str:
        if not is_motor(self.device) or not (record := records_behind([self.device])[0]):
            return ""
        return MotorEnd.of(record.name, fetch_by_caproto).advice(found[0] - self._arrival.target[0])


def is_motor(device: Any) -> bool:
    return hasattr(device, "motor_done_move")


def _bare(device: Any) -> bool:
    """Whether its `set` only puts, and then waits for an exact readback without end."""
    stock = getattr(type(device), "set", None) in (Signal.set, EpicsSignal.set)
    return stock and not getattr(device, "put_complete", False)


def _busy_signal(device: Any, error: BaseException | None) -> Any:
    """The device or the part of it that raised this, if for a `set` that is still in progress."""
    name = str(error).partition("set() call is still in progress for ")[2]
    walk = getattr(device, "walk_signals", tuple)
    parts = [device, *(step.item for step in walk()), *vars(device).values()] if name else []
    return next((p for p in parts if isinstance(p, Signal) and p.name == name), None)


def _putter(signal: Any) -> Callable[..., Any]:
    """A `set` that has ended as soon as the value is put."""

    def put(value: Any, **_: Any) -> Any:
        signal.put(value)
        status = Status(signal)
        status.set_finished()
        return status

    return put
