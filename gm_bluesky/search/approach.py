"""How much hysteresis is wiped before a reading. Imports nothing heavy."""

from dataclasses import dataclass
from enum import IntEnum


class Approach(IntEnum):
    """What one step needs. `gm_bluesky.search.route` turns that into moves."""

    DIRECT = 0  # nothing: straight there
    TRACED = 1  # straight there, on a path that is known since the last wipe, for a fit to follow
    FROM_BELOW = 2  # by way of the window's bottom, which does for a rough search
    FROM_ANYWHERE = 3  # by way of its top and then its bottom, as a codeword is applied

    @property
    def wipes(self) -> bool:
        return self >= Approach.FROM_BELOW


@dataclass(frozen=True)
class Policy:
    """What a user's ``approach`` asks of a whole search."""

    summary: str
    probes: Approach
    checks: Approach  #: of readings that test a fit, and of the probes once it has missed them
    rough: Approach  #: of the readings of an optimiser, a survey or a map
    windowed: bool = True  #: False if the window is all that the limits allow
    then: str | None = None  #: the policy with which to begin again if no model holds


_TRACED, _BELOW, _ANYWHERE = Approach.TRACED, Approach.FROM_BELOW, Approach.FROM_ANYWHERE
APPROACHES = {
    "auto": Policy(
        "as direct, but reset the hysteresis if the model does not fit",
        _TRACED,
        _ANYWHERE,
        _BELOW,
        then="full",
    ),
    "direct": Policy("straight from one test pattern to the next", _TRACED, _TRACED, _TRACED),
    "window": Policy(
        "by way of both ends of a span of volts of about 2π", _ANYWHERE, _ANYWHERE, _BELOW
    ),
    "full": Policy("by way of both limits", _ANYWHERE, _ANYWHERE, _BELOW, windowed=False),
}
