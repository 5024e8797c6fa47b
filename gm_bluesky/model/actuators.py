"""The kinds of phase shifter. Imports nothing heavy.

Each has an *effort*, the function of its drive that its phase follows nearly in proportion.
Searches and fits reckon in effort, and so need to know no more of a new kind than its line here.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from gm_bluesky._util.choices import Unstated

if TYPE_CHECKING:
    from gm_bluesky._util.arrays import Floats


@dataclass(frozen=True)
class Actuator:
    name: str
    summary: str
    effort: Callable[[Floats], Floats] = lambda volts: volts
    volts: Callable[[Floats], Floats] = lambda effort: effort
    memory: bool = False  #: whether its phase depends on where it has been
    heats: bool = False  #: whether effort is a cost, and spills over to its neighbours
    noun: str = "phase shifter"  #: what figures and reports call one
    flaw: str = "any nonlinearity"  #: what most keeps its phase from following its effort

    @property
    def least_drive(self) -> float:
        """The lowest drive that is of use: below zero, a heater only warms up again."""
        return 0.0 if self.heats else float("-inf")

    @property
    def usual_approach(self) -> str:
        """How a codeword is reached if its codebook does not say."""
        return "full" if self.memory else "direct"

    def rest(self, limits: Floats) -> Floats:
        """Where to leave it while others move: cold, or else at mid-range."""
        drive: Floats = limits[0] if self.heats else limits.mean(axis=0)
        return drive

    def turn_effort(self, volts_per_turn: Floats) -> Floats:
        """The effort of one turn, with the sign of ``volts_per_turn``."""
        return self.effort(abs(volts_per_turn)) * (1 - 2 * (volts_per_turn < 0))

    def turn_volts(self, effort_per_turn: Floats) -> Floats:
        """The inverse of `turn_effort`."""
        return self.volts(abs(effort_per_turn)) * (1 - 2 * (effort_per_turn < 0))

    def origin(self, limits: Floats) -> Floats:
        """The drive from which phases are counted: zero for a heater, and else mid-range."""
        drive: Floats = limits.mean(axis=0) * (not self.heats)
        return drive

    def shifted(self, volts: Floats, turns: Floats | float, volts_per_turn: Floats) -> Floats:
        """The drive at which the phases are about ``turns`` further than at ``volts``."""
        return self.volts(self.effort(volts) + turns * self.turn_effort(volts_per_turn))


ACTUATORS = {
    actuator.name: actuator
    for actuator in (
        Actuator("piezo", "phase follows volts, with hysteresis", memory=True, flaw="hysteresis"),
        Actuator(
            "heater",
            "phase follows power, with crosstalk",
            lambda volts: volts * volts,
            lambda effort: (effort * (effort > 0)) ** 0.5,
            heats=True,
            noun="heater",
            flaw="crosstalk",
        ),
        Actuator("linear", "no hysteresis, as in a closed-loop stage"),
    )
}
DEFAULT_ACTUATOR = Unstated("piezo")
