"""The result of a phase lock."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky._util.wording import counted, duration, moment, percent, verdict

_SHOWN = 20  # outages in a printed result


class Outage(NamedTuple):
    """A time in which a hold was out of lock."""

    start: float  #: in seconds since 1970
    seconds: float
    cause: str

    def __str__(self) -> str:
        return f"{moment(self.start, False)}, for {duration(self.seconds)}: {self.cause}"


@dataclass(frozen=True, eq=False, repr=False)
class HoldResult:
    """How a phase lock went. Power fractions are measured, and leave out readings in the dark."""

    mean_share: float
    share: float  # over the last twenty or so readings
    volts: Floats
    readings: int
    relocks: int
    unwinds: int
    ok: bool
    reason: str
    power: float | None = None  #: at the end, if there is one detector, whose fraction is always 1
    seconds: float | None = None  #: from its first light to its end; None before release 0.3.0
    seconds_in_lock: float | None = None  #: those, less the outages
    outages: tuple[Outage, ...] = ()  #: in order; of very many, the longest
    outage_count: int = 0

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "HoldResult":
        """From the ``details`` that a run stores."""
        given = {each.name: data[each.name] for each in fields(cls) if each.name in data}
        outages = tuple(Outage(**each) for each in data.get("outages", ()))
        given.update(volts=np.array(data["volts"]), outages=outages)
        return cls(**given)

    def to_dict(self) -> dict[str, Any]:
        """A JSON-safe copy."""
        outages = [outage._asdict() for outage in self.outages]
        return vars(self) | {"volts": self.volts.tolist(), "outages": outages}

    @property
    def in_lock(self) -> float | None:
        """The fraction of its time that it was in lock."""
        return (self.seconds_in_lock or 0) / self.seconds if self.seconds else None

    @property
    def uptime(self) -> str:
        """The time in lock, in words."""
        part = f"{duration(self.seconds_in_lock)} of {duration(self.seconds)}"
        return f"in lock for {part}, with {counted(self.outage_count, 'outage')}"

    def timeline(self) -> list[str]:
        """A line for the time in lock, and one for each of the longest outages."""
        if self.in_lock is None:
            return []
        longest = sorted(self.outages, key=lambda outage: -outage.seconds)[:_SHOWN]
        cut = f" The longest {_SHOWN} follow." * (self.outage_count > _SHOWN)
        return [f"It was {self.uptime}.{cut}", *(f"Outage at {each}." for each in sorted(longest))]

    def __repr__(self) -> str:
        light = (
            f"Mean power fraction {percent(self.mean_share)}, and {percent(self.share)} at the end."
        )
        if self.power is not None:
            light = (
                f"Power {self.power:.4g} at the end. A power fraction needs two or more detectors."
            )
        return (
            f"Phase lock ({counted(self.readings, 'reading')}): "
            f"{verdict(self.ok, self.reason)}\n{light} Relocks: {self.relocks}. 2π resets: "
            f"{self.unwinds}." + "".join(f"\n{line}" for line in self.timeline())
        )
