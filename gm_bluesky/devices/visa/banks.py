"""Drivers for the channels of instruments. Instruments work at once, and their channels in turn."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from threading import Event
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gm_bluesky._util.arrays import Floats
from gm_bluesky.devices.drivers import Channels, HardwareError, Inputs, Outputs
from gm_bluesky.devices.scale import Scale
from gm_bluesky.devices.visa.link import Link
from gm_bluesky.devices.visa.text import Number, Template, numbers
from gm_bluesky.errors import InputError

_POLL = 0.01  # seconds
_THREADS = 32
_RANGING = (0.0, 0.05, 0.2, 0.5)  # seconds before each try at a meter that may be changing range


class Address(NamedTuple):
    link: Link
    channel: str = ""  #: as the instrument names it


class _Instruments:
    """A `query` without `{channel}` brings a number for each of an instrument's channels."""

    def __init__(
        self,
        addresses: Sequence[Address],
        query: str | None,
        reply: str | None,
        setup: Sequence[str],
    ) -> None:
        self._addresses = list(addresses)
        self._query = Template(query) if query else None
        self._reply = Template(reply) if reply else None
        self._setup = [Template(command) for command in setup]
        self._prepared: set[Link] = set()
        self._links = self._by_link(list(range(len(addresses))))
        self._pool = ThreadPoolExecutor(_THREADS, thread_name_prefix="gm-visa")
        self.sources: Sequence[str] = [
            f"VISA:{link.resource}" + (f"#{channel}" if channel else "")
            for link, channel in addresses
        ]

    def greet(self) -> None:
        """Connect to every instrument, and see that it answers. Changes nothing on any."""

        def greet(link: Link, channels: Channels) -> None:
            link.connect()
            if self._query:
                self._ask(link, channels)

        self._on_each(list(range(len(self.sources))), greet)

    def close(self) -> None:
        self._pool.shutdown()
        for link in self._links:
            link.close()

    def _by_link(self, channels: Channels) -> dict[Link, Channels]:
        groups: dict[Link, Channels] = {}
        for index in channels:
            groups.setdefault(self._addresses[index].link, []).append(index)
        return groups

    def _on_each(self, channels: Channels, work: Callable[[Link, Channels], object]) -> None:
        """Do `work` on each instrument concerned, and name all that fail."""
        futures = [self._pool.submit(work, *group) for group in self._by_link(channels).items()]
        wait(futures)
        errors = [error for future in futures if (error := future.exception())]
        for error in errors:
            if not isinstance(error, HardwareError):
                raise error
        if errors:
            raise HardwareError("\n".join(map(str, errors)))

    def _prepare(self, link: Link, _: Channels) -> None:
        link.connect()
        if link not in self._prepared:
            names = [self._addresses[index].channel for index in self._links[link]]
            commands = (command.fill(name) for command in self._setup for name in names)
            link.prepare(list(dict.fromkeys(commands)))
            self._prepared.add(link)

    def _ask(self, link: Link, channels: Channels) -> dict[int, Number]:
        assert self._query
        apart = "channel" in self._query.fields
        found: dict[int, Number] = {}
        for group in [[index] for index in channels] if apart else [self._links[link]]:
            name = self._addresses[group[0]].channel

            def parse(reply: str, name: str = name, count: int = len(group)) -> list[Number]:
                values = numbers(reply, self._reply, name)
                if len(values) != count:
                    raise ValueError(f"holds {len(values)} numbers, not {count}")
                return values

            found |= zip(group, link.ask(self._query.fill(name), parse), strict=True)
        return {index: found[index] for index in channels}


