"""A row of channels as plans move it: with relative moves and pseudo axes."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from bluesky.utils import Msg, MsgGenerator, short_uid

from gm_bluesky._util.arrays import Floats
from gm_bluesky._util.choices import is_stated
from gm_bluesky.channels.joined import DeviceColumns, Joined, channels_in, columns_of, require_free
from gm_bluesky.errors import InputError
from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.model.heat import PowerCap
from gm_bluesky.model.readouts import READOUTS
from gm_bluesky.plans import _relative


class Channels(Joined):
    def __init__(self, channels: Sequence[DeviceColumns]) -> None:
        super().__init__(channels)
        self._sent: Floats | None = None
        #: What the user's volts count from: zero, unless the plan runs under relative moves.
        self.origin = np.zeros(self.size)
        self._relative: dict[int, int] = {}  # by the id of what is set

    @property
    def relative(self) -> bool:
        return any(self._relative.values())

    def locate(self) -> MsgGenerator[None]:
        """Find `origin`. Nothing moves."""
        for device, part in zip(self.devices, self.slices, strict=True):
            for target in (device, _mount(device) or device):
                self._relative[id(target)] = _relative.wrappers(target)
            self.origin[part] = yield from _relative.origin(device, self._relative[id(device)])

    @property
    def actuator(self) -> str | None:
        """What the devices say they are. Of several kinds, it is the one most easily harmed."""
        names = self._declared("actuator", ACTUATORS)
        return max(names, key=lambda name: ACTUATORS[name].heats, default=None)

    @property
    def readout(self) -> str | None:
        """What the devices say their numbers mean."""
        return next(iter(self._declared("readout", READOUTS)), None)

    def _declared(self, attribute: str, table: Mapping[str, object]) -> list[str]:
        owners = (
            each for device in self.devices for each in (device, getattr(device, "parent", None))
        )
        names = (getattr(owner, attribute, None) for owner in owners)
        return [
            name for name in names if isinstance(name, str) and is_stated(name) and name in table
        ]

    @cached_property
    def power_cap(self) -> PowerCap | None:
        """What their bank's cap leaves to these mirrors, while its others stay as they are."""
        banks = [getattr(device, "parent", None) or device for device in self.devices]
        bank = next((bank for bank in banks if getattr(bank, "power_cap", None)), None)
        if bank is None:
            return None
        weights, others = np.zeros(self.size), np.array(bank.position, dtype=float)
        for device, owner, part in zip(self.devices, banks, self.slices, strict=True):
            if owner is bank:
                own = slice(None) if device is bank else device.index
                weights[part], others[own] = bank.power_cap.weights[own], 0
        return PowerCap(weights, bank.power_cap.watts - float(bank.power_cap.power(others)))

    def within(self, bank: Any) -> list[int] | None:
        """The channels of ``bank`` that these are, or None if any is another device's."""
        return channels_in(bank, self.devices)

    def forget(self) -> None:
        """They have been moved in another way, so the next `move` sets every device."""
        self._sent = None

    def move(self, values: Floats, everything: bool = True) -> MsgGenerator[None]:
        """Set the devices at once and wait: all of them, or those whose value has changed."""
        if len(self.devices) > 1 and self.power_cap is not None:  # A whole bank sees to it itself.
            here = self._sent
            if here is None:
                here = np.hstack([getattr(device, "position", 0.0) for device in self.devices])
            for stop in self.power_cap.way(here, values):
                yield from self._set(np.clip(stop, *self.own_limits()), everything)
        yield from self._set(values, everything)

    def moves_to(self, values: Floats) -> list[tuple[Any, Any]]:
        """What to set to which value, for parking. The next `move` then sets every device."""
        self.forget()
        return _merged(list(zip(self.devices, self.split(values), strict=True)))

    def _set(self, values: Floats, everything: bool) -> MsgGenerator[None]:
        group = short_uid("move")
        sent, self._sent = self._sent, None
        changed = [
            (device, value)
            for device, value, part in zip(
                self.devices, self.split(values), self.slices, strict=True
            )
            if everything or sent is None or not np.array_equal(sent[part], values[part])
        ]
        for device, value in _merged(changed):
            value = _relative.exactly(value, self._relative.get(id(device), 0))
            yield Msg("set", device, value, group=group)
        yield Msg("wait", None, group=group)
        self._sent = values.copy()


def join(devices: Any, role: str) -> MsgGenerator[Channels]:
    """Describe ``devices``, which play ``role``: "detectors", or any that is set."""
    joined = Channels((yield from columns_of(devices, role)))
    if role != "detectors":
        require_free(joined.devices)
        yield from joined.locate()
    return joined


def interferometer(
    detectors: Any, mirrors: Any, needs_shares: bool = True
) -> MsgGenerator[tuple[Channels, Channels]]:
    """Join the detectors and the mirrors of a plan. A share needs two or more of each."""
    sensors = yield from join(detectors, "detectors")
    movers = yield from join(mirrors, "mirrors")
    if movers.size < 2:
        raise InputError(
            "This plan needs at least two phase shifters, and one was given. Pass more, or use "
            "phase_sweep for one."
        )
    if needs_shares and sensors.size < 2:
        raise InputError(
            "A power fraction needs at least two detectors, and one was given. Pass them all, or "
            "use learn_codebook with method='fit', which can do with one."
        )
    return sensors, movers


def _mount(device: Any) -> Any:
    """The PseudoPositioner of which this is a pseudo axis, or None."""
    parent = getattr(device, "parent", None)
    return parent if device in getattr(parent, "pseudo_positioners", ()) else None


def _merged(moves: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    """Axes of one PseudoPositioner move in one `set`, as a second would fail the first."""
    merged, mounts = [], dict[Any, dict[str, Any]]()
    for device, value in moves:
        if (mount := _mount(device)) is None:
            merged.append((device, value))
        else:
            mounts.setdefault(mount, {})[device.attr_name] = value
    for mount, axes in mounts.items():
        whole = len(axes) == len(mount.pseudo_positioners)
        merged.append((mount, mount.PseudoPosition(**axes) if whole else axes))
    return merged
