"""The phase shifters' gains (radians per unit of effort) from readings, without knowing the matrix.

A fringe is found by the least-squares periodogram (Lomb, Astrophys. Space Sci. 39, 447, 1976).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from gm_bluesky._util.arrays import TURN, Complexes, Floats

# All tuned.
_AS_WELL = 12  # a gain fits as well as the best if it misses by this many variances more
_SINUSOID = 0.02  # the part of a fringe's energy that hysteresis and the curve may leave unfitted
_MOST_MISFIT = 0.08  # and the most that slow jitter is taken to add to that
_RESPONDS = 0.1  # a variance, over the mean squared: more than jitter of 0.2 rad rms gives
_SHARP, _ALIAS = 1.25, 1.5  # ratios of gains: close to each other, and too far to be the same
_PERIODS_IN_RANGE = np.geomspace(0.4, 16, 48)  # of 2π, that a range of drive may span
_FACTORS = (0.65, 1.55)  # how far a shifter may be from its nominal gain
_MOST_COMPARED = 1200  # readings, in the pairwise comparison of `likeness`
_MANY_PERIODS = 1.7  # over more, a small error in gain is a large one in phase


@dataclass(frozen=True)
class Fringe:
    """What moving one shifter alone shows."""

    gain: float  # zero if the light did not respond
    fits: bool  # whether the signal is a sinusoid
    sharp: bool  # whether every gain that fits as well is close to this one
    noise: float = 0.0  # the rms residual, for each degree of freedom


def fringe(volts: Floats, signal: Floats, gains: Floats, noise: float, misfit: float = 0) -> Fringe:
    """The one of ``gains`` at which every port's signal is best a sinusoid of ``volts``.

    ``noise`` is that of repeated readings, and ``misfit`` what other shifters' fringes have left.
    """
    count, ports = signal.shape
    mean, signal = signal.mean(), signal - signal.mean(axis=0)
    energy = float(np.sum(signal**2))
    # With few ports both the energy and the estimate of the noise are rough. But a signal that
    # varies by much of its mean does respond, however noisy it is.
    chance = noise**2 * (count - 1) * ports * (1.5 + 20 / max(ports, 4))
    if energy <= max(min(chance, _RESPONDS * mean**2 * signal.size), 1.5 * noise**2 * signal.size):
        return Fringe(0.0, True, False)
    angles = np.outer(gains, volts - volts.mean())
    design = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=-1)
    basis = np.linalg.qr(design)[0]
    left = energy - np.einsum("gka,kl,gla->g", basis, signal @ signal.T, basis, optimize=True)
    residual = max(left.min(), 0) / max((count - 3) * ports, 1)
    together = np.clip(ports / 4, 1, 4)  # Jitter moves all the ports at once.
    variance = max(together * noise**2, residual)
    fitting = gains[left <= left.min() + _AS_WELL * variance + 1e-3 * energy]
    allowed = max(3 * noise**2, min(3 * misfit**2, _MOST_MISFIT * energy / signal.size))
    fits = bool(left.min() < _SINUSOID * energy + allowed * (count - 3) * ports)
    # Faster gains that fit as well are aliases.
    slowest = gains < _ALIAS * fitting.min()
    return Fringe(
        float(gains[slowest][left[slowest].argmin()]),
        fits,
        bool(fitting.max() < _SHARP * fitting.min()),
        float(np.sqrt(residual)),
    )


def swept_gains(volts: Floats, powers: Floats) -> Floats:
    """Unsigned gains from stretches in which one shifter alone moved; NaN where there is none."""
    moved = np.abs(np.diff(volts, axis=0)) > 1e-3 * np.ptp(volts, axis=0)
    alone = moved & (moved.sum(axis=1, keepdims=True) == 1)
    found = np.full(volts.shape[1], np.nan)
    for shifter in np.flatnonzero(alone.any(axis=0)):
        steps = alone[:, shifter]
        edges = np.flatnonzero(np.diff(np.concatenate([[0], steps, [0]]))).reshape(-1, 2)
        first, last = edges[np.argmax(edges[:, 1] - edges[:, 0])]
        rows = np.arange(first + 1, last + 1)  # The step onto a sweep's start has other slack.
        if len(rows) < 4:
            continue
        rows = rows[:: max(1, len(rows) // 200)]
        path = volts[rows, shifter]
        gains = np.geomspace(0.2, len(np.unique(path)) / 2.2, 300) * TURN / np.ptp(path)
        found[shifter] = fringe(path, powers[rows], gains, 0.0).gain
    return found


def likeness(powers: Floats) -> Floats:
    """How alike each two readings' patterns of light are.

    Whatever the matrix, this follows ``|<x, x'>|²`` of the two readings' input fields, so the
    right gains are those that make the two agree.
    """
    patterns = powers - powers.mean(axis=0)
    patterns -= patterns.mean(axis=1, keepdims=True) * (powers.shape[1] > 2)
    alike = patterns @ patterns.T
    np.fill_diagonal(alike, 0)
    alike -= alike.sum() / (alike.size - len(alike))
    np.fill_diagonal(alike, 0)
    return np.asarray(alike)


def agreement(alike: Floats, offsets: Floats, gain: Floats) -> float:
    fields = np.exp(1j * offsets * gain)
    overlap = np.abs(fields @ fields.conj().T) ** 2
    np.fill_diagonal(overlap, 0)
    overlap -= overlap.sum() / (overlap.size - len(overlap))
    np.fill_diagonal(overlap, 0)
    return float(np.vdot(alike, overlap) / (np.linalg.norm(overlap) + 1e-30))


def common_gains(alike: Floats, offsets: Floats) -> list[Floats]:
    """The few most likely gains, if every shifter has the same."""
    span = np.ptp(offsets, axis=0).max()
    gains = _PERIODS_IN_RANGE * TURN / span
    # On a grid, a gain of more than π a step fits as well as its slower alias does.
    step = np.median(np.diff(np.unique(offsets[:, np.ptp(offsets, axis=0).argmax()])))
    gains = gains[gains * step <= max(np.pi, gains[0] * step)]
    ones = np.ones(offsets.shape[1])
    scores = np.array([agreement(alike, offsets, gain * ones) for gain in gains])
    padded = np.pad(scores, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((scores >= padded[:-2]) & (scores >= padded[2:]))
    return [gains[peak] * ones for peak in peaks[np.argsort(-scores[peaks])][:3]]


def align(alike: Floats, offsets: Floats, gain: Floats, choices: Floats) -> Floats:
    """Raise the agreement one shifter at a time, each from its column of ``choices``."""
    gain = gain.copy()
    fields = np.exp(1j * offsets * gain).astype(np.complex64)
    alike32 = alike.astype(np.float32)
    overlap = fields @ fields.conj().T
    for _ in range(6):
        before = gain.copy()
        for shifter, offset in enumerate(offsets.T):
            overlap -= np.outer(fields[:, shifter], fields[:, shifter].conj())
            tried = np.exp(1j * np.outer(offset, choices[:, shifter])).astype(np.complex64)
            best = np.sum(tried.conj() * ((alike32 * overlap) @ tried), axis=0).real.argmax()
            gain[shifter], fields[:, shifter] = choices[best, shifter], tried[:, best]
            overlap += np.outer(tried[:, best], tried[:, best].conj())
        if np.allclose(gain, before, rtol=0.03, atol=0):
            break
    return gain


def likely_signs(alike: Floats, phases: Floats) -> Floats:
    """The signs s of all shifters at once, as a leading eigenvector.

    If two readings' phases differ by d, their likeness holds the term sᵢ sⱼ sin dᵢ sin dⱼ.
    """
    fields, products = np.exp(1j * phases).astype(np.complex64), np.zeros(2 * phases.shape[1:])
    for row, weights in enumerate(alike.astype(np.float32)):
        sines = np.ascontiguousarray((fields[:row] * fields[row].conj()).imag)
        products += (weights[:row, None] * sines).T @ sines
    np.fill_diagonal(products, 0)
    return np.where(np.linalg.eigh(products)[1][:, -1] < 0, -1.0, 1.0)


def match(offset: Floats, unexplained: Complexes, choices: Floats) -> tuple[float, Complexes]:
    """The gain and the matrix column with which one shifter best explains leftover fields."""
    columns = np.exp(-1j * np.outer(choices, offset)) @ unexplained / len(offset)
    best = np.sum(np.abs(columns) ** 2, axis=1).argmax()
    return float(choices[best]), columns[best]


def guesses(
    efforts: Floats, powers: Floats, nominal: Floats | None, rng: np.random.Generator, small: bool
) -> Iterator[Floats]:
    """Guesses at the signed gains without end, the likeliest first. A ``small`` fit gets more."""
    swept, shifters = swept_gains(efforts, powers), efforts.shape[1]
    if np.mean(swept > 0) > 0.5:
        signs = 1.0 if nominal is None else np.sign(nominal)
        nominal = signs * np.where(swept > 0, swept, np.median(swept[swept > 0]))
    if nominal is not None:
        yield nominal
    offsets = (efforts - efforts.mean(axis=0))[:_MOST_COMPARED]
    alike = likeness(powers[:_MOST_COMPARED])
    bases = common_gains(alike, offsets) if nominal is None else [nominal]
    if nominal is None:
        yield bases[0]

    def ranked(tries: list[Floats]) -> list[Floats]:
        distinct = {tuple(guess * np.sign(guess[0])): guess for guess in tries}
        return sorted(distinct.values(), key=lambda guess: -agreement(alike, offsets, guess))

    periods = float(np.median(np.abs(bases[0]) * np.ptp(offsets, axis=0)) / TURN)
    factors = np.geomspace(*_FACTORS, int(np.clip(8 * periods, 7, 61)))
    for base in bases if periods > _MANY_PERIODS else ():
        tries = [base, *(base * rng.uniform(0.85, 1.15, shifters) for _ in range(8 * small))]
        yield from ranked([align(alike, offsets, g, np.outer(factors, base)) for g in tries])[:2]

    signed = []
    for base in bases:
        if shifters <= 5:
            signed += [base * np.array((1, *s)) for s in product((1, -1), repeat=shifters - 1)]
            continue
        tries = [base, base * likely_signs(alike, offsets * base)]
        tries += [base * rng.choice((1, -1), shifters) for _ in range(6 * small)]
        signed += [align(alike, offsets, guess, np.array([base, -base])) for guess in tries]
    signed = ranked(signed)
    yield from signed[:8]
    while True:
        for gain in signed[:3]:
            yield align(alike, offsets, gain, np.outer(factors, gain))
            yield gain * rng.uniform(0.75, 1.3, shifters)
