"""A transmitter's code: for each word, the field that it sends into each input."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gm_bluesky._util.arrays import Complexes
from gm_bluesky.errors import InputError

HADAMARD = "hadamard"


def words_of(code: Any, inputs: int) -> Complexes:
    """Words x inputs, each word with a mean power of 1 for each input.

    ``code`` is "hadamard", for Sylvester's order; rows of complex numbers; or a dict with the rows
    of their "real" and "imag" parts, which is how files hold them.
    """
    if isinstance(code, str) and code.lower() == HADAMARD:
        if inputs & (inputs - 1):
            raise InputError(
                f"A Hadamard code needs 2, 4, 8, ... inputs, and the circuit has {inputs}. Give "
                "the code as an array of words x inputs."
            )
        return _hadamard(inputs)
    try:
        if isinstance(code, Mapping):
            words = np.array(code["real"], float) + 1j * np.array(code.get("imag", 0), float)
        else:
            words = np.array(code, complex)
    except (KeyError, TypeError, ValueError):
        words = np.empty(0, complex)
    if words.ndim != 2 or words.shape[1] != inputs or not np.isfinite(words).all():
        raise InputError(
            f"code is {code!r:.60}; give {HADAMARD!r}, or a row of {inputs} finite numbers for "
            "each word."
        )
    if not 1 <= len(words) <= inputs:
        raise InputError(
            f"The code has {len(words)} words, and each needs one of the {inputs} ports to "
            f"itself. Give from 1 to {inputs}."
        )
    sizes = np.sqrt(np.mean(np.abs(words) ** 2, axis=1, keepdims=True))
    for word in np.flatnonzero(sizes == 0)[:1]:
        raise InputError(f"Word {word + 1} of the code is all zero, so it sends no light.")
    # Words that have the right power stay as they are, so that storing a code does not change it.
    return np.asarray(words / np.where(np.abs(sizes - 1) < 1e-12, 1, sizes))


def stored_code(words: Complexes) -> str | dict[str, Any]:
    """A JSON-safe form, which `words_of` reads."""
    if np.array_equal(words, _hadamard(words.shape[1])):
        return HADAMARD
    return {"real": words.real.tolist(), "imag": words.imag.tolist()}


def _hadamard(size: int) -> Complexes:
    shared_bits = np.bitwise_count(np.bitwise_and.outer(np.arange(size), np.arange(size)))
    return np.where(shared_bits % 2, -1.0 + 0j, 1.0)
