"""The model fit's strategy: which starts to try, how to mend one, and when to stop."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import islice, product

import numpy as np
from numpy.typing import NDArray

from gm_bluesky._util.arrays import TURN, Complexes, Floats
from gm_bluesky.model.response import MirrorResponse
from gm_bluesky.search.fitting import gains
from gm_bluesky.search.fitting.descend import SMALL, Descent, Estimate
from gm_bluesky.search.fitting.readings import Readings
from gm_bluesky.search.fitting.retrieve import misfit, project, retrieve, tangles, unit

# Every number in this module is tuned, on the simulators of the package and of its tests. Misfits
# are rms, over a port's mean power.
_FACTORS = (0.65, 1.55)  # how far a mirror may be from its nominal gain
_MOST_COMPARED = 1200  # readings, in the pairwise comparison that finds gains
_FLOOR, _ROUGH_NOISE = 0.02, 0.07  # what a start takes the floor and the misfit to be
_EXACT, _CLOSE, _FAIR, _POOR = 0.04, 0.1, 0.15, 0.2  # misfits, from beyond doubt to doubtful
_SAME = 0.1  # two fits whose misfits differ by less than this part are taken to be one
_GAINED = 0.8  # a row replaces another if it leaves this part of its misfit or overlap
_FADED = 0.7  # a mirror with this part of the usual effect may have the wrong gain
_USUAL_LOOP, _WIDE_LOOP = 0.2, 0.65  # see `MirrorResponse.looped`
_AMPLE = 5  # readings a mirror, with which no false minimum comes close
_MANY_TURNS = 1.7
_STARTS = 8  # for each row of a small matrix


def refined(readings: Readings, start: Estimate, terms: Collection[str]) -> Estimate:
    """The descent to the end, with each port weighted by its misfit so far."""
    descent = Descent(readings, start, np.maximum(start.excess, 2e-3), terms)
    if readings.volts.shape[1] <= SMALL:
        return descent.run(300, 1e-5)
    return descent.run(60, 1e-4) if start.response.crosstalk is None else descent.run(150, 1e-5)


class Solver:
    """Fits readings whose ports each have a mean power of 1."""

    def __init__(self, readings: Readings, terms: Collection[str]) -> None:
        self.readings, self.terms = readings, terms
        self.efforts, self.powers = readings.efforts, readings.powers
        self.rng = np.random.default_rng(0)
        ports, self.mirrors = self.powers.shape[1], self.efforts.shape[1]
        self.small = self.mirrors <= SMALL
        self.shot = float(np.mean(readings.shot))
        total = self.powers.mean(axis=1, keepdims=True)
        # A reading's total shows the laser's noise, unless it is mostly its own shot noise.
        steady = ports >= max(self.mirrors, 3) and total.min() > 0 and self.shot < _EXACT**2
        self.steady = self.powers / total if steady else self.powers
        # Anscombe's root (Biometrika 35, 246, 1948), for counts.
        self.amplitudes = np.sqrt(np.maximum(self.steady + 3 / 8 * self.shot - _FLOOR, 0))

    def solve(
        self, gain: Floats | None, earlier: Estimate | None = None, most: int | None = None
    ) -> Estimate:
        """The best fit from ``earlier`` and from fresh starts around ``gain``, if it is known."""
        best = None if earlier is None else self._mend(self._descend(earlier))
        agreed = 0
        most = most or (16 if self.mirrors <= 6 else 10 if self.small else 4)
        starts = islice(self._starts(gain), most)
        while best is None or not self._convincing(best, agreed):
            if (start := next(starts, None)) is None:
                break
            found = self._mend(self._descend(start))
            if best is None or found.error < (1 - _SAME) * best.error:
                agreed = 0
            elif found.error < (1 + _SAME) * best.error:
                agreed += 1
            if best is None or found.error < best.error:
                best = found
        assert best is not None
        for _ in range(2 if self.small else 1):
            best = refined(self.readings, best, self.terms)
        return self._untangle(best) if self.small else best

    def _untangle(self, estimate: Estimate) -> Estimate:
        """Try other rows in place of a few that overlap the rest, and keep them if they fit.

        In sweeps, a port that is dim at the resting point shows so little that a wrong row can
        fit it almost as well as the right one.
        """
        for _ in range(3):
            tangle = tangles(estimate.matrix)
            rows = np.flatnonzero(tangle > max(0.1, 0.5 * tangle.max()))
            if not 0 < len(rows) <= len(tangle) / 2 or len(tangle) > self.mirrors:
                break
            matrix = estimate.matrix.copy()
            matrix[rows] = self._beside_others(estimate, rows, _STARTS)
            tried = refined(self.readings, replace(estimate, matrix=matrix), self.terms)
            if (
                tried.error > 1.02 * estimate.error
                or tangles(tried.matrix).sum() > _GAINED * tangle.sum()
            ):
                break
            estimate = tried
        return estimate

    def _beside_others(self, estimate: Estimate, rows: NDArray[np.intp], starts: int) -> Complexes:
        """Rows orthogonal to the others: a nearly lossless device leaves them little room."""
        others = np.delete(estimate.matrix, rows, axis=0)
        room = np.linalg.svd(others)[2][len(others) :]
        sensing = np.exp(1j * estimate.phases) @ room.T
        return np.asarray(self._retrieve(sensing, self.amplitudes[:, rows], starts) @ room)

    def _retrieve(self, sensing: Complexes, amplitudes: Floats, starts: int) -> Complexes:
        return retrieve(sensing, amplitudes, self.rng, starts, self.shot)

    def _convincing(self, estimate: Estimate, agreed: int) -> bool:
        """A false minimum leaves a misfit of tens of per cent, unless few readings are spare."""
        if estimate.excess.max() < (_EXACT if self.mirrors <= 8 else _FAIR):
            return agreed >= (self.shot > _POOR**2)  # Few photons hide a false minimum.
        if not self.small:
            return estimate.misfit < _FAIR
        if estimate.misfit < _CLOSE and len(self.powers) >= _AMPLE * self.mirrors:
            return True
        return agreed >= (1 if estimate.misfit < _CLOSE else 2 if estimate.misfit < _POOR else 4)

    def _starts(self, nominal: Floats | None) -> Iterator[Estimate]:
        for count, response in enumerate(self._responses(nominal)):
            phases = self.readings.phases(response)
            fields = np.exp(1j * phases)
            matrix = self._retrieve(fields, self.amplitudes, _STARTS if self.small else 1)
            floor = np.full(len(matrix), _FLOOR)
            guess = Estimate(
                matrix, floor, response, phases, self.powers, floor + _CLOSE, 0 * phases[0]
            )
            if self.small and len(matrix) <= self.mirrors:
                yield replace(guess, matrix=project(fields, self.amplitudes, matrix, 40))
                if count % 4:
                    continue
            yield guess

    def _responses(self, nominal: Floats | None) -> Iterator[MirrorResponse]:
        for count, gain in enumerate(self._gains(nominal)):
            response = self.readings.straight(gain)
            yield response.looped(_USUAL_LOOP) if len(response.radii) else response
            if len(response.radii) and not count:
                yield response.looped(_WIDE_LOOP)

    def _gains(self, nominal: Floats | None) -> Iterator[Floats]:
        """Guesses at the mirrors' signed gains, the likeliest first."""
        swept = gains.swept_gains(self.efforts, self.steady)
        if np.mean(swept > 0) > 0.5:
            signs = 1.0 if nominal is None else np.sign(nominal)
            nominal = signs * np.where(swept > 0, swept, np.median(swept[swept > 0]))
        if nominal is not None:
            yield nominal
        offsets = (self.efforts - self.efforts.mean(axis=0))[:_MOST_COMPARED]
        alike = gains.likeness(self.steady[:_MOST_COMPARED])
        bases = gains.common_gains(alike, offsets) if nominal is None else [nominal]
        if nominal is None:
            yield bases[0]

        def ranked(guesses: list[Floats]) -> list[Floats]:
            distinct = {tuple(guess * np.sign(guess[0])): guess for guess in guesses}
            return sorted(distinct.values(), key=lambda g: -gains.agreement(alike, offsets, g))

        # Over several turns a small error in gain is a large one in phase.
        turns = float(np.median(np.abs(bases[0]) * np.ptp(offsets, axis=0)) / TURN)
        factors = np.geomspace(*_FACTORS, int(np.clip(8 * turns, 7, 61)))
        if turns > _MANY_TURNS:
            for base in bases:
                choices = np.outer(factors, base)
                tries = [base * self.rng.uniform(0.85, 1.15, self.mirrors) for _ in range(8)]
                tries = [base, *tries] if self.small else [base]
                yield from ranked([gains.align(alike, offsets, g, choices) for g in tries])[:2]

        signed = []
        for base in bases:
            if self.mirrors <= 5:
                patterns = product((1, -1), repeat=self.mirrors - 1)
                signed += [base * np.array((1, *signs)) for signs in patterns]
                continue
            choices = np.outer([1, -1], base)
            signed.append(gains.align(alike, offsets, base, choices))
            for _ in range(6 if self.small else 0):
                mixed = base * self.rng.choice((1, -1), self.mirrors)
                signed.append(gains.align(alike, offsets, mixed, choices))
        signed = ranked(signed)
        yield from signed[:8]
        while True:
            for gain in signed[:3]:
                yield gains.align(alike, offsets, gain, np.outer(factors, gain))
                yield gain * self.rng.uniform(0.75, 1.3, self.mirrors)

    def _descend(self, start: Estimate) -> Estimate:
        noise = np.full(len(start.noise), _ROUGH_NOISE)
        descent = Descent(self.readings, start, noise, set(self.terms) - {"drift"})
        return descent.run(80 if self.small else 30, 1e-3 / (1 + 100 * self.shot))

    def _mend(self, estimate: Estimate) -> Estimate:
        """With better gains, look again for rows and mirrors that were missed."""
        for _ in range(4):
            if estimate.excess.max() < 0.75 * _EXACT:
                break
            matrix = self._better_rows(estimate)
            mended = self._better_mirrors(replace(estimate, matrix=matrix))
            if np.array_equal(mended.matrix, estimate.matrix):
                break
            mended = self._descend(mended)
            if mended.error > 0.98 * estimate.error:
                return min(estimate, mended, key=lambda each: each.error)
            estimate = mended
        return estimate

    def _better_rows(self, estimate: Estimate) -> Complexes:
        matrix = estimate.matrix.copy()
        rows = np.flatnonzero(estimate.excess > max(1.5 * estimate.excess.min(), _FAIR))
        if self.small:
            rows = np.arange(len(matrix))
        if not len(rows):
            return matrix
        fields, amplitudes = np.exp(1j * estimate.phases), self.amplitudes[:, rows]
        starts = _STARTS if self.small else max(1, min(_STARTS, 64 // len(rows)))
        guesses = [self._retrieve(fields, amplitudes, starts)]
        if 0 < len(matrix) - len(rows) < self.mirrors:
            guess = self._beside_others(estimate, rows, starts)
            inverse = np.linalg.pinv(fields, rcond=1e-6)
            for _ in range(10):
                guess = (inverse @ (amplitudes * unit(fields @ guess.T))).T
            guesses.append(guess)
        for guess in guesses:
            better = misfit(fields, amplitudes, guess) < _GAINED * misfit(
                fields, amplitudes, matrix[rows]
            )
            matrix[rows[better]] = guess[better]
        return matrix

    def _better_mirrors(self, estimate: Estimate) -> Estimate:
        """A mirror with the wrong gain or sign shows as one whose effect has faded."""
        effect = estimate.effect
        faded = np.flatnonzero(effect < _FADED * np.percentile(effect, 75))
        response, matrix = estimate.response, estimate.matrix.copy()
        swing = response.swing.copy()
        inputs = np.exp(1j * estimate.phases)
        outputs = inputs @ matrix.T
        leftover = self.amplitudes * unit(outputs) - outputs
        u = response.scaled(self.readings.volts)
        choices = np.median(np.abs(swing)) * np.geomspace(0.4, 2.5, 25)
        for mirror in faded:
            own = np.outer(inputs[:, mirror] - inputs[:, mirror].mean(), matrix[:, mirror])
            found, column = gains.match(u[:, mirror], 2 * leftover + own, np.r_[choices, -choices])
            if abs(found - swing[mirror]) > 0.5:
                swing[mirror], matrix[:, mirror] = found, column
        return replace(estimate, matrix=matrix, response=replace(response, swing=swing))
