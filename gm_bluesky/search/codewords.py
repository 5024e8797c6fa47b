"""The goal of `learn_codebook`: each port's codeword, measured against its model's promise."""

from dataclasses import dataclass, replace

import numpy as np

from gm_bluesky._util.arrays import Bools
from gm_bluesky.estimation.posterior import Estimate
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.search import diagnosis
from gm_bluesky.search.loop import Calibration
from gm_bluesky.search.placing import place
from gm_bluesky.search.protocol import Routine
from gm_bluesky.search.verify import assemble, least_signals, measure_against


@dataclass(frozen=True, eq=False)
class Codewords:
    ports: Bools  #: those whose codewords are measured

    def verified(
        self, calibration: Calibration[Codebook], found: Estimate
    ) -> Routine[Codebook | None]:
        strategy, rig = calibration.strategy, calibration.strategy.rig
        model = strategy.transfer_model(found, calibration.error)
        volts, pinned = place(rig, model, found.idle)
        reason = (
            diagnosis.dead_shifters(found.idle)
            or ("" if found.readings.seen.all() else diagnosis.dark_detectors(rig) or model.reason)
            or diagnosis.out_of_reach(rig, model, volts, pinned)
        )
        least = least_signals(model, volts, found.scatter) - (np.inf if reason else 0)
        powers, fallen = yield from measure_against(rig, volts, self.ports, least)
        short, clipped = fallen.any(), diagnosis.clipped_codewords(model, volts, powers)
        if clipped and not (reason or short):
            # Only a codeword is bright enough to show that a detector compresses.
            yield None
            found = calibration.reconsidered(found)
            model = strategy.transfer_model(found, calibration.error)
            clipped = diagnosis.clipped_codewords(model, volts, powers)
        if short and not clipped:
            return None
        v2pi = np.where(found.idle, strategy.v2pi, model.volts_per_turn)
        model = replace(model, notes=(*calibration.repeatability.findings(found), *model.notes))
        codebook = assemble(rig, volts, powers, reason or clipped, v2pi, model)
        return replace(codebook, method=strategy.method)
