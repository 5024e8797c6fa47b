"""One attempt at the butterfly's own model: a few probes for each stage, and a few at random."""

from itertools import cycle, islice

import numpy as np

from gm_bluesky._util.arrays import TURN, Bools, Floats
from gm_bluesky.model.butterfly import Wiring, count_stages
from gm_bluesky.model.response import DEAD_BAND
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.model import settled
from gm_bluesky.search import diagnose
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.confirm import lags, verified
from gm_bluesky.search.fitting.readings import Readings
from gm_bluesky.search.fitting.wired_solve import RANDOM, WiredSolver
from gm_bluesky.search.placing import probe
from gm_bluesky.search.protocol import Routine
from gm_bluesky.search.rig import Rig

#: With fewer ports the dense fit takes no more readings.
FEWEST_PORTS = 8

# All tuned. Misfits and errors are rms over the mean power, and beyond shot noise.
# Random probes come first. A large fit needs more, as it has more places in which to go wrong.
_FEWEST_RANDOM, _RANDOM_A_STAGE, _SHALLOW = 5, 2, 4
_FOR_CROSSTALK = 8
_CHECKS, _MORE_PROBES = 2, 2
# Of the last stage, the one before it, and so on. Near the outputs the butterfly falls into many
# small problems, of which some would go wrong; further in, one large problem averages that out.
_STAGED_PROBES = (2, 4, 3, 2)
_LARGE, _STAGED_PROBES_IF_LARGE = 256, (2, 6, 5, 4, 3)
# How far each block turns from its sibling's mean, and the most that a pair turns together, in rad.
# More would let the mirrors' unknown gains drown the signal.
_APART, _TOGETHER = 0.7, 0.7
_FAR_TOGETHER, _FEW_PAIRS = 1.2, 8  # near a large butterfly's outputs, to tell rare twins apart
_PHOTONS = 40  # a port, in each probe
_DOUBTFUL, _HOPELESS, _LOST = 0.13, 0.24, 0.15  # misfits: of a stage, and of the whole
_FEWEST_SEEN = 0.75  # of the ports
# The share that the worst codeword may be expected to lose: in between, this part of the noise.
_QUIET, _NOISY, _OF_NOISE, _FAIR = 0.0015, 0.004, 0.1, 0.015
# A prediction's error beyond the noise: for the codewords, and for the mirrors' gains alone.
_EXCESS, _ROUGHLY = 0.1, 0.25
_BIAS, _OVER_SCATTER = 0.06, 2.5  # a misfit that is suspect, unless repeats scatter nearly as much
_GROWTH = (0.15, 0.5)  # the least and the most that a round adds to the probes
_ROUNDS = 6
_SECOND_LOOKS = 1  # rounds before a mirror is called dead: so looks one that the fit has lost
_PINCHED = 0.0007  # the share that codewords may lose to a narrow window


def suits(rig: Rig) -> bool:
    """Whether a butterfly of this bench's size would be learned sooner with its wiring."""
    return rig.ports == rig.shifters >= FEWEST_PORTS and not rig.ports & (rig.ports - 1)


def expected_probes(rig: Rig) -> int:
    """The readings before the verification, if all goes well."""
    staged = sum(_staged_probes(rig, depth) for depth in range(count_stages(rig.ports) - 1))
    return _random_probes(rig) + 1 + staged + _CHECKS + 1


