"""Mirror gains (radians per volt) from readings, without knowing the matrix.

A fringe is found by the least-squares periodogram (Lomb, Astrophys. Space Sci. 39, 447, 1976).
"""

from dataclasses import dataclass

import numpy as np

from gm_bluesky._util.arrays import TURN, Complexes, Floats

# All tuned.
_AS_WELL = 12  # a gain fits as well as the best if it misses by this many variances more
_SINUSOID = 0.02  # the part of a fringe's energy that hysteresis and the curve may leave unfitted
_SHARP, _ALIAS = 1.25, 1.5  # ratios of gains: close to each other, and too far to be the same
_TURNS_IN_RANGE = np.geomspace(0.4, 16, 48)


@dataclass(frozen=True)
class Fringe:
    """What moving one mirror alone shows."""

    gain: float  # zero if the light did not respond
    fits: bool  # whether the signal is a sinusoid
    sharp: bool  # whether every gain that fits as well is close to this one


def fringe(volts: Floats, signal: Floats, gains: Floats, noise: float) -> Fringe:
    """The one of ``gains`` at which every port's signal is best a sinusoid of ``volts``."""
    count, ports = signal.shape
    signal = signal - signal.mean(axis=0)
    energy = float(np.sum(signal**2))
    # With few ports both the energy and the estimate of the noise are rough.
    if energy <= noise**2 * (count - 1) * ports * (2 + 28 / max(ports, 4)):
        return Fringe(0.0, True, False)
    angles = np.outer(gains, volts - volts.mean())
    design = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=-1)
    basis = np.linalg.qr(design)[0]
    left = energy - np.einsum("gka,kl,gla->g", basis, signal @ signal.T, basis, optimize=True)
    variance = max(noise**2, left.min() / max((count - 3) * ports, 1))
    fitting = gains[left <= left.min() + _AS_WELL * variance + 1e-3 * energy]
    fits = bool(left.min() < _SINUSOID * energy + 3 * noise**2 * (count - 3) * ports)
    # Faster gains that fit as well are aliases.
    slowest = gains < _ALIAS * fitting.min()
    return Fringe(
        float(gains[slowest][left[slowest].argmin()]),
        fits,
        bool(fitting.max() < _SHARP * fitting.min()),
    )


def swept_gains(volts: Floats, powers: Floats) -> Floats:
    """Unsigned gains from stretches in which one mirror alone moved; NaN where there is none."""
    moved = np.abs(np.diff(volts, axis=0)) > 1e-3 * np.ptp(volts, axis=0)
    alone = moved & (moved.sum(axis=1, keepdims=True) == 1)
    found = np.full(volts.shape[1], np.nan)
    for mirror in np.flatnonzero(alone.any(axis=0)):
        steps = alone[:, mirror]
        edges = np.flatnonzero(np.diff(np.concatenate([[0], steps, [0]]))).reshape(-1, 2)
        first, last = edges[np.argmax(edges[:, 1] - edges[:, 0])]
        rows = np.arange(first + 1, last + 1)  # The step onto a sweep's start has other slack.
        if len(rows) < 4:
            continue
        rows = rows[:: max(1, len(rows) // 200)]
        path = volts[rows, mirror]
        gains = np.geomspace(0.2, len(np.unique(path)) / 2.2, 300) * TURN / np.ptp(path)
        found[mirror] = fringe(path, powers[rows], gains, 0.0).gain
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
    """The few most likely gains, if every mirror has the same."""
    span = np.ptp(offsets, axis=0).max()
    gains = _TURNS_IN_RANGE * TURN / span
    ones = np.ones(offsets.shape[1])
    scores = np.array([agreement(alike, offsets, gain * ones) for gain in gains])
    padded = np.pad(scores, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((scores >= padded[:-2]) & (scores >= padded[2:]))
    return [gains[peak] * ones for peak in peaks[np.argsort(-scores[peaks])][:3]]


def align(alike: Floats, offsets: Floats, gain: Floats, choices: Floats) -> Floats:
    """Raise the agreement one mirror at a time, each from its column of ``choices``."""
    gain = gain.copy()
    fields = np.exp(1j * offsets * gain).astype(np.complex64)
    alike32 = alike.astype(np.float32)
    overlap = fields @ fields.conj().T
    for _ in range(6):
        before = gain.copy()
        for mirror, offset in enumerate(offsets.T):
            overlap -= np.outer(fields[:, mirror], fields[:, mirror].conj())
            tried = np.exp(1j * np.outer(offset, choices[:, mirror])).astype(np.complex64)
            best = np.sum(tried.conj() * ((alike32 * overlap) @ tried), axis=0).real.argmax()
            gain[mirror], fields[:, mirror] = choices[best, mirror], tried[:, best]
            overlap += np.outer(tried[:, best], tried[:, best].conj())
        if np.allclose(gain, before, rtol=0.03, atol=0):
            break
    return gain


def match(offset: Floats, unexplained: Complexes, choices: Floats) -> tuple[float, Complexes]:
    """The gain and the matrix column with which one mirror best explains leftover fields."""
    columns = np.exp(-1j * np.outer(choices, offset)) @ unexplained / len(offset)
    best = np.sum(np.abs(columns) ** 2, axis=1).argmax()
    return float(choices[best]), columns[best]
