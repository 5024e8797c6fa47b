"""One run, a burst at a time: prepare, kickoff, complete, collect.

A batch goes to the bench's flyer whole, unless it would last too long or the transmitter must be
set in between. The readings are judged afterwards, in order. From the first that is not fit to use
they are all stored as unused, and the loop asks for their steps again.
"""

import time
from collections.abc import Sequence
from dataclasses import asdict
from itertools import accumulate, takewhile
from typing import Any

import numpy as np
from bluesky.utils import Msg, MsgGenerator, short_uid

from gm_bluesky.channels.burst_table import BurstTable
from gm_bluesky.channels.joined import simulated
from gm_bluesky.model.bench import BenchDescription
from gm_bluesky.model.readout_checks import linear
from gm_bluesky.plans._channels import Channels
from gm_bluesky.plans._events import Pages
from gm_bluesky.plans._rows import Columns, labelled, rows_of
from gm_bluesky.plans._run import Acquisition, Judge, Reading, Spent, Taken
from gm_bluesky.search.protocol import Step

_LONGEST = 0.5  # seconds in one burst, so that lost light is noticed within a second
_MOST_VALUES = 250_000  # settings and readings in one burst, which keeps a page to some megabytes
_STOPPING, _POLL = 5.0, 0.002  # seconds for a stopped burst to end, and between looks at it


