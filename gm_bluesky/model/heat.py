"""The electrical power of a chip's heaters, and a cap on its total."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gm_bluesky._util.arrays import Floats

_ROUNDING = 1 + 1e-9


@dataclass(frozen=True, eq=False)
class PowerCap:
    """Heaters that each take ``weights * drive**2`` watts, and may take ``watts`` together.

    A weight is 1/R for a heater driven in volts, and R for one driven in amperes.
    """

    weights: Floats
    watts: float

    def to_dict(self) -> dict[str, Any]:
        return {"weights": self.weights.tolist(), "watts": float(self.watts)}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "PowerCap":
        return cls(np.array(data["weights"], dtype=float), float(data["watts"]))

    def power(self, drive: Floats) -> Floats:
        """The total of one row of drives, or of each row."""
        return np.asarray(np.square(drive) @ self.weights)

    def allows(self, drive: Floats) -> bool:
        return bool(np.all(self.power(drive) <= self.watts * _ROUNDING))

    def within(self, drive: Floats, least: Floats) -> Floats:
        """Each row, with its power above that of ``least`` scaled down as far as the cap needs."""
        base = self.power(least)
        above = np.maximum(self.power(drive) - base, 1e-300)[..., None]
        scale = np.clip(self.watts - base, 0, above) / above
        return np.where(scale < 1, np.sqrt(least**2 + scale * (drive**2 - least**2)), drive)

    def way(self, start: Floats, end: Floats) -> list[Floats]:
        """Where to stop between two drives, so that none heats up before others have cooled."""
        if self.allows(np.maximum(np.abs(start), np.abs(end))):
            return []
        return [np.where(np.abs(end) < np.abs(start), end, start)]
