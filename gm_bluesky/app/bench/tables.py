"""The keys that a bank takes whatever drives it, and what a driver's own table adds to them."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self, TypeVar

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from gm_bluesky._util.arrays import MAX_CHANNELS, Floats
from gm_bluesky._util.wording import suggest
from gm_bluesky.errors import InputError
from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.model.code import HADAMARD
from gm_bluesky.model.readouts import READOUTS
from gm_bluesky.search.approach import APPROACHES
from gm_bluesky.sim import SimBench
from gm_bluesky.sim.settings import NonNegative, Positive

if TYPE_CHECKING:
    from gm_bluesky.devices.drivers import Driver

_Shared = TypeVar("_Shared")
_RANGE = re.compile(r"\{(\d{1,6})\.\.(\d{1,6})\}", re.ASCII)
_NEARLY_A_RANGE = re.compile(r"\{\d+(-|:|,|\.{3})\d+\}")


def listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def names(noun: str, pattern: str, advice: str) -> BeforeValidator:
    """Reads one name or a list, and writes out `{1..4}` or `{01..16}` in each."""

    def expand(value: Any) -> list[str]:
        found: list[str] = []
        for name in listed(value):
            found += _written_out(name.strip()) if isinstance(name, str) else [name]
            if len(found) > MAX_CHANNELS:
                break
        if not 0 < len(found) <= MAX_CHANNELS:
            raise ValueError(f"give 1 to {MAX_CHANNELS} {noun}s")
        for name in found:
            if not (isinstance(name, str) and re.fullmatch(pattern, name, re.ASCII)):
                raise ValueError(f"{name!r:.60} is not a {noun}: {advice}")
        return found

    return BeforeValidator(expand)


def _written_out(name: str) -> list[str]:
    if not (span := _RANGE.search(name)):
        if _NEARLY_A_RANGE.search(name):
            raise ValueError(f"write the range in {name:.60} with two dots, as {{1..4}}")
        return [name]
    first, last = int(span[1]), int(span[2])
    if not 0 <= last - first < MAX_CHANNELS or len(_RANGE.findall(name)) > 1:
        raise ValueError(f"{name:.60} must have one rising range of at most {MAX_CHANNELS}")
    return [_RANGE.sub(str(n).zfill(len(span[1])), name) for n in range(first, last + 1)]


def distinct(values: list[str]) -> list[str]:
    name, times = Counter(values).most_common(1)[0]
    if times > 1:
        raise ValueError(f"{name} is there twice; give each channel its own")
    return values


def one_of(choices: Iterable[str]) -> AfterValidator:
    """Takes the names in one of the package's tables."""

    def choose(name: str) -> str:
        if name not in choices:
            same = [f"Did you mean {c!r}?" for c in choices if c.lower() == name.lower()]
            close = same[0] if same else suggest(name, choices)
            parts = (f"{name!r:.60} is not known.", close, f"Give one of {', '.join(choices)}")
            raise ValueError(" ".join(filter(None, parts)))
        return name

    return AfterValidator(choose)


def _pairs(value: Any) -> Any:
    pairs = value if isinstance(value, list) and value and isinstance(value[0], list) else [value]
    if not all(isinstance(pair, list) and len(pair) == 2 for pair in pairs):
        raise ValueError("give [low, high] in volts, or one such pair for each phase shifter")
    return pairs


def _nonzero(values: list[float]) -> list[float]:
    if 0 in values:
        raise ValueError("it cannot be 0")
    return values


# One value for all channels, or one for each.
Numbers = Annotated[list[float], BeforeValidator(listed), Field(min_length=1)]
Factors = Annotated[Numbers, AfterValidator(_nonzero)]
Limits = Annotated[list[tuple[float, float]], BeforeValidator(_pairs)]
Seconds = Annotated[float, Field(ge=0, le=600)]
Count = Annotated[int, Field(ge=1, le=MAX_CHANNELS)]
AnyPVs = Annotated[list[str], names("PV name", "[!-~]{1,120}", "give ASCII text without spaces")]
PVs = Annotated[AnyPVs, AfterValidator(distinct)]
OnePV = Annotated[PVs, Field(max_length=1)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)


@dataclass
class Site:
    """What the drivers of one bench have in common."""

    folder: Path  #: the bench file's
    timeout: float
    cleanup: ExitStack
    sim: SimBench | None = None
    words: int = 0  #: of the transmitter's code
    when_all_open: list[Callable[[], None]] = field(default_factory=list)
    _shared: dict[Any, Any] = field(default_factory=dict)

    def shared(self, make: "Callable[[Site], _Shared]") -> _Shared:
        """The one object that `make` gives for this bench, such as its open connections."""
        if make not in self._shared:
            self._shared[make] = make(self)
        found: _Shared = self._shared[make]
        return found


