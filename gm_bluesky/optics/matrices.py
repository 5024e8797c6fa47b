"""Transfer matrices of Green Machines, their codebooks and their best achievable fractions.

A transfer matrix is ports x inputs and maps input fields to output fields.
"""

from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from gm_bluesky._util.arrays import TURN, Complexes, Floats
from gm_bluesky.errors import InputError
from gm_bluesky.model.butterfly import Butterfly, count_stages

__all__ = ["butler_matrix", "codebook_matrix", "coupler_matrix", "hadamard_matrix"]

# The search for the best phases; all tuned. Only small matrices show false maxima. On a large one
# each step is a product of matrices, and ten steps do unless its loss is very uneven.
_ENTRIES_IN_ALL_STARTS, _MOST_STARTS = 4096, 32
_ENTRIES_IN_ALL_STEPS, _STEPS = 20_000_000, (30, 2000)
_SMALL_SEARCH = {"ftol": 1e-13, "gtol": 1e-8}
_LARGE_SEARCH = {"ftol": 1e-7, "gtol": 0, "maxcor": 4}


def coupler_matrix(
    ports: int,
    *,
    splitting: ArrayLike = 0.5,
    phases: ArrayLike = 0.0,
    transmission: ArrayLike = 1.0,
) -> Complexes:
    """The Green Machine of directional couplers: ideal, or with the flaws of `Butterfly`."""
    return Butterfly.build(
        ports, splitting=splitting, phases=phases, transmission=transmission
    ).matrix()


def hadamard_matrix(ports: int) -> Complexes:
    """The Hadamard Green Machine, whose codewords are binary phase-shift keyed."""
    splitter = np.array([[1, 1], [1, -1]], complex) / np.sqrt(2)
    return np.asarray(reduce(np.kron, [splitter] * count_stages(ports)), complex)


def butler_matrix(ports: int) -> Complexes:
    """The Butler matrix: a Fourier transform, whose codewords are phase ramps."""
    count_stages(ports)
    return np.fft.fft(np.eye(ports), norm="ortho")


def haar_matrix(ports: int, rng: np.random.Generator) -> Complexes:
    """A unitary matrix of any size, drawn uniformly."""
    q, r = np.linalg.qr(rng.normal(size=(ports, ports)) + 1j * rng.normal(size=(ports, ports)))
    return np.asarray(q * np.exp(1j * np.angle(np.diag(r))), complex)


def codebook_matrix(matrix: ArrayLike) -> Complexes:
    """The paper's codebook H: column p is the input that sends all the light to port p + 1.

    Entries have amplitude 1 if the couplers are balanced and lossless, whatever the phases.
    """
    square = np.asarray(matrix, complex)
    try:
        return np.asarray(np.linalg.inv(square) * np.sqrt(len(square)), complex)
    except np.linalg.LinAlgError:
        raise InputError("Only a square, invertible transfer matrix has a codebook.") from None


def ceilings(matrix: ArrayLike, floor: ArrayLike = 0.0) -> Floats:
    """Each port's best share of all the light, over the phases of inputs of amplitude 1.

    `floor` is light at each port that does not interfere.
    """
    fields = np.asarray(matrix, complex)
    light = np.abs(np.exp(1j * best_phases(fields, floor)) @ fields.T) ** 2 + np.asarray(floor)
    return np.asarray(np.diag(light) / light.sum(axis=1))


def best_phases(matrix: ArrayLike, floor: ArrayLike = 0.0) -> Floats:
    """The input phases (ports x inputs) that give each port its ceiling.

    If the columns are orthogonal the total is constant and the answer exact. Otherwise a port
    can also gain by dimming the others, so the share is maximised numerically, from several
    starts on small matrices.
    """
    fields = np.asarray(matrix, complex)
    ports, inputs = fields.shape
    stray = np.broadcast_to(np.asarray(floor, float), ports)
    gram = fields.conj().T @ fields
    total = np.trace(gram).real
    if np.abs(gram - np.diag(np.diag(gram))).max() <= 1e-12 * total:
        return -np.angle(fields)

    from scipy.optimize import minimize  # slow to import, and most benches never get here

    starts = int(np.clip(_ENTRIES_IN_ALL_STARTS // fields.size, 1, _MOST_STARTS))
    guess = np.random.default_rng(0).uniform(0, TURN, (starts, ports, inputs))
    guess[0] = -np.angle(fields)

    def shares(phases: Floats) -> tuple[Floats, Floats]:
        x = np.exp(1j * phases.reshape(guess.shape))
        own, mixed = x * fields, x.conj() * (x @ gram.T)
        field = own.sum(axis=-1, keepdims=True)
        light = mixed.real.sum(axis=-1, keepdims=True) + stray.sum() + 1e-12 * total
        share = (np.abs(field) ** 2 + stray[:, None]) / light
        return share[..., 0], -2 * ((field.conj() * own).imag + share * mixed.imag) / light

    # Each phase is scaled by the curvature that it has at a lossless device's peak.
    sizes = np.abs(fields) + 0.1 * np.sqrt(total / fields.size)
    curvature = 2 * sizes * sizes.sum(axis=1, keepdims=True) / total
    scale = np.broadcast_to(curvature**-0.5, guess.shape).ravel()

    def cost(scaled: Floats) -> tuple[float, Floats]:
        share, slope = shares(scale * scaled)
        return -float(share.sum()), -scale * slope.ravel()

    options = {
        **(_SMALL_SEARCH if fields.size <= _ENTRIES_IN_ALL_STARTS else _LARGE_SEARCH),
        "maxiter": int(np.clip(_ENTRIES_IN_ALL_STEPS // fields.size, *_STEPS)),
    }
    found = minimize(cost, guess.ravel() / scale, jac=True, method="L-BFGS-B", options=options)
    best = (scale * found.x).reshape(guess.shape)
    if starts == 1:
        return np.asarray(best[0])
    winners = np.concatenate([shares(best)[0], shares(guess)[0]]).argmax(axis=0)
    return np.asarray(np.concatenate([best, guess])[winners, np.arange(ports)])
