"""Whether a low power fraction is all that a device can give. Only a model knows the ceiling."""

from dataclasses import replace

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky._util.wording import numbered, percent
from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.search import diagnosis
from gm_bluesky.search.codewords import Codewords
from gm_bluesky.search.loop import Calibration
from gm_bluesky.search.protocol import Routine, T
from gm_bluesky.search.rig import Rig
from gm_bluesky.search.strategies.dense import DenseStrategy


def audit(rig: Rig, rng: np.random.Generator, v2pi: Floats, fractions: Floats) -> Routine[str]:
    """Why codewords with these measured ``fractions`` are not ok, or nothing. NaN is not judged.

    High fractions speak for themselves. For lower ones the bench is fitted, as "fit" would do.
    """
    if not (fractions < CRITERIA.self_evident_fraction).any():
        return ""
    route, worst = rig.route, np.arange(rig.ports) == np.nanargmin(fractions)
    calibration = Calibration(DenseStrategy(rig, rng, v2pi), Codewords(worst))
    reference = yield from _as_checks(calibration.run())
    rig.take(route)
    if reference is None or reference.model is None or not reference.ok:
        return (reference.reason if reference else calibration.fault) or (
            f"A port has only {percent(np.nanmin(fractions))} of the light, and no model fits well "
            "enough to show that this is its best achievable fraction. Look for crosstalk between "
            "the phase shifters."
        )
    # Both fractions are as noisy as the light at the dark ports.
    noise = reference.model.residual / np.sqrt(rig.ports)
    short = fractions < (1 - CRITERIA.model_free_fall) * reference.shares - noise
    if not short.any():
        return ""
    coupled = ", as there is crosstalk" * bool(diagnosis.crosstalk(reference.model))
    return (
        f"The codeword of {numbered('port', short)} falls short of its best achievable "
        f'fraction{coupled}. Use method="fit", whose model reaches it.'
    )


def _as_checks(routine: Routine[T]) -> Routine[T]:
    """With no step labelled "verify", as the codewords that it measures are not the run's."""
    try:
        batch = next(routine)
        while True:
            steps = batch and [
                replace(step, stage="check", port=0) if step.stage == "verify" else step
                for step in batch
            ]
            batch = routine.send((yield steps))
    except StopIteration as end:
        result: T = end.value
        return result
