"""Photodiodes whose records process after a trigger."""

import re
import time
from collections.abc import Sequence
from threading import Event, RLock

from gm_bluesky.devices.deadline import Deadline
from gm_bluesky.devices.drivers import Channels, HardwareError
from gm_bluesky.devices.epics.channel_access import (
    ProcessVariable,
    connect,
    get_all,
    put_all,
)
from gm_bluesky.devices.epics.inputs.base import EpicsInputs
from gm_bluesky.devices.epics.layers import Sample
from gm_bluesky.errors import InputError

_POLL = 0.01
# A result of areaDetector's statistics plugin, as a quadEM's currents are.
_STATISTIC = re.compile(r"(.*)(?:MeanValue|Total|Net|MaxValue)_RBV(?:\.VAL)?")
# Seconds by which a result may follow its own plugin's counter, and another plugin's result.
_AFTER_COUNTER, _AFTER_OTHERS = 0.02, 0.05


class TriggeredInputs(EpicsInputs):
    """Records that update after 1 is written to a trigger PV: one for all, or one for each.

    A value counts if its timestamp differs from the one just before the trigger. A NaN or INVALID
    reading is taken again, for up to `timeout` seconds.

    asyn processes a record only when its value changes, so a plugin's result stands still while
    it is at full scale. It counts then if the plugin has counted another array or, where there is
    no counter, if another result of the same trigger is new.
    """

    def __init__(
        self,
        pvs: Sequence[str],
        triggers: Sequence[str],
        *,
        length: int | None = None,
        discard: int = 0,
        timeout: float = 5.0,
    ) -> None:
        if len(triggers) not in (1, len(pvs)):
            raise InputError(f"Give one trigger PV, or one for each of the {len(pvs)} signals.")
        super().__init__(pvs, length, discard, timeout)
        self._trigger_of = [self._pvs[name] for name in triggers] * (len(pvs) // len(triggers))
        self._triggers = list(dict.fromkeys(self._trigger_of))
        self.pvs += self._triggers
        self._turn = RLock()  # Members that share a trigger must not write to it at once.
        self._abandoned = Event()
        self._shot_time = 0.0
        matches = ((pv, _STATISTIC.fullmatch(pv.name)) for pv in self._signals)
        self._counters = {pv: self._pvs[f"{m[1]}ArrayCounter_RBV"] for pv, m in matches if m}
        self._counters_sought = not self._counters

    def unstage(self) -> None:
        self._abandoned.set()
        with self._turn:
            self._abandoned.clear()

    def _collect(self, indices: Channels, count: int) -> list[list[Sample]]:
        pvs = [self._signals[index] for index in indices]
        triggers = list(dict.fromkeys(self._trigger_of[index] for index in indices))
        with self._turn:
            connect(pvs + triggers)
            if not self._counters_sought:
                self._pvs.fetch([pv.name for pv in (*self._counters.values(), *pvs)])
                self._counters_sought = True
            shots = [self._shoot(pvs, triggers) for _ in range(self.discard + count)]
        return [list(samples) for samples in zip(*shots[self.discard :], strict=True)]

    def _before(self, pvs: list[ProcessVariable], triggers: list[ProcessVariable]) -> list[float]:
        """The present timestamps, once any acquisition that someone else triggered has ended."""
        ours = [pv.last and pv.last.stamp for pv in triggers]
        samples = get_all(pvs + triggers)
        if self._shot_time and ours != [sample.stamp for sample in samples[len(pvs) :]]:
            self._abandoned.wait(2 * self._shot_time)
            samples = get_all(pvs)
        return [sample.stamp for sample in samples[: len(pvs)]]

    def _witnesses(self, pv: ProcessVariable) -> tuple[list[ProcessVariable], float]:
        """The PVs of which any shows that an unchanged `pv` is new, and how long after it."""
        if not (counter := self._counters.get(pv)):
            return [], 0.0
        if counter.connected:
            return [counter], _AFTER_COUNTER
        trigger_of = dict(zip(self._signals, self._trigger_of, strict=True))
        return [s for s in self._signals if trigger_of[s] is trigger_of[pv]], _AFTER_OTHERS

    def _shoot(self, pvs: list[ProcessVariable], triggers: list[ProcessVariable]) -> list[Sample]:
        deadline = Deadline(self._timeout)
        witnesses = {pv: self._witnesses(pv) for pv in pvs}
        watched = list(dict.fromkeys([*pvs, *(w for some, _ in witnesses.values() for w in some)]))
        stale: list[ProcessVariable] = []
        while not self._abandoned.is_set():
            if not stale:
                stamps, began = self._before(watched, triggers), time.monotonic()
                renewed: dict[ProcessVariable, float] = {}  # when each was first seen to be new
                put_all(triggers, [1] * len(triggers), self._abandoned)
                if self._abandoned.is_set():
                    break
            asked, found = time.monotonic(), get_all(watched + triggers)
            for pv, sample, old in zip(watched, found, stamps, strict=False):
                if sample.stamp != old:
                    renewed.setdefault(pv, time.monotonic())
            samples = found[: len(pvs)]
            flaws = {pv: self._flaw(sample) for pv, sample in zip(pvs, samples, strict=True)}
            stale = [
                pv
                for pv, (some, wait) in witnesses.items()
                if pv not in renewed and not any(asked > renewed.get(w, asked) + wait for w in some)
            ]
            if not stale and not any(flaws.values()):
                self._shot_time = time.monotonic() - began
                return samples
            if deadline.passed:
                flawed = {pv: flaw for pv, flaw in flaws.items() if flaw}
                raise self._give_up(flawed or dict.fromkeys(stale, ""))
            time.sleep(_POLL)
        raise HardwareError("The run ended during a reading.")
