"""Units as labs spell them, in a heading or beside a number.

Pint is not used: it knows neither VDC nor a heading in capitals, where MW is a milliwatt.
"""

import functools
import math
import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from gm_bluesky._util.arrays import Floats

_PREFIXES = {
    "": 1.0,
    "k|kilo": 1e3,
    "m|milli": 1e-3,
    "u|μ|âμ|mu|micro": 1e-6,  # âμ is UTF-8's micro sign after a trip through a code page
    "n|nano": 1e-9,
    "p|pico": 1e-12,
    "f|femto": 1e-15,
}
_KINDS = {
    "W": "w|watts?",
    "V": "v|volts?|vdc|vrms",
    "A": "a|amps?|amperes?",
    "counts": "counts?|cts|photons",
    "Hz": "hz|cps|c/s|counts?/s(?:ec)?",
    "rad": "rad|radians?",
}
_DECIBELS = re.compile(r"(?:db|decibels?)(.*)")
_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
_LETTERS = re.compile(r"[^\W\d_]+")


@dataclass(frozen=True)
class Unit:
    """`scale` of the base unit of `kind`, or decibels over that, `decade` to a factor of ten."""

    text: str
    kind: str
    scale: float = 1.0
    decade: float = 0.0

    @property
    def linear(self) -> "Unit":
        """The unit that decibels are counted from: mW for dBm."""
        if not self.decade:
            return self
        prefix = next(each for each, scale in _PREFIXES.items() if scale == self.scale)
        return Unit(prefix[:1] + self.kind, self.kind, self.scale)

    def convert(self, values: Floats, to: "Unit") -> Floats:
        """Give `values` in a linear unit of the same kind."""
        with np.errstate(over="ignore"):
            values = 10 ** (values / self.decade) if self.decade else values
            return values if self.scale == to.scale else values * (self.scale / to.scale)


@functools.lru_cache(maxsize=4096)
def unit_of(text: str) -> Unit | None:
    """The unit that `text` spells, if it is one. Decibels of something unknown have kind "?"."""
    text = text.strip("()[]{} ")
    spelled = re.sub(r"^in |[\s_.-]", "", unicodedata.normalize("NFKC", text).casefold())
    if level := _DECIBELS.fullmatch(spelled):
        reference = level[1].strip("()").removeprefix("re").removeprefix("1")
        if reference in ("", "r", "c"):
            return Unit(text, "ratio", decade=10)
        base = unit_of("mW" if reference == "m" else reference)
        if base and base.kind in ("W", "V", "A") and not base.decade:
            return Unit(text, base.kind, base.scale, 10 if base.kind == "W" else 20)
        return Unit(text, "?", decade=10) if reference in ("fs", "u", "μ") else None
    if spelled in ("°", "deg", "degree", "degrees"):
        return Unit(text, "rad", math.pi / 180)
    for kind, spellings in _KINDS.items():
        if match := re.fullmatch(f"(.*?)(?:{spellings})", spelled):
            if kind == "Hz" and match[1] == "m":  # No counter reads millihertz.
                return Unit(text, kind, 1e6)
            for prefixes, scale in _PREFIXES.items():
                if match[1] in prefixes.split("|"):
                    return Unit(text, kind, scale)
    return None


@functools.lru_cache(maxsize=4096)
def split_unit(heading: str) -> tuple[str, str]:
    """Split a heading into its name and its unit. A unit in brackets may be an unknown one."""
    name = unicodedata.normalize("NFKC", heading[:200])
    name = re.sub(r"(?i)(milli|micro|nano|pico|kilo)[ _-]", r"\1", name)
    # Tools that tidy names split mW and dBm at their capitals.
    name = re.sub(r"(?i)(?<=[\d _])(?:([munμ])[ _]([wv])|(d)[ _](bm?))$", r"\1\2\3\4", name)
    name = re.sub(r"(?i)db ?\(([mun]?[wv]?|μ[wv])\)", r"dB\1", name)  # dB(mW)
    name = re.sub(r" ?@ ?[\d.]+ ?[nuμ]m", "", name)  # a wavelength
    unknown = ""
    for group in list(_BRACKETS.finditer(name))[::-1]:
        rest, inside = name[: group.start()] + name[group.end() :], group[1].strip()
        inner = (word for word in _LETTERS.findall(inside) if word[1:] and unit_of(word))
        # A number in the brackets is a scale or a range, which a word alone would misstate.
        if unit := inside if unit_of(inside) else not re.search(r"\d", inside) and next(inner, ""):
            return rest.strip(), unit
        is_index = re.fullmatch(r"\D*\d+\D*", inside) and not re.search(r"\d", rest)
        is_named = re.fullmatch(r"[A-Za-z]{2,}[ _]?\d+", inside)  # CH5 (PD 1)
        if not (inside.isdecimal() or is_index or is_named or re.fullmatch("[A-Za-z]", inside)):
            name, unknown = rest, inside
    name = name.strip()
    words = list(_LETTERS.finditer(name))
    for word in words[::-1]:
        text, before, after = word[0], name[: word.start()], name[word.end() :]
        if glued := re.search(r"(?<=.)(?:(?i:dbm)|dB|[munμ]W|mV)$", "" if unit_of(text) else text):
            before, text = before + text[: glued.start()], glued[0]
        elif re.fullmatch("(?i)volts?|counts?|photons", text) and not re.search(r"\d", before):
            continue  # the quantity, as in gm_volts_1
        elif len(text) == 1 and (after or not re.search(r"\d", before)):
            continue  # the V of V1, or the A of "Port A"
        elif not before and not re.fullmatch(r"(?i)db.?|[munμ]w", text):
            continue  # PA beside PB
        if unit_of(text):
            return (re.sub(r"(?i)(?:[\s_]in)?[\s_/,-]*$", "", before) + after).strip(" _"), text
    return name, unknown
