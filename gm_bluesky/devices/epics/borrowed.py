"""Settings of an IOC that are changed for a run, and then put back."""

from collections.abc import Sequence
from contextlib import suppress

from gm_bluesky.devices.drivers import HardwareError
from gm_bluesky.devices.epics.channel_access import ProcessVariable, connect, get_all, put_all


class Borrowed:
    """Remembers what each write replaced. `give_back` undoes them, the latest first."""

    def __init__(self) -> None:
        self._found: list[tuple[ProcessVariable, int]] = []

    def change(self, pvs: Sequence[ProcessVariable], value: int) -> None:
        """Write those that differ, and wait until they have taken it."""
        found = zip(pvs, get_all(pvs), strict=True)
        others = [(pv, int(sample.value)) for pv, sample in found if sample.value != value]
        self._found += others
        put_all([pv for pv, _ in others], [value] * len(others), overtake=True)

    def switch(self, acquires: Sequence[ProcessVariable], value: int) -> None:
        """Start or stop acquiring, with plain writes: a start completes only when it ends."""
        self._found += zip(acquires, (int(s.value) for s in get_all(acquires)), strict=True)
        for acquire in acquires:
            acquire.send(value)

    def stop_first(self, acquires: Sequence[ProcessVariable]) -> None:
        """Have `give_back` end any acquisition before it undoes the changes so far."""
        self._found += [(acquire, 0) for acquire in acquires]

    def give_back(self) -> None:
        found, self._found = self._found, []
        pvs = list(dict.fromkeys(pv for pv, _ in found))
        with suppress(HardwareError):  # a lost IOC has already been reported
            connect(pvs)
        for pv, value in reversed(found):
            with suppress(HardwareError):
                pv.send(value)
        with suppress(HardwareError):
            get_all(pvs)  # answered only after the writes
