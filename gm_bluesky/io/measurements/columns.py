"""Choose the columns of voltages and of powers, and refuse a choice that a typo has spoiled."""

import difflib
import fnmatch
import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from gm_bluesky.errors import InputError
from gm_bluesky.io.measurements.names import HINT, Name, is_sided, is_time, known_words, parse
from gm_bluesky.io.measurements.table import ROLES, Choice, Request
from gm_bluesky.io.units import split_unit, unit_of

_OWN = {"volts": "gm_volts_*", "powers": "gm_powers_*"}
_NOUNS = {"volts": "voltages", "powers": "powers"}
_SHOWN = 8
_ALIKE = 0.7  # tuned: the share of their letters that a name and its misspelling have in common
_SPAN = re.compile(r"(?i)(col|ch)? *(\d{1,9})(?: *- *(\d{1,9}))?")
_CHANNEL = re.compile(r"(?i)(?:c|ch|chan|channel|ai)?[ _]?(\d{1,9})")
_ARMS = re.compile(r"(?i)bar|cross|through|thru|drop")  # the ports of one interferometer
_COUNTERS = (
    "",
    "#",
    "n",
    "i",
    "k",
    "x",
    "no",
    "no.",
    "nr",
    "nr.",
    "id",
    "row",
    "run",
    "pt",
    "s",
    "ms",
    "sec",
)


def listed(names: Sequence[str]) -> str:
    """Names for a message, without the middle of a long list."""
    shown = names if len(names) <= _SHOWN else [*names[:3], "...", names[-1]]
    return ", ".join(name[:60] for name in shown)


