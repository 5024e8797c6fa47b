"""Photodiodes whose records process by themselves."""

import re
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial
from queue import Empty, SimpleQueue

from gm_bluesky.channels.epics_records import record_of
from gm_bluesky.devices.deadline import Deadline
from gm_bluesky.devices.drivers import Channels, HardwareError
from gm_bluesky.devices.epics.channel_access import (
    ProcessVariable,
    connect,
    get_all,
)
from gm_bluesky.devices.epics.inputs.base import EpicsInputs
from gm_bluesky.devices.epics.layers import Sample

_POLL = 0.01
_QUIET = 0.15  # seconds; a record whose value stays within its deadband posts no monitors
_UNSCANNED = {  # by the number of a record's SCAN
    0: "is Passive, so it updates only when it is processed, or only on change if its link is CP",
    1: "updates only on an event",
    2: "is I/O Intr, so it may update only on change",
}


class ScannedInputs(EpicsInputs):
    """Records that process by themselves: one for each photodiode, or a waveform of `length`.

    A record that averages since its last scan mixes old and new light in its first update after
    a move, so a reading passes over `discard` updates. It also passes over NaN and INVALID ones,
    for up to `timeout` seconds.
    """

    def __init__(
        self,
        pvs: Sequence[str],
        *,
        length: int | None = None,
        discard: int = 1,
        timeout: float = 5.0,
    ) -> None:
        super().__init__(pvs, length, discard, timeout)
        self._scans = [self._pvs[f"{record_of(name)}.SCAN"].name for name in pvs]
        self._proven = False

    def stage(self) -> None:
        """Before the first run moves anything, see that records with no scan period do update."""
        if not self._proven:
            if doubtful := list(self._unscanned()):
                self._collect([self._signals.index(pv) for pv in doubtful], 1)
            self._proven = True

    def _unscanned(self) -> dict[ProcessVariable, str]:
        connect(self._signals)
        scans = self._pvs.fetch([*self._scans, self._signals[0].name])
        pairs = zip(self._signals, scans, strict=False)
        return {pv: _UNSCANNED[scan] for pv, scan in pairs if scan in _UNSCANNED}

    def _give_up(self, flaws: dict[ProcessVariable, str]) -> HardwareError:
        unscanned: dict[ProcessVariable, str] = {}
        with suppress(HardwareError):
            unscanned = {pv: why for pv, why in self._unscanned().items() if flaws.get(pv) == ""}
        if not unscanned:
            return super()._give_up(flaws)
        (first, why), *others = unscanned.items()
        told = f"{first.name} {why}" + f" (nor did {len(others)} more update)" * bool(others)
        if quadem := re.fullmatch(r"(.*)Current[1-4]:MeanValue_RBV", first.name):
            return HardwareError(
                f"No new reading within {self._timeout:g} s: {told}. The electrometer is idle, or "
                f'that current is at full scale. Replace `pvs` with: quadem = "{quadem[1]}"'
            )
        procs = [f"{record_of(pv.name)}.PROC" for pv in self._signals]
        shown = ", ".join(f'"{name}"' for name in procs[:4]) + ", ..." * (len(procs) > 4)
        return HardwareError(
            f"No new reading within {self._timeout:g} s: {told}. Give each record's .PROC as "
            f"`trigger`: trigger = [{shown}]"
        )

    def _collect(self, indices: Channels, count: int) -> list[list[Sample]]:
        connect(pvs := [self._signals[index] for index in indices])
        updates: SimpleQueue[tuple[ProcessVariable, Sample]] = SimpleQueue()
        kept: dict[ProcessVariable, list[Sample]] = {pv: [] for pv in pvs}
        seen = dict.fromkeys(pvs, 0)
        waiting = dict.fromkeys(pvs, "")

        def post(pv: ProcessVariable, sample: Sample) -> None:
            updates.put((pv, sample))

        with ExitStack() as stack:
            for pv in pvs:
                stack.enter_context(pv.watch(partial(post, pv)))
            # Monitors arrive late, so only the IOC can say which update is the present one.
            stamps = {pv: sample.stamp for pv, sample in zip(pvs, get_all(pvs), strict=True)}
            progress = polled = time.monotonic()
            deadline = Deadline(self._timeout)
            while waiting:
                now = time.monotonic()
                if updates.empty():
                    if deadline.passed:
                        raise self._give_up(waiting)
                    if now > max(progress, polled) + _QUIET:
                        for pv, sample in zip(waiting, get_all(list(waiting)), strict=True):
                            post(pv, sample)
                        polled = 2 * time.monotonic() - now  # at most half the time
                try:
                    pv, sample = updates.get(timeout=_POLL)
                except Empty:
                    continue
                if pv not in waiting:
                    continue
                waiting[pv] = self._flaw(sample)
                if sample.stamp <= stamps[pv]:
                    continue
                stamps[pv] = sample.stamp
                seen[pv] += 1
                if seen[pv] <= self.discard or not waiting[pv]:
                    progress = now
                    deadline.renew()
                if seen[pv] > self.discard and not waiting[pv]:
                    kept[pv].append(sample)
                    if len(kept[pv]) == count:
                        del waiting[pv]
        return [kept[pv] for pv in pvs]
