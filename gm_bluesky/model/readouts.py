"""What a detector's numbers mean. Imports nothing heavy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gm_bluesky._util.arrays import Floats


@dataclass(frozen=True)
class Readout:
    name: str
    summary: str
    linear: Callable[[Floats], Floats] = lambda values: values  #: in proportion to the light
    counted: bool = False  #: whether a value's variance is its mean


READOUTS = {
    readout.name: readout
    for readout in (
        Readout("power", "in proportion to the light"),
        Readout("counts", "photons in each reading", counted=True),
        Readout("dB", "dB or dBm", lambda values: 10 ** (values / 10)),
    )
}
