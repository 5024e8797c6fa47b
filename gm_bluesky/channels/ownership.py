"""Who moves the phase shifters. One owner does at a time.

Within a process, a background lock *keeps* its devices. A plan of this package borrows them, and a
bank refuses every other move. Between processes, `claims` decide.
"""

import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

from bluesky.utils import Msg, MsgGenerator

from gm_bluesky.channels.claims import BenchBusyError, BenchLock, unclaimed
from gm_bluesky.channels.joined import hardware_of, name_of, simulated

T = TypeVar("T")

_POLL = 0.01  # seconds between looks at a lock that is letting go


class Keeper(Protocol):
    """A background lock."""

    name: str
    devices: Sequence[Any]  #: those that it moves or reads
    lent: int  #: to how many plans, one within another
    busy: bool  #: whether it may still be moving them

    def lend(self) -> None:
        """Begin to let go."""

    def take_back(self) -> None: ...

    def close(self) -> None:
        """End for good, and park."""


keepers: list[Keeper] = []  #: those that have been asked for a port
if hasattr(os, "register_at_fork"):  # A child has none of their threads.
    os.register_at_fork(after_in_child=keepers.clear)
#: The keeper for which the present thread or task is working.
acting_for: ContextVar[Keeper | None] = ContextVar("acting_for", default=None)


def keepers_of(devices: Iterable[Any]) -> list[Keeper]:
    """Those of any of these devices, of their parts or of their parents, but for the caller."""
    others = [keeper for keeper in keepers if keeper is not acting_for.get()]
    return [k for k in others if any(_overlap(a, b) for a in devices for b in k.devices)]


def close_keepers() -> None:
    """End every background lock that is on, and wait until it has parked."""
    for keeper in keepers.copy():
        keeper.close()


def require_unkept(devices: Sequence[Any]) -> None:
    """Refuse a move that a lock would undo."""
    for keeper in keepers_of(devices):
        if not keeper.lent:
            raise BenchBusyError(
                f"The phase lock `{keeper.name}` is holding {name_of(devices[0])}, and would undo "
                f"this move. Choose a port with mv({keeper.name}.port, N), or release the lock "
                f"first with mv({keeper.name}.port, 0)."
            )


def owning(
    devices: Sequence[Any], plan: MsgGenerator[T], detectors: Sequence[Any] = ()
) -> MsgGenerator[T]:
    """``plan``, while no lock and no other process moves these devices.

    A lock that reads the plan's ``detectors`` stands back too, as the plan may shut out its light.
    """
    lenders, hardware = keepers_of([*devices, *detectors]), unclaimed(hardware_of(devices))
    with ExitStack() as owned:
        if (lenders or hardware) and not (yield from simulated()):
            for keeper in lenders:
                keeper.lend()
                owned.callback(keeper.take_back)
            while any(keeper.busy for keeper in lenders):
                yield Msg("sleep", None, _POLL)
            owned.enter_context(BenchLock(unclaimed(hardware_of(devices))))
        return (yield from plan)


def _overlap(first: Any, second: Any) -> bool:
    return _is_within(first, second) or _is_within(second, first)


def _is_within(part: Any, whole: Any) -> bool:
    return part is whole or (part is not None and _is_within(getattr(part, "parent", None), whole))
