"""One attempt at a dense model: probe, fit, check on fresh readings, apply, measure."""

import numpy as np

from gm_bluesky._util.arrays import Bools, Floats
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.model import TransferModel, settled
from gm_bluesky.search import diagnose, rivals
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.confirm import lags, prediction_error, verified
from gm_bluesky.search.fitting.dense import Fit, fit, tested
from gm_bluesky.search.fitting.descend import SMALL
from gm_bluesky.search.fitting.ends import BRANCH, usual_terms
from gm_bluesky.search.fitting.judge import WORST_MISFIT
from gm_bluesky.search.light import varies
from gm_bluesky.search.placing import place, probe
from gm_bluesky.search.protocol import Routine
from gm_bluesky.search.rig import Rig
from gm_bluesky.search.turns import no_response, survey

# All tuned. Errors are rms over the mean power, and probes are counted for each mirror.
_ENOUGH_PROBES, _MOST_PROBES = 8, 11  # from the first on, a merely fair fit is accepted
# The share expected to be lost: between these, that part of the misfit. And what is merely fair.
_GOOD_UNCERTAINTY, _OF_MISFIT, _FAIR_UNCERTAINTY = (0.001, 0.003), 0.05, 0.01
_COUNTED_UNCERTAINTY = (0.003, 0.005)  # with few photons, at 4 and 16 mirrors: few are less sure
_GOOD_PREDICTION, _FAIR_PREDICTION = 0.09, 0.22
_ROUGH, _SUSPECT, _LOST = 0.025, 0.06, 0.15  # misfits
_UNTRUSTED = 0.11  # a misfit that a large bench, too, does not average out
_BIASED = 2.5  # a misfit over the noise that more probes will not mend
_FIRST_PHOTONS, _MOST_COUNTED = 80, 2000  # a port before the first fit; probes of a counted bench
# Light adds its mean to the counts' dispersion. That shows once their number times its square is
# this, and less light than that is looked for no longer.
_TELLING, _FAINTEST = 400, 0.3
_FAINT_FRINGES = 0.4  # a floor, over the mean power
_FLAT = 0.15  # of its mean: a port that varies less may not respond at all
_NARROW = 0.67  # turns; probes over fewer are spread wider
_ASKED, _GROWTH = 0.92, 1.8  # of the turn found, and the most that a window grows at once
_PINCHED = 0.0015  # the share that a codeword may lose to a narrow window


def first_probes(rig: Rig) -> int:
    """Just more than the fit needs to find the matrix. A small one can afford many starts."""
    small = rig.shifters <= SMALL
    if rig.actuator.heats:
        return (5 - small) * rig.shifters
    traced = rig.actuator.memory and rig.policy.probes is Approach.TRACED
    return int((3 - small / 2 + traced / 2) * rig.shifters) + small


