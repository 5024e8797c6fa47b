"""Phase retrieval: find x from |sensing @ x|, for many x at once. It starts the model fit.

The first guess is spectral, with the weights of Luo, Alghamdi and Lu (IEEE Trans. Signal Process.
67, 2347, 2019). Vector approximate message passing carries it on (Schniter, Rangan and Fletcher,
Asilomar 2016). Alternating projection is Gerchberg and Saxton's (Optik 35, 237, 1972). The
numbers of rounds, the damping and the bounds are tuned.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gm_bluesky._util.arrays import Complexes, Floats

Singles = NDArray[Any]  # Single precision is ample for a start, and twice as fast.

_DAMPING = 0.25  # the part of the last message that is kept
_MISFIT = 0.02  # variance, over the mean power, that noise and wrong gains are taken to add


def phase_factors(fields: Complexes) -> Complexes:
    """The phase factors of ``fields``."""
    return np.asarray(fields / (np.abs(fields) + 1e-30))


def nearest_unitary(matrix: Complexes) -> Complexes:
    """The nearest matrix with orthogonal rows (or columns, if fewer), at the same total power."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray(left @ right * np.sqrt(np.mean(values**2)))


def row_coherence(matrix: Complexes) -> Floats:
    """The part of each row that lies along the other rows; 0 in a lossless device."""
    rows = matrix / (np.linalg.norm(matrix, axis=1, keepdims=True) + 1e-30)
    return np.asarray(np.sum(np.abs(rows @ rows.conj().T) ** 2, axis=1) - 1)


def amplitude_errors(sensing: Complexes, amplitudes: Floats, rows: Complexes) -> Floats:
    """Each row's mean squared amplitude error."""
    return np.asarray(np.mean((np.abs(sensing @ rows.T) - amplitudes) ** 2, axis=0))


def retrieve(
    sensing: Complexes,
    amplitudes: Floats,
    rng: np.random.Generator,
    starts: int = 1,
    shot: float = 0.0,
) -> Complexes:
    """Rows x with ``|sensing @ x| ≈ amplitudes[:, row]``: the best of several starts each.

    The first start is spectral and the others random. Each is carried on by vector approximate
    message passing, which needs about a quarter fewer readings than alternating projection.
    ``shot`` is one over the photons in a mean reading.
    """
    count = amplitudes.shape[1]
    scale = np.sqrt(np.mean(amplitudes**2, axis=0)) + 1e-30
    basis, values, back = np.linalg.svd(sensing, full_matrices=False)
    seen = values > 1e-6 * values[0]
    basis, values, back = basis[:, seen].astype(np.complex64), values[seen], back[seen]
    wanted = np.tile(amplitudes / scale, starts).astype(np.float32)

    shape = (len(values), count * starts)
    guess = (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)
    guess[:, :count] = _spectral(basis, wanted[:, :count], guess[:, :count])
    guess = _pass_messages(basis, values, wanted, guess, _MISFIT + shot / 2)

    errors = np.mean((np.abs(basis @ guess) - wanted) ** 2, axis=0).reshape(starts, count)
    best = guess[:, errors.argmin(axis=0) * count + np.arange(count)]
    return np.asarray((back.conj().T @ (best / values[:, None]) * scale).T, dtype=complex)


def project(sensing: Complexes, amplitudes: Floats, rows: Complexes, rounds: int) -> Complexes:
    """Alternate between the measured amplitudes, least squares and the nearest unitary."""
    inverse = np.linalg.pinv(sensing, rcond=1e-6)
    for _ in range(rounds):
        rows = (inverse @ (amplitudes * phase_factors(sensing @ nearest_unitary(rows).T))).T
    return rows


def _spectral(basis: Singles, wanted: Singles, guess: Singles) -> Singles:
    """Power iteration towards the direction that is bright where the readings are."""
    weights = 3 - 1 / (wanted**2 + 0.25)  # 1 - 1/power, softened, and shifted to be mostly positive
    adjoint = basis.conj().T
    for _ in range(40):
        guess = adjoint @ (weights * (basis @ guess))
        guess /= np.linalg.norm(guess, axis=0)
    return guess


def _pass_messages(
    basis: Singles, values: Floats, wanted: Singles, guess: Singles, blur: float
) -> Singles:
    readings = len(basis)
    adjoint = basis.conj().T
    prior = (values**2 * readings / np.sum(values**2)).astype(np.float32)[:, None]
    mean = basis @ (guess / np.linalg.norm(guess, axis=0)) * (0.55 * readings**0.5)
    variance = np.full(wanted.shape[1], 0.7, dtype=np.float32)
    active = np.arange(wanted.shape[1])
    found = guess.copy()
    for round_ in range(150):
        # The fields given their amplitudes, less what the message itself said.
        size = np.abs(mean) + 1e-20
        total = variance + blur
        sharpness = wanted * size * (2 / total)
        cosine = sharpness / (0.5 + np.sqrt(sharpness * sharpness + 2.25))  # I1 / I0
        pull = variance / total
        spread = pull**2 * np.mean(wanted**2 * (1 - cosine**2), axis=0) + pull * blur
        ratio = np.clip(spread / variance, 1e-3, 0.98)
        fields = mean * ((pull * wanted * cosine / size + (1 - pull - ratio)) / (1 - ratio))
        noise = variance * ratio / (1 - ratio)
        # The fields that the sensing matrix can make, likewise.
        keep = prior / (prior + noise)
        found[:, active] = estimate = keep * (adjoint @ fields)
        ratio = np.minimum(keep.sum(axis=0) / readings, 0.98)
        fresh = (1 - _DAMPING) / (1 - ratio)
        mean = _DAMPING * mean + (basis @ estimate - ratio * fields) * fresh
        before, variance = variance, _DAMPING * variance + fresh * noise * ratio
        variance = np.clip(variance, 1e-6, 1.0)
        if round_ % 5 == 4:
            going = (variance > 0.05) | (np.abs(variance - before) > 0.02 * variance)
            if not going.any():
                break
            active, variance = active[going], variance[going]
            mean, wanted = mean[:, going], wanted[:, going]
    return found
