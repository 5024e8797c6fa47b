"""Numbers, times and tables as messages and reports write them. Imports nothing heavy."""

import difflib
from collections.abc import Iterable, Sequence
from datetime import datetime

_TIME_UNITS = ((7200, 3600, "h"), (300, 60, "min"), (float("-inf"), 1, "s"))  # from, seconds, name


def time_unit(seconds: float) -> tuple[int, str]:
    """The unit in which to give a time: its length in seconds, and its name."""
    return next((length, name) for least, length, name in _TIME_UNITS if seconds >= least)


def duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    length, name = time_unit(seconds)
    return f"{seconds / length:.1f} {name}"


def moment(seconds: float, zone: bool = True) -> str:
    return datetime.fromtimestamp(seconds).astimezone().strftime("%Y-%m-%d %H:%M:%S" + " %Z" * zone)


def percent(share: float | None, digits: int = 1) -> str:
    return "" if share is None else f"{100 * share:z.{digits}f} %"


def worst_share(
    share: float | None, ports: int | None, measured: int | None, predicted: int | None
) -> str | None:
    """A codebook's worst share, marked unless the shares of all its ports were measured."""
    if share is not None and ports == 1:
        return "one detector"
    if share is None or not predicted:
        return percent(share) or None
    return f"{percent(share)} ({predicted} of {(measured or 0) + predicted} predicted)"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def verdict(ok: bool, reason: str) -> str:
    return "ok" if ok else f"NOT ok. {reason}"


def numbered(noun: str, chosen: Iterable[object]) -> str:
    """Name the true ones, counting from 1: for example 'mirror 2' or 'ports 1, 3 and 4'."""
    numbers = [str(number) for number, taken in enumerate(chosen, 1) if taken]
    if len(numbers) == 1:
        return f"{noun} {numbers[0]}"
    if len(numbers) > 8:
        numbers[7:] = [f"{len(numbers) - 7} more"]
    return f"{noun}s {', '.join(numbers[:-1])} and {numbers[-1]}"


def aligned(rows: Sequence[Sequence[str]], *, right: bool = False) -> str:
    """Rows of cells as lines, with their columns lined up on the left or the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pad = str.rjust if right else str.ljust
    return "\n".join("  ".join(map(pad, row, widths)).rstrip() for row in rows)


def suggest(word: str, choices: Iterable[str]) -> str:
    """Ask about the choice that `word` may be a misspelling of; empty if there is none."""
    close = difflib.get_close_matches(word.lower().replace("-", "_"), list(choices), n=1)
    return f"Did you mean {close[0]!r}?" if close else ""