class BankTable(Table):
    """A bank's keys. A driver subclasses one such as `Mirrors` or `Detectors` to add its own."""

    bank: ClassVar[str]
    source: ClassVar[str] = ""  #: the key that chooses this driver
    simulated: ClassVar[bool] = True  #: whether it goes with [simulator], or never does

    def open(self, site: Site) -> "Driver":
        """Make the driver. This must move nothing."""
        raise NotImplementedError

    def faults(self, driver: "Driver") -> list[str]:
        """The driver's, in the words of this table's keys."""
        return driver.faults()

    def hardware_ids(self) -> list[str]:
        """Names for what two sessions must not use at once, the same however they are spelt."""
        return []

    def unfinished(self) -> str:
        """What `check` has yet to find before a plan can use the bank, if anything."""
        return ""

    def each(self, key: str, size: int) -> Any:
        """A key's values as an array with one for each channel; None if it has none."""
        if (values := getattr(self, key)) is None:
            return None
        if len(values) not in (1, size):
            raise InputError(
                f"{self.bank}.{key} has {len(values)} values. Give one for all, or {size}."
            )
        return np.array(values * (size // len(values)))


class Mirrors(BankTable):
    bank = "mirrors"
    limits: Limits | None = None
    volts_per_turn: Factors | None = None
    settle_time: Seconds = 0.1
    max_step: NonNegative = 0.0
    step_time: Seconds = 0.01
    actuator: Annotated[str, one_of(ACTUATORS)] | None = None
    approach: Annotated[str, one_of(APPROACHES)] | None = None
    drive: Literal["voltage", "current"] = "voltage"
    resistance: Annotated[list[Positive], BeforeValidator(listed), Field(min_length=1)] | None = (
        None
    )
    max_power: Positive | None = None

    @model_validator(mode="after")
    def _has_a_range(self) -> Self:
        if not self.simulated and not self.limits:
            raise ValueError(
                "limits is missing. Add the phase shifters' safe range, as limits = [0, 75]"
            )
        if any(low >= high for low, high in self.limits or ()):
            raise ValueError("limits must be [low, high], with low below high")
        return self

    def bounds(self, size: int) -> tuple[Floats, Floats]:
        low, high = self.each("limits", size).T
        return low, high

    def open(self, site: Site) -> "Driver":
        from gm_bluesky.sim.devices import SimMirrors

        assert site.sim
        return SimMirrors(site.sim)


class ScaledMirrors(Mirrors):
    """Hardware in units of its own, whose arrival is checked."""

    simulated = False
    gain: Factors = [1.0]
    offset: Numbers = [0.0]
    tolerance: Positive | None = None

    def scale(self, size: int) -> dict[str, Any]:
        """The arguments that every such driver takes."""
        scales = {key: self.each(key, size) for key in ("gain", "offset")}
        return scales | {"limits": self.bounds(size), "tolerance": self.tolerance}


class Detectors(BankTable):
    bank = "detectors"
    readout: Annotated[str, one_of(READOUTS)] | None = None
    gain: Numbers = [1.0]
    dark: Numbers | None = None
    saturation: Numbers | None = None
    averages: int = Field(default=1, ge=1, le=10_000)

    def open(self, site: Site) -> "Driver":
        from gm_bluesky.sim.devices import SimPhotodiodes

        assert site.sim
        return SimPhotodiodes(site.sim)


class Shutters(BankTable):
    bank = "shutters"
    settle_time: Seconds = 0.1

    def open(self, site: Site) -> "Driver":
        from gm_bluesky.sim.devices import SimShutters

        assert site.sim
        return SimShutters(site.sim)


class ScaledShutters(Shutters):
    """Hardware that takes values of its own for open and closed."""

    simulated = False
    open_: float = Field(default=1.0, alias="open")
    closed: float = 0.0

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if self.open_ == self.closed:
            raise ValueError("open and closed must differ")
        return self

    def scale(self, size: int) -> dict[str, Any]:
        """The arguments with which a driver of mirrors drives shutters."""
        gain = 1 / (self.open_ - self.closed)
        return {"limits": (0, 1), "gain": gain, "offset": -gain * self.closed, "tolerance": 0.05}


class Transmitter(BankTable):
    bank = "transmitter"
    code: Any = HADAMARD
    settle_time: Seconds = 0.1

    def open(self, site: Site) -> "Driver":
        from gm_bluesky.sim.devices import SimTransmitter

        assert site.sim
        return SimTransmitter(site.sim)


class BurstTiming(Table):
    """The keys of [burst]."""

    rate: float = Field(ge=2, le=1e7)  # Below 2, one setting would outlast a whole burst.
    settle_samples: int = Field(default=3, ge=1, le=10_000)
    averages: int | None = Field(default=None, ge=1, le=10_000)


class ScaledTransmitter(Transmitter):
    """Hardware that is sent `first` for word 1, and `step` more for each further word."""

    simulated = False
    first: float = 1.0
    step: float = 1.0

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if not self.step:
            raise ValueError("step cannot be 0")
        return self

    def faults(self, driver: "Driver") -> list[str]:
        reworded = (
            "cannot take the value of every word. Correct `first` and `step` in [transmitter]."
        )
        return [re.sub("allows only .*", reworded, fault) for fault in driver.faults()]

    def scale(self, words: int) -> dict[str, Any]:
        """The arguments with which a driver of mirrors takes the number of a word."""
        scale = {"gain": 1 / self.step, "offset": 1 - self.first / self.step}
        return scale | {"limits": (1, words), "tolerance": 0.25}
