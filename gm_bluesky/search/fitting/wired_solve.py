"""The wired fit's strategy: start, mend, learn the priors, and judge the result."""

from collections.abc import Collection, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from gm_bluesky._util.arrays import Bools, Floats
from gm_bluesky._util.wording import numbered
from gm_bluesky.model.butterfly import Butterfly, Wiring, count_stages, lines_of
from gm_bluesky.optics.butterfly_flaws import imbalances
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.search.fitting.dense import one_thread
from gm_bluesky.search.fitting.ends import BRANCH, TERMS, usual_terms
from gm_bluesky.search.fitting.readings import Readings
from gm_bluesky.search.fitting.wired_descend import WiredDescent
from gm_bluesky.search.fitting.wired_mend import mend
from gm_bluesky.search.fitting.wired_network import Network
from gm_bluesky.search.fitting.wired_start import peel, rows_of, unknown_network

#: A probe that turns every mirror at random is one of the first stage. The base probe's stage is
#: the count of stages.
RANDOM = 0

# All tuned.
_ROUGH, _FINE = (30, 1e-3), (60, 3e-4)  # iterations, and the tolerance
_POOLED, _MOST_DRAWS = 128, 4  # lines in all draws from the posterior
_FLAW_DRAWS = (2, 8)
_FLAW_PRIORS = {"angles": 2.5, "losses": 7.5, "outputs": 3.0}  # over the first ones
_OWN_ERROR = 0.6  # a coupler's own few draws count once they exceed its stage's by 1 / this
_DARK, _IDLE = 0.05, 0.15  # of the usual port's swing, and of the usual mirror's
_MISSED, _FAR_MISSED = 0.15, 4  # a port's rms residual, over the mean power and the usual port's
_SUSPECT, _EXPLAINED = 0.03, 0.6  # a misfit for which crosstalk is tried, and what it must leave
_ODD_LOOP = 0.025  # a misfit for which the codewords' branch gets terms of its own
_MOST_COUPLED = 256  # mirrors; crosstalk has a term for each pair
_TEST_POINTS, _TESTED_RANGE = 4, 0.9


