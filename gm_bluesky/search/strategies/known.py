"""An earlier model, of which only the input phases have moved: a handful of random patterns."""

from dataclasses import replace

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.estimation.initialisers.known import HELD, fit_known
from gm_bluesky.estimation.posterior import Estimate
from gm_bluesky.estimation.result import findings
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.model import TransferModel, in_convention, shifted
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.protocol import Routine
from gm_bluesky.search.rig import Rig
from gm_bluesky.search.route import Route
from gm_bluesky.search.strategies import Strategy

_BUDGET = 4  # times the first patterns, on a bench that is noisy
_ROUGH, _FAR = 0.07, 0.1  # a residual, over the mean power; and half a phase variance, in rad²
_EXCESS = 0.08  # misfit beyond the earlier model's own, over the mean power: it loses about 0.3 %


def suits(rig: Rig, previous: Codebook) -> bool:
    """Whether its model was good, and the bench is driven and read as it was then."""
    model, limits = previous.model, previous.limits
    if model is None or limits is None or not model.determined:
        return False
    same = (previous.actuator, previous.readout) == (rig.actuator.name, rig.readout.name)
    return same and np.allclose(limits, rig.limits)


def first_patterns(rig: Rig) -> int:
    """Each gives as many numbers as there are ports, so the count does not grow with the size."""
    return (5 if rig.ports < 8 else 4) * -(-rig.shifters // rig.ports)


class KnownStrategy(Strategy):
    method, photons, held = "fit, from previous", 100, HELD
    validation_patterns = 0  # Nearly every value read is spare, and so already tests the model.

    def __init__(self, rig: Rig, rng: np.random.Generator, previous: Codebook) -> None:
        assert previous.model is not None
        self._earlier = previous.model
        rig.take(Route.of(previous, rig.limits))
        super().__init__(rig, rng, previous.model.volts_per_turn)
        self.approach = Approach.FROM_ANYWHERE

    def begin(self) -> Routine[Estimate | None]:
        yield from self.take(first_patterns(self.rig))
        yield None
        return fit_known(self._earlier, self.rig.readings(self.first))

    def refit(self, earlier: Estimate) -> Estimate:
        return fit_known(self._earlier, self.rig.readings(self.first))

    def spent(self, found: Estimate) -> float:
        return len(found.readings) / (_BUDGET * first_patterns(self.rig))

    def holds(self, found: Estimate) -> bool:
        """If no input phases explain the readings, more has changed. One more look is allowed."""
        moved = 1 - abs(
            np.mean(np.exp(1j * (found.model.values["input_phases"] + found.model.offset)))
        )
        rough = self._earlier.residual**2 - np.mean(found.readings.shot) > _ROUGH**2
        if rough and self.rig.shifters < 8 and moved > _FAR:
            return False  # Such a model is good only near its own codewords.
        return self.explains(found) or len(found.readings) <= first_patterns(self.rig)

    def explains(self, found: Estimate) -> bool:
        earlier = self._earlier
        noise = max(earlier.residual**2 - np.mean(found.readings.shot), 0)
        allowed = _EXCESS**2 + 2 * noise + 4 * earlier.uncertainty
        return bool(found.scatter.rms**2 < allowed and super().explains(found))

    def transfer_model(self, found: Estimate, error: float | None) -> TransferModel:
        earlier, values = self._earlier, found.model.values
        level = np.sum(np.abs(earlier.matrix) ** 2) + earlier.floor.sum()
        power = values["power"].item() * found.readings.level.sum() / level
        moved = shifted(earlier, values["input_phases"][0] + found.model.offset, power)
        moved = replace(moved, residuals=None, notes=findings(found))
        return in_convention(moved, self.rig.actuator.origin(self.rig.limits))

    def widen(self, found: Estimate) -> bool:
        return False

    def _open(self) -> Floats:
        return np.clip(self.rig.around(self.v2pi), *self.rig.room)
