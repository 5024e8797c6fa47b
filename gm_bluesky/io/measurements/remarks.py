"""What the free text around a table says about the unit of its powers."""

import re
from dataclasses import dataclass, field

from gm_bluesky.io.units import Unit, split_unit, unit_of

_OF_READINGS = re.compile(
    r"(?i)unit|power|value|reading|data|detector|output|column|\b(all|others?|pds?|ports?)\b"
)
_OF_OTHER_THINGS = re.compile(r"(?i)laser|source|attenu|input|pump|range|gain|loss|sensitiv")


@dataclass
class Said:
    """Units of power in a file's remarks. All but `own` and `scales` keep the remark's words."""

    own: dict[str, str] = field(default_factory=dict)  # for one column: "P2 in uW"
    general: dict[Unit, str] = field(default_factory=dict)  # for all: "Unit: dBm"
    vague: list[str] = field(default_factory=list)  # decibels of who knows what: "Chip 7 (dB)"
    of_others: list[str] = field(default_factory=list)  # decibels of another thing: "Laser: 3 dBm"
    scales: set[float] = field(default_factory=set)  # of the units that may be the readings'


def read_remarks(remarks: list[str], names: list[str]) -> Said:
    """Look through `remarks` on a table whose powers are the columns `names`."""
    labels = {re.sub(r".*<|>.*", "", split_unit(name)[0]).casefold(): name for name in names}
    labels = {label: name for label, name in labels.items() if label and not label.isdecimal()}
    any_label = re.compile(rf"(?i)(?<!\w)(?:{'|'.join(map(re.escape, labels)) or '(?!)'})(?!\w)")
    said = Said()
    clauses = (each for remark in remarks for each in re.split(r"[;\n]|, |\band\b", remark[:1000]))
    for clause in clauses:
        named = {labels.get(label.casefold(), "") for label in any_label.findall(clause)}
        text, quoted = any_label.sub("column", clause), clause.strip()[:80]
        said.vague += [quoted] if re.search(r"(?i)logarithmic|\blog.scale", text) else []
        for word in re.finditer(r"[^\W\d_]+", text):
            unit = unit_of(word[0])
            if not unit or not (unit.decade or unit.kind == "W"):
                continue
            before, after = text[: word.start()], text[word.end() :]
            has_value = re.search(r"\d\s*$", before) or (
                len(named) != 1 and re.match(r"[\s)\]:=]*[-+]?\d", after)
            )
            if has_value or _OF_OTHER_THINGS.search(text):
                said.of_others += [quoted] if unit.decade else []
                continue
            said.scales.add(unit.scale)
            if len(named) == 1:
                said.own[next(iter(named))] = unit.text
            elif _OF_READINGS.search(text) or re.fullmatch(r"(?i)\W*(in)?\W*", before + after):
                said.general[unit] = quoted
            elif unit.decade:
                said.vague.append(quoted)
    return said
