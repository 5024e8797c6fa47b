"""Bench-file keys for instruments on VISA. docs/instruments.md explains them."""

import os
import re
from importlib.util import find_spec
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    TypeAdapter,
    model_validator,
)

from gm_bluesky._util.arrays import MAX_CHANNELS
from gm_bluesky.app.bench.tables import (
    BankTable,
    Detectors,
    Factors,
    Numbers,
    ScaledMirrors,
    ScaledShutters,
    ScaledTransmitter,
    Seconds,
    Site,
    Table,
    distinct,
    listed,
    names,
)
from gm_bluesky.channels.claims import BenchLock
from gm_bluesky.errors import InputError

if TYPE_CHECKING:
    from gm_bluesky.devices.drivers import Driver
    from gm_bluesky.devices.visa.banks import Address
    from gm_bluesky.devices.visa.link import Link

_DARKNESS = -200.0  # dB, for a meter that shows minus infinity

Resources = Annotated[
    list[str],
    names(
        "VISA resource",
        r"(?i:ASRL|TCPIP|USB|GPIB|VICP|PRLGX)[^?*\s]{0,200}::[^?*\s]{1,200}",
        "give one such as ASRL3::INSTR (COM3), ASRL/dev/ttyUSB0::INSTR or "
        "TCPIP::127.0.0.1::5025::SOCKET",
    ),
]
_Names = Annotated[list[str], names("channel", r"[\w.:-]{1,20}", "give a number or a short word")]


def _channels(value: Any) -> list[list[str]]:
    """A list for each resource, or one list. Numbers become text."""
    nested = isinstance(value, list) and all(isinstance(item, list) for item in value) and value
    lists = value if nested else [listed(value)]
    reader, found = TypeAdapter(_Names), []
    for one in lists:
        found.append(reader.validate_python([str(n) if type(n) is int else n for n in one]))
        if sum(map(len, found)) > MAX_CHANNELS:
            raise ValueError(f"give at most {MAX_CHANNELS} channels")
    return found


def _fields(template: str) -> list[str]:
    from gm_bluesky.devices.visa.text import Template

    return Template(template).fields


def _with_value(template: str) -> str:
    if "value" not in _fields(template):
        raise ValueError("put {value} where the number stands")
    return template


def _without_value(template: str) -> str:
    for field in {"value", "_"} & set(_fields(template)):
        raise ValueError(f"it cannot hold {{{field}}}")
    return template


def _setting(lines: list[str]) -> list[str]:
    fields = [field for line in lines for field in _fields(line)]
    if "value" not in fields:
        raise ValueError("put {value} where the number stands")
    if "_" in fields:
        raise ValueError("it cannot hold {_}")
    return lines


def _one_or_more(lines: list[str]) -> str | list[str]:
    return lines[0] if len(lines) == 1 else lines


def _ending(text: str) -> str:
    if not re.fullmatch(r"[\x00-\x1f;]{0,4}", text):
        raise ValueError(rf'give "\n", "\r" or "\r\n", in double quotes, not {text!r:.20}')
    return text


Valued = Annotated[str, AfterValidator(_with_value)]
Command = Annotated[str, AfterValidator(_without_value)]
Commands = Annotated[list[Command], BeforeValidator(listed), Field(max_length=100)]
_AS_GIVEN = PlainSerializer(_one_or_more)  # a run records the file
Query = Annotated[Commands, Field(min_length=1), _AS_GIVEN]
Write = Annotated[
    list[str], BeforeValidator(listed), Field(max_length=100), AfterValidator(_setting), _AS_GIVEN
]
Ending = Annotated[str, AfterValidator(_ending)]


class _Dialect(Table):
    """The keys that describe a connection, as `Dialect` has them."""

    write_termination: Ending = "\n"
    read_termination: Ending = "\n"
    prompt: str | None = Field(default=None, min_length=1, max_length=20)
    echo: bool = False
    acknowledge: str | None = None
    errors: Command | None = None
    baud_rate: int = Field(default=9600, ge=50, le=20_000_000)
    data_bits: Literal[7, 8] = 8
    parity: Literal["none", "even", "odd"] = "none"
    stop_bits: Literal[1, 2] = 1
    flow_control: Literal["none", "xon_xoff", "rts_cts", "dtr_dsr"] = "none"


def _identity(resource: str) -> str:
    """One name for an instrument, however its resource is spelt."""
    kind, *rest = resource.removesuffix("::INSTR").removesuffix("::instr").split("::")
    if kind.upper().startswith("ASRL"):
        port = kind[4:]
        port = os.path.realpath(port) if port.startswith("/") else port.upper().removeprefix("COM")
        return f"VISA ASRL{port}"
    parts = [part.lower().replace("localhost", "127.0.0.1") for part in rest]
    parts = [str(int(p, 16)) if re.fullmatch("0x[0-9a-f]+", p) else p for p in parts]
    kept = [part for part in parts if part != "inst0"]
    return "VISA " + "::".join([kind.upper().removesuffix("0"), *kept])


