"""One run, a reading at a time: checkpoint, move, trigger, read, emit.

Pauses, limits and the safe place are dealt with here, once for every plan.
"""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from importlib.metadata import version
from typing import Any, NamedTuple, TypeVar

import numpy as np
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp
from bluesky.utils import Msg, MsgGenerator, RunEngineControlException, short_uid

from gm_bluesky._util.arrays import Floats
from gm_bluesky.channels.ownership import owning
from gm_bluesky.errors import GreenMachineError, InputError
from gm_bluesky.model.bench import BenchDescription
from gm_bluesky.model.readout_checks import linear
from gm_bluesky.plans._channels import Channels
from gm_bluesky.plans._events import Interruptions, Pages, Values, unhinted
from gm_bluesky.plans._parking import Move, abandoned, coolest, parking
from gm_bluesky.plans._rows import Columns, Means, labelled
from gm_bluesky.records.metadata import check_keys
from gm_bluesky.records.run import RUN_FORMAT
from gm_bluesky.search.protocol import Step

T = TypeVar("T")

_NAP = 0.2  # seconds, at most, between looks at whether a resting run has been called off
_VERSIONS = {"format": RUN_FORMAT, "release": version("gm-bluesky")}


Judge = Callable[[Step, Floats], bool]  #: whether the powers at a step are fit to use


class Reading(NamedTuple):
    powers: Floats
    time: float  #: as its event records it
    number: int  #: its place in the run, from 1


class Taken(NamedTuple):
    """The readings of the first few steps of a batch."""

    used: list[Reading]
    doubted: Floats | None  #: the powers at the next step, if they were read and not fit to use


class Spent(Exception):
    """The plan's readings or time are used up."""


def _checkpointed(body: MsgGenerator[T]) -> MsgGenerator[T]:
    result = yield from body
    yield Msg("checkpoint")  # A later pause must not repeat the last events.
    return result


