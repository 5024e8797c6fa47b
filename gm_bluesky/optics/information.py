"""The information in a receiver's decisions: estimated from a table, or predicted from counts.

A table has a row for each port that can be sent to, a column for each port that can be decided,
and a last column for erasures. With p(s) the frequency of symbol s and q(d|s) that of decision d,

    I = H(Σ p(s) q(·|s)) - Σ p(s) H(q(·|s)).

Observed frequencies give too low an entropy, most of all within the rows, and so too high an I.
"""

import numpy as np
from scipy.special import digamma, entr, exp1, gammaln, pdtr, xlogy

from gm_bluesky._util.arrays import Floats
from gm_bluesky.model.circuit import Numbers

_LN2 = np.log(2)
_TAILS = 8  # standard deviations of a count, beyond which its probability is neglected
_BRIGHTEST = 1e6  # counts; above this the Poisson terms lose digits, and no decision is in doubt
_MOST_NODES = 16  # of the integral over the lot, which is exact for ties of up to 32 ports
_WELL_SAMPLED = 10.0  # counts in a cell, from which G(n) has no bias left
# Tuned: the relative error of `_unseen`, which takes the rare cells to be alike; and the variance
# in nats² that the corrections add for each cell that was seen once.
_UNSEEN_ERROR, _ONCE = 0.15, 6.0


def decide(powers: Floats, lots: np.random.Generator) -> Numbers:
    """For each reading the brightest port, from 1, with ties by lot; 0 if all ports read zero."""
    brightest = powers == powers.max(axis=1, keepdims=True)
    ports = np.argmax(brightest * (1 + lots.random(powers.shape)), axis=1) + 1
    return np.where(powers.any(axis=1), ports, 0)


def decision_probabilities(means: Floats) -> Floats:
    """The table of q(d|s) that `decide` gives for Poisson counts of these means (symbols x ports).

    Port d wins with k counts and the lot t if each other port has fewer, or as many and a lower
    lot: q(d) = Σ_k P_d(k) ∫ Π_j [P_j(< k) + t P_j(k)] dt, over k ≥ 1, t from 0 to 1, and j ≠ d.
    """
    nodes, weights = np.polynomial.legendre.leggauss(min(means.shape[1] // 2 + 1, _MOST_NODES))
    table = np.zeros((len(means), means.shape[1] + 1))
    for row, mean in zip(table, means / max(means.max() / _BRIGHTEST, 1), strict=True):
        top, spread = mean.max(), np.sqrt(mean.max())
        stride = max(int(spread / 3), 1)  # A wide distribution is smooth.
        first = max(int(top - _TAILS * spread), 1)
        counts = np.arange(first, top + _TAILS * (spread + 1), stride)[:, None]
        exactly = np.exp(xlogy(counts, mean) - mean - gammaln(counts + 1))
        lower = pdtr(counts - 1, mean) + (nodes[:, None, None] + 1) / 2 * exactly + 1e-300
        wins = exactly * lower.prod(axis=2, keepdims=True) / lower
        row[:-1], row[-1] = stride * weights @ wins.sum(axis=1) / 2, np.exp(-mean.sum())
    return table


def information(frequencies: Floats, table: Floats) -> float:
    """I in bits, from p(s) and the table of q(d|s)."""
    return float((entr(frequencies @ table).sum() - frequencies @ entr(table).sum(axis=1)) / _LN2)


def corrected_information(confusion: Numbers) -> float:
    """I in bits from a table of counts, less its bias.

    Within a row, ln n of each count n is replaced by Grassberger's G(n), which makes n G(n) nearly
    unbiased (arXiv:physics/0307138). The entropy of all decisions gets the second-order term of
    its own variance.
    """
    table = confusion[confusion.any(axis=1)][:, confusion.any(axis=0)]
    rows, total = table.sum(axis=1), table.sum()
    within = (rows @ _grassberger(rows) - np.sum(table * _grassberger(table))) / total
    within += _unseen(confusion) / total
    decisions, given = table.sum(axis=0) / total, table / rows[:, None]
    variance = (rows**2 / np.maximum(rows - 1, 1)) @ (given * (1 - given)) / total**2
    nats = entr(decisions).sum() + np.sum(variance / (2 * decisions)) - within
    return float(np.clip(nats, 0, entr(rows / total).sum()) / _LN2)


def _unseen(confusion: Numbers) -> float:
    """What G(n) leaves in a sparse table: λ E₁(2λ) nats for each cell whose mean count is λ.

    The numbers of wrong decisions' cells with 0, 1 and 2 counts give the λ of those seen once.
    """
    wrong = ~np.eye(len(confusion), dtype=bool) & confusion.any(axis=1, keepdims=True)
    never, once, twice = np.bincount(confusion[:, :-1][wrong].clip(max=3), minlength=4)[:3]
    if not once:
        return 0.0
    mean = min(max(2 * twice / once, once / (never + 1)), _WELL_SAMPLED)
    return float(once * np.exp(mean) * exp1(2 * mean))


def _grassberger(counts: Numbers) -> Floats:
    return np.asarray(digamma(counts // 2 + 0.5) + _LN2)


def information_error(
    confusion: Numbers, sent: Numbers, decided: Numbers, cost: Floats | float = 0.0
) -> float:
    """The standard error in bits of `corrected_information` less the mean ``cost`` of a symbol.

    To first order, I is the mean of log q(d|s) / q(d) over the symbols. The other terms are the
    second order, the cells that were never seen, and the one rare decision that may be missing.
    """
    total, rows, cells = len(sent), confusion.sum(axis=1), confusion[sent - 1, decided - 1]
    bits = np.log2(cells * total / (rows[sent - 1] * confusion.sum(axis=0)[decided - 1])) - cost
    bits -= (np.bincount(sent - 1, bits, len(rows)) / np.maximum(rows, 1))[sent - 1]
    second = float(np.count_nonzero(confusion) - np.count_nonzero(rows))
    second += _ONCE * np.count_nonzero(confusion[:, :-1] == 1)
    unseen = _UNSEEN_ERROR * _unseen(confusion)
    rest = (second + unseen**2 + np.log(total + 1) ** 2) / _LN2**2
    return float(np.sqrt(bits @ bits + rest) / total)
