"""The one loop behind every plan: it drives a search, and waits out any loss of light."""

import logging
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from typing import TypeVar

import numpy as np
from bluesky.utils import Msg, MsgGenerator

from gm_bluesky._util.arrays import Bools, Floats
from gm_bluesky._util.background import in_background
from gm_bluesky._util.wording import numbered
from gm_bluesky.errors import GreenMachineError, InputError, NoLightError
from gm_bluesky.model.bench import BenchDescription
from gm_bluesky.model.readout_checks import in_decibels, readout_hint
from gm_bluesky.plans import _checks
from gm_bluesky.plans._bursts import BurstAcquisition
from gm_bluesky.plans._channels import Channels
from gm_bluesky.plans._run import Reading
from gm_bluesky.search.frozen import WINDOW, FrozenWatch
from gm_bluesky.search.light import LightWatch, dropped, elsewhere, nudge, responds, shows_light
from gm_bluesky.search.protocol import Answer, Batch, Search, Step

T = TypeVar("T")

_KEPT = 10  # readings, by which darkness is judged
_FEWEST = 4  # readings in the dark, so that one bad reading does not fail a plan
_SETTINGS, _EACH = 7, 3  # where the light may be in unseen ports: settings tried, readings at each
_RETRY = 48  # readings in the dark, from one later try of another setting to the next
_PATIENCE = 60.0  # seconds in the dark, in mid-run, unless the plan is told otherwise
_FLICKERS, _MOST_OUTAGES = 2, 30  # at one step: a pattern; and the budget, so that no search loops
_FEWEST_COUNTS = 100  # in a reading, for a counter that repeats itself to be suspected
_THAW = 10.0  # seconds for a frozen meter to come back
_RANGING = "If a meter changes its range, give it `discard = 1` or a fixed range."

log = logging.getLogger(__name__)


