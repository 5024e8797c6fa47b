"""The one loop behind every plan: it drives a search, and waits out any loss of light."""

import logging
import time
from collections import deque
from dataclasses import replace
from itertools import count
from typing import TypeVar

import numpy as np
from bluesky.utils import Msg, MsgGenerator

from gm_bluesky._util.arrays import Floats
from gm_bluesky._util.background import in_background
from gm_bluesky.errors import GreenMachineError, InputError, NoLightError
from gm_bluesky.model.bench import BenchDescription
from gm_bluesky.model.readout_checks import in_decibels, readout_hint
from gm_bluesky.plans import _checks
from gm_bluesky.plans._channels import Channels
from gm_bluesky.plans._run import Acquisition
from gm_bluesky.search.light import LightWatch, dropped, elsewhere, nudge, responds, shows_light
from gm_bluesky.search.protocol import Answer, Search, Step

T = TypeVar("T")

_KEPT = 10  # readings, by which darkness is judged
_FEWEST = 4  # readings in the dark, so that one bad reading does not fail a plan
_SETTINGS, _EACH = 7, 3  # where the light may be in unseen ports: settings tried, readings at each
_RETRY = 48  # readings in the dark, from one later try of another setting to the next
_PATIENCE = 60.0  # seconds in the dark, in mid-run, unless the plan is told otherwise


class Loop(Acquisition):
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
            powers, _ = yield from self.read(step, lambda _: False, move, self.aside)
            if self.rehearsal:
                return
            seen.append(powers)
            unmoved = 1 if move else unmoved + 1
            self.strayed |= move
            if shows_light(here := np.array(seen)[-unmoved:], readout):
                break
            self.dark = number > 1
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
                logging.getLogger(__name__).warning("Waiting for light, but %s", doubt)
        if waited >= patience:
            after = f" for {patience:g} s" if patience else ""
            raise NoLightError(
                f"No light has reached {names}{after}. Check the laser and the shutters, or give "
                f"wait_for_light= more seconds. {hint}".strip()
            )
        yield Msg("sleep", None, min(1.0, 0.005 * waited))

    def take(self, step: Step) -> MsgGenerator[Floats]:
        """The powers at ``step``, with the laser on: a loss of light is waited out."""
        doubts = 0

        def judge(powers: Floats) -> bool:
            if not doubts and dropped(powers, self.bench.readout):
                return False
            # Dim twice, with the witness bright in between, is the mirrors' doing.
            return self.watch is None or doubts >= 2 or not self.watch.suspects(powers.sum())

        while True:
            powers, used = yield from self.read(step, judge)
            if used:
                self.totals.append(float(powers.sum()))
                if self.watch is not None and not self.rehearsal:
                    self.watch.accept(step, self.totals[-1])
                return powers
            doubts += 1
            if self.watch is None:
                continue
            if self.watch.witness is None:
                yield from self.check_light(_PATIENCE)
                continue
            witness = replace(self.watch.witness, stage="light", recall=tuple)
            if (yield from self._wait_at(witness, self.watch)):
                doubts = 0
            self.strayed = True

    def _wait_at(self, witness: Step, watch: LightWatch) -> MsgGenerator[bool]:
        """Read the witness until there is light. Returns whether the laser was really off."""
        began, seen = time.monotonic(), deque[Floats](maxlen=_KEPT)
        move = True
        for number in count():
            move = move or self.disturbed
            powers, _ = yield from self.read(witness, lambda _: False, move, self.aside)
            seen.append(powers)
            self.dark, move = not watch.confirms(powers.sum()), False
            if not self.dark:
                return number > 0
            rows = np.array(seen)
            if number % _RETRY == 5 and (self._has_nulls or shows_light(rows, self.bench.readout)):
                # A dark offset; or else light that has dimmed, or that a bump has sent elsewhere.
                self.dark, move = not (yield from self._responds(witness, rows)), True
                if not self.dark:
                    self.watch = LightWatch(self.bench.readout)  # The old levels no longer hold.
                    break
            yield from self._wait_in_dark(began, _PATIENCE, rows)
        return False

    def _responds(self, witness: Step, before: Floats) -> MsgGenerator[bool]:
        """Whether a small move changes the readings: in two of them, as one may be a spike."""
        nudged = replace(witness, volts=nudge(witness.volts, self.bench))
        for move in (True, False):
            powers, _ = yield from self.read(nudged, lambda _: False, move, self.aside)
            if not responds(before, powers):
                return False
        return True

    def drive(self, search: Search[T], period: float = 0.0) -> MsgGenerator[T]:
        """Take a search's batches until it has a result, a reading every ``period`` s at most."""
        if self.rehearsal:
            raise GreenMachineError(
                "This plan's moves depend on what the detectors read, so it cannot be listed "
                "without a RunEngine. To try it out, run it on a simulated bench."
            )
        while True:
            batch = (yield from in_background(search.ask)) if search.thinking else search.ask()
            if batch is None:
                return search.result
            rows = []
            for step in batch:
                began = time.monotonic()
                rows.append(((yield from self.take(step)), self.time, self.readings))
                if period:
                    yield Msg("sleep", None, max(0.0, began + period - time.monotonic()))
            search.tell(Answer(*map(np.array, zip(*rows, strict=True))))