class Attempt:
    """Probes around one guess at the volts per turn, until the model holds or clearly does not."""

    fit: Fit

    def __init__(self, rig: Rig, rng: np.random.Generator, turn: Floats, ports: Bools) -> None:
        self.rig, self.rng, self.turn, self.ports = rig, rng, turn, ports
        self.first, self.guess = len(rig.volts), turn
        self.span = rig.open_window(turn)
        self.cause = ""  #: a fault that no further reading will mend
        self._approach = rig.policy.probes
        self._extra: set[str] = {"drift"}
        self._examined, self._noise = False, 0.0

    @property
    def model(self) -> TransferModel:
        """As it holds for codewords."""
        return settled(self.fit.model, self.rig.route.window)

    def run(self) -> Routine[Codebook | None]:
        rig, mirrors = self.rig, self.rig.shifters
        checks = int(np.clip(np.ceil(12 / rig.ports), 2, 6))
        yield from self._begin()
        verifications = 0
        while not self.cause and self._worth <= _MOST_PROBES * mirrors + 4 * checks:
            lenient = self._worth >= _ENOUGH_PROBES * mirrors
            if self._widen():
                yield from self._probe(max(mirrors, checks))
            if self._promising(lenient):
                if (yield from self._check(checks, lenient)):
                    if self.fit.estimate.misfit > _SUSPECT and (yield from self._biased()):
                        return None
                    if codebook := (yield from self._verify()):
                        return codebook
                    if (verifications := verifications + 1) == 2:
                        return None
                    self._approach = rig.policy.checks
                elif mirrors <= 2 * checks and not rig.readout.counted:
                    continue
            misfit = self.fit.estimate.misfit
            if self._worth > 4 * mirrors and misfit > _LOST and diagnose.saturated_detectors(rig):
                return None
            due = 3.5 if misfit < _LOST else 5  # More probes may yet find a lost fit.
            if self._worth > due * mirrors + 4 and misfit > _SUSPECT and not self._examined:
                yield from self._examine()
                hopeless = self.fit.estimate.misfit > max(_LOST, _BIASED * self._noise)
                if hopeless and rig.policy.then and rig.actuator.memory:
                    return None
            if not self.cause:
                yield from self._probe(self._more(checks))
        return None

    def _begin(self) -> Routine[None]:
        rig = self.rig
        yield from probe(rig, self.rng, self.span, max(first_probes(rig) - self._count, 0))
        if rig.readout.counted:
            while (lacking := self._lacking_photons()) > 0:
                yield from probe(rig, self.rng, self.span, min(lacking, self._count))
                mean = float(np.mean(powers := np.array(rig.powers[self.first :])))
                if powers.size * max(mean, _FAINTEST) ** 2 > _TELLING and not varies(powers):
                    break
            if not varies(np.array(rig.powers[self.first :])):
                raise no_response(rig)
        else:
            powers = np.array(rig.powers[self.first :])
            if np.all(powers.std(axis=0) <= _FLAT * np.abs(powers.mean(axis=0))):
                yield from self._flat()
        yield from self._refit(None)
        if self.fit.estimate.floor.mean() > _FAINT_FRINGES:
            yield None
            self.cause = rivals.in_decibels(self.fit, self.turn)

    def _flat(self) -> Routine[None]:
        """The light hardly varies: raise if it does not respond, and else begin again."""
        yield from survey(self.rig)
        self.first, self.span = len(self.rig.volts), self.rig.open_window(self.turn)
        yield from probe(self.rig, self.rng, self.span, first_probes(self.rig))

    def _lacking_photons(self) -> int:
        """How many more probes the first fit needs."""
        mean = max(float(np.mean(self.rig.powers[self.first :])), 1e-9)
        wanted = min(_FIRST_PHOTONS / mean, _MOST_COUNTED / 4) * self.rig.shifters
        return int(wanted) - self._count

    @property
    def _count(self) -> int:
        return len(self.rig.volts) - self.first

    @property
    def _worth(self) -> float:
        """The probes so far, as the number of bright ones that would tell as much."""
        if not self.rig.readout.counted:
            return self._count
        return self._count * min(1.0, float(np.mean(self.fit.level)) / _FIRST_PHOTONS)

    def _more(self, checks: int) -> int:
        lost = self.fit.estimate.misfit > _LOST and self._worth > 4 * self.rig.shifters
        more = self._count // (2 if lost else 6)
        if self.rig.readout.counted:  # The loss falls as one over the photons.
            lacking = min(1.05 * self.fit.model.uncertainty / self._good - 1, 1)
            more = max(more, int(lacking * self._count))
            needed = self._count * self.fit.model.uncertainty / self._good
            if max(self._count + more, needed / 2) > _MOST_COUNTED * self.rig.shifters:
                self.cause = diagnose.too_few_photons(self.rig)
                return 0
        return max(checks, more)

    def _probe(self, count: int) -> Routine[None]:
        if count:
            yield from probe(self.rig, self.rng, self.span, count, approach=self._approach)
            yield from self._refit(self.fit)

    def _refit(self, earlier: Fit | None) -> Routine[None]:
        yield None
        readings = self.rig.readings(self.first)
        if readings.path is not None and self._approach.wipes:
            # Once there are enough readings that hysteresis cannot touch, it need not be fitted.
            wiped = self.rig.readings(self.first, wiped_only=True)
            if len(wiped.volts) >= max(3 * self.rig.shifters, 0.4 * self._count):
                readings = wiped
        if earlier is not None and earlier.estimate.misfit > _ROUGH:
            self._extra.add(BRANCH)
        self.fit = fit(readings, self.turn, earlier, usual_terms(readings) | self._extra)

    @property
    def _good(self) -> float:
        if self._worth == self._count:
            return float(np.clip(_OF_MISFIT * self.fit.estimate.misfit, *_GOOD_UNCERTAINTY))
        return float(np.interp(self.rig.shifters, (4, 16), _COUNTED_UNCERTAINTY))

    def _promising(self, lenient: bool) -> bool:
        """Whether the fit is worth checking, dark detectors and dead mirrors aside."""
        if self.fit.estimate.excess.max() > WORST_MISFIT:
            return False
        if self.fit.idle.any() and not lenient:  # A reversed mirror looks dead at first.
            return False
        return self.fit.model.uncertainty < (_FAIR_UNCERTAINTY if lenient else self._good)

    def _widen(self) -> bool:
        """Whether the probes cover too little of a mirror's turn; if so, they now will."""
        if not self._promising(True) and self.fit.estimate.misfit > 1.5 * _SUSPECT:
            return False
        rig, found = self.rig, np.abs(self.model.volts_per_turn)
        turns = rig.turns_in(self.span, found)
        narrow = turns < _NARROW
        if rig.route.window is not None and (turns < 1).any():
            narrow |= (turns < 1) & place(rig, self.model, self.fit.idle, _PINCHED)[1].any()
        narrow &= ~self.fit.idle & (rig.turns_in(rig.limits, found) > 1.02 * turns)
        if narrow.any():
            # A piezo's gain grows with its window, so that grows in steps.
            most = _GROWTH if rig.route.window is not None else np.inf
            self.turn = self.turn * np.clip(_ASKED * found / np.abs(self.turn), 1.1, most) ** narrow
            self.span = rig.open_window(self.turn)
        return bool(narrow.any())

    def _check(self, count: int, lenient: bool) -> Routine[bool]:
        """Whether the fit predicts fresh readings. They are then fitted too."""
        rig, before = self.rig, self.fit
        # A small bench can afford just one that is reached as codewords are.
        wiped = count if rig.ports >= 8 or before.estimate.misfit > _ROUGH else 1
        yield from probe(rig, self.rng, self.span, count - wiped, "check", self._approach)
        yield from probe(rig, self.rng, self.span, wiped, "check", rig.policy.checks)
        error = prediction_error(rig, self.first, before, count)
        if not self._examined and (yield from lags(rig, before.estimate.error)):
            yield from self._examine()
        yield from self._refit(before)
        allowed = np.clip(2 * before.estimate.misfit, _GOOD_PREDICTION, _FAIR_PREDICTION)
        shot = np.mean(before.estimate.shot) * (2 + 20 / (count * rig.ports))
        if error**2 > (_FAIR_PREDICTION if lenient else allowed) ** 2 + shot:
            self._approach = rig.policy.checks
            return False
        return not self.cause and self._promising(lenient)

    def _examine(self) -> Routine[None]:
        """The model misses. Look for a cause, or a better model, before more moves are spent."""
        self._examined, repeat = True, (yield from diagnose.repeat(self.rig))
        self._noise = repeat.noise
        self.cause = repeat.lagging
        if self.cause or self.fit.estimate.misfit < max(_BIASED * repeat.noise, _SUSPECT):
            return
        yield None
        rival, self.cause = rivals.best(self.fit, self.turn)
        if rival is None:
            self._approach = self.rig.policy.checks
        elif not self.cause:
            self.fit, self._extra = rival, self._extra | {"crosstalk"}

    def _biased(self) -> Routine[bool]:
        """Whether the model misses by more than the noise, and by too much to be trusted."""
        if self.fit.idle.any():
            return False
        if not self._examined:
            yield from self._examine()
        misfit = self.fit.estimate.misfit
        biased = misfit > max(_BIASED * self._noise, _SUSPECT)
        return bool(self.cause) or (biased and (self.rig.shifters <= 16 or misfit > _UNTRUSTED))

    def _verify(self) -> Routine[Codebook | None]:
        yield None
        self.fit = tested(self.fit)
        turn = np.where(self.fit.idle, self.turn, self.model.volts_per_turn)
        return (yield from verified(self.rig, self.model, self.ports, self.fit.idle, turn))
