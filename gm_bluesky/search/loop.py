"""The one calibration loop: measure, fit, validate on new readings, verify the result.

Each round asks, in this order:

1. Does the fit describe its readings? Further terms are tried first. Whatever is then left counts
   as noise, which makes the loop take more patterns. It is no reason to give up.
2. Is the loss that the posterior expects small enough? More is accepted as the budget runs out.
3. Does the fit predict readings that it has not seen?
4. Do the codewords, or the tuning, give the light that the model promises?

A "no" is answered with more test patterns. `estimation.criteria` has every threshold.
"""

from dataclasses import dataclass, replace
from typing import Generic, Protocol

import numpy as np

from gm_bluesky.estimation.clamp import find_clamp
from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.estimation.cross_validation import held_out_error
from gm_bluesky.estimation.levels import sees_all_light
from gm_bluesky.estimation.objective import Fit
from gm_bluesky.estimation.posterior import Estimate
from gm_bluesky.model.terms import TERMS
from gm_bluesky.search import diagnosis
from gm_bluesky.search.protocol import Routine, T
from gm_bluesky.search.repeatability import Repeatability, too_much_drift
from gm_bluesky.search.strategies import Strategy

_GROWTH = (0.12, 0.35)  # the least and the most that a round adds to the patterns, as a fraction
_HALF_SPENT = 0.55  # of the budget: from here on, the loss that is accepted grows
_SECOND_LOOKS = 2  # rounds before a shifter is called dead: a reversed one looks so at first


class Goal(Protocol[T]):
    """What a calibration is for: a codebook (`search.codewords`) or a tuning (`search.tune`)."""

    def verified(self, calibration: "Calibration[T]", found: Estimate) -> Routine[T | None]:
        """Work it out from the fit, and measure it. None if it falls short for no known cause."""