class WiredAttempt:
    """Probes until the wired model holds, or clearly does not.

    The readings from index `first` all lie in the rig's window, where a dense fit can use them.
    """

    solver: WiredSolver

    def __init__(
        self, rig: Rig, rng: np.random.Generator, turn: Floats, ports: Bools, wiring: Wiring
    ) -> None:
        self.rig, self.rng, self.turn, self.ports, self.wiring = rig, rng, turn, ports, wiring
        self.first = len(rig.volts)
        self._span = rig.open_window(turn)
        self._approach = rig.policy.probes
        self._staged: dict[int, int] = {}  # the stage of each reading that is not a random probe

    def run(self) -> Routine[Codebook | None]:
        """The codebook, good or with a known fault; None if this wiring does not lead to one."""
        yield from self._random(_random_probes(self.rig))
        self.solver = solver = WiredSolver(self.wiring, self._readings)
        if solver.seen.mean() < _FEWEST_SEEN:
            return None
        # After a wipe all mirrors have the same past, and so turn alike.
        yield from self._read(np.zeros(self.rig.shifters), solver.stages, self.rig.policy.checks)
        for again in (False, True):
            if again:
                yield from self._random(_MORE_PROBES)
            if not (yield from self._peel(again)):
                break
            yield None
            solver.settle(self._readings)
            if solver.noise < _LOST:
                self.solver = solver.coupled(self._readings)
                return (yield from self._improve())
        return None

    def _peel(self, again: bool) -> Routine[bool]:
        """Find the stages from the last to the first; False at one that no coupler explains."""
        solver, gain = self.solver, TURN / self.rig.actuator.turn_effort(self.turn)
        solver.begin(self._readings, self._stages, gain)
        for depth, stage in enumerate(range(solver.stages - 1, RANDOM, -1)):
            for count in (_MORE_PROBES if again else _staged_probes(self.rig, depth), _MORE_PROBES):
                yield from self._probe_stage(stage, count)
                yield None
                network, misfit = solver.peeled(self._readings, self._stages)
                # The last stage's few probes say little either way.
                if misfit < _DOUBTFUL or not depth:
                    break
            if misfit > _HOPELESS and depth:
                return False
            solver.network = network
        solver.network = solver.peeled(self._readings, self._stages)[0]
        return True

    def _improve(self) -> Routine[Codebook | None]:
        """Check on fresh probes, and take more until the codewords can be trusted."""
        rig, solver, verifications, scatter = self.rig, self.solver, 0, None
        for left in reversed(range(_ROUNDS)):
            yield from self._random(_CHECKS, "check", rig.policy.checks)
            readings = self._readings
            fresh = np.arange(len(readings.volts))[::-1] < _CHECKS
            error, whole = (solver.error(readings, fresh, laser) for laser in (False, True))
            if scatter is None:
                if (yield from lags(rig, solver.residual)):
                    return None
                scatter = diagnose.difference(rig, *rig.powers[-2:]) / np.sqrt(2)
            yield None
            solver.refine(self._readings)
            if solver.noise > _LOST:
                return None
            noise = solver.noise**2 + solver.shot
            # A mean of n squared errors scatters by about √(4/n) of itself.
            excess = error**2 - noise * (1 + 3 * np.sqrt(4 / (_CHECKS * rig.ports)))
            good = np.clip(_OF_NOISE * np.sqrt(noise), _QUIET, _NOISY) if left else _FAIR
            biased = left and solver.noise > max(_BIAS, _OVER_SCATTER * scatter)
            # The loss falls as one over the probes.
            more = int(np.clip(solver.uncertainty / good - 1, *_GROWTH) * len(readings.volts))
            if left and excess < _ROUGHLY**2 and self._widen():
                more = max(more, 2 * _MORE_PROBES)
            elif excess > _EXCESS**2 or biased or solver.misses_ports:
                self._approach = rig.policy.checks
            elif solver.idle.any() and left >= _ROUNDS - _SECOND_LOOKS:
                more = int(_GROWTH[1] * len(readings.volts))
            elif solver.uncertainty < good:
                if codebook := (yield from self._verify(whole)):
                    return codebook
                if (verifications := verifications + 1) == 2:
                    return None
                self._approach = rig.policy.checks
            if left:
                yield from self._random(more)
                yield None
                solver.refine(self._readings)
        return None

    def _verify(self, prediction_error: float) -> Routine[Codebook | None]:
        model = settled(self.solver.model(prediction_error), self.rig.route.window)
        turn = np.where(self.solver.idle, self.turn, model.volts_per_turn)
        return verified(self.rig, model, self.ports, self.solver.idle, turn)

    def _widen(self) -> bool:
        """Whether the window is too narrow for the codewords; if so, it is made wider."""
        rig, solver = self.rig, self.solver
        gain = np.where(solver.idle, 1, np.abs(solver.network.response.gain))
        found = np.where(solver.idle, np.abs(self.turn), rig.actuator.turn_volts(TURN / gain))
        room = rig.limits if rig.route.window is None else self._span
        turns, most = ((1 - DEAD_BAND) * rig.turns_in(ends, found) for ends in (room, rig.limits))
        # An input that cannot reach a gap of g rad loses g³ / 24π of its light on average.
        gaps = TURN * np.maximum(np.minimum(most, 1) - turns, 0)
        if np.mean(gaps**3) / (12 * TURN) < _PINCHED:
            return False
        self.turn = np.sign(self.turn) * np.where(gaps > 0, found, np.abs(self.turn))
        self._span = rig.open_window(self.turn)
        return True

    @property
    def _readings(self) -> Readings:
        return self.rig.readings(self.first)

    @property
    def _stages(self) -> list[int]:
        return [self._staged.get(row, RANDOM) for row in range(self.first, len(self.rig.volts))]

    def _random(
        self, count: int, label: str = "probe", approach: Approach | None = None
    ) -> Routine[None]:
        approach = self._approach if approach is None else approach
        return probe(self.rig, self.rng, self._span, count, label, approach, _PHOTONS)

    def _probe_stage(self, stage: int, count: int) -> Routine[None]:
        """Turn each pair of blocks that meet in this stage against each other.

        Were all pairs to turn alike, each port would see a plain fringe, which two sets of
        fields explain. So from one probe to the next, half of the pairs turn the other way.
        """
        pairs, rng = self.rig.shifters >> stage + 1, self.rng
        apart = _APART * rng.choice([-1, 1], pairs)
        halves = rng.permutation(pairs) % 2 * 2 - 1
        most = _FAR_TOGETHER if self.rig.ports >= _LARGE and pairs <= _FEW_PAIRS else _TOGETHER
        for signs in islice(cycle([1, -1] if pairs == 1 else [1, halves, -1, -halves]), count):
            together = rng.uniform(-most, most, (pairs, 1)) * (pairs > 1)
            phases = np.repeat(together + np.outer(apart * signs, [1, -1]), 1 << stage)
            yield from self._read(phases[self.solver.lines[0]], stage, self._approach)

    def _read(self, phases: Floats, stage: int, approach: Approach) -> Routine[None]:
        rig = self.rig
        low, high = rig.actuator.effort(self._span)
        base = rig.actuator.volts((low + high) / 2)
        volts = np.clip(rig.actuator.shifted(base, phases / TURN, self.turn), *self._span)
        self._staged[len(rig.volts)] = stage
        yield from rig.read(volts, "probe", approach=approach, photons=_PHOTONS)


def _staged_probes(rig: Rig, depth: int) -> int:
    counts = _STAGED_PROBES if rig.ports < _LARGE else _STAGED_PROBES_IF_LARGE
    return counts[min(depth, len(counts) - 1)]


def _random_probes(rig: Rig) -> int:
    count = max(_FEWEST_RANDOM, _RANDOM_A_STAGE * (count_stages(rig.ports) - _SHALLOW))
    return count + _FOR_CROSSTALK * rig.actuator.heats
