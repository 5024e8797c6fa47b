"""Input beams that are not alike: in path length, polarisation, direction or transmission.

Input j carries a vector u_j of amplitudes in orthogonal modes (of spectrum, polarisation or
space). Each mode crosses the network alone and the detectors add their powers, so two inputs
interfere by their mutual coherence, the inner product of u_j and u_k. The modes of several flaws
combine as a tensor product.

A new flaw is a subclass of `Flaw`, a field of `BenchSettings` and a line in `FLAWS`.
"""

from abc import ABC, abstractmethod

import numpy as np

from gm_bluesky._util.arrays import TURN, Complexes, Floats
from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.optics.matrices import best_phases
from gm_bluesky.sim.actuators.base import Shifters
from gm_bluesky.sim.disturbances import pattern, stream
from gm_bluesky.sim.settings import BenchSettings

_NEGLIGIBLE = 1e-9  # of a beam's power: the modes beyond are left out
_STEP = 1e-5  # radians, for a central difference
_MOST_STARTS = 24  # common phases from which the search for a ceiling starts
_ENTRIES_IN_ALL_STARTS = 1024  # of the matrix; a larger one gets fewer starts


def _displaced(shifts: Floats) -> Complexes:
    """Hermite-Gauss amplitudes of Gaussians whose overlaps are exp(-(difference of shifts)²/2)."""
    modes = [np.exp(-(shifts**2) / 2)]
    missing = 1 - modes[0] ** 2
    while missing.max() > _NEGLIGIBLE:
        modes.append(modes[-1] * shifts / np.sqrt(len(modes)))
        missing = missing - modes[-1] ** 2
    return np.stack(modes, axis=-1).astype(complex)


class Flaw(ABC):
    """One way in which the beams differ. `size` is the value of its setting."""

    def __init__(
        self, size: float, rng: np.random.Generator, settings: BenchSettings, shifters: Shifters
    ) -> None:
        self._size, self._pattern = size, pattern(rng, settings.shape[1])
        self._angles = rng.uniform(0, TURN, settings.shape[1])

    @abstractmethod
    def modes(self, phases: Floats) -> Complexes:
        """Amplitudes (... x inputs x modes) while the shifters add `phases` (... x inputs)."""


class PathSpread(Flaw):
    """A Gaussian spectrum: paths d coherence lengths apart have a coherence of exp(-d²)."""

    def modes(self, phases: Floats) -> Complexes:
        # Beyond 20 a beam interferes with no other anyway, and its amplitudes would underflow.
        return _displaced(np.clip(np.sqrt(2) * self._size * self._pattern, -20, 20))


class Polarisation(Flaw):
    """Jones vectors (cos a, sin a exp(ib)), with the angle a from the mean and any retardance b."""

    def modes(self, phases: Floats) -> Complexes:
        angles = np.radians(self._size) * self._pattern
        return np.stack([np.cos(angles), np.sin(angles) * np.exp(1j * self._angles)], axis=-1)


class Tilt(Flaw):
    """Each mirror is aligned at mid-range, and tilts in proportion to its stroke from there."""

    def __init__(
        self, size: float, rng: np.random.Generator, settings: BenchSettings, shifters: Shifters
    ) -> None:
        super().__init__(size, rng, settings, shifters)
        moves = np.isfinite(shifters.volts_per_turn) & (not ACTUATORS[settings.actuator].heats)
        volts_per_radian = np.where(moves, shifters.volts_per_turn, 0) / TURN
        self._per_radian = size * self._pattern * volts_per_radian / (np.ptp(settings.limits) / 2)
        self._aligned = shifters.phases()

    def modes(self, phases: Floats) -> Complexes:
        return _displaced(np.clip(self._per_radian * (phases - self._aligned), -20, 20))


class Etalon(Flaw):
    """A weak reflection crosses each shifter twice more, and interferes with the main beam."""

    def modes(self, phases: Floats) -> Complexes:
        return np.asarray(1 + self._size / 2 * np.exp(1j * (2 * phases + self._angles)))[..., None]


FLAWS: dict[str, type[Flaw]] = {
    "path_spread": PathSpread,
    "polarisation": Polarisation,
    "tilt": Tilt,
    "etalon": Etalon,
}


class Beams:
    """All the flaws that `settings` turns on."""

    def __init__(self, settings: BenchSettings, shifters: Shifters) -> None:
        self.flaws = [
            kind(size, stream(settings, name), settings, shifters)
            for name, kind in FLAWS.items()
            if (size := getattr(settings, name))
        ]
        self._aligned = shifters.phases()

    def modes(self, phases: Floats) -> Complexes:
        """Amplitudes (... x inputs x modes) while the shifters add `phases` (... x inputs)."""
        modes = np.ones((*phases.shape, 1), complex)
        for flaw in self.flaws:
            modes = (modes[..., None] * flaw.modes(phases)[..., None, :]).reshape(*phases.shape, -1)
        return modes

    def ceilings(self, matrix: Complexes, floor: Floats) -> Floats:
        """The largest power fraction that any phases give each port, by L-BFGS.

        It starts from the best phases for beams without flaws, near where the mirrors are
        aligned. Tilt and etalons make the common phase and the 2π cells matter, so it varies both.
        """
        from scipy.optimize import minimize  # slow to import

        gram = matrix.conj().T @ matrix

        def cost(phases: Floats, port: int) -> tuple[float, Floats]:
            around = phases + _STEP * np.array([[-1], [0], [1]])
            below, fields, above = np.exp(1j * around)[..., None] * self.modes(around)
            own, mixed = matrix[port] @ fields, gram @ fields
            total = np.vdot(fields, mixed).real + floor.sum()
            share = (np.vdot(own, own).real + floor[port]) / total
            by_field = np.outer(matrix[port], own.conj()) - share * mixed.conj()
            return -float(share), -np.sum(by_field * (above - below), axis=1).real / (_STEP * total)

        starts = int(np.clip(_ENTRIES_IN_ALL_STARTS // matrix.size, 1, _MOST_STARTS))
        common = TURN * np.arange(starts)[:, None] / starts
        scatter = np.random.default_rng(0).uniform(-np.pi, np.pi, (starts, len(gram)))
        centres = self._aligned + scatter * (np.arange(starts)[:, None] % 2)
        best = []
        for port, phases in enumerate(best_phases(matrix, floor)):
            guesses = centres + np.angle(np.exp(1j * (phases + common - centres)))
            found = (minimize(cost, guess, port, "L-BFGS-B", jac=True) for guess in guesses)
            best.append(-min(each.fun for each in found))
        return np.array(best)
