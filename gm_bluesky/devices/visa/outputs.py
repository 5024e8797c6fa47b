"""The driver for sources, piezo controllers, shutters and transmitters that take lines of text."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from threading import Event

import numpy as np
from numpy.typing import ArrayLike

from gm_bluesky._util.arrays import Floats
from gm_bluesky.devices.deadline import Deadline
from gm_bluesky.devices.drivers import Channels, HardwareError, Outputs
from gm_bluesky.devices.scale import Scale
from gm_bluesky.devices.visa.banks import Address, Instruments
from gm_bluesky.devices.visa.link import Link
from gm_bluesky.devices.visa.readback import REACH, Readback
from gm_bluesky.devices.visa.text import Number, Replies, Template
from gm_bluesky.errors import InputError

_POLL = 0.01  # seconds
# All tuned.
_REST = 0.4  # seconds: longer than a readback takes to update, or a supply to digest a command
_CALM = 0.25  # of the tolerance. A readback that changes by more may still be on its way
_LATELY = 10  # moves; two of them with a lost command is a habit, and no accident
_MOST_TOLD = 8  # channels whose fault is spelt out

logger = logging.getLogger(__name__)


class VisaOutputs(Instruments, Outputs):
    """Mirrors or shutters. A move has arrived when `query` reads back what `write` sent.

    Parameters
    ----------
    limits : (low, high) in volts; (0, 1) for shutters. No rounding goes beyond them.
    gain, offset : `volts = gain * value + offset`, for an amplifier or other units.
    readback_gain, readback_offset : the same for `query`, where they differ.
    tolerance : how near a readback must come, beyond its own rounding; by default 0.2 % of the
        range.
    exact : whether a readback beyond that is never forgiven, as for shutters and words.
    initial : without `query`, where the channels are taken to be until they are first moved.
    setup : commands for before the first move.
    """

    def __init__(
        self,
        addresses: Sequence[Address],
        write: Sequence[str],
        query: Sequence[str] = (),
        *,
        limits: tuple[ArrayLike, ArrayLike],
        gain: ArrayLike = 1.0,
        offset: ArrayLike = 0.0,
        readback_gain: ArrayLike | None = None,
        readback_offset: ArrayLike | None = None,
        tolerance: float | None = None,
        exact: bool = True,
        initial: ArrayLike = np.nan,
        reply: str | None = None,
        decimal: str | None = None,
        setup: Sequence[str] = (),
    ) -> None:
        super().__init__(addresses, query, Replies(reply, decimal, checked=True), setup)
        self._write = [Template(line) for line in write]
        self._valued = next(line for line in self._write if "value" in line.fields)
        self._scale = scale = Scale(len(addresses), gain, offset, limits, tolerance)
        self.readback_scale = Scale(
            len(addresses),
            gain if readback_gain is None else readback_gain,
            offset if readback_offset is None else readback_offset,
        )
        reach = (0.0 if exact else REACH) * (scale.high - scale.low)
        self.readbacks = list(map(Readback, scale.tolerance.tolist(), reach.tolist()))
        every = list(range(len(addresses)))
        self._range = np.sort([scale.raw(every, scale.low), scale.raw(every, scale.high)], axis=0).T
        self._sent = np.full(len(addresses), initial, float)
        self._since_loss: dict[Link, int] = defaultdict(lambda: _LATELY)  # in moves
        self._warned = False
        try:
            for low_value, high_value in self._range:
                self._valued.spell(low_value, low_value, high_value)
        except ValueError as error:
            raise InputError(f"`write` cannot keep within `limits`: {error}.") from None

    def write(self, channels: Channels, values: Floats, stopped: Event) -> None:
        """Try every channel, whatever the others do, and name those that fail."""
        targets = dict(zip(channels, values, strict=True))
        faults: dict[int, str] = {}

        def move(link: Link, own: Channels) -> None:
            for index in own:
                if stopped.is_set():
                    return
                try:
                    self._send(index, targets[index])
                except HardwareError as error:
                    faults[index] = str(error)
            if self._query:
                self._confirm(
                    link, [index for index in own if index not in faults], faults, stopped
                )

        self._on_each(channels, self._prepare)  # nothing moves unless all are there
        self._on_each(channels, move)
        if faults:
            told = list(dict.fromkeys(faults[index] for index in sorted(faults)))[:_MOST_TOLD]
            names = ", ".join(self.sources[index] for index in sorted(faults))
            raise HardwareError("\n".join([f"Could not set {names}.", *told]))

    def read(self, channels: Channels) -> Floats:
        if not self._query:
            return self._sent[channels]
        self._on_each(channels, self._ask)
        return np.array([self.readbacks[index].volts for index in channels])

    def setpoints(self, channels: Channels) -> Floats:
        # A knob or another program may have moved a channel since.
        volts = self.read(channels)
        return np.where([self.readbacks[i].arrived for i in channels], self._sent[channels], volts)

    def _ask(self, link: Link, channels: Channels) -> dict[int, Number]:
        found, scale = super()._ask(link, channels), self.readback_scale
        for index, (value, step) in found.items():
            volts = float(scale.volts([index], value)[0])
            self.readbacks[index].see(volts, abs(scale.gain[index]) * step)
        return found

    def _send(self, index: int, volts: float, pause: float = 0.0) -> None:
        link, name = self._addresses[index]
        text = self._valued.spell(self._scale.raw([index], volts)[0], *self._range[index])
        link.tell([line.fill(name, text) for line in self._write], pause)
        self._sent[index] = volts
        self.readbacks[index].expect(float(self._scale.volts([index], float(text))[0]))

    def _confirm(
        self, link: Link, waiting: Channels, faults: dict[int, str], stopped: Event
    ) -> None:
        """Wait for the readbacks. Channels that come to rest elsewhere are set once more."""
        rest = min(_REST, link.timeout / 2)
        again: Channels = []
        self._since_loss[link] += 1
        waiting = self._still_away(link, waiting, faults, rest)
        deadline = Deadline(link.timeout)  # only now, as that first query may have been lost
        while waiting:
            if stopped.wait(_POLL):
                return
            if not again and all(self.readbacks[index].at_rest(rest) for index in waiting):
                again = [index for index in waiting if not self._may_be_there(index)]
                self._repeat(again, faults, rest, stopped)
                if again:
                    deadline.renew()
            if deadline.passed:
                return self._give_up(link, waiting, faults, rest)
            waiting = self._still_away(link, waiting, faults, rest)
        if any(index not in faults for index in again):
            if self._since_loss[link] < _LATELY:
                link.slow_down()
            self._since_loss[link] = 0

    def _still_away(
        self, link: Link, waiting: Channels, faults: dict[int, str], rest: float
    ) -> Channels:
        """Read the channels back. Returns those that have neither arrived nor failed."""
        away = []
        for group in self._groups(link, waiting):
            if not (own := [index for index in group if index in waiting and index not in faults]):
                continue
            try:
                self._ask(link, own)
            except HardwareError as error:
                faults |= dict.fromkeys(own, str(error))
                continue
            for index in own:
                readback = self.readbacks[index]
                if readback.arrived or (
                    readback.at_rest(rest, _CALM) and self._may_be_there(index)
                ):
                    self._accept(index)
                else:
                    away.append(index)
        return away

    def _may_be_there(self, index: int) -> bool:
        return self.readbacks[index].moved and self.readbacks[index].forgivable

    def _repeat(
        self, channels: Channels, faults: dict[int, str], pause: float, stopped: Event
    ) -> None:
        for index in channels:
            if stopped.is_set():
                return
            try:
                self._send(index, self._sent[index], pause)
            except HardwareError as error:
                faults[index] = str(error)
        stopped.wait(pause if channels else 0)

    def _accept(self, index: int) -> None:
        readback = self.readbacks[index]
        if not (readback.arrived or self._warned):
            self._warned = True
            logger.warning(
                "%s reads back %g for %g, which is taken as the readback's error. `gm-bluesky "
                "check --move` finds its `readback_offset` and `tolerance`.",
                *(self.sources[index], readback.volts, readback.target),
            )
        readback.accept()

    def _give_up(self, link: Link, waiting: Channels, faults: dict[int, str], rest: float) -> None:
        late = []
        for index in (index for index in waiting if index not in faults):
            if self.readbacks[index].at_rest(rest) and self.readbacks[index].forgivable:
                self._accept(index)
            else:
                late.append(index)
        if late:
            told = "; ".join(
                f"{self.sources[i]} is at {self.readbacks[i].volts:g}, "
                f"not {self.readbacks[i].target:g}"
                for i in late[:_MOST_TOLD]
            )
            faults |= dict.fromkeys(
                late,
                f"A readback did not arrive within {link.timeout:g} s: {told}.{link.complaints()} "
                "Is the output on, and do the instrument's own limits on voltage and current allow "
                "it? If it is only slow, raise `timeout`. If it ignores commands that come too "
                "soon, give `pause`. If the readback errs, give `readback_offset`, `readback_gain` "
                "or `tolerance`.",
            )