class VisaOutputs(_Instruments, Outputs):
    """Mirrors or shutters. A move has arrived when `query` reads back what `write` sent.

    Parameters
    ----------
    limits : (low, high) in volts; (0, 1) for shutters. No rounding goes beyond them.
    gain, offset : `volts = gain * value + offset`, for an amplifier or other units.
    tolerance : how near a readback must come, beyond its own rounding; by default 0.2 % of the
        range.
    initial : without `query`, where the channels are taken to be until they are first moved.
    setup : commands for before the first move.
    """

    def __init__(
        self,
        addresses: Sequence[Address],
        write: str,
        query: str | None = None,
        *,
        limits: tuple[ArrayLike, ArrayLike],
        gain: ArrayLike = 1.0,
        offset: ArrayLike = 0.0,
        tolerance: float | None = None,
        initial: ArrayLike = np.nan,
        reply: str | None = None,
        setup: Sequence[str] = (),
    ) -> None:
        super().__init__(addresses, query, reply, setup)
        self._write = Template(write)
        self._scale = scale = Scale(len(addresses), gain, offset, limits, tolerance)
        every = list(range(len(addresses)))
        self._range = np.sort([scale.raw(every, scale.low), scale.raw(every, scale.high)], axis=0).T
        self._sent = np.full(len(addresses), initial, float)
        self._rounded = self._sent.copy()  # what the commands held, in volts
        try:
            for low_value, high_value in self._range:
                self._write.spell(low_value, low_value, high_value)
        except ValueError as error:
            raise InputError(f"`write` cannot keep within `limits`: {error}.") from None

    def write(self, channels: Channels, values: Floats, stopped: Event) -> None:
        raw = self._scale.raw(channels, values)
        targets = dict(zip(channels, zip(values, raw, strict=True), strict=True))

        def move(link: Link, own: Channels) -> None:
            for index in own:
                if stopped.is_set():
                    return
                volts, value = targets[index]
                text = self._write.spell(value, *self._range[index])
                link.tell(self._write.fill(self._addresses[index].channel, text))
                self._sent[index] = volts
                self._rounded[index] = self._volts(index, float(text))
            if self._query:
                self._confirm(link, own, stopped)

        self._on_each(channels, self._prepare)  # nothing moves unless all are there
        self._on_each(channels, move)

    def read(self, channels: Channels) -> Floats:
        return self._look(channels)[0]

    def setpoints(self, channels: Channels) -> Floats:
        # A knob or another program may have moved a channel since.
        volts, arrived = self._look(channels)
        return np.where(arrived, self._sent[channels], volts)

    def _look(self, channels: Channels) -> tuple[Floats, list[bool]]:
        """The readbacks, and whether each is where it was sent."""
        if not self._query:
            return self._sent[channels], [True] * len(channels)
        found: dict[int, Number] = {}
        self._on_each(channels, lambda link, own: found.update(self._ask(link, own)))
        volts = np.array([self._volts(index, found[index].value) for index in channels])
        return volts, [self._arrived(index, found[index]) for index in channels]

    def _volts(self, index: int, value: float) -> float:
        return float(self._scale.volts([index], value)[0])

    def _arrived(self, index: int, readback: Number) -> bool:
        slack = self._scale.tolerance[index] + abs(self._scale.gain[index]) * readback.step / 2
        return bool(abs(self._volts(index, readback.value) - self._rounded[index]) <= slack)

    def _confirm(self, link: Link, waiting: Channels, stopped: Event) -> None:
        deadline = time.monotonic() + link.timeout
        while True:
            found = self._ask(link, waiting)
            waiting = [index for index in waiting if not self._arrived(index, found[index])]
            if not waiting or stopped.wait(_POLL):
                return
            if time.monotonic() > deadline:
                told = "; ".join(
                    f"{self.sources[i]} is at {self._volts(i, found[i].value):g}, "
                    f"not {self._rounded[i]:g}"
                    for i in waiting[:8]
                )
                raise HardwareError(
                    f"A readback did not arrive within {link.timeout:g} s: {told}."
                    f"{link.complaints()} Is the output on, and do the instrument's own limits "
                    "allow it? If it is only slow or coarse, raise `timeout` or `tolerance`."
                )


class VisaInputs(_Instruments, Inputs):
    """Meters. `query` must start a new measurement, or `discard` must pass over the old ones.

    Parameters
    ----------
    overrange : what to report for a channel that stays over its range; NaN makes that an error.
    underrange : the same for minus infinity, which is how a meter in dB shows darkness.
    setup : commands for before the first reading.
    """

    def __init__(
        self,
        addresses: Sequence[Address],
        query: str,
        *,
        discard: int = 0,
        overrange: ArrayLike = np.nan,
        underrange: float = np.nan,
        reply: str | None = None,
        setup: Sequence[str] = (),
    ) -> None:
        super().__init__(addresses, query, reply, setup)
        self._discard = discard
        self._overrange = np.full(len(addresses), overrange, float)
        self._underrange = underrange

    def stage(self) -> None:
        self._on_each(list(range(len(self.sources))), self._prepare)

    def acquire(self, channels: Channels, count: int) -> Floats:
        rows = np.empty((count, len(self.sources)))

        def measure(link: Link, own: Channels) -> None:
            self._prepare(link, own)
            for _ in range(self._discard):
                self._ask(link, own)
            for row in rows:
                row[own] = self._measure(link, own)

        self._on_each(channels, measure)
        return rows[:, channels]

    def _measure(self, link: Link, channels: Channels) -> list[float]:
        values, waiting = dict.fromkeys(channels, np.nan), channels
        for pause in _RANGING:
            time.sleep(pause)
            for index, (value, _) in self._ask(link, waiting).items():
                values[index] = self._underrange if value == -np.inf else value
            if not (waiting := [index for index in waiting if not np.isfinite(values[index])]):
                break
        for index in waiting:
            if values[index] != np.inf:
                raise HardwareError(f"{self.sources[index]} gives no number. Is its sensor in?")
            if np.isnan(self._overrange[index]):
                raise HardwareError(
                    f"{self.sources[index]} is over its range. Raise the range or lower the laser "
                    "power. With `saturation`, such a reading counts as saturated."
                )
            values[index] = self._overrange[index]
        return list(values.values())
