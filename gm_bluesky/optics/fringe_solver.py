"""Least squares for fringes that share one unknown phase curve.

Every port reads ``a + b cos θ + c sin θ``. The phase θ is a straight line in the voltage, plus
the bend of a piezo, plus the opening of its loop on the way back, plus a random walk in time for
drift. All but the line have Gaussian priors, so a short sweep that cannot tell a bend from a
different period says so in its uncertainties instead of diverging. The ports' coefficients are
linear and are projected out, which leaves a small problem whatever the number of ports
(variable projection: Golub and Pereyra, SIAM J. Numer. Anal. 10, 413, 1973). The size of the drift
is weighed by its evidence (MacKay, Neural Computation 4, 415, 1992).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit
from threadpoolctl import threadpool_limits

from gm_bluesky._util.arrays import Bools, Floats

MAX_TURNS = 50
MIN_TURNS = 0.3

# All tuned, but for the last. Prior widths, as fractions of half the sweep's phase.
_BEND_PRIORS = (0.12, 0.04, 0.02, 0.01)
_LOOP_PRIORS = (0.3, 0.06, 0.03, 0.1, 0.03)
_DRIFT_MODES = 32
_DRIFTS = np.geomspace(1e-4, 1.0, 25)  # rad over the whole sweep
_FALSE_ALARM = 1e-3
_SEARCH_READINGS = 2000
_TURN_STEP, _BEND_STEP, _MOST_BEND = 0.1, 0.4, 0.25  # of the search: turns, rad, and of the slope
_ITERATIONS, _HALVINGS, _SETTLED = 60, 12, 1e-3  # of Gauss-Newton, which ends on less gain
_TWO_SIGMA = 0.97725  # derived: the normal distribution below two standard deviations


@dataclass(frozen=True)
class Solution:
    """The fitted phase curve and ports. `terms[0]` is half the phase of the outward sweep."""

    terms: Floats
    covariance: Floats  # of `terms`
    theta: Floats  # at each reading, 0 at the first
    ports: Floats  # 3 x ports: mean, cosine and sine
    noise: Floats  # of one reading at each port
    residuals: Floats  # readings x ports
    own: Floats  # covariance of a port's coefficients at unit noise and known phases
    shared: Floats  # ports x 3 x terms: how the coefficients follow the terms
    widening: float  # Student's factor, so that two errors still hold 95 % with few readings

    def term_error(self, gradient: Floats) -> float:
        """Standard error of a function of the terms, from its gradient."""
        return self.widening * float(np.sqrt(gradient @ self.covariance @ gradient))

    def port_errors(self, gradient: Floats, *, summed: bool = False) -> Floats:
        """Standard error of a function of each port, or of their sum, from a 3 x ports gradient."""
        own = np.einsum("ad,ab,bd->d", gradient, self.own, gradient) * self.noise**2
        shared = np.einsum("ad,dak->dk", gradient, self.shared)
        if summed:
            own, shared = own.sum(keepdims=True), shared.sum(axis=0, keepdims=True)
        errors: Floats = np.sqrt(own + ((shared @ self.covariance) * shared).sum(axis=1))
        return self.widening * errors


def shapes(position: Floats, back: Bools) -> Floats:
    """The piezo's terms at positions from -1 (start) to 1 (far end): line, bends, then loop."""
    arch = 1 - position**2
    bends = [arch * position**power for power in range(len(_BEND_PRIORS))]
    loop = [*bends[:3], (1 - position) / 2, np.ones_like(position)]
    return np.column_stack([position + 1, *bends, *(shape * back for shape in loop)])


def solve(position: Floats, back: Bools, powers: Floats) -> Solution | None:
    """Fit a sweep, or return None if nothing in it stands out of the noise as a fringe."""
    # On matrices this small, BLAS threads cost tens of times more than they save on a busy machine.
    with threadpool_limits(1, "blas"):
        guess = _search(position[~back], powers[~back])
        if guess is None:
            return None
        if back.any():
            outward = _refine(position[~back], back[~back], powers[~back], guess)
            guess = _open_loop(position, back, powers, outward)
        return _refine(position, back, powers, guess)


def _waves(theta: Floats) -> Floats:
    return np.stack([np.ones_like(theta), np.cos(theta), np.sin(theta)], axis=-1)