@dataclass(frozen=True)
class Header:
    """The names of a table's columns, and what else is known of them, by position."""

    request: Request
    headings: list[str]
    numeric: frozenset[int]  # the columns that hold numbers
    stated: Mapping[int, str] = field(default_factory=dict)  # units given outside the headings
    arrays: Mapping[int, str] = field(default_factory=dict)  # the array that a column is part of
    lenient: bool = False  # whether names without a number or a letter may be chosen

    @cached_property
    def names(self) -> list[Name]:
        return parse(self.headings)

    @cached_property
    def units(self) -> dict[int, str]:
        """The unit of each column that has one."""
        units = dict(self.stated)
        for index, heading in enumerate(self.headings):
            if (own := split_unit(heading)[1]) and (unit_of(own) or index not in units):
                units[index] = own
        return units

    def title(self, index: int) -> str:
        return self.headings[index] or f"column {index + 1}"

    def matching(self, pattern: str) -> list[int]:
        """The columns that have this name, with or without their unit, or fit this pattern."""
        pattern = pattern.casefold()
        return [
            index
            for index, heading in enumerate(self.headings)
            if pattern in (heading.casefold(), self.names[index].label.casefold())
            or pattern.lstrip("/") in _endings(self.arrays.get(index, "").casefold())
            or fnmatch.fnmatchcase(heading.casefold(), pattern)
        ]

    def choose(self) -> Choice | None:
        """The columns that were asked for or are known by name; None unless both kinds are."""
        found = self._found()
        if not all(found.values()):
            return None
        warnings: list[str] = []
        for role, other in (ROLES, ROLES[::-1]):
            asked = getattr(self.request, role)
            if asked is None and self.names[found[role][0]].number is None and self.lenient:
                if found[role][1:]:
                    titles = self._titles(found[role])
                    warnings.append(f"{titles} are taken for the {_NOUNS[role]}, in that order.")
                rivals = (i for i in sorted(self.numeric) if self.names[i].role == role)
                taken = {*found[role], *found[other]}
                if spare := [i for i in rivals if i not in taken and not self.names[i].aside]:
                    warnings.append(self._could_be(role, spare))
            elif asked is None and not self.matching(_OWN[role]):
                found[role] = self._ordered(role, found[role], warnings)
            if asked is None or "*" in asked:
                self._refuse_strays(role, found[role], found[other], warnings)
        volts, powers = found.values()
        if both := set(volts) & set(powers):
            raise InputError(
                f"Column {self.title(min(both))} cannot be both a voltage and a power."
            )
        if self._channels:
            warnings.append("The numbers in --volts and --powers are taken as the channels' own.")
        if len(volts) != len(powers) and volts[1:] and powers[1:]:
            warnings.append(f"There are {len(volts)} phase shifters but {len(powers)} ports.")
        return Choice(volts, powers, warnings)

    def left_out(self, choice: Choice) -> list[str]:
        """The columns of numbers that were not chosen."""
        return [self.title(index) for index in sorted(self.numeric - set(choice.both))]

    def refusal(self) -> InputError:
        """Say why `choose` found nothing."""
        path, found = self.request.path, self._found()
        names = ", ".join(dict.fromkeys(self.arrays.values() or filter(None, self.headings)))[:300]
        kind = "arrays" if self.arrays else "columns"
        has = f"Its {kind} are: {names}." if names else "It has no header row."
        for role, other in (ROLES, ROLES[::-1]):
            for item in _items(getattr(self.request, role) or ""):
                if not self._asked(item):
                    return InputError(f"{path} has no column {item!r} for --{role}. {has}")
            spare = [i for i in self.numeric - set(found[other]) if not self.names[i].aside]
            numbers = [self.names[index].number for index in found[other]]
            if (
                numbers
                and len(set(numbers)) == len(numbers)
                and len(spare) < (2 if role == "volts" else 1)
            ):
                return InputError(
                    f"{path} has no {_NOUNS[role]}, and a fit needs them: every phase shifter's "
                    f"voltage and every port's power, side by side, at each reading. {has}"
                )
        return InputError(
            f"Cannot tell which columns of {path} are voltages and which are powers. {has} "
            "Name them V1, V2, … and P1, P2, …, or choose them by name or number, as in "
            "--volts 1-4 --powers 5-8."
        )

    def _found(self) -> dict[str, list[int]]:
        asked = {role: getattr(self.request, role) for role in ROLES}
        found = {role: self._asked(asked[role] or _OWN[role]) for role in ROLES}
        for guess in (self._by_word, self._by_unit, self._by_elimination):
            for role, other in (ROLES[::-1], ROLES):
                if asked[role] is None and not found[role]:
                    free = [
                        index
                        for index, name in enumerate(self.names)
                        if name.number is not None and index not in found[other]
                    ]
                    found[role] = guess(role, free, bool(found[other]))
                if asked[role] is None and not found[role] and self.lenient:
                    found[role] = self._unnumbered(role, found[other], guess == self._by_word)
        for role, other in (ROLES, ROLES[::-1]) if self.lenient else ():
            # Beside "Heater 1", "Input 1" is a logger's. Beside "PD 1", so is "Output 1".
            sided = [
                index
                for index in sorted(self.numeric - set(found[other] if asked[other] else ()))
                if is_sided(self.headings[index]) and self.names[index].role == other
            ]
            rest = [index for index in found[other] if index not in sided]
            rest = rest or self._unnumbered(other, sided, by_word=True)
            if asked[role] is None and not found[role] and sided and rest:
                found[role], found[other] = sided, rest
        return found

    def _unnumbered(self, role: str, others: list[int], by_word: bool) -> list[int]:
        """One voltage, or powers that are named alike, such as P_bar and P_cross."""
        names, kinds = self.names, {}
        for index in sorted(self.numeric - set(others)):
            name, unit = names[index], unit_of(self.units.get(index, ""))
            is_counter = not unit and name.pattern in ("x", "y", "reading")
            if name.number is None and not (name.aside or is_counter):
                kinds[index] = "" if not unit else "W" if unit.decade else unit.kind
        own = ("V", "rad") if role == "volts" else ("W", "counts", "Hz")
        if by_word:
            found = [index for index in kinds if names[index].role == role]
            found = [i for i in found if names[i].rank == min(names[k].rank for k in found)]
            arms = [index for index in kinds if _ARMS.fullmatch(names[index].label)]
            found = found or (arms if role == "powers" else [])
        else:
            found = [i for i in kinds if kinds[i] in own and not names[i].role]
        found = [index for index in found if kinds[index] in own] or found
        is_alike = len({frozenset(known_words(self.headings[index])) for index in found}) == 1
        return found if len(found) == 1 or (role == "powers" and is_alike) else []

    @cached_property
    def _numbered(self) -> dict[int, int]:
        """The columns that are named like an oscilloscope's channels, by their numbers."""
        matches = (_CHANNEL.fullmatch(name.label) for name in self.names)
        found = [(int(match[1]), index) for index, match in enumerate(matches) if match]
        return dict(found) if len(dict(found)) == len(found) and not self.arrays else {}

    @cached_property
    def _channels(self) -> bool:
        """Whether the bare numbers in the options are channels' names, and not positions."""
        items = _items(f"{self.request.volts or ''},{self.request.powers or ''}")
        spans = [span for item in items if (span := _SPAN.fullmatch(item)) and not span[1]]
        width, channels = len(self.headings), self._numbered
        numbers = [n for s in spans for n in range(int(s[2]), min(int(s[3] or s[2]), width) + 1)]
        ends = [int(end) for span in spans for end in span.groups() if end]
        if not spans or not {*numbers, *ends} <= channels.keys():
            return False
        if not all(0 < n <= width for n in ends) or any(
            self._is_time(n - 1) or self.names[n - 1].aside for n in numbers
        ):
            return True
        is_bare = all(self.names[index].label.isdecimal() for index in channels.values())
        if is_bare and 0 not in channels and any(channels[n] != n - 1 for n in numbers):
            raise InputError(
                f"{self.request.path} names its columns by numbers, so {spans[0][0]} is ambiguous. "
                f"Write ch{spans[0][0]} for a name or col{spans[0][0]} for a position, and "
                "likewise for the other numbers."
            )
        return False

    def _is_time(self, index: int) -> bool:
        label = self.names[index].label  # Further right, T may be a transmission and S a signal.
        is_named = is_time(label) and (index == 0 or len(label) > 1)
        return is_named or is_time(self.units.get(index, ""))

    def _asked(self, choice: str) -> list[int]:
        columns: list[int] = []
        for item in _items(choice):
            span = _SPAN.fullmatch(item)
            matches = [] if span and not span[1] else self.matching(item)
            if not (matches := matches or (self._spanned(span) if span else [])):
                return []
            columns += matches
        return list(dict.fromkeys(columns))

    def _spanned(self, span: re.Match[str]) -> list[int]:
        path, width = self.request.path, len(self.headings)
        numbers = range(int(span[2]), int(span[3] or span[2]) + 1)
        if span[1].lower() == "ch" if span[1] else self._channels:
            is_whole = all(number in self._numbered for number in numbers)
            return [self._numbered[number] for number in numbers] if is_whole else []
        if not 1 <= numbers.start < numbers.stop <= width + 1:
            raise InputError(f"{path} has columns 1-{width}, so {span[0]} cannot be used.")
        if time := next((number for number in numbers if self._is_time(number - 1)), None):
            raise InputError(
                f"{path}: the column at position {time} is {self.title(time - 1)}, a time. "
                "Count every column from 1, or choose the columns by their names."
            )
        return [number - 1 for number in numbers]

    def _by_word(self, role: str, free: list[int], _: bool) -> list[int]:
        named = [index for index in free if self.names[index].role == role]
        # "V1 monitor" is left out beside V1, but "P1 monitor" alone is all that there is.
        plain = [index for index in named if not self.names[index].aside]
        return plain or (named if named[1:] else [])

    def _by_unit(self, role: str, free: list[int], has_other: bool) -> list[int]:
        units = {index: unit_of(self.units.get(index, "")) for index in self._unnamed(free)}
        drives = {
            i: unit.kind in ("V", "rad") and not unit.decade for i, unit in units.items() if unit
        }
        if role == "volts":
            return [index for index, is_drive in drives.items() if is_drive and has_other]
        return [index for index, is_drive in drives.items() if not is_drive]

    def _by_elimination(self, role: str, free: list[int], has_other: bool) -> list[int]:
        rest = self._unnamed(free)
        alike = len({self.names[index].pattern for index in rest}) == 1
        return rest if has_other and alike and (rest[1:] or self.lenient) else []

    def _unnamed(self, free: list[int]) -> list[int]:
        names = self.names
        return [i for i in free if i in self.numeric and not (names[i].role or names[i].aside)]

    def _ordered(self, role: str, columns: list[int], warnings: list[str]) -> list[int]:
        """Put columns in the order of their numbers, which must differ."""
        names = self.names
        best = min(names[index].rank for index in columns)
        surest = [index for index in columns if names[index].rank == best]
        numbers = {names[index].number for index in surest}
        rivals = [
            index
            for index in columns
            if names[index].rank > best
            and (names[index].rank == HINT or names[index].number in numbers)
        ]
        if surest[1:] and rivals and (rivals[1:] or names[rivals[0]].rank == HINT):
            columns = [index for index in columns if index not in rivals]
            warnings.append(self._could_be(role, rivals))
        by_number = defaultdict(list)
        for index in columns:
            by_number[names[index].number or 0].append(index)
        for number, same in by_number.items():
            if same[1:]:
                raise InputError(
                    f"{self.request.path} has two columns for number {number} of the {role}: "
                    f"{self.title(same[0])} and {self.title(same[1])}. Choose with --{role}."
                )
        if names[columns[0]].role != role or names[columns[0]].aside:
            warnings.append(
                f"{self._titles(columns)} are taken for the {_NOUNS[role]}, though their names do "
                f"not say so. If they are not, choose with --{role}."
            )
        if names[columns[0]].by_place:
            warnings.append(f"The {_NOUNS[role]} have one name, and are taken from left to right.")
        return [same[0] for _, same in sorted(by_number.items())]

    def _refuse_strays(
        self, role: str, columns: list[int], others: list[int], warnings: list[str]
    ) -> None:
        """Refuse where a column that was left out, or is out of place, looks like a typo."""
        names, path = self.names, self.request.path
        numbers = [number for index in columns if (number := names[index].number) is not None]
        if len(numbers) < len(columns):
            return
        low, high = min(numbers), max(numbers)
        has_gap = high - low >= len(set(numbers)) or low == 2
        # A Green Machine has as many ports as mirrors, and a power of two of them.
        is_short = len(columns) < len(others) or (len(columns) + 1).bit_count() == 1
        pattern = Counter(names[index].pattern for index in columns).most_common(1)[0][0]
        fix = f"Correct its name, or choose the columns with --{role}."
        taken, mine = {*columns, *others}, set(columns)
        missing = set(range(min(low, 1), high)) - set(numbers) if high - low < 9999 else set()
        missing |= {high + 1} if is_short else set()
        # Voltages and powers may alternate, and a logger puts an alarm after each.
        step = min((b - a for a, b in itertools.pairwise(sorted(columns))), default=1)
        lacks_one = len(columns) + 1 == len(others) > 2
        whole_arrays = {self.arrays.get(index) for index in columns}
        for index in sorted(self.numeric - taken) if has_gap or is_short else ():
            name, beside = names[index], len({index - step, index + step} & mine)
            if index in self.arrays and self.arrays[index] in whole_arrays:
                continue
            fills = bool(missing & {name.number, *map(int, re.findall(r"\d{1,9}", name.label))})
            is_like = difflib.SequenceMatcher(None, name.pattern, pattern).ratio() >= _ALIKE
            is_brief = len(name.label) <= 3 and not (index == 0 and name.pattern in _COUNTERS)
            if name.aside:  # P5_ref is left out in peace, unless it stands for a missing one
                is_near = is_like or (fills and (is_brief or name.role == role))
                is_stray = (beside > 0 and is_near) or (beside > 1 and has_gap)
            else:
                is_near = is_like or is_brief or fills or (lacks_one and index > 0)
                is_stray = (beside > 0 and is_near) or beside > 1 or (has_gap and fills)
            if is_stray:
                raise InputError(
                    f"{path}: {self.title(index)} looks like one more of the {_NOUNS[role]} "
                    f"{self._titles(columns)}{', whose numbers have a gap' * has_gap}, but is not "
                    f"named like them. {fix}"
                )
        if has_gap:
            fault = f"The numbers of the {_NOUNS[role]} {self._titles(columns)} have a gap"
            if columns != sorted(columns):
                raise InputError(f"{path}: {fault}, and one is out of order. {fix}")
            warnings.append(f"{fault}. They count as 1 to {len(columns)}.")
        odd = [index for index in columns if names[index].pattern != pattern]
        if odd:
            warnings.append(f"{self._titles(odd)}: named unlike the other {_NOUNS[role]}.")

    def _could_be(self, role: str, columns: list[int]) -> str:
        return f"{self._titles(columns)} could also be the {_NOUNS[role]}. Choose with --{role}."

    def _titles(self, columns: list[int]) -> str:
        return listed([self.title(index) for index in columns])


def _items(choice: str) -> list[str]:
    return [item for item in map(str.strip, choice.split(",")) if item]


def _endings(array: str) -> tuple[str, ...]:
    """The names by which an array may be asked for: its whole path, and its own name."""
    return (array, array.rpartition("/")[2]) if array else ()
