"""The ``gm_`` fields of readings, as columns: of every reading, or of their means."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gm_bluesky._util.arrays import Floats, shares_of
from gm_bluesky.search.protocol import Step

Columns = dict[str, Any]  #: by field, a list of scalars or an array with a row for each reading

_AVERAGED = ("gm_volts", "gm_powers", "gm_shares", "gm_share")
_KINDS = ("gm_stage", "gm_port", "gm_word", "gm_used")
_OLDEST = 60.0  # seconds after which a mean is stored although it has fewer readings


def labelled(
    steps: Sequence[Step],
    powers: Floats,
    volts: Floats | None,
    words: Sequence[int],
    times: Sequence[float],
    used: int,
    moved: bool,
) -> Columns:
    """The columns of these readings, of which the first ``used`` were fit to use."""
    shares, ports = shares_of(powers), [int(step.port) for step in steps]
    shares[used:] = 0
    own = shares[np.arange(len(steps)), np.subtract(ports, 1)]
    return {
        **({} if volts is None else {"gm_volts": volts}),
        "gm_powers": powers,
        "gm_shares": shares,
        "gm_share": np.where(ports, own, shares.max(axis=1)).tolist(),
        "gm_stage": [step.stage for step in steps],
        "gm_port": ports,
        **({"gm_word": list(words)} if words[0] else {}),
        "gm_start": [int(step.start) for step in steps],
        "gm_iteration": [int(step.iteration) for step in steps],
        "gm_approached": [int(moved and step.approach.wipes) for step in steps],
        "gm_used": [1] * used + [0] * (len(steps) - used),
        "gm_time": list(times),
    }


def rows_of(columns: Columns, which: slice) -> Columns:
    return {key: values[which] for key, values in columns.items()}


class Means:
    """Stands a mean in for ``every`` readings.

    Readings of different stages or words, and those in the dark, have means of their own. A mean
    has the other labels of its last reading, that reading's number and the count.
    """

    def __init__(self, every: int) -> None:
        self._every, self._number, self._began = every, 0, np.inf
        self._open: dict[tuple[Any, ...], dict[str, Any]] = {}

    @staticmethod
    def like(columns: Columns) -> Columns:
        """The fields that the means of these columns have."""
        return columns | {"gm_count": [1], "gm_reading": [1]}

    def add(self, columns: Columns) -> list[Columns]:
        """Take in readings. Returns the pages that are now complete."""
        pages: list[Columns] = []
        while times := columns["gm_time"]:
            room = self._every - self._number % self._every
            self._sum(rows_of(columns, slice(room)))
            self._began, columns = min(self._began, times[0]), rows_of(columns, slice(room, None))
            if len(times) >= room or times[-1] > self._began + _OLDEST:
                pages += self.close()
        return pages

    def close(self) -> list[Columns]:
        """The page of the readings so far, if there are any."""
        means = sorted(self._open.values(), key=lambda mean: mean["gm_reading"])
        self._open, self._began = {}, np.inf
        if not means:
            return []
        page: Columns = {key: [mean[key] for mean in means] for key in means[0]}
        for key in _AVERAGED:
            values = (np.transpose(page[key]) / page["gm_count"]).T
            page[key] = values if values.ndim > 1 else values.tolist()
        return [page]

    def _sum(self, columns: Columns) -> None:
        groups: dict[tuple[Any, ...], list[int]] = {}
        for row, kind in enumerate(zip(*(columns[k] for k in _KINDS if k in columns), strict=True)):
            groups.setdefault(kind, []).append(row)
        for kind, rows in groups.items():
            before = self._open.get(kind, {})
            self._open[kind] = {
                **{key: values[rows[-1]] for key, values in columns.items()},
                **{k: before.get(k, 0) + np.take(columns[k], rows, 0).sum(0) for k in _AVERAGED},
                "gm_count": before.get("gm_count", 0) + len(rows),
                "gm_reading": self._number + rows[-1] + 1,
            }
        self._number += len(columns["gm_time"])
