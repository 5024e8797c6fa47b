"""The sections of a report that hold a tuning."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gm_bluesky._util.wording import percent
from gm_bluesky.optics.tuning import Tuning, fraction_text
from gm_bluesky.optics.tuning_phases import shifter_phases
from gm_bluesky.views.apparatus import Apparatus
from gm_bluesky.views.page import PagePart, Table, fixed, numbered_table

_MOST_OPEN = 16  # rows; a longer table is folded
_WORST_SHOWN = 8
_WORDS = (
    "A word is one pattern of input phases. Its power fraction is the part of the detected light "
    "that arrives at its own port."
)


def tuning_parts(
    tuning: Tuning, earlier: Tuning | None, apparatus: Apparatus
) -> Iterator[PagePart]:
    """`earlier` is the tuning that this one started from."""
    words = np.arange(len(tuning.ports))
    columns = {
        "Port": [str(port) for port in tuning.ports],
        "Power fraction": [fraction_text(tuning, word) for word in words.tolist()],
    }
    if tuning.before is not None:
        columns["Before (predicted)"] = [*map(percent, tuning.before[words, tuning.ports - 1])]
    tables = [_folded(every := numbered_table("Word", columns), "words")]
    if len(words) > _MOST_OPEN:
        worst = [every.rows[word] for word in np.argsort(tuning.shares)[:_WORST_SHOWN]]
        tables.insert(0, replace(every, rows=worst, caption="The worst words:"))
    yield PagePart("Words", [_WORDS], tables)
    tables = [_folded(_shifters(tuning, earlier, apparatus), f"{apparatus.shifter.lower()}s")]
    if (splitting := tuning.splitting) is not None:
        pairs = (each["coupler"] for each in tuning.circuit.elements if "coupler" in each)
        columns = {"Waveguides": ["{} and {}".format(*pair) for pair in pairs]}
        columns["Splitting ratio (%)"] = [f"{100 * ratio:.1f}" for ratio in splitting]
        tables.append(_folded(numbered_table("Coupler", columns), "couplers"))
    doubt = "The tuning is not OK, so it was not applied, and the fitted values may be wrong."
    yield PagePart("Phase shifters and couplers", [doubt] * (not tuning.ok), tables)


def _shifters(tuning: Tuning, earlier: Tuning | None, apparatus: Apparatus) -> Table:
    unit = apparatus.unit
    columns = {f"{apparatus.drive.capitalize()} ({unit})": fixed(tuning.volts)}
    if earlier is not None:
        columns[f"Before ({unit})"] = fixed(earlier.volts)
    if (phases := shifter_phases(tuning)) is not None:
        columns["Phase (rad)"] = [f"{phase:z.2f}" for phase in phases]
    if tuning.volts_per_turn is not None:
        columns[f"{apparatus.full_wave} ({unit})"] = fixed(tuning.volts_per_turn)
    return numbered_table(apparatus.shifter, columns)


def _folded(table: Table, noun: str) -> Table:
    count = len(table.rows)
    return replace(table, folded=f"All {count:,} {noun}" * (count > _MOST_OPEN))
