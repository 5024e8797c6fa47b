"""Bench-file keys for NI-DAQmx cards."""

import re
from importlib.util import find_spec
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from gm_bluesky.app.bench.tables import (
    BankTable,
    Detectors,
    Numbers,
    ScaledMirrors,
    ScaledTransmitter,
    Site,
    distinct,
    listed,
    names,
    one_of,
)
from gm_bluesky.errors import InputError

if TYPE_CHECKING:
    from gm_bluesky.devices.drivers import Driver
    from gm_bluesky.devices.ni.banks import Place
    from gm_bluesky.devices.ni.card import Card

_TERMINALS = {
    "default": "DEFAULT",
    "differential": "DIFF",
    "pseudodifferential": "PSEUDO_DIFF",
    "rse": "RSE",
    "nrse": "NRSE",
}
_THIS_COMPUTER = ("", "localhost", "127.0.0.1", "[::1]")


def _from_ni_spelling(value: Any) -> Any:
    """Reads "Dev1/ao0:3, Dev2/ao0" as ["Dev1/ao{0..3}", "Dev2/ao0"]."""
    if not all(isinstance(text, str) for text in listed(value)):
        return value
    parts = (part for text in listed(value) for part in re.split(r",(?![^{]*\})", text))
    return [re.sub(r"(?<=/a[io])(\d+):(\d+)\s*$", r"{\1..\2}", part) for part in parts]


def _pair(pair: Any) -> Any:
    if not (isinstance(pair, list | tuple) and len(pair) == 2):
        raise ValueError("give [low, high] in volts at the card")
    return pair


def _ordered(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError("give [low, high], with low below high")
    return pair


def _address(text: str) -> str:
    match = re.fullmatch(r"([\w.-]+|\[[\da-fA-F:]+\]):(\d{1,5})", text, re.ASCII)
    if not match or not 0 < int(match[2]) < 2**16:
        raise ValueError('give the host and port of an NI gRPC Device Server, as "daq-pc:31763"')
    return text.lower()


_NUMBER = r"(0|[1-9]\d{0,3})"
_Spelt = BeforeValidator(_from_ni_spelling)
AnalogOutputs = Annotated[
    list[str],
    names("card's output", rf"[\w-]+/ao{_NUMBER}", 'write them as "Dev1/ao{0..3}"'),
    _Spelt,
    AfterValidator(distinct),
]
AnalogInputs = Annotated[
    list[str],
    names("card's input", rf"[\w-]+/ai{_NUMBER}", 'write them as "Dev1/ai{0..3}"'),
    _Spelt,
    AfterValidator(distinct),
]
Range = Annotated[tuple[float, float], BeforeValidator(_pair), AfterValidator(_ordered)]


class _Cards:
    """The cards of one bench, which its banks share."""

    def __init__(self, site: Site) -> None:
        if not find_spec("nidaqmx"):
            raise InputError("`ni` needs NI's nidaqmx. Install it: pip install 'gm-bluesky[ni]'")
        self._site = site
        self._cards: dict[tuple[str | None, str], Card] = {}
        self._taken: set[Place] = set()

    def place(self, channel: str, server: str | None) -> "Place":
        from gm_bluesky.devices.ni.card import Card

        if server and not (find_spec("grpc") and find_spec("nitlsconfig")):
            raise InputError("`server` needs gRPC. Install it: pip install 'nidaqmx[grpc]'")
        device, name = channel.split("/")
        if (key := (server, device.lower())) not in self._cards:
            self._cards[key] = Card(device, server, self._site.timeout)
            self._site.cleanup.callback(self._cards[key].close)
        if (place := (self._cards[key], name)) in self._taken:
            raise InputError(f"{channel} is there twice. Give each channel its own.")
        self._taken.add(place)
        return place


class _OnCards(BankTable):
    source = "ni"
    simulated = False
    ni: list[str]
    server: Annotated[str, AfterValidator(_address)] | None = None

    def hardware_ids(self) -> list[str]:
        """Whole cards, as one session's task keeps all others from a card's inputs or clock."""
        host = (self.server or "").rpartition(":")[0]
        where = "" if host in _THIS_COMPUTER else f" at {host}"
        return [f"NI-DAQmx {channel.split('/')[0].lower()}{where}" for channel in self.ni]

    def places(self, site: Site) -> "list[Place]":
        return [site.shared(_Cards).place(channel, self.server) for channel in self.ni]


class _Outputs(_OnCards):
    ni: AnalogOutputs
    range: Range | None = None
    initial: Numbers | None = None

    def outputs(self, site: Site, scale: dict[str, Any]) -> "Driver":
        initial, (low, high) = self.each("initial", len(self.ni)), scale["limits"]
        if initial is not None and ((initial < low) | (initial > high)).any():
            raise InputError(f"{self.bank}.initial is outside the limits. Give a value within.")
        places = self.places(site)
        from gm_bluesky.devices.ni.banks import NiOutputs

        return NiOutputs(places, span=self.range, initial=initial, **scale)


class NiMirrors(_Outputs, ScaledMirrors):
    def open(self, site: Site) -> "Driver":
        return self.outputs(site, self.scale(len(self.ni)))


class NiTransmitter(_Outputs, ScaledTransmitter):
    ni: Annotated[AnalogOutputs, Field(max_length=1)]

    def open(self, site: Site) -> "Driver":
        return self.outputs(site, self.scale(site.words) | {"whole": True})


class NiDetectors(_OnCards, Detectors):
    ni: AnalogInputs
    range: Range = (-10.0, 10.0)
    terminal: Annotated[str, one_of(_TERMINALS)] = "default"

    def open(self, site: Site) -> "Driver":
        places = self.places(site)
        from gm_bluesky.devices.ni.banks import NiInputs

        return NiInputs(places, span=self.range, terminal=_TERMINALS[self.terminal])


TABLES: tuple[type[BankTable], ...] = (NiMirrors, NiDetectors, NiTransmitter)