class WiredSolver:
    """One bench's wired fit, which is carried on as readings come.

    ``first`` are random probes, which show the ports' mean powers. By default the ``terms`` are
    those that the actuator needs, and drift.
    """

    network: Network
    uncertainty: float  #: the share that the worst port's codeword is expected to lose

    def __init__(
        self, wiring: Wiring, first: Readings, terms: Collection[str] | None = None
    ) -> None:
        ports = first.powers.shape[1]
        self.lines, self.stages = lines_of(wiring, ports), count_stages(ports)
        self.level, self.seen = _levels(first.powers)
        self.terms = usual_terms(first) | {"drift"} if terms is None else terms
        self._rng = np.random.default_rng(0)

    def begin(self, readings: Readings, stages: Sequence[int], gain: Floats) -> None:
        """Forget every stage. ``stages`` says which one each reading probes."""
        base = rows_of(self._scaled(readings), np.equal(stages, self.stages))
        self.network = unknown_network(base, readings.straight(gain), *self.lines, self.seen)

    def peeled(self, readings: Readings, stages: Sequence[int]) -> tuple[Network, float]:
        """The network with one more stage, and the misfit of that stage's probes."""
        self._look_again(readings)
        beyond = np.subtract(stages, self.network.unknown - 1)
        with one_thread():
            known = rows_of(self._scaled(readings), beyond >= 0)
            return peel(self.network, known, beyond[beyond >= 0] == 0)

    def settle(self, readings: Readings) -> None:
        """Fit all the readings, from a whole network that is only rough."""
        with one_thread():
            descent = WiredDescent(self._scaled(readings), self.network, self.terms)
            descent.run(*_ROUGH)
            descent = mend(descent, self._rng)
        self.network = replace(descent.network, noise=descent.misfit(self.seen))
        self.refine(readings, draws=1)
        if self.noise > _ODD_LOOP and "hysteresis" in self.terms:
            self.terms = {*self.terms, BRANCH}

    def touch_up(self, readings: Readings) -> float:
        """Fit briefly, from a network that is close already. Returns its misfit."""
        loose = replace(self.network, widths=_FLAW_PRIORS)
        with one_thread():
            self._descent = WiredDescent(self._scaled(readings), loose, self.terms)
            self.network = self._descent.run(*_ROUGH)
        return self._descent.misfit(self.seen)

    def coupled(self, readings: Readings) -> "WiredSolver":
        """A solver with crosstalk, if that explains most of this one's misfit; else this one."""
        if self.noise < _SUSPECT or "crosstalk" in self.terms or len(self.level) > _MOST_COUPLED:
            return self
        other = copy(self)
        other.terms = {*self.terms, "crosstalk"}
        for _ in range(2):
            other.refine(readings, draws=1)
        return other if other.noise < _EXPLAINED * self.noise else self

    def refine(self, readings: Readings, draws: int | None = None) -> None:
        """Fit all the readings, and learn from them the noise, the priors and the uncertainty."""
        self._look_again(readings)
        draws = draws or int(np.clip(_POOLED // len(self.level), 1, _MOST_DRAWS))
        with one_thread():
            descent = WiredDescent(self._scaled(readings), self.network, self.terms)
            descent.run(*_FINE)
            self._descent = mend(descent, self._rng)
            self.network, drawn = self._descent.learn(self._rng, draws)
            self.uncertainty = self._lost(drawn)

    @property
    def noise(self) -> float:
        """The rms misfit of a reading beyond shot noise, over the mean power."""
        return self.network.noise

    @property
    def shot(self) -> float:
        """The variance that counting gives a probe, over the mean power squared."""
        return self._descent.shot

    @property
    def residual(self) -> float:
        """The rms misfit of a single reading, over the mean power."""
        return float(np.sqrt(self.noise**2 + np.mean(self._descent.readings.shot)))

    @property
    def misses_ports(self) -> bool:
        """Whether a few ports are far off, which the mean over many would hide."""
        spread = self._descent.port_residuals
        return bool(spread.max() > max(_MISSED, _FAR_MISSED * np.median(spread)))

    @property
    def idle(self) -> Bools:
        """The mirrors that do not move the light."""
        network = self.network
        effect = np.abs(network.fields[network.inputs] * network.response.swing / network.expected)
        return np.asarray(effect < _IDLE * np.median(effect))

    @property
    def dark(self) -> Bools:
        """The ports that show no light, or by the fit only noise."""
        gains = np.exp(2 * self.network.logs[-1].real)[self.network.outputs]
        return np.asarray(~self.seen | (gains < _DARK * np.median(gains)))

    def error(self, readings: Readings, fresh: Bools, laser: bool = True) -> float:
        """The rms error in predicting the ``fresh`` readings, with the ``laser``'s noise or not."""
        network, seen = self.network, self.seen
        fields = np.exp(1j * readings.phases(network.response)[fresh])
        light = np.abs(network.butterfly(np.ones(len(seen))).send(fields)) ** 2 + network.floor
        predicted, measured = light[:, seen], (readings.powers[fresh] / self.level)[:, seen]
        if not laser:
            predicted *= measured.sum(axis=1, keepdims=True) / predicted.sum(axis=1, keepdims=True)
        return float(np.sqrt(np.mean((measured - predicted) ** 2)))

    def model(self, prediction_error: float) -> TransferModel:
        """The last fit, in the units of the readings, with its couplers' uncertainties."""
        network, level, readings = self.network, self.level * ~self.dark, self._descent.readings
        stages, reason = self.butterfly(), ""
        if self.dark.any():
            reason = f"There is no signal from {numbered('detector', self.dark)}; check its cable."
        return TransferModel(
            stages.matrix(),
            network.floor * level,
            network.response,
            network.response.loop_width if readings.actuator.memory else 0.0,
            self.residual,
            self.uncertainty,
            not reason,
            reason,
            residuals=self._descent.residuals * level,
            prediction_error=prediction_error,
            terms=tuple(term for term in TERMS if term in self.terms),
            readout=readings.readout.name,
            stages=stages,
        )

    def butterfly(self, draws: int | None = None) -> Butterfly:
        """The stages, with what the readings alone say of each coupler.

        That is its spread under priors too wide to hold it, and how far it moves under them.
        """
        loose = replace(self.network, widths={**self.network.widths, **_FLAW_PRIORS})
        draws = draws or int(np.clip(_POOLED // len(self.level), *_FLAW_DRAWS))
        with one_thread():
            descent = WiredDescent(self._descent.readings, loose, self.terms)
            networks = [loose, descent.run(*_FINE), *descent.learn(self._rng, draws)[1]]
        best, freed, *drawn = (each.butterfly(self.level) for each in networks)
        errors = []
        for read in (lambda stages: stages.splitting, imbalances):
            own = np.sqrt(np.mean([(read(each) - read(freed)) ** 2 for each in drawn], axis=0))
            # The median of so few draws' rms is low by a part in three times their number.
            usual = np.median(own, axis=1, keepdims=True) / (1 - 1 / (3 * draws))
            spread = np.maximum(usual, _OWN_ERROR * own)
            errors.append(np.maximum(spread, np.abs(read(freed) - read(best))))
        stages = loose.butterfly(self.level * ~self.dark)
        return replace(stages, splitting_errors=errors[0], imbalance_errors=errors[1])

    def _look_again(self, readings: Readings) -> None:
        """A port can be dim in all of the first few probes by chance."""
        if not self.seen.all():
            self.seen = self.seen | _levels(readings.powers)[1]
            self.network = replace(self.network, seen=self.seen)

    def _scaled(self, readings: Readings) -> Readings:
        return readings.scaled(np.ones(len(self.level), bool), self.level)

    def _lost(self, drawn: list[Network]) -> float:
        """The share that the worst codeword loses on average, were these the truth."""
        response, volts = self.network.response, self._descent.readings.volts
        # Codewords lie anywhere in the range, and are reached by its top and its bottom.
        low, high = volts.min(axis=0), volts.max(axis=0)
        parts = self._rng.uniform(1 - _TESTED_RANGE, _TESTED_RANGE, (_TEST_POINTS, len(low)))
        path = np.array([stop for part in parts for stop in (high, low, low + part * (high - low))])
        ones, lost = np.ones(len(low)), []
        fitted = self.network.butterfly(ones)
        for other in drawn:
            slips = (other.response.phases(path) - response.phases(path))[2::3] * ~self.idle
            kept = fitted.agreement(other.butterfly(ones), slips)
            lost.append(1 - kept.mean(axis=0)[self.seen].min())
        return float(np.mean(lost))


def _levels(powers: Floats) -> tuple[Floats, Bools]:
    """Each port's mean power over all phases, and whether it sees light.

    A port's power is spread as widely as its mean, so the means of a few probes differ by chance.
    They are drawn together by as much as chance explains (James and Stein, 1961).
    """
    mean, swing = powers.mean(axis=0), powers.std(axis=0)
    weak = (powers.min(axis=0) > 0) & (swing > mean / 2)  # yet it varies as light does
    seen = (mean > 0) & (weak | (swing > _DARK * np.median(swing)))
    level = np.ones(len(mean))
    if not seen.any():
        return level, seen
    logs = np.log(mean[seen])
    chance = (1 + 3 * np.sqrt(2 / len(logs))) / len(powers)  # their variance, and three sigma
    level[seen] = np.exp((logs - logs.mean()) * (1 - chance / max(logs.var(), chance)))
    return level * np.mean(mean[seen] / level[seen]), seen
