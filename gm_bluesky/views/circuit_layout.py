"""Where the parts of a circuit go in its diagram. Lengths are in inches, on a page."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gm_bluesky.model.circuit import Circuit, columns_in

_WIDTH = 6.6  # of a page, less the names of the inputs and the outputs
_MOST_LABELLED, _MOST_ROWS = 16, 34  # waveguides, and rows in all bands, that have room for labels
_ROW, _SMALL_ROW, _SMALL_HEIGHT = 0.36, 0.1, 4.5
# The widths of a phase shifter, of the step between two couplers side by side, and of their label.
_LABELLED, _SMALL = (0.5, 0.07, 0.31), (0.2, 0.07, 0.07)


@dataclass(frozen=True)
class Part:
    """A coupler, or the places in one column where a phase shifter acts."""

    index: int  #: among the couplers, or among the shifters' channels
    x: float  #: from 0 to 1 along its band
    rows: Sequence[int]  #: from the top of the diagram


@dataclass(frozen=True)
class Layout:
    """A long circuit is cut into bands, one below the other, as a text is cut into lines."""

    labelled: bool
    bands: list[int]  #: the first row of each
    shifters: list[Part]
    couplers: list[Part]
    shifter_width: float  #: as a fraction of a band
    height: float
    font: float  #: of the labels, in points


def layout_of(circuit: Circuit) -> Layout:
    """With room for labels, if that fits on a page."""
    if circuit.waveguides <= _MOST_LABELLED:
        layout = _layout(circuit, True)
        if layout.bands[-1] + circuit.waveguides <= _MOST_ROWS:
            return layout
    return _layout(circuit, False)


def _layout(circuit: Circuit, labelled: bool) -> Layout:
    room, step, label = _LABELLED if labelled else _SMALL
    columns = [
        (_lanes(shifters), _lanes(couplers)) for shifters, couplers in _parts_by_column(circuit)
    ]
    widths = np.array([room * _count(ours) + step * _count(links) for ours, links in columns])
    widths += [label * bool(links) for _, links in columns]
    count = int(np.ceil(widths.sum() / (1.1 * _WIDTH))) if labelled else 1
    band_of = ((np.cumsum(widths) - widths / 2) * count / widths.sum()).astype(int)
    band_of = np.unique(band_of, return_inverse=True)[1]
    totals, tall = np.bincount(band_of, widths), circuit.waveguides + 1
    placed: tuple[list[Part], list[Part]] = [], []
    for number, ((shifters, couplers), band) in enumerate(zip(columns, band_of, strict=True)):
        left = widths[:number][band_of[:number] == band].sum()
        starts = left + room / 2, left + room * _count(shifters) + step / 2
        for parts, lanes, start, pitch in zip(
            placed, (shifters, couplers), starts, (room, step), strict=True
        ):
            parts += [
                Part(index, (start + pitch * lane) / totals[band], [band * tall + k for k in lines])
                for index, lines, lane in lanes
            ]
    rows = len(totals) * tall
    height = _ROW * rows if labelled else max(_SMALL_ROW * rows, _SMALL_HEIGHT)
    size = min(0.6 * room / totals.max(), 0.05)
    font = 8 if totals.max() < 0.7 * _WIDTH else 7
    return Layout(labelled, [*range(0, rows, tall)], *placed, size, height, font)


_Lines = dict[int, list[int]]  # the waveguides of each part
_Lanes = list[tuple[int, list[int], int]]  # each part, its waveguides and its lane


def _parts_by_column(circuit: Circuit) -> list[tuple[_Lines, _Lines]]:
    """The shifters and the couplers of each column. Shifters behind all couplers come last."""
    found = columns_in(circuit)
    columns: list[tuple[_Lines, _Lines]] = [(defaultdict(list), {}) for _ in found.partners]
    for shifter, column, line in found.sites.T.tolist():
        columns[column][0][shifter].append(line)
    for index, (column, line) in enumerate(found.couplers.T.tolist()):
        columns[column][1][index] = [line, int(found.partners[column, line])]
    behind: _Lines = {}
    for order, element in enumerate(each for each in circuit.elements if "shifter" in each):
        shifter = element.get("channel", order + 1) - 1
        before = found.sites[2, found.sites[0] == shifter]
        if lines := np.setdiff1d(np.ravel(element["shifter"]) - 1, before).tolist():
            behind[shifter] = lines
    return columns + [(behind, {})] * bool(behind)


def _lanes(parts: _Lines) -> _Lanes:
    """Each part goes to the right of those that reach down to it, so its label hides none."""
    lanes: _Lanes = []
    for index, lines in sorted(parts.items(), key=lambda part: min(part[1])):
        taken = (lane for _, others, lane in lanes if others[-1] >= min(lines))
        lanes.append((index, sorted(lines), max(taken, default=-1) + 1))
    return lanes


def _count(lanes: _Lanes) -> int:
    return max((lane + 1 for *_, lane in lanes), default=0)
