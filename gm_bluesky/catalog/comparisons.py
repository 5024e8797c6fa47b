"""Filters that compare metadata with a value, as ``{"wavelength_nm >=": 1540}`` does."""

import operator
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from gm_bluesky._util.wording import suggest
from gm_bluesky.catalog.words import lookup, means, number
from gm_bluesky.errors import InputError

_ORDERS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}
_FORM = (
    "Write a range like --md 'wavelength_nm>=1540' --md 'wavelength_nm<1560', or in Python "
    "md={'wavelength_nm >=': 1540}."
)
# What was meant as a range, but asks for equal text: =>1540, ==1540 or 1540..1560.
_MISWRITTEN = re.compile(r"\s*[<>=!~]|.*\d\s*\.\.+\s*-?\d")


@dataclass(frozen=True)
class Comparison:
    key: str
    sign: str
    value: Any

    @classmethod
    def of(cls, key: str, value: Any) -> "Comparison | None":
        """The comparison that a key ends in, or None if the key asks for an equal value."""
        if not (match := re.fullmatch(r"(.+?)\s*([<>]=?|!=)\s*", key)):
            return None
        if match[2] in _ORDERS and number(value) is None:
            raise InputError(f"{key.strip()} needs a plain number, not {value!r}. {_FORM}")
        return cls(match[1], match[2], value)

    def passes(self, start: Any) -> bool:
        """Whether a run has the key, with such a value."""
        for found in lookup(start, self.key):
            if self.sign == "!=":
                return not means(found, self.value, queued="gm_queue" in start)
            if (stored := number(found)) is not None:
                return bool(_ORDERS[self.sign](stored, float(self.value)))
        return False

    def can_judge(self, start: Any) -> bool:
        """Whether a run has a value that this can be asked of."""
        return any(self.sign == "!=" or number(v) is not None for v in lookup(start, self.key))


def refuse_senseless(
    equal: Mapping[str, Any], compared: Iterable[Comparison], runs: Callable[[], Iterable[Any]]
) -> None:
    """Refuse a filter that found nothing because it is miswritten. `runs` lists the catalog."""

    def starts() -> Iterator[Any]:
        return (run.get("start", {}) for run in runs())

    for key, value in equal.items():
        odd = re.search("[<>=!~]", key) or _MISWRITTEN.match(str(value))
        if odd and not any(value in lookup(start, key) for start in starts()):
            raise InputError(f"No run has the value {value!r} under the key {key!r}. {_FORM}")
    for test in compared:
        if not any(map(test.can_judge, starts())):
            keys = {key for start in starts() for key in start}
            fix = suggest(test.key, keys) or "Check its spelling."
            if test.key in keys:
                fix = "Only plain numbers have an order. Ask for text with = or !=."
            what = "a value" if test.sign == "!=" else "a number"
            raise InputError(f"No run has {what} under the metadata key {test.key!r}. {fix}")
