"""Emit computed values as ordinary events."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from bluesky.utils import Msg, MsgGenerator, NoReplayAllowed


class Values:
    """A Readable whose reading is whatever `row` holds."""

    parent = None

    def __init__(self, name: str) -> None:
        self.name = name
        self.row: Mapping[str, Any] = {}

    def read(self) -> dict[str, Any]:
        now = time.time()
        return {key: {"value": value, "timestamp": now} for key, value in self.row.items()}

    def describe(self) -> dict[str, Any]:
        return {key: {"source": "gm-bluesky", **_kind(value)} for key, value in self.row.items()}


def _kind(value: Any) -> dict[str, Any]:
    if isinstance(value, str):
        return {"dtype": "string", "shape": []}
    if isinstance(value, int):
        return {"dtype": "integer", "shape": [], "dtype_numpy": "<i8"}
    shape = list(np.shape(value))
    return {"dtype": "array" if shape else "number", "shape": shape, "dtype_numpy": "<f8"}


class Interruptions:
    """Keeps the RunEngine from rewinding, and notes that it would have.

    After a pause the RunEngine repeats messages without telling the plan, so a search would be
    told one reading while the run recorded another, or the same one twice. The plans instead take
    the interrupted reading again themselves. Unlike a 'rewindable' message, this leaves no state
    behind in a RunEngine that is halted.
    """

    name = "gm_interruptions"
    parent = None

    def __init__(self) -> None:
        self.watching = False
        self.seen = False
        self.count = 0

    def pause(self) -> None:
        if self.watching:
            self.seen = True
            self.count += 1
            raise NoReplayAllowed

    def resume(self) -> None:
        """Nothing to restore."""

    def undisturbed(self, plan: Any) -> MsgGenerator[None]:
        """Run ``plan()`` again until no pause interrupts it."""
        self.seen = True
        while self.seen:
            self.seen = False
            yield from plan()

    def emit(self, streams: Mapping[str, Sequence[Mapping[str, Any]]]) -> MsgGenerator[None]:
        """One event for each row of each stream."""
        for stream, rows in streams.items():
            values = Values(stream)
            for values.row in rows:
                while True:
                    self.seen = False
                    yield Msg("create", name=stream)
                    yield Msg("read", values)
                    if not self.seen:
                        break
                    yield Msg("drop")
                yield Msg("save")
