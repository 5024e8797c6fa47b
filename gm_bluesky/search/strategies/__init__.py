"""What differs between the networks that the one calibration loop can fit.

A strategy chooses the first test patterns and starts the fit from them. Later patterns are random
for all. A new network needs a file here, one in `estimation.initialisers` and one in
`model.networks`.
"""

from collections.abc import Collection, Set
from dataclasses import replace
from typing import ClassVar

import numpy as np

from gm_bluesky._util.arrays import TURN, Floats
from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.estimation.levels import levelled
from gm_bluesky.estimation.posterior import Estimate
from gm_bluesky.estimation.result import transfer_model
from gm_bluesky.estimation.selection import usual_terms, with_needed_terms
from gm_bluesky.model.readings import Readings
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.patterns import random_patterns
from gm_bluesky.search.placing import pinched
from gm_bluesky.search.protocol import Routine
from gm_bluesky.search.rig import Rig

_NARROW = 0.67  # of 2π: test patterns that span less are spread wider
_ASKED, _GROWTH = 0.92, 1.8  # of the V2π found, and the most that a window grows at once

# The weight of readings that were reached directly, once the hysteresis model is in doubt.
_DOUBTED = 0.25


class Strategy:
    """One attempt at a model, around one guess at each shifter's V2π."""

    #: As `Codebook.method` records it.
    method: ClassVar[str]
    #: The photons for each port that counters count at each pattern; 0 for single readings.
    photons: ClassVar[float] = 0
    #: Whether it is the last resort, and so must bear with a misfit that it cannot explain.
    last_resort: ClassVar[bool] = False
    #: The terms that it does not fit.
    held: ClassVar[Set[str]] = frozenset()

    def __init__(self, rig: Rig, rng: np.random.Generator, v2pi: Floats) -> None:
        self.rig, self.rng, self.v2pi = rig, rng, v2pi
        self.first = len(rig.volts)  #: the index of its first reading
        self.span = self._open()  #: 2 x shifters: the volts between which patterns lie
        self.approach = rig.policy.probes

    def begin(self) -> Routine[Estimate | None]:
        """Take the first test patterns and fit them; None if this network cannot explain them."""
        raise NotImplementedError

    def refit(self, earlier: Estimate) -> Estimate:
        """The fit of all the readings so far."""
        raise NotImplementedError

    def spent(self, found: Estimate) -> float:
        """The fraction of its budget of test patterns that has been used."""
        raise NotImplementedError

    def explains(self, found: Estimate) -> bool:
        """Whether the fit has found the device, however noisy its readings are."""
        return found.scatter.rms < CRITERIA.lost_noise and not found.missed.any()

    def holds(self, found: Estimate) -> bool:
        """Whether more patterns could still lead to a good model."""
        return True

    @property
    def validation_patterns(self) -> int:
        """How many new readings put a fit to the test: enough for a dozen values."""
        return int(np.clip(np.ceil(12 / self.rig.ports), 2, 6))

    def misdescription(self, found: Estimate) -> Routine[str]:
        """What the user must change, if the bench is clearly not as it was described."""
        yield from ()
        return ""

    def completed(self, found: Estimate, terms: Set[str]) -> Estimate:
        """The estimate with those of these terms that its readings call for."""
        return with_needed_terms(found, terms - self.held, self.held)

    def transfer_model(self, found: Estimate, error: float | None) -> TransferModel:
        """As it holds for codewords."""
        origin = self.rig.actuator.origin(self.rig.limits)
        return transfer_model(found, origin, self.rig.route.window, error)

    def readings(self, earlier: Estimate | None = None) -> Readings:
        """Its readings so far, in the units of an ``earlier`` fit if there is one."""
        readings = levelled(self.rig.readings(self.first), earlier.readings if earlier else None)
        if self.approach is self.rig.policy.probes or readings.rising is None:
            return readings
        doubted = ~readings.rising & (readings.rising.sum() >= self.rig.shifters)
        return replace(readings, weights=readings.weights * np.where(doubted, _DOUBTED, 1))

    def take(
        self, count: int, stage: str = "probe", approach: Approach | None = None
    ) -> Routine[Floats]:
        """Read at so many random test patterns, as one batch."""
        patterns = random_patterns(self.rig.bench, self.rng, self.span, count)
        return self.read(patterns, stage, approach)

    def take_more(self, count: int, found: Estimate) -> Routine[Floats]:
        """Read at so many of the patterns that will help this estimate most."""
        return self.take(count)

    def read(
        self, patterns: Floats, stage: str = "probe", approach: Approach | None = None
    ) -> Routine[Floats]:
        rig, approach = self.rig, self.approach if approach is None else approach
        return rig.measure([rig.step(v, stage, approach=approach) for v in patterns], self.photons)

    def widen(self, found: Estimate) -> bool:
        """Whether the patterns cover too little of some shifter's 2π; if so, they now will."""
        rig, response, window = self.rig, found.model.response, self.rig.route.window
        if window is not None and "hysteresis" in response.values:
            response = response.settled(window)[0]
        v2pi = np.abs(response.v2pi)
        periods = rig.periods_in(self.span, v2pi)
        narrow = periods < _NARROW
        if window is not None and (periods < 1).any():
            matrix = found.model.network.matrix(found.model.values)
            narrow |= (periods < 1) & pinched(rig, response, matrix, found.idle)
        narrow &= ~found.idle & (rig.periods_in(rig.limits, v2pi) > 1.02 * periods)
        # A shifter that seems dead may only have had a V2π that is far too small, from an alias.
        usual = np.median(np.abs(self.v2pi))
        aliased = found.idle & (np.abs(self.v2pi) < usual / 2)
        if (narrow | aliased).any():
            # A piezo's gain grows with its window, so that grows in steps.
            most = np.inf if window is None else _GROWTH
            self.v2pi = self.v2pi * np.clip(_ASKED * v2pi / np.abs(self.v2pi), 1.1, most) ** narrow
            self.v2pi = np.where(aliased, usual, self.v2pi)
            self.span = self._open()
        return bool((narrow | aliased).any())

    @property
    def gain(self) -> Floats:
        """The guess, in radians per unit of effort."""
        return TURN / self.rig.actuator.turn_effort(self.v2pi)

    def terms(self, readings: Readings) -> Collection[str]:
        return usual_terms(readings) | {"drift"}

    def _open(self) -> Floats:
        return self.rig.open_window(self.v2pi)