@dataclass(eq=False)
class Calibration(Generic[T]):
    """One strategy's way to a goal."""

    strategy: Strategy
    goal: Goal[T]
    #: The newest estimate that explains its readings or, if none has, the newest of all.
    best: Estimate | None = None
    #: A fault that no further reading will mend, as a sentence with its fix.
    fault: str = ""

    def __post_init__(self) -> None:
        self._rig, self.repeatability = self.strategy.rig, Repeatability(self.strategy.rig)
        self.error: float | None = None  #: the held-out error of the last validation
        self._failed_verifications = self._idle_rounds = self._fruitless_clamps = 0

    def run(self) -> Routine[T | None]:
        """The result, good or with a known fault; None if the strategy leads to none."""
        strategy, found = self.strategy, (yield from self.strategy.begin())
        while found is not None:
            found = yield from self._examined(found)
            if self.fault or not strategy.holds(found):
                break
            more = self._lacking(found)
            if self._believable(found) and strategy.widen(found):
                more = max(more, len(found.readings) // 4)
            elif self._promising(found):
                found, passed = yield from self._validated(found)
                if self.fault:
                    break
                if passed and self._trusted(found):
                    if result := (yield from self._verified(found)):
                        return result
                elif not passed:
                    more = 0  # The validation has added patterns enough.
            if strategy.spent(found) > 1 or self._gives_up(found):
                break
            yield from strategy.take_more(more, found)
            if len(self._rig.volts) - strategy.first > len(found.readings):
                yield None
                found = strategy.refit(found)
        return None

    def _examined(self, found: Estimate) -> Routine[Estimate]:
        """The estimate with the terms that it needs. A fault that explains its misfit is noted."""
        strategy, rig = self.strategy, self._rig
        if found.noise.rms > 2 * CRITERIA.quiet_noise:
            self.fault = diagnosis.saturated_detectors(rig) or diagnosis.counts_for_powers(rig)
        if not self.fault and found.scatter.jitter > CRITERIA.notable_jitter:
            self.fault = yield from self.repeatability.lag(strategy.take)
        if not self.fault:
            yield None
            found = strategy.completed(self._with_clamp(found), self._worth_trying)
            self.fault = yield from strategy.misdescription(found)
        if not self.fault:
            yield from self.repeatability.revisit(found)
            yield from self._doubt_hysteresis(found)
        if self.best is None or strategy.explains(found) or not strategy.explains(self.best):
            self.best = found
        self._idle_rounds += bool(found.idle.any())
        needed = len(found.readings) * found.expected_loss / self._tolerated(found)
        if rig.readout.counted and needed > 2 * CRITERIA.most_counted_readings * rig.shifters:
            self.fault = self.fault or diagnosis.too_few_photons(rig)
        return found

    def _with_clamp(self, found: Estimate) -> Estimate:
        """If a shifter proves to stop short of its limit, that becomes its limit."""
        rig, strategy = self._rig, self.strategy
        quiet = found.scatter.rms < CRITERIA.quiet_noise
        spent = self._fruitless_clamps >= _SECOND_LOOKS
        if quiet or spent or rig.actuator.memory or strategy.held or rig.shifters < 2:
            return found
        if (clamp := find_clamp(found)) is None:
            self._fruitless_clamps += 1
            return found
        shifter, volts, better = clamp
        rig.clamp(shifter, volts)
        strategy.span = np.minimum(strategy.span, rig.high)
        return strategy.refit(better)

    def _doubt_hysteresis(self, found: Estimate) -> Routine[None]:
        """If a settled fit misses by more than the noise, reach patterns as codewords are."""
        strategy, rig = self.strategy, self._rig
        settled = found.expected_loss < CRITERIA.fair_loss
        if settled and rig.actuator.memory and found.noise.rms > CRITERIA.doubtful_misfit:
            self.fault = yield from self.repeatability.lag(strategy.take)
            if not self.repeatability.explains(found, CRITERIA.systematic_ratio / 2):
                strategy.approach = rig.policy.checks

    @property
    def _worth_trying(self) -> set[str]:
        """Vibration can mimic a step or a bad reading, so repeated readings must show it first."""
        return TERMS.keys() - (() if self.repeatability.vibrates else {"vibration"})

    def _tolerated(self, found: Estimate) -> float:
        good = np.clip(CRITERIA.loss_per_noise * found.scatter.rms, *CRITERIA.good_loss)
        shot = np.sqrt(np.mean(found.readings.shot))
        counted = np.interp(self._rig.shifters, (4, 16, 64), CRITERIA.good_counted_loss)
        good = max(good, min(CRITERIA.loss_per_noise * shot, counted))
        spent = self.strategy.spent(found)
        return float(np.interp(spent, (_HALF_SPENT, 0.9), (good, CRITERIA.fair_loss)))

    def _believable(self, found: Estimate) -> bool:
        """Whether it is no false minimum, although it may not yet be good."""
        sure = (
            found.noise.rms < 3 * CRITERIA.quiet_noise or found.expected_loss < CRITERIA.fair_loss
        )
        return sure and self.strategy.explains(found)

    def _promising(self, found: Estimate) -> bool:
        if found.idle.any() and self._idle_rounds <= _SECOND_LOOKS:
            return False
        jitters = (
            found.scatter.jitter > CRITERIA.notable_jitter
            and found.noise.rms > CRITERIA.quiet_noise
        )
        few = len(found.readings) < CRITERIA.readings_with_jitter
        if jitters and few and self.strategy.spent(found) < 0.8:
            return False
        # The validation's readings will be fitted too, and a small fit has few others to spare.
        spare = found.spare * len(found.readings)
        loss = found.expected_loss * spare / (spare + self.strategy.validation_patterns)
        return self.strategy.explains(found) and loss < self._tolerated(found)

    def _lacking(self, found: Estimate) -> int:
        """How many more patterns to take. The loss falls at least as one over their number."""
        lacking = 1.05 * found.expected_loss / self._tolerated(found) - 1
        growth = np.clip(lacking * found.spare, *_GROWTH)
        if lacking < 0 or not self.strategy.explains(found):  # Something else is in doubt.
            growth = np.mean(_GROWTH)
        left = 1 / self.strategy.spent(found) - 1
        return max(int(min(growth, left) * len(found.readings)), 2)

    def _validated(self, found: Estimate) -> Routine[tuple[Estimate, bool]]:
        """Whether the fit predicts new readings; and the fit with those readings too."""
        strategy, rig, count = self.strategy, self._rig, self.strategy.validation_patterns
        if not count:
            return found, True
        # At least one is reached as codewords are. A small bench can afford no more.
        costly = count if rig.ports >= 8 or found.noise.rms > CRITERIA.quiet_noise else 1
        yield from strategy.take(count - costly, "check")
        yield from strategy.take(costly, "check", rig.policy.checks)
        readings = strategy.readings(found)
        unseen = Fit(found.model, readings, found.noise, np.nan)
        new = np.arange(len(readings)) >= len(readings) - count
        self.error = held_out_error(unseen, new)
        error = held_out_error(unseen, new, laser=not sees_all_light(readings))
        self.fault = yield from self.repeatability.lag(strategy.take)
        yield None
        if self.repeatability.systematic_error(found) > CRITERIA.notable_jitter:
            strategy.approach = rig.policy.checks  # It may be hysteresis.
        passed = error < np.hypot(CRITERIA.held_out_excess, 2 * found.expected_error(readings[new]))
        refitted = strategy.refit(found)
        # A change of the bench in the very last readings shows only as noise that has grown.
        calm = refitted.noise.rms < np.hypot(CRITERIA.quiet_noise, 1.3 * found.noise.rms)
        return refitted, bool(passed and calm)

    def _trusted(self, found: Estimate) -> bool:
        """Phase errors that repeat are the model's fault, and would spoil the codewords too."""
        error = self.repeatability.systematic_error(found)
        return self.strategy.explains(found) and error < CRITERIA.untrusted_phase_error

    def _gives_up(self, found: Estimate) -> bool:
        if self.fault or self._failed_verifications >= CRITERIA.verifications:
            return True
        hopeless = found.noise.rms > CRITERIA.lost_noise or self.repeatability.refutes(found)
        return hopeless and self.strategy.spent(found) > _HALF_SPENT * self.strategy.last_resort

    def _verified(self, found: Estimate) -> Routine[T | None]:
        """The result, unless it falls short for no known cause."""
        rig, strategy = self._rig, self.strategy
        drifts = found.drift_rate > CRITERIA.drift_rate and found.scatter.rms > CRITERIA.quiet_noise
        if drifts or found.scatter.jitter > CRITERIA.suspect_jitter:
            self.fault = yield from too_much_drift(rig)
            if self.fault:
                return None
            yield None
            # What passed for drift may have been a jump, so the drift is learned afresh.
            found = self.reconsidered(replace(found, model=found.model.unlearned("drift")))
        yield None
        if (result := (yield from self.goal.verified(self, found))) is None:
            self._failed_verifications += 1
            strategy.approach = rig.policy.checks
        return result

    def reconsidered(self, found: Estimate) -> Estimate:
        """The fit of all the readings so far, with the terms that they now call for."""
        return self.strategy.completed(self.strategy.refit(found), self._worth_trying)
