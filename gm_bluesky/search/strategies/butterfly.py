"""A butterfly with a known port mapping: a few test patterns for each stage, and a few at random.

`estimation.initialisers.butterfly` says what the patterns of a stage are, and how they are solved.
"""

from itertools import cycle, islice

import numpy as np

from gm_bluesky._util.arrays import TURN, Floats
from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.estimation.initialisers.butterfly import fit_butterfly, no_stages, solve_stage
from gm_bluesky.estimation.levels import levelled
from gm_bluesky.estimation.misdescription import follows_square_law
from gm_bluesky.estimation.posterior import Estimate
from gm_bluesky.model.butterfly import Wiring, count_stages, lines_of
from gm_bluesky.model.forward import Model
from gm_bluesky.model.readings import Readings
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.protocol import Routine
from gm_bluesky.search.rig import Rig
from gm_bluesky.search.strategies import Strategy

_FEWEST_PORTS = 8  # with fewer, a dense fit takes no more readings
# Random patterns come first. A large fit needs more, as it has more places in which to go wrong.
_FEWEST_RANDOM, _RANDOM_A_STAGE, _SHALLOW, _FOR_CROSSTALK = 5, 2, 4, 8
# Of the last stage, the one before it, and so on. Near the outputs the butterfly falls into many
# small problems, of which some would go wrong; further in, one large problem averages that out.
_STAGED, _LARGE, _STAGED_IF_LARGE = (2, 4, 3, 2), 256, (2, 6, 5, 4, 3)
_MORE_PATTERNS = 2  # for a stage that is in doubt
# How far each block turns from its sibling's mean, and the most that a pair turns together, in rad.
# More would let the shifters' unknown gains drown the signal.
_APART, _TOGETHER = 0.7, 0.7
_FAR_TOGETHER, _FEW_PAIRS = 1.2, 8  # near a large butterfly's outputs, to tell rare twins apart
_DOUBTFUL, _HOPELESS = 0.13, 0.24  # misfits of one stage: rms, over the mean power
_FEWEST_SEEN = 0.75  # of the ports
_BUDGET = 5  # times the first patterns


def suits(rig: Rig) -> bool:
    """Whether a butterfly of this bench's size would be learned sooner with its port mapping."""
    return rig.ports == rig.shifters >= _FEWEST_PORTS and not rig.ports & (rig.ports - 1)


def first_patterns(rig: Rig) -> int:
    return (
        _random(rig) + 1 + sum(_staged(rig, depth) for depth in range(count_stages(rig.ports) - 1))
    )


class ButterflyStrategy(Strategy):
    method, photons = "fit, wired", 40

    def __init__(self, rig: Rig, rng: np.random.Generator, v2pi: Floats, wiring: Wiring) -> None:
        super().__init__(rig, rng, v2pi)
        self._wiring, self._last = wiring, count_stages(rig.ports)
        self._stage_of: dict[int, int] = {}  # by its index, each reading that is not at random

    def begin(self) -> Routine[Estimate | None]:
        yield from self.take(_random(self.rig))
        self._levels = self.readings()
        if self._levels.seen.mean() < _FEWEST_SEEN:
            return None
        # After a reset all piezos have the same past, and so turn alike.
        yield from self._read(np.zeros((1, self.rig.shifters)), self._last, self.rig.policy.checks)
        for again in (False, True):
            yield from self.take(_MORE_PATTERNS * again)
            if (model := (yield from self._solve_stages(again))) is None:
                break
            yield None
            found = fit_butterfly(model, readings := self._so_far(), self.terms(readings))
            if found.noise.rms < CRITERIA.port_misfit:
                return found
        return found if model and found.noise.rms < CRITERIA.lost_noise else None

    def refit(self, earlier: Estimate) -> Estimate:
        readings = self.readings(earlier)
        return fit_butterfly(earlier.model, readings, self.terms(readings), earlier.noise)

    def spent(self, found: Estimate) -> float:
        return len(found.readings) / (_BUDGET * first_patterns(self.rig))

    def holds(self, found: Estimate) -> bool:
        return found.noise.rms < CRITERIA.lost_noise and not follows_square_law(found)

    def _solve_stages(self, again: bool) -> Routine[Model | None]:
        """From the last to the first; None at one that no coupler explains."""
        model = no_stages(self._so_far(), self._stages, self.gain, self._wiring)
        for depth, stage in enumerate(range(self._last - 1, 0, -1)):
            for count in (_MORE_PATTERNS if again else _staged(self.rig, depth), _MORE_PATTERNS):
                yield from self._read(self._patterns(stage, count), stage, self.approach)
                yield None
                grown, misfit = solve_stage(model, self._so_far(), self._stages)
                if misfit < _DOUBTFUL or not depth:  # The last stage's few say little either way.
                    break
            if misfit > _HOPELESS and depth:
                return None
            model = grown
        return solve_stage(model, self._so_far(), self._stages)[0]

    def _patterns(self, stage: int, count: int) -> Floats:
        """Phases that turn each pair of blocks that meet in this stage against each other.

        Were all pairs to turn alike, each port would see a plain fringe, which two sets of
        fields explain. So from one pattern to the next, half of the pairs turn the other way.
        """
        pairs, rng, rows = self.rig.shifters >> stage + 1, self.rng, []
        apart = _APART * rng.choice([-1, 1], pairs)
        halves = rng.permutation(pairs) % 2 * 2 - 1
        most = _FAR_TOGETHER if self.rig.ports >= _LARGE and pairs <= _FEW_PAIRS else _TOGETHER
        for signs in islice(cycle([1, -1] if pairs == 1 else [1, halves, -1, -halves]), count):
            together = rng.uniform(-most, most, (pairs, 1)) * (pairs > 1)
            rows.append(np.repeat(together + np.outer(apart * signs, [1, -1]), 1 << stage))
        return np.array(rows)[:, lines_of(self._wiring, self.rig.ports)[0]]

    def _read(self, phases: Floats, stage: int, approach: Approach) -> Routine[Floats]:
        rig, actuator = self.rig, self.rig.actuator
        base = actuator.volts(actuator.effort(self.span).mean(axis=0))
        patterns = np.clip(actuator.shifted(base, phases / TURN, self.v2pi), *self.span)
        self._stage_of |= dict.fromkeys(range(len(rig.volts), len(rig.volts) + len(phases)), stage)
        return self.read(patterns, approach=approach)

    def _so_far(self) -> Readings:
        return levelled(self.rig.readings(self.first), self._levels)

    @property
    def _stages(self) -> Floats:
        return np.array(
            [self._stage_of.get(k, 0.0) for k in range(self.first, len(self.rig.volts))]
        )


def _staged(rig: Rig, depth: int) -> int:
    counts = _STAGED if rig.ports < _LARGE else _STAGED_IF_LARGE
    return counts[min(depth, len(counts) - 1)]


def _random(rig: Rig) -> int:
    count = max(_FEWEST_RANDOM, _RANDOM_A_STAGE * (count_stages(rig.ports) - _SHALLOW))
    return count + _FOR_CROSSTALK * rig.actuator.heats
