"""What a file does not say of its bench: the shifters' law, a reference arm, and an offset.

Each answer is a hypothesis, which is fitted with the usual terms. The plainest comes first, and
a later one replaces it only if it explains the readings clearly better. The search ends at the
first that leaves little to explain.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.estimation.any_readings import first_fit, fit_readings
from gm_bluesky.estimation.doubts import systematic, unexplained
from gm_bluesky.estimation.objective import one_thread
from gm_bluesky.estimation.posterior import Estimate
from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.model.butterfly import Wiring
from gm_bluesky.model.networks.dense import SMALL
from gm_bluesky.model.readings import Readings
from gm_bluesky.model.terms.background import USUAL_BACKGROUND
from gm_bluesky.optics.model import TransferModel

# These are of `doubts.unexplained`.
_SETTLED = 0.04  # so little that no other hypothesis is tried
_NOISY, _BY_CHANCE = 0.12, 0.015  # nor is one under the first, if under the second is systematic
_BETTER = 0.8  # the fraction of the best so far that a later hypothesis must stay under
# A port's darkest reading, over the swing of its fringes. Light that does not interfere is rarely
# more, and noise about zero is less.
_LARGE_OFFSET = 0.15
# The u² that a heater's law gives, for a unit of u, from which no piezo bends as much. It is 0.5
# for a range that begins at zero volts.
_HEATERS_BEND = 0.3


@dataclass(frozen=True, eq=False)
class _Hypothesis:
    readings: Readings  #: as it sees them: less the offset, and with its law and inputs
    offset: Floats | None
    notes: tuple[str, ...]


@one_thread()
def fit_unknown_bench(
    readings: Readings, v2pi: Floats | None, wiring: Wiring | None, choose_law: bool
) -> TransferModel:
    """The fit of the best hypothesis. Its notes say what was assumed."""
    best: tuple[_Hypothesis, Estimate | None] | None = None
    least = np.inf
    for hypothesis in _hypotheses(readings, choose_law and not wiring):
        if wiring:  # A butterfly has a shifter on every input, and a fit of its own.
            best = hypothesis, None
            break
        found = first_fit(hypothesis.readings, v2pi)
        left = unexplained(found)
        settled = left < _SETTLED or (left < _NOISY and systematic(found) < _BY_CHANCE)
        if choose_law and _mimics_heaters(found):
            left, settled = max(left / _BETTER**2, _SETTLED), False
        if best is None or left < _BETTER * least:
            best, least = (hypothesis, found), left
        if settled:
            break
    assert best is not None
    hypothesis, dense = best
    model = fit_readings(hypothesis.readings, v2pi, wiring, dense=dense)
    return replace(model, offset=hypothesis.offset, notes=hypothesis.notes + model.notes)


def _hypotheses(readings: Readings, choose_law: bool) -> Iterator[_Hypothesis]:
    shifters, ports = readings.shifters, readings.powers.shape[1]
    # Among many inputs one more hardly shows, unless there is a port for it.
    arms = [False] * (shifters > 1) + [True] * (shifters <= SMALL or ports == shifters + 1)
    for offset, reference, heaters in product(
        _offsets(readings), arms, [False, True][: 1 + choose_law]
    ):
        seen, notes = readings, []
        if heaters:
            seen = replace(seen, actuator=ACTUATORS["heater"], path=None, stops=None, rising=None)
            notes.append("the phase follows the square of the volts, as a heater's does")
        if reference:
            seen = seen.with_reference_arm()
            notes.append("a reference arm, which has no phase shifter")
        if offset is not None:
            seen = replace(seen, powers=seen.powers - offset)
            notes.append(
                "an offset under the fringes, which the power fractions leave out (if it is light, "
                "as with a poor visibility, the true fractions are lower)"
            )
        yield _Hypothesis(seen, offset, tuple(notes))


def _offsets(readings: Readings) -> list[Floats | None]:
    """None, and what brings each port's darkest readings near zero; the likelier first."""
    dark, bright = np.percentile(readings.powers, [1, 99], axis=0)
    swing = bright - dark
    sizes = (dark / np.where(swing > 0, swing, np.inf))[swing > _LARGE_OFFSET * swing.max()]
    if readings.readout.counted or np.abs(sizes).max(initial=0) < _LARGE_OFFSET:
        return [None]
    offset = dark - USUAL_BACKGROUND * (readings.powers.mean(axis=0) - dark)
    if sizes.min() < -_LARGE_OFFSET:
        return [offset]
    # Sweeps about a codeword never darken its port, and so look like an offset on that one alone.
    return [offset, None] if np.median(sizes) > _LARGE_OFFSET else [None, offset]


def _mimics_heaters(found: Estimate) -> bool:
    """Whether a piezo's nonlinearity has been bent into the square law."""
    response, shifters = found.model.response, found.readings.shifters
    bend = np.median((response.nonlinearity[0] * np.sign(response.scale.centre))[:shifters])
    return not response.actuator.heats and bool(bend > _HEATERS_BEND)
