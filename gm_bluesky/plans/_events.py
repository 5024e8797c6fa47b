"""Emit computed values as ordinary events, or as event pages."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from bluesky.utils import (
    IllegalMessageSequence,
    Msg,
    MsgGenerator,
    NoReplayAllowed,
    RunEngineControlException,
)

from gm_bluesky.plans._page_schema import shorten_page_schema
from gm_bluesky.records.axes import described


@dataclass(unsafe_hash=True)
class Values:
    """A Readable whose reading is whatever `row` holds. Stock callbacks show only `hinted`.

    Those of one name are equal, since every event of a stream must read the same objects, and
    under `stub_wrapper` several plans write to one stream.
    """

    name: str
    row: Mapping[str, Any] = field(default_factory=dict, compare=False)
    hinted: Sequence[str] = field(default=(), compare=False)
    unit: str = field(default="", compare=False)  #: of the shifters' drive
    parent = None

    @property
    def hints(self) -> dict[str, list[str]]:
        return {"fields": list(self.hinted)}

    def read(self) -> dict[str, Any]:
        now = time.time()
        return {key: {"value": value, "timestamp": now} for key, value in self.row.items()}

    def describe(self) -> dict[str, Any]:
        return {
            key: {"source": "gm-bluesky", **_kind(value), **described(key, self.unit)}
            for key, value in self.row.items()
        }


@dataclass(frozen=True)
class Unhinted:
    """A device as a side stream reads it, so that stock callbacks open no figure for that."""

    name: str
    parent: Any = field(compare=False)

    @property
    def hints(self) -> dict[str, list[str]]:
        return {"fields": []}

    def read(self) -> Any:
        return self.parent.read()

    def describe(self) -> Any:
        return self.parent.describe()


def unhinted(device: Any) -> Any:
    """A device that writes files of its own has more to give than `Unhinted` passes on."""
    return device if hasattr(device, "collect_asset_docs") else Unhinted(device.name, device)


def _kind(value: Any) -> dict[str, Any]:
    if isinstance(value, str):
        return {"dtype": "string", "shape": []}
    if isinstance(value, int):
        return {"dtype": "integer", "shape": [], "dtype_numpy": "<i8"}
    shape = list(np.shape(value))
    return {"dtype": "array" if shape else "number", "shape": shape, "dtype_numpy": "<f8"}


class Pages:
    """One stream, as the RunEngine collects it: the pages that are `waiting`.

    It also stands in for a `flyer`, whose readings are judged and labelled before they are stored.
    ``example`` has the columns of any one row.
    """

    parent = None

    def __init__(
        self, stream: str, example: Mapping[str, Any], hinted: Sequence[str], unit: str = ""
    ) -> None:
        shorten_page_schema()
        self.name, self.stream, self.hinted = "gm", stream, list(hinted)
        first = {key: column[0] for key, column in example.items()}
        self.keys = Values("gm", first, unit=unit).describe()
        self.flyer: Any = None
        self.waiting: list[Mapping[str, Any]] = []
        self.flying = False  #: whether a kickoff has yet to be followed by a collect
        self._declared = False

    @property
    def hints(self) -> dict[str, list[str]]:
        return {"fields": self.hinted}

    def declare(self, interruptions: "Interruptions") -> MsgGenerator[None]:
        while not self._declared:
            pauses = interruptions.count
            answer = yield Msg("declare_stream", None, self, name=self.stream, collect=True)
            self._declared = answer is not None or interruptions.count == pauses

    def describe_collect(self) -> dict[str, Any]:
        return self.keys

    def collect_pages(self) -> Iterator[dict[str, Any]]:
        self.flying = False
        while self.waiting:
            data = self.waiting.pop(0)
            yield {"data": data, "timestamps": dict.fromkeys(data, data["gm_time"])}

    def read_configuration(self) -> Any:
        return self.flyer.read_configuration() if self.flyer else {}

    def describe_configuration(self) -> Any:
        return self.flyer.describe_configuration() if self.flyer else {}

    def prepare(self, value: Any) -> Any:
        return self.flyer.prepare(value)

    def kickoff(self) -> Any:
        self.flying = True
        return self.flyer.kickoff()

    def complete(self) -> Any:
        return self.flyer.complete()

    def pause(self) -> None:
        if self.flyer:
            self.flyer.stop(success=True)

    def resume(self) -> None:
        """The plan takes the remaining steps itself."""


class Interruptions:
    """Keeps the RunEngine from rewinding, and notes that it would have.

    After a pause the RunEngine repeats messages without telling the plan, so a search would be
    told one reading while the run recorded another, or the same one twice. The plans instead take
    the interrupted reading again themselves. Unlike a 'rewindable' message, this leaves no state
    behind in a RunEngine that is halted.
    """

    name = "gm_interruptions"
    parent = None

    def __init__(self, unit: str = "") -> None:
        self.unit = unit  #: of the shifters' drive
        self.watching = False
        self.seen = False
        self.count = 0
        self.saved = False  # whether the last `event` was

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

    def event(self, stream: str, reads: MsgGenerator[bool]) -> MsgGenerator[None]:
        """Save what ``reads`` reads, if it returns True. No error leaves the event open."""
        self.saved = False
        try:
            yield Msg("create", name=stream)
            self.saved = yield from reads
            yield Msg("save" if self.saved else "drop")
        except Exception:
            with suppress(IllegalMessageSequence):  # Only the RunEngine knows how far it got.
                yield Msg("drop")
                self.saved = False
            raise

    def emit(self, streams: Mapping[str, Sequence[Mapping[str, Any]]]) -> MsgGenerator[None]:
        """One event for each row of each stream. A stop or an abort waits until all are out."""

        def reads(values: Values) -> MsgGenerator[bool]:
            yield Msg("read", values)
            return not self.seen

        ending = None
        for stream, rows in streams.items():
            for row in rows:
                self.saved = False
                while not self.saved:
                    self.seen = False
                    try:
                        yield from self.event(stream, reads(Values(stream, row, unit=self.unit)))
                    except RunEngineControlException as request:
                        ending = request
        if ending is not None:
            raise ending
