"""The ``gm_`` fields of readings, as columns: of every reading, or of their means."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gm_bluesky._util.arrays import Floats, shares_of
from gm_bluesky.records.pages import means
from gm_bluesky.search.protocol import Step

Columns = dict[str, Any]  #: by field, a list of scalars or an array with a row for each reading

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
        self._open: Columns = {}  # the means that more readings will join

    @staticmethod
    def like(columns: Columns) -> Columns:
        """The fields that the means of these columns have."""
        return columns | {"gm_count": [1], "gm_reading": [1]}

    def add(self, columns: Columns) -> list[Columns]:
        """Take in readings. Returns the pages that are now complete."""
        times = columns["gm_time"]
        numbers = self._number + np.arange(1, len(times) + 1)
        new = columns | {"gm_count": np.ones_like(numbers), "gm_reading": numbers}
        joined = {key: np.array([*self._open.get(key, ()), *new[key]]) for key in new}
        self._open, self._number = means(joined, self._every), self._number + len(times)
        self._began = min(self._began, times[0])
        late = times[-1] > self._began + _OLDEST
        return self.close(np.inf if late else self._number - self._number % self._every)

    def close(self, last: float = np.inf) -> list[Columns]:
        """The page of the means up to this reading, if there are any."""
        if not (count := int(np.sum(np.less_equal(self._open.get("gm_reading", ()), last)))):
            return []
        page = rows_of(self._open, slice(count))
        self._open, self._began = rows_of(self._open, slice(count, None)), np.inf
        return [{key: rows if rows.ndim > 1 else rows.tolist() for key, rows in page.items()}]
