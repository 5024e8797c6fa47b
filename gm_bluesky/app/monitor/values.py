"""Values as the page gets them: short, and within JSON."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

Message = dict[str, Any]
_LONGEST_TEXT = 300  # characters, which hold any reason that a plan of this package gives


def text(value: object) -> str:
    """Anything as text of a bounded length."""
    whole = "" if value is None else str(value)
    return whole if len(whole) <= _LONGEST_TEXT else f"{whole[:_LONGEST_TEXT]}…"


def numbers(values: ArrayLike, digits: int = 4) -> list[float | None]:
    """To so many significant digits, with None for what is not finite."""
    flat = np.ravel(values).tolist()
    return [float(f"{value:.{digits}g}") if math.isfinite(value) else None for value in flat]