class Acquisition:
    """One run on a bench."""

    def __init__(
        self, detectors: Channels, mirrors: Channels | None, bench: BenchDescription
    ) -> None:
        self.detectors, self.mirrors, self.bench = detectors, mirrors, bench
        self.low, self.high = bench.limits
        self.readings = 0
        #: `Spent` is raised at this many readings, or at this time of the monotonic clock.
        self.most_readings = self.end = math.inf
        self.means: Means | None = None  #: what the primary stream stores in place of readings
        self._streams: dict[str, Pages] = {}  # those that are stored as event pages
        #: Where a failed plan leaves the mirrors: the volts nearest to zero that are allowed.
        self.safe = np.clip(np.zeros(len(self.low)), self.low, self.high)
        if mirrors and bench.actuator.heats:  # Cold is safe, also outside the plan's own range.
            self.safe = np.where(self.low > 0, coolest(mirrors), self.safe)
        self.when_stopped: Callable[[], Floats] = lambda: self.safe
        #: The stream for light checks. If it is not the primary, that holds only lit readings.
        self.aside = "primary"
        self.others: Channels | None = None  # shutters or a transmitter, which are read along
        self.shutters: Channels | None = None  #: those that a run which ends badly must open
        self.word = 0  #: that the transmitter is sending; 0 if there is none
        self.unit = mirrors.unit if mirrors else ""
        self.interruptions = Interruptions(self.unit)
        self.uid: str | None = None  # None if the run is somebody else's, as under `stub_wrapper`
        #: How many mirrors stock callbacks plot against. With none, they plot against time.
        self.axes = 0
        self.hinted = ["gm_share"]
        #: Whether a simulator has the plan, so that nothing is read. Known after one reading.
        self.rehearsal = False
        #: Whether the run stages its devices. One beside other plans must leave that to them.
        self.stages = True
        self.called_off: Callable[[], bool] = lambda: False  #: asked before each reading
        self._moved = False
        #: Whether the mirrors have been where the search does not know of.
        self.strayed = False
        self._pauses = 0  # how many there had been when the last move began

    @property
    def disturbed(self) -> bool:
        """Whether a pause has come since the last move, in which anyone may have moved a mirror."""
        return self.interruptions.count > self._pauses

    def spent(self) -> bool:
        late = self.readings > 0 and time.monotonic() >= self.end
        return self.called_off() or late or self.readings >= self.most_readings

    def rest(self, until: float) -> MsgGenerator[None]:
        """Sleep until this time of the monotonic clock, unless the run is called off."""
        while (left := until - time.monotonic()) > 0 and not self.called_off():
            yield Msg("sleep", None, min(left, _NAP))

    def _layout(self) -> MsgGenerator[dict[str, Any]]:
        """What else the start document says of how the readings are taken."""
        return {}
        yield

    def run(
        self,
        body: MsgGenerator[T],
        name: str,
        args: Mapping[str, Any],
        md: Mapping[str, Any] | None,
        **layout: Any,
    ) -> MsgGenerator[T]:
        """``body`` within one staged run, which is closed whatever happens."""
        if md is not None and (not isinstance(md, Mapping) or "gm" in md):
            raise InputError("md must be a dict of your own metadata, without the key 'gm'.")
        check_keys(md or {})
        moved = self.mirrors.names if self.mirrors else []
        bench = {
            "ports": self.bench.ports,
            "mirrors": self.bench.shifters,
            "bench": self.bench.to_dict(),
        }
        start = {
            "plan_name": name,
            "plan_args": {"detectors": self.detectors.names, "mirrors": moved, **args},
            "detectors": self.detectors.names,
            "motors": moved,
            "hints": {"dimensions": [[fields, "primary"] for fields in self._dimensions()]},
            "gm": {
                **_VERSIONS,
                "expected_readings": None,
                **bench,
                "safe": self.safe.tolist(),
                **(yield from self._layout()),
                **layout,
            },
            **(md or {}),
        }
        groups = (group for group in (self.detectors, self.mirrors, self.others) if group)
        staged = [d for group in groups for d in group.to_stage if hasattr(d, "parent")]
        run = bpp.stage_wrapper(self._opened(body, start), staged if self.stages else [])
        driven = [d for group in (self.mirrors, self.others) if group for d in group.devices]
        result: T = yield from owning(driven, run, self.detectors.devices)
        return result

    def _dimensions(self) -> list[list[str]]:
        """A dimension's first field is an axis. Stock callbacks tabulate the others, unplotted."""
        moved = [c for group in (self.mirrors, self.others) if group for c in group.channels]
        shown = {field: scalar for channel in moved for field, scalar in channel.shown.items()}
        axes = [field for field, scalar in shown.items() if scalar][: self.axes]
        first, *others = axes if len(axes) == self.axes > 0 else ["time"]
        rest = [field for field in shown if field not in (first, *others)]
        return [[first, *rest], *([field] for field in others)]

    def _opened(self, body: MsgGenerator[T], start: dict[str, Any]) -> MsgGenerator[T]:
        yield Msg("null", self.interruptions)
        self.uid = yield from bps.open_run(start)
        self.interruptions.watching = True
        try:
            try:
                result = yield from parking(_checkpointed(body), self._places)
            except Exception as error:
                stopped = isinstance(error, RunEngineControlException)
                status = getattr(error, "exit_status", "fail") if stopped else "fail"
                reasons = [] if stopped else [str(error) or repr(error)]
                reasons += getattr(error, "__notes__", [])
                with suppress(Exception):  # The first error is the one to tell of.
                    yield from self.store(last=True)
                yield from bps.close_run(status, "\n".join(reasons) or None)
                raise
        finally:
            self.interruptions.watching = False
        yield from bps.close_run()
        return result

    def _places(self, cause: Exception) -> list[Move]:
        """The moves with which a run ends that has this ``cause``."""
        stopped = isinstance(cause, RunEngineControlException) and not abandoned.is_set()
        volts = self.when_stopped() if stopped else self.safe
        moves = self.mirrors.moves_to(volts) if self.mirrors and self._moved else []
        if self.shutters is not None:
            moves += self.shutters.moves_to(np.ones(self.shutters.size, int))
        return moves

    def cool(self) -> MsgGenerator[None]:
        """Park heaters, after a result that is of no use."""
        if (mirrors := self.mirrors) and self.bench.actuator.heats:
            yield from self.interruptions.undisturbed(lambda: mirrors.move(self.safe))

    def _devices(self) -> list[Any]:
        groups = (self.detectors, self.mirrors, self.others)
        return [device for group in groups if group for device in group.devices]

    def send(self, word: int) -> MsgGenerator[None]:
        """Have the transmitter send a word, from 1."""
        assert self.others is not None
        self.word = word
        yield from self.others.move(np.array([word]))

    def go(self, volts: Floats) -> MsgGenerator[None]:
        """Move straight there, with no reading."""
        yield from self.reach(Step(volts, ""))

    def reach(self, step: Step) -> MsgGenerator[None]:
        """Make a step's moves, with no reading."""
        yield from self.interruptions.undisturbed(lambda: self._travel(step, True))

    def _travel(self, step: Step, everything: bool) -> MsgGenerator[None]:
        assert self.mirrors is not None
        lost = self.disturbed or self.strayed
        stops = [*(step.recall() if lost else step.via), step.volts]
        self._require_within_limits(np.array(stops))
        self._pauses, self._moved, self.strayed = self.interruptions.count, True, False
        for volts in stops:
            yield from self.mirrors.move(volts, everything or lost or len(stops) > 1)
        if (word := step.word or self.word) and (lost or word != self.word):
            yield from self.send(word)

    def _require_within_limits(self, stops: Floats) -> None:
        inside = ((self.low <= stops) & (stops <= self.high)).all(axis=1)  # NaN fails this too.
        for volts in stops[~inside][:1]:
            raise GreenMachineError(f"Refused to send {volts} V, which is outside the limits.")

    def _require_finite(self, powers: Floats) -> None:
        for index in np.flatnonzero(~np.isfinite(powers))[:1]:
            raise GreenMachineError(
                f"Detector {index + 1} ({self.detectors.owner(index)}) read {powers[index]}. "
                "Check it and its range."
            )

    def look(self, step: Step, move: bool = True) -> MsgGenerator[Floats]:
        """The powers of one reading that no search is told. It is stored aside."""
        taken = yield from self.read_some([step], lambda *_: False, move, self.aside)
        return taken.used[0].powers if taken.doubted is None else taken.doubted

    def read_some(
        self, steps: Sequence[Step], judge: Judge, move: bool = True, stream: str = "primary"
    ) -> MsgGenerator[Taken]:
        """Read the first of these steps. A burst would go on to the others."""
        step, outcome = steps[0], None
        averaged = self._means_of(stream) is not None

        def reads() -> MsgGenerator[bool]:
            nonlocal outcome
            outcome = yield from self._bundle(step, judge, move, stream)
            kept = outcome is not None and (outcome["gm_used"][0] or stream == self.aside)
            if outcome is not None and averaged:
                self._keep(stream, outcome)
            return kept and not averaged

        while outcome is None:
            if self.spent():
                raise Spent
            yield Msg("checkpoint")
            self.interruptions.seen = False
            if move:
                yield from self._travel(step, False)
            triggered = [device for device in self.detectors.devices if hasattr(device, "trigger")]
            if triggered:
                group = short_uid("trigger")
                for device in triggered:
                    yield Msg("trigger", device, group=group)
                yield Msg("wait", None, group=group)
            if self.interruptions.seen:
                continue
            try:
                yield from self.interruptions.event(stream, reads())
            finally:
                self.readings += self.interruptions.saved and stream == "primary"
        yield from self.store()
        reading = Reading(outcome["gm_powers"][0], outcome["gm_time"][0], self.readings)
        return Taken([reading], None) if outcome["gm_used"][0] else Taken([], reading.powers)

    def _bundle(
        self, step: Step, judge: Judge, moved: bool, stream: str
    ) -> MsgGenerator[Columns | None]:
        reading: dict[str, Any] = {}
        for device in self._devices():
            if hasattr(device, "read") and hasattr(device, "describe"):
                read = device if stream == "primary" else unhinted(device)
                reading |= (yield Msg("read", read)) or {}
        if self.interruptions.seen:
            return None
        self.rehearsal = not self.detectors.found_in(reading)
        if self.rehearsal:
            return self._blank()
        powers = linear(self.detectors.values(reading), self.bench.readout)
        self._require_finite(powers)
        volts = step.volts[None] if self.mirrors else None
        if not moved and self.mirrors and self.mirrors.found_in(reading):
            volts = self.mirrors.values(reading)[None]
        used = judge(step, powers)
        columns = labelled([step], powers[None], volts, [self.word], [time.time()], used, moved)
        row = {key: column[0] for key, column in columns.items()}
        yield Msg("read", Values("gm", row, self.hinted if stream == "primary" else (), self.unit))
        return None if self.interruptions.seen else columns

    def _blank(self) -> Columns:
        """The columns of a reading of nothing."""
        powers, volts = np.zeros((1, self.detectors.size)), self.safe[None]
        return labelled([Step(self.safe, "")], powers, volts, [self.word], [0.0], 1, False)

    def _means_of(self, stream: str) -> Means | None:
        """What this stream stores in place of its readings. Only the primary has means."""
        return self.means if stream == "primary" else None

    def _pages(self, stream: str) -> Pages:
        if stream not in self._streams:
            self._streams[stream] = self._new_pages(stream)
        return self._streams[stream]

    def _new_pages(self, stream: str) -> Pages:
        example = Means.like(self._blank()) if self._means_of(stream) else self._blank()
        return Pages(stream, example, self.hinted if stream == "primary" else (), self.unit)

    def _keep(self, stream: str, columns: Columns) -> None:
        """Count these readings, and have them or their means wait for `store`."""
        if count := len(columns["gm_time"]):
            means = self._means_of(stream)
            self._pages(stream).waiting += means.add(columns) if means else [columns]
            self.readings += count if stream == "primary" else 0

    def store(self, last: bool = False) -> MsgGenerator[None]:
        """Emit the pages that wait. After the ``last`` reading, that is also a partial mean."""
        if last and self.means and (rest := self.means.close()):
            self._pages("primary").waiting += rest
        for pages in self._streams.values():
            while pages.waiting or pages.flying:
                yield from pages.declare(self.interruptions)
                yield Msg("collect", pages, name=pages.stream, return_payload=False)
                pages.flying = False  # even if a wrapper has taken that message away
