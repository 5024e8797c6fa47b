"""Find the dense matrix without a guess: which starts to try, and when to stop trying.

With the shifters' gains known, each row of the matrix is a problem of phase retrieval. So a start
is a guess at the gains (`gains.guesses`), the rows that are retrieved with them, and a rough fit.
A false minimum leaves a misfit of tens of per cent, mostly in a few rows or from a few shifters,
and those are then sought again.

The numbers here were tuned on the simulators. Misfits are rms, over a port's mean power.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from gm_bluesky._util.arrays import Complexes, Floats
from gm_bluesky.estimation.initialisers import gains
from gm_bluesky.estimation.initialisers.phase_retrieval import (
    amplitude_errors,
    phase_factors,
    project,
    retrieve,
    row_coherence,
)
from gm_bluesky.estimation.levels import sees_all_light, with_usual_total
from gm_bluesky.estimation.noise import outliers, port_misfits
from gm_bluesky.estimation.objective import Effort, Fit, minimise, one_thread
from gm_bluesky.estimation.posterior import Estimate, estimate, thorough
from gm_bluesky.model.forward import Model
from gm_bluesky.model.likelihood import Noise
from gm_bluesky.model.networks.dense import SMALL, DenseNetwork
from gm_bluesky.model.readings import Readings
from gm_bluesky.model.terms.background import USUAL_BACKGROUND
from gm_bluesky.model.terms.shifter import with_swing

# What wrong gains and hysteresis add to a start, by whether it is small. A large one has rows that
# are far off, and heavy tails would hardly pull them in.
_ROUGH_NOISE = {True: Noise.of_size(0.07), False: Noise.of_size(0.07, core=25)}
_EXACT, _CLOSE, _FAIR, _POOR = 0.04, 0.1, 0.15, 0.27  # misfits, from beyond doubt to doubtful
_SAME = 0.2  # two fits whose costs differ by less than this fraction are taken to be one
_GAINED = 0.8  # a row replaces another if it leaves this fraction of its misfit or its coherence
_FADED = 0.7  # a shifter with this fraction of the usual effect may have the wrong gain
_USUAL_LOOP, _WIDE_LOOP = 0.2, 0.65  # the fraction of its gain that a piezo loses at a reversal
_STRONG_CROSSTALK = (0.25, 0.5)  # to each neighbour in the list
_AMPLE = 5  # readings a shifter, with which no false minimum comes close
_ROW_STARTS = 8  # for each row of a small matrix
_OUTGROWN = 1.3  # readings over a range this much wider than a model's need a new one


@one_thread()
def fit_dense(
    readings: Readings,
    terms: Collection[str],
    gain: Floats | None,
    earlier: Estimate | None = None,
    starts: int | None = None,
) -> Estimate:
    """The best fit from ``earlier``, a fit to some of these readings, and from fresh starts.

    ``gain`` is each shifter's radians per effort, roughly, if it is known.
    """
    if earlier and (
        np.any(readings.own_scale.reach > _OUTGROWN * earlier.model.scale.reach)
        or len(readings.own_scale.radii) > len(earlier.model.scale.radii)
    ):
        known = earlier.noise.rms < _CLOSE and not earlier.idle.any()
        gain, earlier = earlier.model.response.gain if known else gain, None
    search = _Multistart(readings, terms)
    best = search.best(gain, earlier.model if earlier else None, starts)
    misfit = max(_rms(search.misfits(best)), 0.01)
    noise = earlier.noise if earlier and best.model.widths else Noise.of_size(misfit, Noise.core)
    model = best.model.with_terms({*best.model.terms, *terms})
    if search.small:
        model = search.decorrelated(minimise(model, readings, noise, thorough(readings))).model
    return estimate(model, readings, noise)


def spare_fraction(count: float, ports: int, shifters: int) -> float:
    """The fraction of ``count`` readings that a dense fit's parameters do not use up, roughly."""
    return 1 - (2 * shifters - 1 + (shifters + 2) / ports) / count


def _rms(misfits: Floats) -> float:
    return float(np.sqrt(np.mean(misfits**2)))