class BurstAcquisition(Acquisition):
    """Takes its readings in bursts if all its devices are a flyer's, and else steps them."""

    def __init__(
        self, detectors: Channels, mirrors: Channels | None, bench: BenchDescription
    ) -> None:
        super().__init__(detectors, mirrors, bench)
        first = mirrors.devices[0] if mirrors else None
        flyer = getattr(getattr(first, "parent", None) or first, "flyer", None)
        self._shifters = mirrors.within(flyer.mirrors) if flyer and mirrors else None
        self._ports = detectors.within(flyer.detectors) if flyer else None
        self.flyer: Any = flyer if self._shifters and self._ports else None

    @property
    def sends_words(self) -> bool:
        """Whether one burst can have several of the transmitter's words."""
        return bool(self.flyer and self.others and self.others.devices == [self.flyer.transmitter])

    @property
    def most_at_once(self) -> int:
        """The most steps that `read_some` can take."""
        if self.flyer is None:
            return 1
        width = self.flyer.mirrors.size + self.flyer.detectors.size
        return max(1, min(int(_LONGEST * self.flyer.timing.rate), _MOST_VALUES // width))

    def _layout(self) -> MsgGenerator[dict[str, Any]]:
        if (yield from simulated()):  # It can list single moves, and no tables.
            self.flyer = None
        return {"burst": asdict(self.flyer.timing)} if self.flyer else {}

    def require_allowed(self, steps: Sequence[Step]) -> None:
        """Refuse a whole batch before its first burst."""
        if self.flyer and steps:
            stops = np.array([volts for step in steps for volts in (*step.via, step.volts)])
            self._require_within_limits(stops)
            self.flyer.mirrors.check_rows(self._shifters, stops)

    def read_some(
        self, steps: Sequence[Step], judge: Judge, move: bool = True, stream: str = "primary"
    ) -> MsgGenerator[Taken]:
        if self.flyer is None:
            return (yield from super().read_some(steps, judge, move, stream))
        while True:
            if self.spent():
                raise Spent
            yield Msg("checkpoint")
            self.interruptions.seen = False
            steps = steps[: int(min(len(steps), self.most_readings - self.readings))]
            pages, table = self._pages(stream), (yield from self._table(steps, move))
            yield from pages.declare(self.interruptions)
            try:
                yield from self._fly(pages, table)
            except Exception:
                yield from self._end_burst()
                yield from self._collect(steps, table, judge, move, stream)
                raise
            taken = yield from self._collect(steps, table, judge, move, stream)
            if taken.used or taken.doubted is not None:  # A pause may have come before any reading.
                return taken

    def _table(self, steps: Sequence[Step], move: bool) -> MsgGenerator[BurstTable]:
        """The rows of as many steps as fit in a burst. Makes the moves that must come before."""
        if not move:
            return BurstTable(np.empty((1, 0)), [], np.ones(1, bool))
        assert self.mirrors is not None
        assert self._shifters is not None
        lost = self.disturbed or self.strayed
        words = list(accumulate((step.word for step in steps), _or_before, initial=self.word))[1:]
        if not self.sends_words:
            words = list(takewhile(lambda word: word == words[0], words))
        routes = [[*step.via, step.volts] for step in steps[: len(words)]]
        routes[0] = [*steps[0].recall(), steps[0].volts] if lost else routes[0]
        stops, lengths = (
            np.array([volts for way in routes for volts in way]),
            list(map(len, routes)),
        )
        self._require_within_limits(stops)
        read = np.zeros(len(stops), bool)
        read[np.cumsum(lengths) - 1] = True
        ends = np.cumsum(self.flyer.seconds(BurstTable(stops, self._shifters, read)))
        rows = slice(sum(lengths[: max(1, int(np.sum(ends[read] <= _LONGEST)))]))

        first, self._moved, self.strayed = not self._moved, True, True  # until it has been played
        self._pauses = self.interruptions.count
        if first:  # An ordinary move, by which the RunEngine and Bluesky's wrappers know them.
            yield from self.mirrors.move(stops[0])
        if words[0] and not self.sends_words and (lost or words[0] != self.word):
            yield from self.send(words[0])
        self.mirrors.forget()
        sent = np.repeat(words, lengths)[rows] if self.sends_words else None
        return BurstTable(stops[rows], self._shifters, read[rows], sent)

    def _fly(self, pages: Pages, table: BurstTable) -> MsgGenerator[None]:
        group = short_uid("burst")
        for command, *arguments in (("prepare", table), ("kickoff",), ("complete",)):
            if self.interruptions.seen:
                break
            status = yield Msg(command, pages, *arguments, group=group)
            if command == "complete" or not (status and status.done and status.success):
                yield Msg("wait", None, group=group)
        if self.interruptions.seen:
            yield from self._end_burst()

    def _end_burst(self) -> MsgGenerator[None]:
        self.flyer.stop(success=True)
        status, until = self.flyer.complete(), time.monotonic() + _STOPPING
        while not status.done and time.monotonic() < until:
            yield Msg("sleep", None, _POLL)

    def _collect(
        self, steps: Sequence[Step], table: BurstTable, judge: Judge, moved: bool, stream: str
    ) -> MsgGenerator[Taken]:
        """Judge and store what the flyer has read."""
        pages = self._pages(stream)
        page = next(iter(self.flyer.collect_pages()), None) if pages.flying else None
        if page is None:
            yield from self.store()
            return Taken([], None)
        times, data, count = page["time"], page["data"], len(page["time"])
        powers = linear(data[self.flyer.detectors.name][:, self._ports], self.bench.readout)
        finite, used = np.asarray(np.isfinite(powers).all(axis=1)), list[Reading]()
        for step, row, moment, fit in zip(steps, powers, times, finite, strict=False):
            if not (fit and judge(step, row)):
                break
            used.append(Reading(row, moment, self.readings + len(used) + 1))
        words = [self.word] * count if table.words is None else table.words[table.read].tolist()
        volts = data[self.flyer.mirrors.name][:, self._shifters]
        columns = labelled(steps[:count], powers, volts, words[:count], times, len(used), moved)
        if not self._means_of(stream):
            columns = self._of_members(data) | columns
        own = count if stream == self.aside else len(used)
        self._keep(stream, rows_of(columns, slice(own)))
        self._keep(self.aside, rows_of(columns, slice(own, None)))
        self.word = words[count - 1]
        if moved:  # Unless they have stopped early, or have passed a step that must be taken again.
            self.strayed = count < table.read.sum() or len(used) < count - 1
        yield from self.store()
        self._require_finite(powers[~finite][:1].ravel())
        return Taken(used, powers[len(used)] if len(used) < count else None)

    def _of_members(self, data: Columns) -> Columns:
        """The flyer's columns, and that of each single channel that the plan was given."""
        own = (each for each in self._members() if each.name not in data)
        return data | {each.name: data[each.parent.name][:, each.index].tolist() for each in own}

    def _members(self) -> list[Any]:
        banks = (self.flyer.mirrors, self.flyer.detectors)
        return [device for device in self._devices() if getattr(device, "parent", None) in banks]

    def _new_pages(self, stream: str) -> Pages:
        pages = super()._new_pages(stream)
        pages.flyer = self.flyer
        if self.flyer and not self._means_of(stream):
            for keys in (
                *(each.describe() for each in self._members()),
                self.flyer.describe_collect(),
            ):
                pages.keys |= keys
            if stream == "primary":
                pages.hinted += [f for part in self.detectors.channels for f in part.shown]
        return pages


def _or_before(before: int, word: int) -> int:
    """A step without a word leaves the transmitter as it is."""
    return word or before