def _search(position: Floats, powers: Floats) -> Floats | None:
    """The best terms on a grid of period and bend: a periodogram of chirps."""
    stride = -(-len(position) // _SEARCH_READINGS)
    position, centred = position[::stride], powers[::stride] - powers[::stride].mean(axis=0)
    count = len(position)
    # Fringes span two directions among the ports, and the laser's noise a third.
    left, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    kept = np.flatnonzero(sizes[:3] > 1e-9 * np.linalg.norm(powers))
    if not kept.size:
        return None

    fastest = np.pi / np.median(np.diff(np.unique(position)))  # the sampling limit
    slopes = np.arange(MIN_TURNS, min(fastest / np.pi, MAX_TURNS), _TURN_STEP) * np.pi
    reach = np.ceil(_MOST_BEND * slopes[-1] / _BEND_STEP)
    bends = np.arange(-reach, reach + 1) * _BEND_STEP
    lines = np.exp(1j * np.outer(slopes, position))
    chirps = np.exp(1j * np.outer(1 - position**2, bends))
    mean = lines @ chirps
    norm, skew = count - abs(mean) ** 2 / count, lines**2 @ chirps**2 - mean**2 / count
    overlap = np.stack([(lines * left[:, index]) @ chirps for index in kept])
    explained = 2 * (norm * abs(overlap) ** 2 - (skew.conj() * overlap**2).real)
    explained /= np.maximum(norm**2 - abs(skew) ** 2, 1e-9)
    slope, bend = slopes[:, None], abs(bends)
    allowed = (bend <= _MOST_BEND * slope) & (slope + 2 * bend < fastest)
    score = np.where(allowed, np.tensordot(sizes[kept] ** 2, explained, 1), -1)
    row, column = np.unravel_index(score.argmax(), score.shape)

    # Under pure noise, (1 - r²)^((n - 3) / 2) is uniform at each point of the grid.
    unexplained = max(1 - explained[:, row, column].max(), 0.0)
    if unexplained ** ((count - 3) / 2) * allowed.sum() * kept.size > _FALSE_ALARM:
        return None
    terms = np.zeros(1 + len(_BEND_PRIORS) + len(_LOOP_PRIORS))
    terms[:2] = slopes[row], bends[column]
    return terms


def _open_loop(position: Floats, back: Bools, powers: Floats, outward: Solution) -> Floats:
    """Terms for both ways: the loop that best lays the way back on the outward fringes."""
    basis = shapes(position[back], back[back])
    terms = outward.terms[: basis.shape[1]].copy()
    loop = slice(-len(_LOOP_PRIORS), None)
    closed, half = basis @ terms, terms[0]
    arch, gap, lag = basis[:, loop][:, [0, 3, 4]].T
    edge = half * (1 - position[back])
    widths = np.arange(-0.1 * half, 0.6 * half, min(0.3, 0.02 * half))[:, None]
    # A piezo's lens, closed or left open at the start; a backlash; and a plain lag.
    families = [widths * (arch + opening * gap) for opening in (0, 0.25, 0.5, 1, 2)]
    families += [np.minimum(widths, edge), widths[abs(widths[:, 0]) < np.pi] * lag]
    trials = np.vstack(families)
    ports = outward.ports / outward.noise
    gram, target = ports @ ports.T, (powers[back] / outward.noise) @ ports.T
    costs = [((waves @ gram - 2 * target) * waves).sum() for waves in map(_waves, closed + trials)]
    priors = np.diag(0.02 / (np.array(_LOOP_PRIORS) * half) ** 2)
    basis = basis[:, loop]
    terms[loop] = np.linalg.solve(basis.T @ basis + priors, basis.T @ trials[np.argmin(costs)])
    return terms


def _refine(position: Floats, back: Bools, powers: Floats, guess: Floats) -> Solution:
    """Gauss-Newton from a guess, estimating the noise and the drift along the way."""
    count = len(position)
    rates = (np.arange(_DRIFT_MODES) + 0.5) * np.pi  # the modes of a random walk of unit size
    walk = np.sqrt(2) * np.sin(np.outer(np.linspace(0, 1, count), rates)) / rates
    basis = np.hstack([shapes(position, back), walk])
    terms = np.concatenate([guess, np.zeros(_DRIFT_MODES)])
    piezo = guess[0] * np.array([1e3, *_BEND_PRIORS, *_LOOP_PRIORS])
    swing = powers.std(axis=0)
    quietest = 1e-5 * np.maximum(swing, 1e-6 * swing.max())  # keeps noise-free data solvable

    def project(terms: Floats) -> tuple[Floats, Floats, Floats]:
        waves = _waves(basis @ terms)
        inverse = np.asarray(np.linalg.pinv(waves), dtype=float)
        return waves, inverse, powers - waves @ (inverse @ powers)

    spent = np.zeros(powers.shape[1])  # degrees of freedom that the phase takes from each port
    for iteration in range(_ITERATIONS):
        waves, inverse, residuals = project(terms)
        ports = inverse @ powers
        freedom = np.maximum(count - 3 - spent, 1)
        noise = _pool(np.maximum(np.sqrt((residuals**2).sum(axis=0) / freedom), quietest), freedom)
        slope = (np.outer(waves[:, 1], ports[2]) - np.outer(waves[:, 2], ports[1])) / noise
        follow = np.stack([(row[:, None] * slope).T @ basis for row in inverse], axis=1)
        normal = (basis.T * (slope**2).sum(axis=1)) @ basis
        normal -= np.tensordot(follow, waves.T @ waves @ follow, axes=([0, 1], [0, 1]))
        pull = basis.T @ (slope * residuals / noise).sum(axis=1)

        # Until the piezo's terms have settled, their misfit would pass for drift.
        drift = _drift(normal, pull, terms, piezo) if iteration > 2 else _DRIFTS[0]
        widths = np.concatenate([piezo, np.full(_DRIFT_MODES, drift)])
        covariance = _posterior(normal, widths)[0]
        weight = (slope**2).sum(axis=0)
        spent = np.trace(covariance @ normal) * weight / weight.sum()

        step = covariance @ (pull - terms / widths**2)
        cost = ((residuals / noise) ** 2).sum() + ((terms / widths) ** 2).sum()
        for _ in range(_HALVINGS):
            trial = terms + step
            gain = cost - ((project(trial)[2] / noise) ** 2).sum() - ((trial / widths) ** 2).sum()
            if gain >= 0:
                terms = trial
                break
            step /= 2
        if iteration > 4 and gain < _SETTLED:
            break

    waves, inverse, residuals = project(terms)
    return Solution(
        terms=terms,
        covariance=covariance,
        theta=basis @ terms,
        ports=inverse @ powers,
        noise=noise,
        residuals=residuals,
        own=inverse @ inverse.T,
        shared=-follow * noise[:, None, None],
        widening=float(stdtrit(np.average(freedom, weights=weight), _TWO_SIGMA)) / 2,
    )


def _pool(noise: Floats, freedom: Floats) -> Floats:
    """Draw the ports' noise levels together, as far as their differences could be chance.

    Otherwise the phase follows whichever port looks quietest, which then looks quieter still.
    """
    logs, chance = np.log(noise), 0.5 / freedom
    real = max(logs.var() - 2 * chance.mean(), 0)
    trust = real / (real + chance)
    common = logs.mean() + chance.mean()  # a mean of logarithms is low by about this much
    pooled: Floats = np.exp(trust * logs + (1 - trust) * common)
    return pooled


def _posterior(normal: Floats, widths: Floats) -> tuple[Floats, float]:
    """The terms' covariance under priors of these widths, and the log of its Occam factor."""
    scale = np.outer(widths, widths)
    # The line's prior is all but flat; balancing keeps it from swamping the other eigenvalues.
    matrix = normal * scale + np.eye(len(widths))
    balance = np.sqrt(abs(np.diag(matrix)))
    values, vectors = np.linalg.eigh(matrix / np.outer(balance, balance))
    values = np.maximum(values, 1e-14)
    vectors = vectors / balance[:, None]
    occam = -np.log(values).sum() / 2 - np.log(balance).sum()
    return (vectors / values) @ vectors.T * scale, float(occam)


def _drift(normal: Floats, pull: Floats, terms: Floats, piezo: Floats) -> float:
    """The size of the random walk: its root mean square, weighted by the evidence for each."""
    evidence = []
    for drift in _DRIFTS:
        widths = np.concatenate([piezo, np.full(_DRIFT_MODES, drift)])
        covariance, occam = _posterior(normal, widths)
        force = pull - terms / widths**2
        evidence.append(occam + (force @ covariance @ force - ((terms / widths) ** 2).sum()) / 2)
    # Drift that the readings cannot rule out must count, so the prior is flat in its size.
    weights = _DRIFTS * np.exp(np.array(evidence) - max(evidence))
    return float(np.sqrt(np.average(_DRIFTS**2, weights=weights)))
