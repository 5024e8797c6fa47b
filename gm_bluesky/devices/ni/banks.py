"""The drivers for phase shifters, a transmitter and photodiodes on NI-DAQmx cards."""

from collections.abc import Iterator, Sequence
from threading import Event

import numpy as np
from numpy.typing import ArrayLike

from gm_bluesky._util.arrays import Floats
from gm_bluesky.devices.drivers import Channels, Clock, HardwareError, Inputs, Outputs
from gm_bluesky.devices.ni.card import Card
from gm_bluesky.devices.ni.clock import NiClock
from gm_bluesky.devices.ni.groups import InputGroup, OutputGroup, Range
from gm_bluesky.devices.scale import Scale

Place = tuple[Card, str]  #: a card, and one of its channels, such as "ao0"


class NiOutputs(Outputs):
    """Voltage outputs. They have no readback, so `read` gives what was last sent.

    Parameters
    ----------
    limits : (low, high) in the bank's volts.
    gain, offset : `volts = gain * the card's volts + offset`, for an amplifier.
    span : the cards' output range; by default their widest.
    initial : where the outputs are taken to be at first; by default the cards measure that.
    whole : whether a measured value is rounded, as the number of a word is.
    """

    def __init__(
        self,
        places: Sequence[Place],
        *,
        limits: tuple[ArrayLike, ArrayLike],
        gain: ArrayLike = 1.0,
        offset: ArrayLike = 0.0,
        tolerance: float | None = None,
        span: Range | None = None,
        initial: Floats | None = None,
        whole: bool = False,
    ) -> None:
        self.sources = _sources(places)
        self._scale = Scale(len(places), gain, offset, limits, tolerance)
        self.groups: list[OutputGroup] = []
        for card, indices, names in _by_card(places):
            with card.using(f"open {', '.join(names)}"):
                group = OutputGroup(card, names, indices, self._scale, span)
                card.task(group.add_to)
                group.volts = group.measure() if initial is None else initial[indices].astype(float)
            if whole:
                group.volts = group.volts.round()
            self.groups.append(group)

    def faults(self) -> list[str]:
        spans = ((index, group.span) for group in self.groups for index in group.indices)
        return list(filter(None, (self._scale.fault(i, self.sources[i], s) for i, s in spans)))

    def write(self, channels: Channels, values: Floats, stopped: Event) -> None:
        """Try every card, whatever the others do, and name those that fail."""
        targets, failures = dict(zip(channels, values.tolist(), strict=True)), []
        for group in self.groups:
            if stopped.is_set() or targets.keys().isdisjoint(group.indices):
                continue
            try:
                with group.card.using(f"set {', '.join(group.names)}"):
                    pairs = zip(group.indices, group.volts, strict=True)
                    group.put(np.array([targets.get(index, now) for index, now in pairs]))
            except HardwareError as error:
                failures.append(str(error))
        if failures:
            raise HardwareError("\n".join(failures))

    def read(self, channels: Channels) -> Floats:
        volts = np.empty(len(self.sources))
        for group in self.groups:
            volts[group.indices] = group.volts
        return volts[channels]

    def clock(self, inputs: Inputs, transmitter: Outputs | None) -> Clock | None:
        if not isinstance(inputs, NiInputs):
            return None
        cards = {group.card for group in self.groups} | {group.card for group in inputs.groups}
        if len(cards) > 1:
            raise HardwareError(
                "[burst] needs the phase shifters and detectors on one card, and they are on "
                f"{' and '.join(sorted(card.label for card in cards))}. Remove [burst], and they "
                "are stepped."
            )
        (card,) = cards
        with card.using("tell whether it has an output clock"):
            if not card.device().ao_samp_clk_supported:
                raise HardwareError(
                    f"{card.label} has no clock for its outputs. Remove [burst], and they are "
                    "stepped."
                )
        words = transmitter.groups[0] if isinstance(transmitter, NiOutputs) else None
        joins = words is not None and words.card is card
        return NiClock(self.groups[0], inputs.groups[0], words if joins else None)


class NiInputs(Inputs):
    """Voltage inputs with the range `span`. `terminal` is a `TerminalConfiguration`'s name."""

    def __init__(
        self, places: Sequence[Place], *, span: Range = (-10, 10), terminal: str = "DEFAULT"
    ) -> None:
        self.sources = _sources(places)
        self.groups: list[InputGroup] = []
        self._indices: list[Channels] = []
        for card, indices, names in _by_card(places):
            self.groups.append(group := InputGroup(card, names, span, terminal))
            self._indices.append(indices)
            with card.using(f"open {', '.join(names)}"):
                card.task(group.add_to)

    def acquire(self, channels: Channels, count: int) -> Floats:
        signals = np.empty((count, len(self.sources)))
        for group, indices in zip(self.groups, self._indices, strict=True):
            if not set(channels).isdisjoint(indices):
                with group.card.using(f"read {', '.join(group.names)}"):
                    signals[:, indices] = group.take(count)
        return signals[:, channels]


def _sources(places: Sequence[Place]) -> list[str]:
    return [f"NI:{card.name}/{name}" for card, name in places]


def _by_card(places: Sequence[Place]) -> Iterator[tuple[Card, Channels, list[str]]]:
    for card in dict.fromkeys(card for card, _ in places):
        indices = [index for index, (own, _) in enumerate(places) if own is card]
        yield card, indices, [places[index][1] for index in indices]
