"""Wording shared by the searches' verdicts."""

import numpy as np

from gm_bluesky.optics.types import Bools


def numbered(noun: str, chosen: Bools) -> str:
    """For example 'mirror 2' or 'ports 1, 3 and 4', counting from 1."""
    numbers = [str(index + 1) for index in np.flatnonzero(chosen)]
    if len(numbers) == 1:
        return f"{noun} {numbers[0]}"
    if len(numbers) > 8:
        numbers[7:] = [f"{len(numbers) - 7} more"]
    return f"{noun}s {', '.join(numbers[:-1])} and {numbers[-1]}"
