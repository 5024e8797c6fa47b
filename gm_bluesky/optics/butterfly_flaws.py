"""What is wrong inside a fitted butterfly, as far as intensities can tell.

A loss that is common to both waveguides of a coupler looks the same before it as after it. So a
waveguide's loss here is what it loses beyond the other waveguide of its coupler, and their common
loss is counted further on. A single lossy waveguide shows where it is. A loss common to all
waveguides does not show at all.
"""

from dataclasses import dataclass

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky._util.wording import percent
from gm_bluesky.model.butterfly import Butterfly, Lines, paired

__all__ = ["find_flaws"]

# Tuned: a value is determined if one sigma of it is under this, in splitting and in dB.
_LOOSEST_SPLITTING, _LOOSEST_LOSS = 0.05, 0.8
# The largest of n chance errors is about √(2 ln n) sigma. Tuned: a flaw must be this much more.
_BEYOND_CHANCE = 1.0
_DARKEST = 1e-12


@dataclass(frozen=True)
class Flaw:
    """One uneven coupler or lossy line. Stages, couplers and lines count from 1."""

    kind: str  #: "coupler", or "line" for the line that enters the stage
    stage: int
    number: int
    lines: tuple[int, ...]
    value: float  #: the part of the power that crosses, or the loss in dB
    error: float  #: one sigma
    cost: float  #: the part of its codeword's light that it takes from each port behind it
    ports: int  #: how many those are

    def __str__(self) -> str:
        if self.kind == "coupler":
            lower, upper = self.lines
            what = (
                f"Coupler {self.number} of stage {self.stage} (waveguides {lower} and {upper}) has "
                f"a splitting ratio of {100 * self.value:.1f} ± {percent(self.error)}"
            )
        else:
            what = (
                f"Waveguide {self.number} into stage {self.stage} loses {self.value:.2f} ± "
                f"{self.error:.2f} dB more than its partner"
            )
        return f"{what}, which costs {self.ports:,} ports {percent(self.cost, 2)} of their light."


@dataclass(frozen=True, eq=False)
class Flaws:
    """Values with one sigma of each, which are NaN where the readings do not determine them."""

    splitting: Floats  #: stages x ports/2: the part of the power that crosses
    splitting_errors: Floats
    losses: Floats  #: stages x ports, in dB; stage 1's include unequal input powers
    loss_errors: Floats
    worst: tuple[Flaw, ...]  #: those clear of chance, by the light that they cost in all


def coupler_lines(ports: int, stage: int) -> Lines:
    """Couplers x 2: the lower and the upper line of each coupler of a stage, all from 0."""
    return paired(np.arange(ports), stage).swapaxes(1, 2).reshape(-1, 2)


def imbalances(stages: Butterfly) -> Floats:
    """Stages x couplers: the dB by which the upper line loses more than the lower."""
    losses = -10 * np.log10(np.maximum(stages.transmission, _DARKEST))
    found, shared = np.empty(stages.splitting.shape), np.zeros(stages.ports)
    for stage, own in enumerate(losses):
        lines = coupler_lines(stages.ports, stage)
        both = (own + shared)[lines]
        found[stage], shared[lines] = both[:, 1] - both[:, 0], both.min(axis=1, keepdims=True)
    return found


def find_flaws(stages: Butterfly, most: int = 5) -> Flaws:
    """A butterfly's couplers and waveguides, and the ``most`` worst. Without errors it is exact."""
    ports, imbalance = stages.ports, imbalances(stages)
    splitting_errors, imbalance_errors = (
        np.zeros(imbalance.shape) if errors is None else errors
        for errors in (stages.splitting_errors, stages.imbalance_errors)
    )
    splitting = np.where(splitting_errors < _LOOSEST_SPLITTING, stages.splitting, np.nan)
    imbalance = np.where(imbalance_errors < _LOOSEST_LOSS, imbalance, np.nan)
    losses, loss_errors = np.empty((2, *stages.phases.shape))
    sigmas = np.sqrt(2 * np.log(2 * imbalance.size)) + _BEYOND_CHANCE
    flaws = []
    for stage, (crossing, lean) in enumerate(zip(splitting, imbalance, strict=True)):
        lines = coupler_lines(ports, stage)
        losses[stage, lines] = np.maximum(np.outer(lean, [-1, 1]), 0)
        loss_errors[stage, lines] = imbalance_errors[stage, :, None]
        # A line brings this part of the codeword's field to each of the ports behind it.
        behind = ports >> stage
        for index in np.flatnonzero(abs(crossing - 0.5) > sigmas * splitting_errors[stage]):
            value, error = float(crossing[index]), float(splitting_errors[stage, index])
            cost = _cost((value**0.5 + (1 - value) ** 0.5) / 2**0.5, 2 / behind)
            both = tuple((lines[index] + 1).tolist())
            flaws.append(
                Flaw("coupler", stage + 1, int(index) + 1, both, value, error, cost, behind)
            )
        for line in np.flatnonzero(losses[stage] > sigmas * loss_errors[stage]).tolist():
            value, error = float(losses[stage, line]), float(loss_errors[stage, line])
            cost = _cost(10 ** (-value / 20), 1 / behind)
            flaws.append(Flaw("line", stage + 1, line + 1, (line + 1,), value, error, cost, behind))
    flaws.sort(key=lambda flaw: -flaw.cost * flaw.ports)
    return Flaws(
        splitting,
        np.where(np.isnan(splitting), np.nan, splitting_errors),
        losses,
        np.where(np.isnan(losses), np.nan, loss_errors),
        tuple(flaws[:most]),
    )


def _cost(amplitude: float, part: float) -> float:
    return 1 - (1 - part * (1 - amplitude)) ** 2
