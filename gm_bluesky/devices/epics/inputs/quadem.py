"""quadEM electrometers, such as the TetrAMM."""

from collections.abc import Sequence

from gm_bluesky.devices.drivers import Channels, HardwareError
from gm_bluesky.devices.epics.borrowed import Borrowed
from gm_bluesky.devices.epics.channel_access import connect
from gm_bluesky.devices.epics.inputs.triggered import TriggeredInputs
from gm_bluesky.devices.epics.layers import Sample

_SINGLE = 2  # AcquireMode
_SETTINGS = ("TriggerMode", "AveragingTime")
_SWITCHES = ("EnableCallbacks", "ComputeStatistics")  # of the plugin that averages a current


class QuadEMInputs(TriggeredInputs):
    """Currents 1 to 4 of one or more electrometers.

    They are put in single mode for a run, with their plugins on, and afterwards back as they were.
    Acquire is a busy record, on which a waiting write never completes in continuous mode.
    """

    def __init__(
        self, prefixes: Sequence[str], *, currents: int | None = None, timeout: float = 5.0
    ) -> None:
        inputs = [(prefix, n) for prefix in prefixes for n in (1, 2, 3, 4)][:currents]
        super().__init__(
            [f"{prefix}Current{n}:MeanValue_RBV" for prefix, n in inputs],
            [f"{prefix}Acquire" for prefix, _ in inputs],
            timeout=timeout,
        )
        self._settings = [self._pvs[p + name].name for p in prefixes for name in _SETTINGS]
        self._modes = [self._pvs[f"{prefix}AcquireMode"] for prefix in prefixes]
        self.pvs += self._modes
        self._switches = [self._pvs[f"{p}Current{n}:{s}"] for p, n in inputs for s in _SWITCHES]
        self._borrowed, self._staged = Borrowed(), False

    def stage(self) -> None:
        with self._turn:
            if self._staged:
                return
            connect(self.pvs)
            if found := self._wrong_settings():
                raise HardwareError("\n".join(found))
            self._staged = True
            try:
                self._borrowed.switch(self._triggers, 0)
                self._borrowed.change([pv for pv in self._switches if pv.connected], 1)
                self._borrowed.change(self._modes, _SINGLE)
                self._borrowed.stop_first(self._triggers)
            except HardwareError:
                self.unstage()
                raise
            self._shot_time = 0.0  # The writes above are no one else's trigger.

    def unstage(self) -> None:
        super().unstage()
        with self._turn:
            self._borrowed.give_back()
            self._staged = False

    def close(self) -> None:
        self.unstage()
        super().close()

    def _wrong_settings(self) -> list[str]:
        """Those with which a single acquisition would not end by itself, or not in time."""
        found = []
        optional = (*self._switches, *self._counters.values())  # so that all are sought at once
        values = self._pvs.fetch([*self._settings, *(pv.name for pv in (*optional, *self._modes))])
        for name, value in zip(self._settings, values, strict=False):
            if name.endswith("TriggerMode") and value:
                found.append(
                    f"{name} waits for an external trigger or gate. Put it to its first choice, "
                    "Free run or Internal."
                )
            elif name.endswith("AveragingTime") and value is not None:
                if value <= 0:
                    found.append(f"{name} is 0, so an acquisition never ends. Give it a time.")
                elif value >= self._timeout:
                    found.append(
                        f"{name} is {value:g} s, and `timeout` only {self._timeout:g} s. Shorten "
                        "the one or raise the other."
                    )
        return found

    def _collect(self, indices: Channels, count: int) -> list[list[Sample]]:
        with self._turn:
            if self._staged:
                return super()._collect(indices, count)
            self.stage()  # for one reading outside a run
            try:
                return super()._collect(indices, count)
            finally:
                self.unstage()
