"""The flyer that plays a table of settings and returns a table of readings, on one clock."""

import time
from collections.abc import Iterator
from dataclasses import asdict
from threading import Event
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from ophyd.status import StatusBase

from gm_bluesky._util.arrays import Floats
from gm_bluesky.channels.burst_table import BurstTable
from gm_bluesky.devices.actuators import MirrorBank, ramp
from gm_bluesky.devices.bank import Fields, columns
from gm_bluesky.devices.drivers import Clock, HardwareError, Timing
from gm_bluesky.devices.jobs import Job, finished
from gm_bluesky.devices.photodiodes import PhotodiodeBank
from gm_bluesky.devices.transmitter import Transmitter
from gm_bluesky.errors import InputError

Page = dict[str, Any]
_MOST_VALUES = 50_000_000  # in one table, with its ramps: 400 MB


class Burst:
    """A standard Bluesky flyer. It becomes ``mirrors.flyer``, where the plans find it.

    `prepare` takes rows x phase shifters, or a `BurstTable`. The event pages have the fields of
    both banks. The banks' limits, power cap, `max_step`, gains and dark levels all apply.

    Parameters
    ----------
    clock : the driver of the card.
    timing : the rate, and the samples of each setting.
    transmitter : one whose word the card sets in every row, or None.
    """

    parent = None

    def __init__(
        self,
        clock: Clock,
        mirrors: MirrorBank,
        detectors: PhotodiodeBank,
        timing: Timing,
        transmitter: Transmitter | None = None,
        *,
        name: str = "burst",
    ) -> None:
        self.name, self.clock, self.timing = name, clock, timing
        self.mirrors, self.detectors, self.transmitter = mirrors, detectors, transmitter
        self._table: BurstTable | None = None
        self._job: Job | None = None
        self._pages: list[Page] = []  # of the last burst, until it is collected
        mirrors.flyer = self

    def seconds(self, table: BurstTable) -> Floats:
        """How long each row takes, with the way to it from the row before."""
        full = self._widened(table)
        ways = self._ways(full.settings[0], full.settings)
        rows = [1 + len(ways.get(row, ())) for row in range(len(full.read))]
        return np.asarray(np.divide(rows, self.timing.rate))

    def prepare(self, value: BurstTable | ArrayLike) -> StatusBase:
        """Check the whole table, and keep it for `kickoff`. Nothing moves."""
        self._table = None
        table = value if isinstance(value, BurstTable) else self._table_of(value)
        self.mirrors.check_rows(table.channels, table.settings)
        if table.words is not None:
            if self.transmitter is None:
                raise InputError(f"{self.name} sends no words. Set the transmitter by itself.")
            for word in np.unique(table.words).tolist():
                self.transmitter.check_value(word)
        self._table = table
        return finished()

    def kickoff(self) -> StatusBase:
        """Start the burst. A move of any phase shifter ends it."""
        if (table := self._table) is None:
            raise InputError(f"{self.name} has no table. Call prepare(settings) first.")
        # Always in a thread, so that even a simulated burst can be interrupted.
        self._pages = pages = list[Page]()
        self._job = self.mirrors.occupy(lambda stopped: self._play(table, stopped, pages))
        return finished()

    def complete(self) -> StatusBase:
        """The status that finishes when the burst has."""
        return self._job or finished()

    def stop(self, *, success: bool = False) -> None:
        """End the burst at the row that it has reached. What was read can still be collected."""
        if self._job and not self._job.done:
            self.mirrors.stop(success=success)

    def pause(self) -> None:
        self.stop(success=True)

    def resume(self) -> None:
        """A burst does not go on by itself."""

    def describe_collect(self) -> Fields:
        return self.mirrors.describe() | self.detectors.describe()

    def collect_pages(self) -> Iterator[Page]:
        """The readings of the last burst, as one page, once it has ended."""
        while self._pages:
            yield self._pages.pop()

    def read_configuration(self) -> Fields:
        own = {f"{self.name}_{key}": value for key, value in asdict(self.timing).items()}
        fields = {key: {"value": value, "timestamp": time.time()} for key, value in own.items()}
        return {
            **fields,
            **self.mirrors.read_configuration(),
            **self.detectors.read_configuration(),
        }

    def describe_configuration(self) -> Fields:
        key = {"source": self.name, "dtype": "number", "shape": []}
        return {
            **{f"{self.name}_{field}": key.copy() for field in asdict(self.timing)},
            **self.mirrors.describe_configuration(),
            **self.detectors.describe_configuration(),
        }

    def __repr__(self) -> str:
        return f"<Burst {self.name}: {self.timing.rate:g} settings a second>"

    def _table_of(self, value: ArrayLike) -> BurstTable:
        try:
            settings = np.array(value, float)
        except (TypeError, ValueError):
            settings = np.empty(0)
        if settings.shape[1:] != (self.mirrors.size,) or not len(settings):
            raise InputError(
                f"{self.name} takes rows of {self.mirrors.size} numbers, one for each phase "
                f"shifter, not {value!r:.100}."
            )
        return BurstTable(settings, self.mirrors.channels, np.ones(len(settings), bool))

    def _widened(self, table: BurstTable) -> BurstTable:
        """The same, with a column for every shifter."""
        every = self.mirrors.channels
        if table.channels == every:
            return table
        settings = np.tile(self.mirrors.setpoints(), (len(table.read), 1))
        settings[:, table.channels] = table.settings
        return BurstTable(settings, every, table.read, table.words)

    def _ways(self, start: Floats, settings: Floats) -> dict[int, Floats]:
        """The rows to put before some rows, where the bank would not make the move at once."""
        bank, before = self.mirrors, np.vstack([start, settings[:-1]])
        cap, largest = bank.power_cap, bank.max_step.get()
        indirect = np.abs(settings - before).max(axis=1) > (largest or np.inf)
        if cap:
            indirect |= cap.power(np.maximum(np.abs(before), np.abs(settings))) > cap.watts
        dwell, ways = max(1, int(np.ceil(bank.step_time.get() * self.timing.rate))), {}
        values = settings.size
        for row in np.flatnonzero(indirect).tolist():
            here, stops = before[row], []
            for end in [*(cap.way(here, settings[row]) if cap else ()), settings[row]]:
                stops += [*np.repeat(ramp(here, end, largest), dwell, axis=0), end]
                here = end
            ways[row] = np.reshape(stops[:-1], (-1, bank.size))
            if (values := values + ways[row].size) > _MOST_VALUES:
                raise InputError(
                    f"With its ramps, this burst has over {_MOST_VALUES:,} values. Play fewer "
                    "rows at a time, raise `max_step` or lower `step_time`."
                )
        return ways

    def _play(self, table: BurstTable, stopped: Event, pages: list[Page]) -> None:
        table = self._widened(table)
        ways = self._ways(self.mirrors.setpoints(), table.settings)
        places = [row for row, way in ways.items() for _ in way]
        played = BurstTable(
            np.insert(table.settings, places, np.vstack([table.settings[:0], *ways.values()]), 0),
            table.channels,
            np.insert(table.read, places, False),
            None if table.words is None else np.insert(table.words, places, table.words[places]),
        )
        blocks: list[Floats] = []
        began = time.time()
        try:
            if not stopped.is_set():
                for block in self.clock.play(played, self.timing, stopped):
                    blocks.append(self._checked(block))
        finally:
            if sum(map(len, blocks)):
                pages.append(self._page(np.concatenate(blocks), played, began))
        if (lacking := table.read.sum() - sum(map(len, blocks))) and not stopped.is_set():
            raise HardwareError(f"{type(self.clock).__name__}.play left out {lacking} readings.")

    def _checked(self, block: Floats) -> Floats:
        wanted = (self.timing.averages, self.detectors.size)
        if np.shape(block)[1:] != wanted:
            raise HardwareError(
                f"{type(self.clock).__name__}.play gave an array of shape {np.shape(block)}. It "
                f"must give readings x samples x detectors: (any, {wanted[0]}, {wanted[1]})."
            )
        return block

    def _page(self, samples: Floats, played: BurstTable, began: float) -> Page:
        rows = np.flatnonzero(played.read)[: len(samples)]
        # A simulator that does not run in real time is done sooner than its clock says.
        period = min(1 / self.timing.rate, (time.time() - began) / (rows[-1] + 1))
        times = (began + (rows + 1) * period).tolist()
        data = columns(self.mirrors, played.settings[rows])
        data |= self.detectors.columns_of(samples[: len(rows)])
        return {"time": times, "data": data, "timestamps": dict.fromkeys(data, times)}
