"""Matches a user's metadata by the words that were typed, whichever type they were stored as.

``--md wafer=7`` is stored as a number, but ``--md sample=7`` as text, since Bluesky demands it.
"""

import contextlib
import json
import math
import re
import tomllib
from typing import Any

from gm_bluesky.catalog.journal.codec import strict_json

_PYTHON = {"True": "true", "False": "false", "None": "null"}


def forms(value: Any, *, queued: bool = True) -> list[Any]:
    """What the words for a value may have been stored as. ``007`` and ``1.10`` are only text.

    A queue file does not keep how a number was written, so in a `queued` run 1.10 is also 1.1.
    """
    meant = [value]
    if isinstance(value, str):
        with contextlib.suppress(ValueError, RecursionError):
            text = _PYTHON.get(value, value)
            parsed = json.loads(text)
            exponent = isinstance(parsed, float) and "e" in text.lower()  # as Python's 1e-3
            if json.dumps(parsed, allow_nan=False) == text or exponent:
                meant.append(parsed)
        if queued and re.fullmatch(r"[\w.+-]+", value):
            with contextlib.suppress(ValueError):
                if isinstance(number := tomllib.loads(f"n = {value}")["n"], int | float):
                    meant.append(number)
    texts = [spell(v) for v in meant if not isinstance(v, str) for spell in (str, json.dumps)]
    # What JSON cannot hold, such as infinity, is stored as None. That is not what was asked for.
    kept = [v for v in meant if strict_json(v) == v]
    return [*{repr(form): form for form in kept + texts}.values()]


def means(stored: Any, value: Any, *, queued: bool) -> bool:
    """Whether `value` asks for `stored`. True is not 1, and the text 1e3 is not the whole 1000."""
    return any(
        form == stored
        and isinstance(form, bool) == isinstance(stored, bool)
        and (not isinstance(value, str) or type(form) is type(stored))
        for form in forms(value, queued=queued)
    )


def number(value: Any) -> float | None:
    """The finite number that a value is or spells, as the text 1550.10 does; else None."""
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if not isinstance(value, bool) and math.isfinite(float(value)):
            return float(value)
    return None


def lookup(metadata: Any, key: str) -> list[Any]:
    """Return the value under a key or dotted path in a list, which is empty if there is none."""
    if not isinstance(metadata, dict):
        return []
    if key in metadata:
        return [metadata[key]]
    head, dot, rest = key.partition(".")
    return lookup(metadata.get(head), rest) if dot else []
