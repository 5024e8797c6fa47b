"""Events and event pages as columns, so that no reader makes a dict for each row."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

Columns = dict[str, NDArray[Any]]
Key = TypeVar("Key", bound=Hashable)

_KINDS = ("gm_stage", "gm_port", "gm_word", "gm_used")  # readings that differ in these stay apart
_TIMES = ("time", "gm_time")


@dataclass(slots=True)
class Page:
    """Some rows of one stream. Each column is a list, or an array with as many rows."""

    seq_num: Any
    time: Any
    data: Mapping[str, Any]
    timestamps: Mapping[str, Any]

    @classmethod
    def of(cls, name: str, document: Mapping[str, Any]) -> "Page":
        """Of an event or an event page.

        The RunEngine gives all rows of a page one time, so a burst's have their `gm_time`.
        """
        data, stamps = document["data"], document.get("timestamps", {})
        if name == "event_page":
            return cls(document["seq_num"], data.get("gm_time", document["time"]), data, stamps)
        data, stamps = ({key: [value] for key, value in part.items()} for part in (data, stamps))
        return cls([document["seq_num"]], [document["time"]], data, stamps)

    def __len__(self) -> int:
        return len(self.seq_num)

    def row(self, index: int) -> dict[str, Any]:
        """The data of one row."""
        return {key: values[index] for key, values in self.data.items()}

    def only(self, rows: list[int]) -> "Page":
        data, stamps = (
            {key: [values[row] for row in rows] for key, values in part.items()}
            for part in (self.data, self.timestamps)
        )
        return Page([self.seq_num[r] for r in rows], [self.time[r] for r in rows], data, stamps)


class Rows(Generic[Key]):
    """Gathers columns of any length, and hands them on in blocks. A missing value is None."""

    def __init__(self) -> None:
        self._columns: dict[Key, list[Any]] = {}
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def add(self, count: int, columns: Mapping[Key, Any]) -> None:
        if columns.keys() != self._columns.keys():
            self._columns |= {k: [None] * self._count for k in columns if k not in self._columns}
            columns = dict.fromkeys(self._columns, [None] * count) | dict(columns)
        for key, values in columns.items():
            self._columns[key].extend(values)
        self._count += count

    def take(self, count: int) -> dict[Key, list[Any]]:
        """Remove the first rows, and return them."""
        taken = {key: values[:count] for key, values in self._columns.items()}
        for values in self._columns.values():
            del values[:count]
        self._count = max(self._count - count, 0)
        return taken


def counts_of(readings: Columns) -> NDArray[Any]:
    """How many readings each row stands for."""
    return readings.get("gm_count", np.ones(len(readings.get("time", ())), int))


def numbers_of(primary: Columns) -> NDArray[Any]:
    """The number of each row's reading, from 1. A mean has that of its last."""
    return primary.get("gm_reading", np.arange(1, len(primary.get("time", ())) + 1))


def means(readings: Columns, every: int) -> Columns:
    """One mean for `every` readings of a kind, as a hold with `store_every` stores them."""
    counts, numbers = counts_of(readings), numbers_of(readings)
    readings, groups = readings | {"gm_reading": numbers}, (numbers - 1) // every
    for key in readings.keys() & _KINDS:
        found, which = np.unique(readings[key], return_inverse=True)
        groups = groups * len(found) + which
    order = np.argsort(groups, kind="stable")
    starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    last = order[np.append(starts[1:], len(order)) - 1]
    totals, by_time = np.add.reduceat(counts[order], starts), np.argsort(last)
    merged = {"gm_count": totals}
    for key, values in readings.items():
        if values.dtype.kind == "f" and key not in _TIMES:
            sums = np.add.reduceat((values[order].T * counts[order]).T, starts)
            merged[key] = (sums.T / totals).T
        elif key != "gm_count":
            merged[key] = values[last]
    return {key: values[by_time] for key, values in merged.items()}
