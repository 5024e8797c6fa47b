"""What a column's name says: whether it is a voltage or a power, and of which mirror or port."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from gm_bluesky.io.units import split_unit

# The first line that has a word of the name decides, so that "PD1 voltage" is a power. Where two
# sets of columns claim one role, that with the surer word has it.
DEVICE, QUANTITY, HINT = range(3)
_WORDS = (
    ("powers", DEVICE, "pd photodiode diode det detector"),
    ("powers", HINT, "photodetector apd spad snspd pmt"),
    ("volts", DEVICE, "mirror piezo pzt dac actuator"),
    ("volts", HINT, "heater htr shifter phaseshifter ao"),
    ("powers", QUANTITY, "power intensity port p i out output pwr count"),
    ("powers", HINT, "intensitie photon photocurrent light optical transmission ai adc"),
    ("volts", QUANTITY, "v u m volt voltage in input"),
    ("powers", HINT, "pow pm y signal sig reading response"),
    (
        "volts",
        HINT,
        "drive bias control ctrl set setpoint command cmd h ht ps phase phi theta φ θ x",
    ),
)
_LINES = [(role, rank, frozenset(words.split())) for role, rank, words in _WORDS]
# Columns that stand beside the readings without being any.
_ASIDE_WORDS = (
    "ref reference mon monitor tap laser source total sum dark background bg offset std stdev sd "
    "sigma err error unc uncertainty noise alarm status flag range gain limit time timestamp "
    "stamp date temp temperature index idx unnamed wavelength lambda"
)
_ASIDE = frozenset(_ASIDE_WORDS.split())
_TIME = re.compile(
    r"(?i)t|(elapsed.)?time.*|zeit|sequence|s|sec(ond)?s?|[mµμun]s|x[ _-]?(axis|value)"
)
_SIDES = frozenset({"in", "input", "out", "output"})
_KNOWN = _ASIDE.union(*(words for _, _, words in _LINES))


@dataclass(frozen=True)
class Name:
    """A heading taken apart. Names that differ only in `number` have the same `pattern`."""

    label: str  # without the unit
    pattern: str
    number: int | None
    role: str  # "volts", "powers", or "" if no word tells
    rank: int
    aside: bool
    by_place: bool = False  # its number is only its place among columns of the same name


def parse(headings: Sequence[str]) -> list[Name]:
    """Take a row of headings apart. They are numbered by digits, by letters or by repetition."""
    labels = [_label(heading) for heading in headings]
    repeated = _by_repetition(labels)
    numbered = _by_digits(labels) | _by_letters(labels) | repeated
    names = []
    for index, (heading, label) in enumerate(zip(headings, labels, strict=True)):
        pattern, number = numbered.get(index, (label, None))
        role, rank = role_of(pattern)
        if not role and number is not None:
            role, rank = role_of(heading)  # the word may have been taken for its unit
        aside = bool(_words(pattern) & _ASIDE or _words(split_unit(heading)[1]) & _ASIDE)
        aside = aside or pattern.strip("#_ ").casefold() == "t"  # a time or a temperature
        if is_time(label) and (number is None or index in repeated):  # such as X_Value
            role, aside = "", True
        names.append(Name(label, pattern.casefold(), number, role, rank, aside, index in repeated))
    return names


def role_of(name: str) -> tuple[str, int]:
    """The role that a name's words tell, and the rank of its surest word for that role."""
    for part in (name.rpartition("/")[2], name):  # an array's own name, then its groups'
        words = _words(part)
        if found := [(role, rank) for role, rank, known in _LINES if words & known]:
            return min(each for each in found if each[0] == found[0][0])
    return "", HINT


def known_words(name: str) -> set[str]:
    """The words of a name that tell a role."""
    return _words(_label(name.rpartition("/")[2])) & (_KNOWN - _ASIDE)


def is_sided(name: str) -> bool:
    """Whether a name says only input or output, which depends on the side that one looks from."""
    words = known_words(name)
    return bool(words & _SIDES) and words <= _SIDES | {"v", "u", "volt", "voltage"}


def is_time(text: str) -> bool:
    """Whether a name, or a unit, is that of a time."""
    return bool(_TIME.fullmatch(text))


def _label(heading: str) -> str:
    label = split_unit(heading)[0]
    named = re.search("<(.+)>", label)  # a data logger's "101 <Piezo 1>"
    return named[1] if named else label


def _words(name: str) -> set[str]:
    spaced = re.sub("(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", name).casefold()
    words = set()
    for word in re.findall(r"[^\W\d_]+", spaced):
        words |= {word, word.removesuffix("s")} if word[2:] else {word}
        # Vin, Vout, Pout, Ipd, Pref. Pin could be anything.
        if word[0] in "vupi" and word[2:] and word != "pin" and word[1:] in _KNOWN:
            words.add(word[1:])
    return words


def _by_digits(labels: list[str]) -> dict[int, tuple[str, int]]:
    """A name with several numbers, such as Dev1/ai0, is numbered by the one that varies."""
    families = defaultdict(list)
    parts = [re.split(r"([0-9]{1,9})", label) for label in labels]
    for index, split in enumerate(parts):
        families[tuple(text.casefold() for text in split[::2])].append(index)
    found = {}
    for members in families.values():
        places = range(1, len(parts[members[0]]), 2)
        counts = {at: len({parts[index][at] for index in members}) for at in places}
        varying = [at for at in places if counts[at] > 1 or len(places) == 1]
        for index in members if varying else ():
            at = max(varying[::-1], key=counts.__getitem__)
            split = parts[index]
            found[index] = "".join([*split[:at], "#", *split[at + 1 :]]), int(split[at])
    return found


def _by_letters(labels: list[str]) -> dict[int, tuple[str, int]]:
    families: dict[str, dict[int, tuple[str, int]]] = defaultdict(dict)
    for index, label in enumerate(labels):
        if not re.search(r"\d", label):
            for letter in re.finditer("[A-Za-z](?![a-z])", label):
                pattern = f"{label[: letter.start()]}#{label[letter.end() :]}"
                families[pattern.casefold()][index] = pattern, ord(letter[0].lower()) - ord("a") + 1
    found: dict[int, tuple[str, int]] = {}
    for members in sorted(families.values(), key=len):
        numbers = {number for _, number in members.values()}
        if numbers >= {1, 2} or (len(numbers) > 2 and max(numbers) - min(numbers) <= len(numbers)):
            found |= members
    return found


def _by_repetition(labels: list[str]) -> dict[int, tuple[str, int]]:
    """V, V, V, which pandas and R save as V, V.1, V.2."""
    families = defaultdict(list)
    for index, label in enumerate(labels):
        stem = re.sub(r"\.[0-9]{1,9}$", "", label)
        if stem and not re.search(r"\d", stem) and stem in labels:
            families[stem].append(index)
    found: dict[int, tuple[str, int]] = {}
    for stem, members in families.items():
        members.sort(key=lambda index: int(labels[index][len(stem) + 1 :] or 0))
        found |= {index: (f"{stem}#", n) for n, index in enumerate(members, 1) if members[1:]}
    return found