class _Links:
    """One connection to each instrument, whichever banks use it."""

    def __init__(self, site: Site) -> None:
        if not find_spec("pyvisa"):
            raise InputError("`resource` needs PyVISA. Install it: pip install 'gm-bluesky[visa]'")
        self.drivers: list[Any] = []
        self._timeout = site.timeout
        self._links: dict[str, Link] = {}
        site.when_all_open.append(self._greet)

    def link(self, resource: str, table: "_Instrument") -> "Link":
        from gm_bluesky.devices.visa.link import Dialect, Link
        from gm_bluesky.devices.visa.text import Template

        dialect = Dialect(**table.model_dump(include=set(_Dialect.model_fields)))
        link = self._links.setdefault(_identity(resource), Link(resource, dialect, self._timeout))
        if differ := [
            key for key, value in vars(dialect).items() if vars(link.dialect)[key] != value
        ]:
            raise InputError(
                f"{table.bank}.{differ[0]} differs from that of another table with {resource}. "
                "They share one connection: give both the same."
            )
        link.pace.pause = max(link.pace.pause, table.pause)
        link.boot_time = max(link.boot_time, table.boot_time)
        commands = (Template(command).fill("") for command in table.on_connect)
        link.on_connect += [command for command in commands if command not in link.on_connect]
        return link

    def _greet(self) -> None:
        from gm_bluesky.devices import HardwareError

        faults = []
        with BenchLock(self._links):  # even a query would take another session's replies
            for driver in self.drivers:
                try:
                    driver.greet()
                except HardwareError as error:
                    faults += str(error).splitlines()
        if faults:
            raise HardwareError("\n".join(dict.fromkeys(faults)))


class _Instrument(_Dialect, BankTable):
    source = "resource"
    simulated = False
    resource: Resources
    channels: Annotated[list[list[str]], BeforeValidator(_channels)] | None = None
    reply: Valued | None = None
    decimal: Literal[".", ","] | None = None
    setup: Commands = Field([])
    on_connect: Commands = Field([])
    pause: Seconds = 0.0
    boot_time: Seconds = 0.0

    @property
    def places(self) -> list[tuple[str, str]]:
        """The resource and the name of each channel."""
        resources, lists = self.resource, self.channels or [[""] * len(self.resource)]
        if len(lists) == 1 and len(lists[0]) == len(resources):
            lists = [[name] for name in lists[0]]
        if len(lists) != len(resources):
            raise ValueError(
                f"resource has {len(resources)} entries. Give one for all channels or one for "
                "each, or give channels as one list for each resource"
            )
        return [(r, name) for r, own in zip(resources, lists, strict=True) for name in own]

    @model_validator(mode="after")
    def _addressed(self) -> Self:
        distinct([f"{_identity(resource)[5:]} {name}".strip() for resource, name in self.places])
        keys = ("write", "query", "reply", "setup")
        commands = [command for key in keys for command in listed(getattr(self, key, None))]
        if any(map(_fields, self.on_connect)):
            raise ValueError("on_connect is for the whole instrument, and cannot hold {channel}")
        if not self.channels and any("channel" in _fields(c) for c in commands if c):
            raise ValueError("channels is missing. Add what stands for {channel}, as [1, 2, 3, 4]")
        return self

    def hardware_ids(self) -> list[str]:
        return [_identity(resource) for resource in self.resource]

    def open(self, site: Site) -> "Driver":
        links = site.shared(_Links)

        from gm_bluesky.devices.visa.banks import Address

        addresses = [Address(links.link(resource, self), name) for resource, name in self.places]
        links.drivers.append(driver := self.driver(addresses, site))
        return driver

    def driver(self, addresses: "list[Address]", site: Site) -> "Driver":
        raise NotImplementedError


class _Outputs(_Instrument):
    write: Write
    query: Query | None = None
    initial: Numbers | None = None

    @model_validator(mode="after")
    def _known(self) -> Self:
        if (self.query is None) == (self.initial is None):
            raise ValueError(
                "give query, which reads a channel back, or else initial, its value before the "
                "first move"
            )
        addressed = any("channel" in _fields(line) for line in self.write)
        if len(set(self.hardware_ids())) < len(self.places) and not addressed:
            raise ValueError("write would move only one channel. Put {channel} in it")
        return self

    def driver(self, addresses: "list[Address]", site: Site) -> "Driver":
        from gm_bluesky.devices.visa.outputs import VisaOutputs

        assert isinstance(self, ScaledMirrors | ScaledShutters | ScaledTransmitter)
        size = len(addresses)
        scale = self.scale(site.words if isinstance(self, ScaledTransmitter) else size)
        initial = self.each("initial", size) if self.initial else np.nan
        options: dict[str, Any] = self.model_dump(include={"reply", "decimal", "setup"})
        return VisaOutputs(
            addresses, self.write, self.query or (), initial=initial, **options | scale
        )


class VisaMirrors(_Outputs, ScaledMirrors):
    readback_gain: Factors | None = None
    readback_offset: Numbers | None = None

    def scale(self, size: int) -> dict[str, Any]:
        own = {key: self.each(key, size) for key in ("readback_gain", "readback_offset")}
        return super().scale(size) | own | {"exact": False}


class VisaShutters(_Outputs, ScaledShutters):
    pass


class VisaTransmitter(_Outputs, ScaledTransmitter):
    pass


class VisaDetectors(_Instrument, Detectors):
    query: Query
    discard: int = Field(default=0, ge=0, le=100)

    def driver(self, addresses: "list[Address]", site: Site) -> "Driver":
        from gm_bluesky.devices.visa.banks import VisaInputs

        in_db, level = self.readout == "dB", self.each("saturation", len(addresses))
        if level is not None and not in_db:  # an overload's own sign is not always the signal's
            level = np.copysign(np.where(level > 0, level, np.nan), self.each("gain", len(level)))
        return VisaInputs(
            addresses,
            self.query,
            discard=self.discard,
            overrange=np.nan if level is None else level,
            underrange=_DARKNESS if in_db else None,
            reply=self.reply,
            decimal=self.decimal,
            setup=self.setup,
        )


TABLES: tuple[type[BankTable], ...] = (VisaMirrors, VisaDetectors, VisaShutters, VisaTransmitter)
