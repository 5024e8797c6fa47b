"""What a detector's numbers mean. Imports nothing heavy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from gm_bluesky._util.choices import Unstated

if TYPE_CHECKING:
    from gm_bluesky._util.arrays import Floats


@dataclass(frozen=True)
class Readout:
    name: str
    summary: str
    linear: Callable[[Floats], Floats] = lambda values: values  #: in proportion to the light
    counted: bool = False  #: whether a value's variance is its mean
    label: str = "Power (detector units)"  #: of the `linear` values, on an axis


READOUTS = {
    readout.name: readout
    for readout in (
        Readout("power", "in proportion to the light"),
        Readout("counts", "photons in each reading", counted=True, label="Photons in a reading"),
        Readout(
            "dB", "dB or dBm", lambda values: 10 ** (values / 10), label="Power (linear, from dB)"
        ),
    )
}
DEFAULT_READOUT = Unstated("power")