class Loop(BurstAcquisition):
    """A run whose readings are all taken with the light on."""

    def __init__(
        self,
        detectors: Channels,
        mirrors: Channels | None,
        bench: BenchDescription,
        wait_for_light: float | None = None,
    ) -> None:
        super().__init__(detectors, mirrors, bench)
        self.patience = _checks.seconds("wait_for_light", wait_for_light)
        self._warned = False
        self.dark = False  # whether the plan is waiting for light
        #: Whether some settings may send all the light to ports that have no detector.
        self._has_nulls = bench.ports < bench.inputs
        self.totals = deque[float](maxlen=_KEPT)  #: of the last readings that were used
        self._discards = False  # whether each step is read twice, and the first reading dropped
        self.frozen = ""  #: what is wrong, while the plan is waiting for detectors to thaw
        self.watch: LightWatch | None = None
        if detectors.size > 1:
            self.watch = LightWatch(bench.readout)

    def check_light(self, patience: float = 0.0) -> MsgGenerator[None]:
        """A few readings where the mirrors are; more, while there is no light and time to wait.

        Darkness that may be a null is tested at other settings too.
        """
        if self.bench.transmitted and not self.word:  # It may be dark until it is given one.
            yield from self.interruptions.undisturbed(lambda: self.send(1))
        step, began, readout = Step(self.safe, "light"), time.monotonic(), self.bench.readout
        fewest = _SETTINGS * _EACH if self._has_nulls else _KEPT if readout.counted else _FEWEST
        seen, unmoved, move = deque[Floats](maxlen=_KEPT), 0, False
        for number in count(1):
            powers = yield from self.look(step, move)
            if self.rehearsal:
                return
            seen.append(powers)
            unmoved = 1 if move else unmoved + 1
            self.strayed |= move
            if shows_light(here := np.array(seen)[-unmoved:], readout):
                break
            self.dark = number > 1 + (self.detectors.size == 1)  # which needs a third reading
            if number >= fewest:
                yield from self._wait_in_dark(began, patience, np.array(seen))
            if move := self._has_nulls and number % (_EACH if number < fewest else _RETRY) == 0:
                step = Step(elsewhere(self.bench, number // _EACH), "light")
        self.dark = False
        if self.watch is not None:
            self.watch.witnessed = float(here[-2:].sum(axis=1).min())

    def _wait_in_dark(self, since: float, patience: float, seen: Floats) -> MsgGenerator[None]:
        waited = time.monotonic() - since
        patience = patience if self.patience is None else self.patience
        names = ", ".join(self.detectors.names[:8])
        hint = readout_hint(seen) if self.bench.readout.name == "power" else ""
        if hint and in_decibels(seen):
            doubt = (
                f"{names} read {seen[-1].min():.3g} to {seen[-1].max():.3g}, as if in dB. {hint}"
            )
            if waited >= patience:
                raise InputError(
                    f"{doubt} If they are powers, check the laser and the dark levels."
                )
            if not self._warned:
                self._warned = True
                log.warning("Waiting for light, but %s", doubt)
        if waited >= patience:
            after = f" for {patience:g} s" if patience else ""
            raise NoLightError(
                f"No light has reached {names}{after}. Check the laser and the shutters, or give "
                f"wait_for_light= more seconds. {hint}".strip()
            )
        yield Msg("sleep", None, min(1.0, 0.005 * waited))

    def take(
        self, steps: Batch, frozen: FrozenWatch | None = None, period: float | None = None
    ) -> MsgGenerator[Answer]:
        """The readings of these steps, with the laser on: a loss of light is waited out."""
        readings: list[Reading] = []
        doubts = outages = flickers = 0  # at the next step

        def judge(step: Step, powers: Floats) -> bool:
            if not doubts and dropped(powers, self.bench.readout):
                return False
            total = float(powers.sum())
            # Dim twice, with the witness bright in between, is the mirrors' doing.
            if self.watch is not None and doubts < 2 and self.watch.suspects(total):
                return False
            self.totals.append(total)
            if self.watch is not None:
                self.watch.accept(step, total)
            return True

        self.require_allowed(steps)
        while (done := len(readings)) < len(steps):
            began, alone = time.monotonic(), doubts or period or self._discards
            some = steps[done : done + (1 if alone else self.most_at_once)]
            if self._discards:
                yield from self.look(some[0])
                some = [replace(some[0], via=())]
            used, doubted = yield from self.read_some(some, judge)
            if used:
                readings += used
                doubts = outages = flickers = 0
                yield from self._notice_freezing(frozen, some, used)
                if period:
                    yield from self.rest(began + period)
            if doubted is not None:
                doubts += 1
                if dark := (yield from self._look_for_light()):
                    doubts, outages, flickers = 0, outages + 1, flickers + (dark == 1)
                    self._judge_outages(outages, flickers)
        return Answer(*map(np.array, zip(*readings, strict=True)))

    def _look_for_light(self) -> MsgGenerator[int]:
        """After a dim reading, wait until there is light. Returns how many readings it was off."""
        if self.watch is None:
            return 0
        if self.watch.witness is None:
            yield from self.check_light(_PATIENCE)
            return 0
        witness = replace(self.watch.witness, stage="light", recall=tuple)
        dark = yield from self._wait_at(witness, self.watch)
        self.strayed = True
        return dark

    def _notice_freezing(
        self, frozen: FrozenWatch | None, steps: Batch, readings: list[Reading]
    ) -> MsgGenerator[None]:
        taken = list(zip(steps, readings if frozen else (), strict=False))
        for step, (powers, *_) in taken[-WINDOW:]:  # The end of a burst tells enough.
            assert frozen is not None
            # Counts repeat by chance, and a counter that sticks at zero is dark.
            telling = not self.bench.readout.counted or powers.sum() > _FEWEST_COUNTS
            if telling and (still := frozen.suspects(step.volts, powers)) is not None:
                yield from self._thaw(frozen, step, still)
                return

    def _judge_outages(self, outages: int, flickers: int) -> None:
        """Those at one step. A *flicker* is over after one reading, as a change of range is."""
        if flickers >= _FLICKERS and not self._discards:
            self._discards = True
            log.warning("The first reading after a move is low, so it is dropped. %s", _RANGING)
        elif flickers >= 3 * _FLICKERS or outages >= _MOST_OUTAGES:
            raise GreenMachineError(
                f"The light fell {outages} times at one setting, and came back at another. "
                f"{_RANGING} If it does not, look for a laser that flickers."
            )

    def _wait_at(self, witness: Step, watch: LightWatch) -> MsgGenerator[int]:
        """Read the witness until there is light. Returns how many readings the laser was off."""
        began, seen = time.monotonic(), deque[Floats](maxlen=_KEPT)
        move = True
        for number in count():
            move = move or self.disturbed
            powers = yield from self.look(witness, move)
            seen.append(powers)
            self.dark, move = not watch.confirms(powers.sum()), False
            if not self.dark:
                return number
            rows = np.array(seen)
            if number % _RETRY == 5 and (self._has_nulls or shows_light(rows, self.bench.readout)):
                # A dark offset; or else light that has dimmed, or that a bump has sent elsewhere.
                self.dark, move = not (yield from self._responds(witness, rows)), True
                if not self.dark:
                    self.watch = LightWatch(self.bench.readout)  # The old levels no longer hold.
                    break
            yield from self._wait_in_dark(began, _PATIENCE, rows)
        return 0

    def _responds(self, witness: Step, before: Floats) -> MsgGenerator[bool]:
        """Whether a small move changes the readings: in two of them, as one may be a spike."""
        nudged = replace(witness, volts=nudge(witness.volts, self.bench))
        for move in (True, False):
            powers = yield from self.look(nudged, move)
            if not responds(before, powers):
                return False
        return True

    def _thaw(self, watch: FrozenWatch, step: Step, still: Bools) -> MsgGenerator[None]:
        """Move about until each of these detectors has answered. Usually all do at once."""
        began = time.monotonic()
        for number in count():
            volts = elsewhere(self.bench, number) if number % 3 else nudge(step.volts, self.bench)
            powers = yield from self.look(Step(volts, "light"))
            self.strayed, still = True, still & watch.unchanged(powers)
            if not still.any():
                break
            if number >= _FEWEST:
                self.frozen = (
                    f"The readings of {numbered('detector', still)} no longer change when the "
                    "shifters move. Has a meter frozen, or is the shifters' output off?"
                )
                if (waited := time.monotonic() - began) >= _THAW:
                    raise GreenMachineError(self.frozen)
                yield Msg("sleep", None, min(1.0, 0.05 * waited))
        if not self.frozen:
            watch.acquit()
        self.frozen = ""

    def drive(
        self,
        search: Search[T],
        period: float | None = None,
        between: Callable[[], MsgGenerator[None]] | None = None,
    ) -> MsgGenerator[T]:
        """Take a search's batches until it has a result, or those of a hold, ``period`` s apart.

        The plan ``between`` runs after each batch.
        """
        if self.rehearsal:
            raise GreenMachineError(
                "This plan's moves depend on what the detectors read, so it cannot be listed "
                "without a RunEngine. To try it out, run it on a simulated bench."
            )
        frozen = FrozenWatch(hold=period is not None)
        while True:
            batch = (yield from in_background(search.ask)) if search.thinking else search.ask()
            if batch is None:
                return search.result
            search.tell((yield from self.take(batch, frozen, period)))
            if between:
                yield from between()