class _Multistart:
    def __init__(self, readings: Readings, terms: Collection[str]) -> None:
        self._readings, self._terms = readings, frozenset(terms) - {"drift"}
        self._rng, self._shot = np.random.default_rng(0), float(np.mean(readings.shot))
        self._shifters, self._ports = readings.volts.shape[1], int(readings.seen.sum())
        self.small = self._shifters <= SMALL
        powers, totals = readings.powers, readings.powers.sum(axis=1) / self._ports
        self._clean = np.ones(len(readings), dtype=bool)  # the readings that starts are made from
        # A reading's total shows the laser's noise, unless it is mostly its own shot noise.
        if sees_all_light(readings) and self._ports >= 3 and self._shot < _EXACT**2:
            self._clean = with_usual_total(totals) & (totals > 0)
            powers = powers[self._clean] / totals[self._clean, None]
        self._powers, self._trusted = (
            powers,
            replace(readings, weights=readings.weights * self._clean),
        )
        # Anscombe's root (Biometrika 35, 246, 1948), for counts.
        light = np.maximum(powers + 3 / 8 * self._shot - USUAL_BACKGROUND, 0)
        self._amplitudes = np.sqrt(light) * readings.seen

    def best(self, gain: Floats | None, earlier: Model | None, most: int | None) -> Fit:
        best, agreed = self._restarted(self._rough(earlier)) if earlier else None, 0
        most = most or (16 if self._shifters <= 6 else 10 if self.small else 4)
        starts = islice(self._starts(gain), most)
        while best is None or not self._convincing(best, agreed):
            if (start := next(starts, None)) is None:
                break
            found = self._restarted(self._rough(start))
            if best is None or found.cost < (1 - _SAME) * best.cost:
                agreed = 0
            elif found.cost < (1 + _SAME) * best.cost:
                agreed += 1
            if best is None or found.cost < best.cost:
                best = found
        assert best is not None
        return best

    def misfits(self, fit: Fit) -> Floats:
        count = len(self._readings)
        spare = max(spare_fraction(count, self._ports, self._shifters), 0.5 / count)
        return port_misfits(fit, spare)

    def _convincing(self, fit: Fit, agreed: int) -> bool:
        """``agreed`` counts the other starts that have ended at the same cost."""
        misfits, large = self.misfits(fit), self._shifters > 8
        if misfits.max() < (_FAIR if large else _EXACT) and (large or not outliers(fit).any()):
            return agreed >= (self._shot > _EXACT)  # Few photons hide a false minimum.
        misfit, ample = _rms(misfits), len(self._powers) >= _AMPLE * self._shifters
        if misfit < (_CLOSE * ample if self.small else _FAIR):
            return True
        # The first few starts have the same gains, and so agree easily.
        return misfit < _POOR and agreed >= (1 if misfit < _CLOSE or not self.small else 3)

    def _rough(self, start: Model) -> Fit:
        effort = Effort(80 if self.small else 30, 1e-3 / (1 + 100 * self._shot))
        return minimise(start, self._trusted, _ROUGH_NOISE[self.small], effort)

    def _starts(self, nominal: Floats | None) -> Iterator[Model]:
        for count, model in enumerate(self._shifter_guesses(nominal)):
            fields = np.exp(1j * model.phases(self._readings))[self._clean]
            matrix = self._retrieve(fields, self._amplitudes, _ROW_STARTS if self.small else 1)
            if self.small and 1 < len(matrix) <= self._shifters:
                yield model.updated(matrix=project(fields, self._amplitudes, matrix, 40).T)
                if count % 4:
                    continue
            yield model.updated(matrix=matrix.T)

    def _shifter_guesses(self, nominal: Floats | None) -> Iterator[Model]:
        scale, efforts = self._readings.own_scale, self._readings.efforts[self._clean]
        guesses = gains.guesses(efforts, self._powers, nominal, self._rng, self.small)
        for count, gain in enumerate(guesses):
            model = Model(scale, DenseNetwork(), self._terms, with_swing(gain * scale.reach))
            loops = [model]
            if "hysteresis" in self._terms:
                slow = np.append(scale.radii < -0.5, False)[:, None] * np.ones(self._shifters)
                losses = (_USUAL_LOOP,) if count else (_USUAL_LOOP, _WIDE_LOOP)
                loops = [model.updated(hysteresis=-lost * slow / slow.sum(0)) for lost in losses]
            yield from loops
            neighbours = np.arange(self._shifters)[None] == 1
            for part in _STRONG_CROSSTALK if "crosstalk" in self._terms and not count else ():
                yield loops[0].updated(crosstalk_by_distance=part * neighbours)

    def _retrieve(self, sensing: Complexes, amplitudes: Floats, starts: int) -> Complexes:
        return retrieve(sensing, amplitudes, self._rng, starts, self._shot)

    def _restarted(self, fit: Fit) -> Fit:
        """With the better gains of a rough fit, seek the rows and shifters that it has missed."""
        for _ in range(4 if self.small else 8):
            if self.misfits(fit).max() < 0.75 * _EXACT and not outliers(fit).any():
                break
            model = self._better_shifters(fit, self._better_rows(fit))
            if np.array_equal(model.values["matrix"], fit.model.values["matrix"]):
                break
            tried = self._rough(model)
            if tried.cost > 0.96 * fit.cost:
                return min(fit, tried, key=lambda each: each.cost)
            fit = tried
        return fit

    def _better_rows(self, fit: Fit) -> Complexes:
        matrix, misfits = fit.model.values["matrix"].T.copy(), self.misfits(fit)
        poor = self.small | (misfits > max(1.5 * misfits[self._readings.seen].min(), _FAIR))
        if not len(rows := np.flatnonzero(poor & self._readings.seen)):
            return matrix
        fields, amplitudes = np.exp(1j * fit.phases)[self._clean], self._amplitudes[:, rows]
        starts = _ROW_STARTS if self.small else max(1, min(_ROW_STARTS, 64 // len(rows)))
        guesses = [self._retrieve(fields, amplitudes, starts)]
        if 0 < self._ports - len(rows) < self._shifters:
            guess, inverse = self._beside_others(fit, rows, starts), np.linalg.pinv(fields, 1e-6)
            for _ in range(10):
                guess = (inverse @ (amplitudes * phase_factors(fields @ guess.T))).T
            guesses.append(guess)
        for guess in guesses:
            new, old = (amplitude_errors(fields, amplitudes, m) for m in (guess, matrix[rows]))
            matrix[rows[new < _GAINED * old]] = guess[new < _GAINED * old]
        return matrix

    def _beside_others(self, fit: Fit, rows: NDArray[np.intp], starts: int) -> Complexes:
        """Rows orthogonal to the others: a nearly lossless device leaves them little room."""
        others = np.delete(fit.model.values["matrix"].T, rows, axis=0)
        others = others[np.delete(self._readings.seen, rows)]
        room = np.linalg.svd(others)[2][len(others) :]
        sensing = np.exp(1j * fit.phases)[self._clean] @ room.T
        return np.asarray(self._retrieve(sensing, self._amplitudes[:, rows], starts) @ room)

    def _better_shifters(self, fit: Fit, matrix: Complexes) -> Model:
        """A shifter with the wrong gain or sign shows as one whose effect has faded."""
        effects = replace(fit, model=fit.model.updated(matrix=matrix.T)).effects
        values, inputs = fit.model.values, np.exp(1j * fit.phases)[self._clean]
        swing, gain = values["swing"].copy(), values["gain"].copy()
        offset, outputs = np.array(fit.model.offset), inputs @ matrix.T
        unexplained = 2 * (self._amplitudes * phase_factors(outputs) - outputs)
        u = fit.model.scale.scaled(self._readings.volts)[self._clean]
        faded = effects < _FADED * np.percentile(effects, 75)
        choices = np.median(np.abs(swing * gain)) * np.geomspace(0.4, 2.5, 25)
        for shifter in np.flatnonzero(faded & self._readings.moved):
            own = np.outer(inputs[:, shifter] - inputs[:, shifter].mean(), matrix[:, shifter])
            found, column = gains.match(u[:, shifter], unexplained + own, np.r_[choices, -choices])
            if abs(found - swing[0, shifter] * gain[0, shifter]) > 0.5:
                swing[0, shifter], gain[0, shifter] = found, 1
                matrix[:, shifter], offset[shifter] = column, 0
        return replace(fit.model.updated(matrix=matrix.T, swing=swing, gain=gain), offset=offset)

    def decorrelated(self, fit: Fit) -> Fit:
        """Try other rows in place of a few that overlap the rest, and keep them if they fit.

        In sweeps, a port that is dim at the resting point shows so little that a wrong row can
        fit it almost as well as the right one.
        """
        for _ in range(3):
            matrix = fit.model.values["matrix"].T.copy()
            coherence = row_coherence(matrix) * self._readings.seen
            rows = np.flatnonzero(coherence > max(0.1, 0.5 * coherence.max()))
            if not 0 < len(rows) <= self._ports / 2 or self._ports > self._shifters:
                break
            matrix[rows] = self._beside_others(fit, rows, _ROW_STARTS)
            start = fit.model.updated(matrix=matrix.T)
            tried = minimise(start, fit.readings, fit.noise, thorough(fit.readings))
            if tried.cost > fit.cost - 1:
                break
            fit = tried
        return fit
