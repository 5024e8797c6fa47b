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
from gm_bluesky.plans import _checks
from gm_bluesky.plans._channels import Channels
from gm_bluesky.plans._run import Acquisition
from gm_bluesky.search.light import LightWatch, in_decibels, lit, nudge, readout_hint, responds
from gm_bluesky.search.protocol import Answer, Search, Step

T = TypeVar("T")

_KEPT = 10  # readings, by which darkness is judged
_PATIENCE = 60.0  # seconds in the dark, in mid-run, unless the plan is told otherwise


class Loop(Acquisition):
    """A run whose readings are all taken with the light on."""

    def __init__(
        self,
        detectors: Channels,
        mirrors: Channels | None,
        limits: Floats,
        readout: str,
        wait_for_light: float | None = None,
    ) -> None:
        super().__init__(detectors, mirrors, limits, readout)
        self.patience = _checks.seconds("wait_for_light", wait_for_light)
        self._warned = False
        self.dark = False  # whether the plan is waiting for light
        self.watch: LightWatch | None = None
        if detectors.size > 1:
            self.watch = LightWatch(self.readout.counted)

    def check_light(self, patience: float = 0.0) -> MsgGenerator[None]:
        """Two readings where the mirrors are; more, while there is no light and time to wait."""
        step, began = Step(self.safe, "light"), time.monotonic()
        before, _ = yield from self.read(step, lambda _: False, False, self.aside)
        if self.rehearsal:
            return
        seen = deque([before], maxlen=_KEPT)
        for number in count(2):
            powers, _ = yield from self.read(step, lambda _: False, False, self.aside)
            self.dark = not lit(seen[-1], powers, self.readout.counted)
            seen.append(powers)
            if not self.dark:
                break
            # One unlucky pair of noisy readings does not fail the plan.
            if number >= (_KEPT if self.readout.counted else 4):
                yield from self._wait_in_dark(began, patience, np.array(seen))
        if self.watch is not None:
            self.watch.witnessed = float(min(powers.sum(), np.sum(list(seen)[-2:]) / 2))

    def _wait_in_dark(self, since: float, patience: float, seen: Floats) -> MsgGenerator[None]:
        waited = time.monotonic() - since
        patience = patience if self.patience is None else self.patience
        names = ", ".join(self.detectors.names[:8])
        hint = readout_hint(seen) if self.readout.name == "power" else ""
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
        watch, doubts = self.watch, 0
        if watch is None:
            return (yield from self.read(step, lambda _: True))[0]

        def judge(powers: Floats) -> bool:
            # Dim twice, with the witness bright in between, is the mirrors' doing.
            return doubts >= 2 or not watch.suspects(powers.sum())

        while True:
            powers, used = yield from self.read(step, judge)
            if self.rehearsal:
                return powers
            if used:
                watch.accept(step, float(powers.sum()))
                return powers
            doubts += 1
            if watch.witness is None:
                yield from self.check_light(_PATIENCE)
                continue
            witness = replace(watch.witness, stage="light", recall=tuple)
            if (yield from self._wait_at(witness, watch)):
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
            if number % 50 == 5 and lit(seen[-2], powers, self.readout.counted):
                # Faint but steady: a dark offset, or light that a bump has sent elsewhere.
                volts, cap = (
                    nudge(witness.volts, self.low, self.high),
                    self.mirrors and self.mirrors.power_cap,
                )
                nudged = replace(witness, volts=cap.within(volts, self.safe) if cap else volts)
                powers, _ = yield from self.read(nudged, lambda _: False, True, self.aside)
                self.dark, move = not responds(np.array(seen), powers), True
                if not self.dark:
                    break
            yield from self._wait_in_dark(began, _PATIENCE, np.array(seen))
        return False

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
