"""The channels of instruments, and meters. Instruments work at once, and their channels in turn."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gm_bluesky._util.arrays import Floats
from gm_bluesky.devices.drivers import Channels, HardwareError, Inputs
from gm_bluesky.devices.visa.link import Link
from gm_bluesky.devices.visa.text import Number, Replies, Template

_THREADS = 32
_RANGING = (0.0, 0.05, 0.2, 0.5)  # seconds before each try at a meter that may be changing range


class Address(NamedTuple):
    link: Link
    channel: str = ""  #: as the instrument names it


class Instruments:
    """A `query` without `{channel}` brings a number for each of an instrument's channels."""

    def __init__(
        self,
        addresses: Sequence[Address],
        query: Sequence[str],
        replies: Replies,
        setup: Sequence[str],
    ) -> None:
        self._addresses = list(addresses)
        self._query = [Template(line) for line in query]
        self._replies = replies
        self._setup = [Template(command) for command in setup]
        self._prepared: set[Link] = set()
        self.links = self._by_link(list(range(len(addresses))))  #: each with its channels
        self._pool = ThreadPoolExecutor(_THREADS, thread_name_prefix="gm-visa")
        self.sources: Sequence[str] = [
            f"VISA:{link.resource}" + (f"#{channel}" if channel else "")
            for link, channel in addresses
        ]

    def greet(self) -> None:
        """Connect to every instrument, and see that it answers. Moves nothing."""
        self._on_each(list(range(len(self.sources))), self._greet)

    def close(self) -> None:
        self._pool.shutdown()
        for link in self.links:
            link.close()

    def _greet(self, link: Link, channels: Channels) -> None:
        link.connect()
        if self._query:
            self._ask(link, channels)

    def _by_link(self, channels: Channels) -> dict[Link, Channels]:
        groups: dict[Link, Channels] = {}
        for index in channels:
            groups.setdefault(self._addresses[index].link, []).append(index)
        return groups

    def _on_each(self, channels: Channels, work: Callable[[Link, Channels], object]) -> None:
        """Do `work` on each instrument concerned, and name all that fail."""
        groups = list(self._by_link(channels).items())
        if len(groups) == 1:  # so that it never waits for a thread which a silent instrument holds
            work(*groups[0])
            return
        futures = [self._pool.submit(work, *group) for group in groups]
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
            names = [self._addresses[index].channel for index in self.links[link]]
            commands = (command.fill(name) for command in self._setup for name in names)
            link.prepare(list(dict.fromkeys(commands)))
            self._prepared.add(link)

    def _groups(self, link: Link, channels: Channels) -> list[Channels]:
        """The channels that each query brings."""
        apart = any("channel" in line.fields for line in self._query)
        return [[index] for index in channels] if apart else [self.links[link]]

    def _ask(self, link: Link, channels: Channels) -> dict[int, Number]:
        found: dict[int, Number] = {}
        for group in self._groups(link, channels):
            name = self._addresses[group[0]].channel
            parse = partial(self._replies.read, channel=name, count=len(group))
            query = [line.fill(name) for line in self._query]
            found |= zip(group, link.ask(query, parse), strict=True)
        return {index: found[index] for index in channels}


class VisaInputs(Instruments, Inputs):
    """Meters. `query` must start a new measurement, or `discard` must pass over the old ones.

    Parameters
    ----------
    overrange : what to report for a channel that stays over its range; NaN makes that an error.
    underrange : for a meter in dB, the darkness that minus infinity stands for.
    setup : commands for before the first reading.
    """

    def __init__(
        self,
        addresses: Sequence[Address],
        query: Sequence[str],
        *,
        discard: int = 0,
        overrange: ArrayLike = np.nan,
        underrange: float | None = None,
        reply: str | None = None,
        decimal: str | None = None,
        setup: Sequence[str] = (),
    ) -> None:
        super().__init__(addresses, query, Replies(reply, decimal, checked=False), setup)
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

    def _greet(self, link: Link, channels: Channels) -> None:
        link.connect()
        try:
            self._ask(link, channels)
        except HardwareError:
            if not self._setup:
                raise
            self._prepare(link, channels)  # some give a plain reading only once they are set up
            self._ask(link, channels)

    def _measure(self, link: Link, channels: Channels) -> list[float]:
        values, waiting = dict.fromkeys(channels, np.nan), channels
        for pause in _RANGING:
            time.sleep(pause)
            for index, (value, _) in self._ask(link, waiting).items():
                values[index] = (self._underrange or value) if value == -np.inf else value
            if not (waiting := [index for index in waiting if not np.isfinite(values[index])]):
                break
        for index in waiting:
            if np.isnan(values[index]):
                raise HardwareError(f"{self.sources[index]} gives no number. Is its sensor in?")
            if np.isnan(self._overrange[index]):
                raise HardwareError(
                    f"{self.sources[index]} is over its range. Raise the range or lower the laser "
                    "power. With `saturation`, such a reading counts as saturated."
                )
            values[index] = self._overrange[index]
        return list(values.values())
