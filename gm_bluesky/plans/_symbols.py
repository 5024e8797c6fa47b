"""A run that sends symbols, one reading each, and sends again those that an outage took."""

import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from bluesky.utils import MsgGenerator

from gm_bluesky._util.arrays import Floats
from gm_bluesky.errors import NoLightError
from gm_bluesky.model.bench import BenchDescription
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.tuning import Tuning
from gm_bluesky.plans._channels import Channels
from gm_bluesky.plans._events import Pages
from gm_bluesky.plans._loop import Loop
from gm_bluesky.plans._rows import Columns, rows_of
from gm_bluesky.plans._run import Reading
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.faint_light import OutageWatch, follows_symbols
from gm_bluesky.search.protocol import Step
from gm_bluesky.search.route import Route

_CHECKED = 4  # ports that a check for light sends to, in turn
# Readings in a check for light. Each that fails is followed by one twice as long, up to the longest
# for photodiodes; with counters, up to the length of the message.
_SHORTEST, _LONGEST = 8, 256
_PATIENCE = 60.0  # seconds in the dark, in mid-run, unless the plan is told otherwise
_TRIES = 3  # outages in a row at one symbol, after which its port is taken to be dim in itself
_AT_ONCE, _AT_ONCE_UNTIMED = 2000, 8  # steps offered to a burst; to one that each new word ends
_PAGE = 10_000  # symbols in one event page


def symbol_steps(result: Codebook | Tuning, limits: Floats) -> dict[int, Step]:
    """By port, the step that sends a symbol there after any other symbol.

    Piezos go round their window. Where they have none, or it is their whole range, they go
    straight. Only a step's `recall`, at the start and after a pause, makes the trip to the limits.
    """
    route = Route.of(result, limits)
    trip = route.via(Approach.FROM_ANYWHERE, False)
    if isinstance(result, Tuning):
        return {
            port: Step(result.volts, "symbol", port, recall=lambda: trip, word=word)
            for word, port in enumerate(result.ports.tolist(), 1)
        }
    window = limits if route.window is None else route.window
    small = (window[0] > limits[0]) | (window[1] < limits[1])
    steps = {}
    for port, volts in enumerate(result.volts, 1):
        via = [np.where(small, end, volts) for end in window[::-1]] if small.any() else []
        approach = Approach.FROM_ANYWHERE if via else Approach.DIRECT
        steps[port] = Step(volts, "symbol", port, 0, 0, approach, via, lambda: trip)
    return steps


class SymbolLoop(Loop):
    """Judges the light over many readings, and never takes one again because it is dark."""

    def __init__(
        self,
        detectors: Channels,
        mirrors: Channels,
        bench: BenchDescription,
        wait_for_light: float | None,
        steps: Mapping[int, Step],
    ) -> None:
        super().__init__(detectors, mirrors, bench, wait_for_light)
        self.aside, self.strayed, self.steps = "light", True, steps
        self.kept: list[Reading] = []  #: of the symbols so far
        self.outages = 0
        self._port = 0  # of the last reading
        self._dim = set[int]()  # ports whose symbols say nothing of the light

    def transmit(self, message: Sequence[int]) -> MsgGenerator[None]:
        """Take a reading of each symbol of the message, into `kept`."""
        self.require_allowed([*self.steps.values()])
        if self.others is not None:  # A stream has `gm_word` only if a word has been sent.
            yield from self.interruptions.undisturbed(lambda: self.send(1))
        longest = max(len(message) * self.bench.readout.counted, _LONGEST)
        watch, tries = (yield from self._find_light(0.0, longest)), Counter[int]()
        while (void := (yield from self._send_rest(message, watch))) is not None:
            del self.kept[max(len(self.kept) - void, 0) :]
            self.outages += 1
            tries[len(self.kept)] += 1
            if len(self.kept) < len(message) and tries[len(self.kept)] >= _TRIES:
                self._dim.add(message[len(self.kept)])
            watch = yield from self._find_light(_PATIENCE, longest)

    def _send_rest(self, message: Sequence[int], watch: OutageWatch) -> MsgGenerator[int | None]:
        """Returns None at the end, or at an outage how many of the kept readings it has spoilt."""
        while (done := len(self.kept)) < len(message):
            ports = message[done : done + _AT_ONCE]
            for port, reading in zip(
                ports, (yield from self._read(ports, "primary")), strict=False
            ):
                self.kept.append(reading)
                if watch.lost(reading.powers, port, port not in self._dim):
                    return watch.doubted
        # An outage may have begun among the last symbols.
        extra, port = 0, next((port for port in self.steps if port not in self._dim), 0)
        while watch.doubted and port:
            [reading], extra = (yield from self._read([port], self.aside)), extra + 1
            if watch.lost(reading.powers, port):
                return watch.doubted - extra
        return None

    def _read(self, ports: Sequence[int], stream: str) -> MsgGenerator[list[Reading]]:
        """The readings of the first few of these symbols."""
        timed = self.others is None or self.sends_words
        ports = ports[: min(self.most_at_once, _AT_ONCE if timed else _AT_ONCE_UNTIMED)]
        steps = [
            replace(self.steps[port], via=()) if port == before else self.steps[port]
            for before, port in pairwise([self._port, *ports])
        ]
        if stream == self.aside:
            steps = [replace(step, stage="light") for step in steps]
        readings = (yield from self.read_some(steps, lambda *_: True, stream=stream)).used
        self._port = ports[len(readings) - 1]
        return readings

    def _find_light(self, patience: float, longest: int) -> MsgGenerator[OutageWatch]:
        """Send a few symbols in turn until the readings follow them."""
        began, length, counted = time.monotonic(), _SHORTEST, self.bench.readout.counted
        turn = [*self.steps][:_CHECKED]
        while True:
            ports, rows = turn * -(-length // len(turn)), list[Floats]()
            while len(rows) < len(ports):
                readings = yield from self._read(ports[len(rows) :], self.aside)
                rows += [reading.powers for reading in readings]
            powers = np.array(rows)
            if self.rehearsal or follows_symbols(powers, turn, counted):
                return OutageWatch(powers, ports, counted)
            if length < longest:
                length = min(2 * length, longest)
                continue
            try:
                yield from self._wait_in_dark(began, patience, powers)
            except NoLightError as error:
                raise NoLightError(
                    f"{error} If there is light, {len(ports):,} readings were too few to see it "
                    "follow the symbols: attenuate it less, or calibrate again."
                ) from None

    def store_symbols(self, columns: Columns) -> MsgGenerator[None]:
        """Emit the ``symbols`` stream."""
        if self.rehearsal:  # A simulator collects no pages.
            return
        pages = self._streams["symbols"] = Pages("symbols", columns, ())
        starts = range(0, len(self.kept), _PAGE)
        pages.waiting += [rows_of(columns, slice(start, start + _PAGE)) for start in starts]
        yield from self.store()
