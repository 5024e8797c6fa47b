"""A free matrix, which suits any device: about three random patterns for each shifter."""

from collections.abc import Set

import numpy as np

from gm_bluesky._util.arrays import TURN, Floats
from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.estimation.initialisers.dense import fit_dense
from gm_bluesky.estimation.misdescription import as_heaters, in_decibels, suspicious
from gm_bluesky.estimation.posterior import Estimate
from gm_bluesky.estimation.selection import clearly_better
from gm_bluesky.model.networks.dense import SMALL
from gm_bluesky.model.terms import STEP_TERMS
from gm_bluesky.search import diagnosis
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.light import varies
from gm_bluesky.search.patterns import latin_hypercube
from gm_bluesky.search.placing import place
from gm_bluesky.search.protocol import Routine
from gm_bluesky.search.rig import Rig
from gm_bluesky.search.strategies import Strategy
from gm_bluesky.search.v2pi_scan import scan_v2pi

# Light adds its mean to the counts' dispersion. That shows once their number times its square is
# this, and less light than the second, in photons a reading, is looked for no longer.
_TELLING, _FAINTEST = 400, 0.3
_FLAT = 0.15  # of its mean: a port that varies less may not respond at all
_ROUGHLY_KNOWN, _AROUND = 0.05, 1.3  # an expected loss; rad from a codeword, at the most
_MOST_RIVAL_FITS = 3  # each is a whole fit


def first_patterns(rig: Rig, scanned: bool = False) -> int:
    """Just more than the fit needs to find the matrix. A small one can afford many starts."""
    small = rig.shifters <= SMALL
    sparing = small and not rig.readout.counted  # Counts fix each port's level less well.
    each, spare = (5 - small, 0) if rig.actuator.heats else (3 - sparing / 2, small)
    # The smallest benches have next to nothing left for the hysteresis, or for the gains.
    spare += rig.shifters <= 8 and rig.actuator.memory and rig.policy.probes is Approach.TRACED
    each += scanned * (not rig.actuator.heats) / 2  # A V2π scan does not show the signs.
    each += 4 * (rig.ports < min(rig.shifters, 4)) / rig.ports
    return int(each * rig.shifters) + spare


class DenseStrategy(Strategy):
    method, last_resort = "fit", True
    _rival_fits = 0

    def begin(self) -> Routine[Estimate | None]:
        yield from self.take(max(first_patterns(self.rig, self.first > 0) - self._count, 0))
        if self.rig.readout.counted:
            yield from self._count_enough()
        elif np.all(self._powers.std(axis=0) <= _FLAT * np.abs(self._powers.mean(axis=0))):
            yield from scan_v2pi(self.rig)  # It raises if the light does not respond.
            self.first, self.span = len(self.rig.volts), self._open()
            yield from self.take(first_patterns(self.rig))
        yield None
        return fit_dense(readings := self.readings(), self.terms(readings), self.gain)

    def refit(self, earlier: Estimate) -> Estimate:
        readings = self.readings(earlier)
        terms = {*self.terms(readings), *earlier.model.terms} - STEP_TERMS
        return fit_dense(readings, terms, self.gain, earlier)

    def completed(self, found: Estimate, terms: Set[str]) -> Estimate:
        """Strong crosstalk is not found from a fit without it, and needs starts of its own."""
        if self.rig.ports > SMALL and found.expected_loss > CRITERIA.undetermined_loss:
            return found  # It has not found the device yet, and any term would seem to help.
        found, readings = super().completed(found, terms), found.readings
        if found.noise.rms < CRITERIA.port_misfit or "vibration" in terms or self.rig.ports > SMALL:
            return found
        rival = fit_dense(readings, {*self.terms(readings), "crosstalk"}, self.gain, starts=6)
        return rival if clearly_better(rival, found) else found

    def take_more(self, count: int, found: Estimate) -> Routine[Floats]:
        """Once the codewords are roughly known, read around them.

        The shifters' response is then measured where it matters, and a lone port is bright.
        """
        rig = self.rig
        known = found.expected_loss < _ROUGHLY_KNOWN and not found.idle.any()
        if (
            not (count and known and rig.ports <= SMALL and self.explains(found))
            or rig.readout.counted
        ):
            return self.take(count)
        codewords = place(rig, self.transfer_model(found, None), found.idle)[0]
        rows = codewords[(self._count + np.arange(count)) % rig.ports]
        offsets = _AROUND * (2 * latin_hypercube(self.rng, count, rig.shifters) - 1)
        return self.read(np.clip(rig.actuator.shifted(rows, offsets / TURN, self.v2pi), *self.span))

    def spent(self, found: Estimate) -> float:
        rig, worth = self.rig, 1.0
        if rig.readout.counted:
            worth = min(worth, float(np.mean(found.readings.level)) / CRITERIA.photons_per_pattern)
        return worth * self._count / (CRITERIA.patterns_per_shifter * rig.shifters + 12)

    def misdescription(self, found: Estimate) -> Routine[str]:
        """A rival is named once it has explained the readings twice, the second time more."""
        if self._rival_fits >= _MOST_RIVAL_FITS or not suspicious(found):
            return ""
        self._rival_fits += 1
        yield None
        if not (reason := self._rival(found)):
            return ""
        yield from self.take(max(self.rig.shifters, 8))
        yield None
        return reason if self._rival(self.refit(found)) == reason else ""

    def _rival(self, found: Estimate) -> str:
        if in_decibels(found, self.rig.readings(self.first), self.gain):
            return diagnosis.DECIBELS_FOR_POWERS
        return diagnosis.heaters(self.rig) if as_heaters(found, self.v2pi) else ""

    def _count_enough(self) -> Routine[None]:
        """Take patterns until each port has had photons enough for a first fit."""
        while True:
            powers, mean = self._powers, max(float(self._powers.mean()), 1e-9)
            wanted = min(CRITERIA.photons_per_pattern / mean, CRITERIA.most_counted_readings / 4)
            lacking = int(wanted * self.rig.shifters) - self._count
            telling = powers.size * max(mean, _FAINTEST) ** 2 > _TELLING
            if (telling or lacking <= 0) and not varies(powers):
                raise diagnosis.no_response(self.rig)
            if lacking <= 0:
                return
            yield from self.take(min(lacking, self._count))

    @property
    def _count(self) -> int:
        return len(self.rig.volts) - self.first

    @property
    def _powers(self) -> Floats:
        return np.array(self.rig.powers[self.first :])
