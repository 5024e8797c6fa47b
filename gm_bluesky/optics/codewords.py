"""The input phases that light each port, from a matrix that is only fitted."""

import numpy as np

from gm_bluesky._util.arrays import Complexes, Floats
from gm_bluesky.optics.matrices import best_phases

# All tuned.
_VERY_LOSSY = 0.05  # see `_swing`
_FIT_SWING = 4.0  # the swing that fit errors alone give, over the fit's uncertainty
_RIDGE, _LEAST_WEIGHT = 1e-3, 0.05  # keep the detectors' weights from following the noise
_ROUNDS, _SETTLED = 30, 2e-3  # of the climb, which ends once it moves less, in rad rms


def best_codewords(matrix: Complexes, floor: Floats, uncertainty: float) -> Floats:
    """Input phases (ports x mirrors) that give each port its best share of the light."""
    brightest = -np.angle(matrix)
    if np.count_nonzero(matrix.any(axis=1)) < matrix.shape[1]:
        return brightest  # Some light goes unseen, so the brightest is the best.
    balanced = matrix * np.sqrt(_balance(matrix))[:, None]
    swing = _swing(balanced)
    if swing > max(_VERY_LOSSY, 2 * _FIT_SWING * uncertainty):
        # Detector gains cannot be told from the device's own loss; take them as they read.
        return best_phases(matrix, np.maximum(floor, 0))
    # Where the total's swing is only fit error, half of the step averages two independent
    # estimates of the codeword: the port's own row, and the nulls of all the others.
    trust = 0.5 + 0.5 * max(0.0, 1 - _FIT_SWING * uncertainty / max(swing, 1e-12))
    return _raise_shares(balanced, brightest, trust)


def _balance(matrix: Complexes) -> Floats:
    """Weights that undo unequal detector gains: they make the total least dependent on phase."""
    power = np.abs(matrix) ** 2
    norms = power.sum(axis=1)
    norms = np.maximum(norms, 1e-6 * norms.max() + 1e-300)
    swing = (np.abs(matrix @ matrix.conj().T) ** 2 - power @ power.T) / np.outer(norms, norms)
    weights = np.linalg.solve(swing + _RIDGE * np.eye(len(norms)), norms / norms.mean())
    return np.asarray(np.maximum(weights / np.abs(weights).mean(), _LEAST_WEIGHT) / norms)


def _swing(matrix: Complexes) -> float:
    """How far the columns are from orthogonal: 0 if lossless, about 1 for a random matrix."""
    gram = matrix.conj().T @ matrix
    crossed = np.sum(np.abs(gram) ** 2) - np.sum(np.abs(np.diag(gram)) ** 2)
    return float(crossed * len(gram) / np.trace(gram).real ** 2)


def _raise_shares(matrix: Complexes, phases: Floats, trust: float) -> Floats:
    """Climb from the brightest codewords towards the best shares, which loss moves a little."""
    gram = matrix.conj().T @ matrix
    level = np.trace(gram).real
    np.fill_diagonal(gram, 0)
    fields = np.exp(1j * phases)
    for _ in range(_ROUNDS):
        own = np.sum(matrix * fields, axis=1, keepdims=True)
        leak = fields @ gram.T
        total = level + np.sum(fields.conj() * leak, axis=1, keepdims=True).real
        pull = matrix.conj() * own - trust * np.abs(own) ** 2 / total * leak
        damping = np.abs(pull).mean(axis=1, keepdims=True)
        before, fields = fields, np.exp(1j * np.angle(pull + damping * fields))
        if np.mean(np.abs(fields - before) ** 2) < _SETTLED**2:
            break
    return np.asarray(np.angle(fields))
