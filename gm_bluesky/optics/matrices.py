"""Transfer matrices of Green Machines, their codebooks and their ceilings.

A transfer matrix is ports x inputs and maps input fields to output fields.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from gm_bluesky.errors import InputError
from gm_bluesky.optics.types import TURN, Complexes, Floats

__all__ = ["butler_matrix", "codebook_matrix", "coupler_matrix", "hadamard_matrix"]


def count_stages(ports: int) -> int:
    """The number of coupler stages in a Green Machine with this many ports."""
    if ports < 2 or ports & (ports - 1):
        raise InputError(f"A Green Machine has 2, 4, 8, 16, ... ports, not {ports}.")
    return int(ports).bit_length() - 1


@dataclass
class Butterfly:
    """A network of directional couplers, wired like a radix-2 FFT.

    Light meets stage 0 first. Stage s couples the lines whose numbers, from 0, differ in bit s.
    """

    splitting: Floats  #: stages x ports/2: the part of the power that crosses in each coupler
    phases: Floats  #: stages x ports: the phase of each line before each stage, in radians
    transmission: Floats  #: stages x ports: the part of the power that reaches each stage

    @classmethod
    def build(
        cls,
        ports: int,
        *,
        splitting: ArrayLike = 0.5,
        phases: ArrayLike = 0.0,
        transmission: ArrayLike = 1.0,
    ) -> "Butterfly":
        """Make a network from scalars or arrays; the defaults give the ideal one."""
        stages = count_stages(ports)

        def spread(name: str, value: ArrayLike, width: int, fraction: bool) -> Floats:
            try:
                array = np.broadcast_to(np.asarray(value, float), (stages, width)).copy()
            except ValueError:
                raise InputError(
                    f"{name} must be a number or a {stages} x {width} array."
                ) from None
            if not np.isfinite(array).all() or (fraction and (abs(array - 0.5) > 0.5).any()):
                raise InputError(f"{name} must be {'from 0 to 1' if fraction else 'finite'}.")
            return array

        return cls(
            spread("splitting", splitting, ports // 2, True),
            spread("phases", phases, ports, False),
            spread("transmission", transmission, ports, True),
        )

    def propagate(self, fields: Complexes, *, backwards: bool = False) -> Complexes:
        """Send fields (lines on the last axis) through, in N log N steps.

        Light sent `backwards` enters at the outputs and sees the transposed matrix.
        """
        arms = np.sqrt(self.transmission) * np.exp(1j * self.phases)
        through, across = np.sqrt(1 - self.splitting), 1j * np.sqrt(self.splitting)
        shape = fields.shape
        for stage in reversed(range(len(arms))) if backwards else range(len(arms)):
            if not backwards:
                fields = fields * arms[stage]
            pairs = fields.reshape(*shape[:-1], -1, 2, 1 << stage)
            t, ir = (part[stage].reshape(-1, 1, 1 << stage) for part in (through, across))
            fields = (t * pairs + ir * pairs[..., ::-1, :]).reshape(shape)
            if backwards:
                fields = fields * arms[stage]
        return fields

    def matrix(self) -> Complexes:
        """The transfer matrix."""
        return self.propagate(np.eye(self.phases.shape[1], dtype=complex)).T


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

    starts = int(np.clip(4096 // (ports * inputs), 1, 32))
    guess = np.random.default_rng(0).uniform(0, TURN, (starts, ports, inputs))
    guess[0] = -np.angle(fields)

    def shares(phases: Floats) -> tuple[Floats, Floats]:
        x = np.exp(1j * phases.reshape(guess.shape))
        own, mixed = x * fields, x.conj() * (x @ gram.T)
        field = own.sum(axis=-1, keepdims=True)
        light = mixed.real.sum(axis=-1, keepdims=True) + stray.sum() + 1e-12 * total
        share = (np.abs(field) ** 2 + stray[:, None]) / light
        return share[..., 0], -2 * ((field.conj() * own).imag + share * mixed.imag) / light

    def cost(phases: Floats) -> tuple[float, Floats]:
        share, slope = shares(phases)
        return -float(share.sum()), -slope.ravel()

    options = {"ftol": 1e-13, "gtol": 1e-8, "maxiter": 2000}
    best = minimize(cost, guess.ravel(), jac=True, method="L-BFGS-B", options=options)
    tried = np.concatenate([best.x.reshape(guess.shape), guess])
    winners = np.concatenate([shares(best.x)[0], shares(guess)[0]]).argmax(axis=0)
    return np.asarray(tried[winners, np.arange(ports)])
