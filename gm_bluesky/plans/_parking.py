"""Parking: how every plan that ends badly leaves its phase shifters and shutters.

Each device is sent to its place at once, whatever the others do. If a bank cannot go as a whole,
each of its channels is tried alone. The devices are set directly and not by messages, as the
RunEngine would give up at the first one that fails.
"""

import asyncio
import logging
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
from bluesky.utils import Msg, MsgGenerator, NoReplayAllowed

from gm_bluesky._util.arrays import Floats
from gm_bluesky.channels.joined import name_of, simulated
from gm_bluesky.plans._channels import Channels
from gm_bluesky.records.run import NOT_PARKED

T = TypeVar("T")
Move = tuple[Any, Any]  #: a device and its value

#: Set while the process is being ended with nobody there, as by a hang-up. Even a hold then parks.
abandoned = threading.Event()

_PATIENCE, _WHILE_MOVING = 20.0, 600.0  # seconds for a device to arrive; and if it says it moves
_TRIES, _BETWEEN_TRIES = 3, 0.1  # of a channel, and seconds: one that was busy may be free by then
_MOST_INTERRUPTIONS = 2000  # each device's earlier move may fail late, and a user may pause
_LATE_WRITE = 1.0  # seconds that a signal's earlier write may take; a serial line needs a tenth
_POLL = 0.005  # seconds

log = logging.getLogger(__name__)


def parking(
    plan: MsgGenerator[T], places: Callable[[Exception], Sequence[Move]]
) -> MsgGenerator[T]:
    """``plan``; and if an exception ends it, the moves that ``places`` gives for that."""
    try:
        return (yield from plan)
    except Exception as error:
        given_up = vars(error).setdefault("_gm_given_up", set())  # on, by a plan further in
        moves = [move for move in places(error) if name_of(move[0]) not in given_up]
        if note := (yield from _park(moves)):
            given_up.update(name_of(device) for device, _ in moves)
            error.add_note(note)
        raise


def coolest(shifters: Channels, limits: Floats | None = None) -> Floats:
    """The drive nearest to zero that the limits allow; by default the devices' own."""
    return np.asarray(np.clip(0.0, *(shifters.own_limits() if limits is None else limits)))


def _park(moves: Sequence[Move]) -> MsgGenerator[str]:
    """Make these moves, through any abort or late error. Returns what could not be reached."""
    attempt = _Attempt(moves)
    for _ in range(_MOST_INTERRUPTIONS if moves else 0):
        with suppress(Exception):
            if (yield from simulated()):
                return ""
            yield Msg("null", attempt)
            yield Msg("wait_for", None, [attempt.finished])
            yield Msg("null")  # An earlier move may have failed meanwhile.
            if attempt.done:
                break
    attempt.active = False
    if attempt.failures:
        log.error("%s: %s", NOT_PARKED, attempt.unreached)
    return f"{NOT_PARKED}: {attempt.unreached}" if attempt.failures else ""


def park_now(moves: Sequence[Move]) -> str:
    """Make them outside any plan. Returns the channels that were not reached, with the causes."""
    asyncio.run((attempt := _Attempt(moves)).finished())
    return attempt.unreached


class _Attempt:
    """One task on the RunEngine's loop, which outlives the messages that wait for it."""

    name, parent = "gm_parking", None

    def __init__(self, moves: Sequence[Move]) -> None:
        self._moves = moves
        self._task: asyncio.Future[Any] | None = None
        self.active = True
        self.failures: dict[str, str] = {}  #: the cause, by the name of the channel

    @property
    def done(self) -> bool:
        return self._task is not None and self._task.done()

    @property
    def unreached(self) -> str:
        """Each cause, after the channels that it stopped unless those are the one whole device."""
        by_cause = defaultdict(list)
        for name, cause in sorted(self.failures.items()):
            by_cause[cause].append(name)
        (device, value), *others = self._moves or [(None, 0)]
        if not others and np.ndim(value) and name_of(device) in self.failures:
            return "".join(by_cause)
        return "; ".join(f"{', '.join(names)}: {cause}" for cause, names in by_cause.items())

    async def finished(self) -> None:
        self._task = self._task or asyncio.ensure_future(self._all(self._moves))
        await asyncio.shield(self._task)

    def pause(self) -> None:
        """A pause stops the devices on their way. Only these moves are then made again."""
        if self.active:
            if self._task is not None:
                self._task.cancel()
            self._task, self.failures = None, {}
            raise NoReplayAllowed

    def resume(self) -> None:
        """`finished` begins again."""

    async def _all(self, moves: Sequence[Move]) -> None:
        await asyncio.gather(*(self._one(*move) for move in moves))

    async def _one(self, device: Any, value: Any) -> None:
        members = getattr(device, "members", ()) if np.ndim(value) else ()
        for tried in range(1, _TRIES + 1):
            began = time.monotonic()
            try:
                return await _move(device, value)
            except Exception as error:  # A user's device may raise anything.
                if members:
                    return await self._all(list(zip(members, value.tolist(), strict=True)))
                if tried == _TRIES or time.monotonic() - began > _BETWEEN_TRIES:
                    self.failures[name_of(device)] = str(error) or repr(error)
                    return None
            with suppress(Exception):
                await _awaited(device.stop())
            await asyncio.sleep(_BETWEEN_TRIES)
        return None


async def _move(device: Any, value: Any) -> None:
    earlier = getattr(device, "_set_thread", None)
    await _arrive(device, value)
    if earlier is not None:  # That move's write may land after this one, so this one is repeated.
        until = time.monotonic() + _LATE_WRITE
        while earlier.is_alive() and time.monotonic() < until:
            await asyncio.sleep(_POLL)
        await _arrive(device, value)


async def _arrive(device: Any, value: Any) -> None:
    if getattr(device, "_set_thread", None) is not None:
        # An Ophyd signal refuses a new value until the last has arrived, which may be never, and
        # there is no public way to call that off.
        device._set_thread = None  # noqa: SLF001
    status, began = device.set(value), time.monotonic()
    bounded = hasattr(device, "obstacles")  # A bank's driver has timeouts of its own.
    while not status.done:
        waited = time.monotonic() - began
        if waited > _WHILE_MOVING or (
            waited > _PATIENCE and not (bounded or getattr(device, "moving", False))
        ):
            raise TimeoutError(f"it had not arrived after {waited:.0f} s")
        await asyncio.sleep(_POLL)
    if not status.success:
        raise status.exception(0) or RuntimeError("its move failed")


async def _awaited(result: Any) -> None:
    if asyncio.iscoroutine(result):
        await result
