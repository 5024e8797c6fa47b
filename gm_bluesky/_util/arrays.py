"""Array types shared by the whole package."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Bools = NDArray[np.bool_]

MAX_CHANNELS = 1024  # mirrors, or ports, of one bench
TURN = 2 * np.pi


def wrap(phases: Floats) -> Floats:
    """Bring phases into [-π, π)."""
    return (phases + np.pi) % TURN - np.pi


def shares_of(powers: Floats) -> Floats:
    """Each port's share of the light along the last axis; zeros where there is none."""
    total = powers.sum(axis=-1, keepdims=True)
    return np.asarray(np.divide(powers, total, out=np.zeros_like(powers), where=total > 0))
