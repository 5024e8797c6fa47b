"""Crosstalk: each input also gets a fraction of the other shifters' phases.

    input phases = own phases + C @ own phases

C is fitted as a part that depends only on how far apart two shifters are, plus an entry for each
pair, which suits any layout. Unless `laid_out` says more, the shifters lie in a row, as listed.
"""

from collections.abc import Collection
from functools import cache

import numpy as np
from numpy.typing import NDArray

from gm_bluesky._util.arrays import Floats
from gm_bluesky.model.stage import Array, Conditions, Prior, Pullback, Term, Values

_NEIGHBOUR, _ANY_PAIR = 0.15, 0.03  # prior widths; the first is divided by the distance
_NEAR_PAIR = 0.012  # that of a pair whose distance is known; it is divided by the distance squared
_RECIPROCITY = 0.6  # makes i's crosstalk to j correlate with j's to i, by 0.88
_READINGS_FOR_ANY_LAYOUT = 3  # a shifter; with fewer, the list is taken to be in the row's order
_MOST_SHIFTERS = 256  # for a trial, which has a parameter for each pair


class Crosstalk(Term):
    """``values["crosstalk"]`` is a known C, to which the fitted parts are added."""

    name = "crosstalk"

    def priors(self, values: Values, conditions: Conditions) -> dict[str, Prior]:
        readings, shifters = conditions.drive.shape
        apart = _distances(values, shifters)
        falling = np.append(0, 1 / np.arange(1, shifters))
        few = readings < _READINGS_FOR_ANY_LAYOUT * shifters
        pairs = _ANY_PAIR * (falling[apart] if few else apart > 0)
        if values.get("distances are known", False):
            pairs = _NEAR_PAIR * falling[apart] ** 2
        width = pairs / np.hypot(1, _RECIPROCITY)
        return {
            self.name: Prior(np.zeros(apart.shape), 0.0),
            "crosstalk_by_distance": Prior(np.zeros((1, shifters)), _NEIGHBOUR * falling[None]),
            "crosstalk_by_pair": Prior(np.zeros(apart.shape), width, learned=(0.1, 4.0)),
        }

    def forward(
        self, values: Values, signal: Floats, conditions: Conditions
    ) -> tuple[Floats, Pullback]:
        matrix = self.stored(values)[self.name]

        def pullback(gradient: Floats) -> tuple[Floats, dict[str, Array]]:
            by_entry = gradient.T @ signal
            apart = _distances(values, len(matrix))
            by_distance = np.bincount(apart.ravel(), by_entry.ravel(), len(matrix))
            return gradient + gradient @ matrix, {
                "crosstalk_by_distance": by_distance[None],
                "crosstalk_by_pair": by_entry + _RECIPROCITY * by_entry.T,
            }

        return signal + signal @ matrix.T, pullback

    def worth_trying(self, terms: Collection[str], shifters: int) -> bool:
        return self.name not in terms and shifters <= _MOST_SHIFTERS

    def stored(self, values: Values) -> Values:
        matrix = values[self.name]
        if (pairs := values.get("crosstalk_by_pair")) is not None:
            by_distance = values["crosstalk_by_distance"][0, _distances(values, len(matrix))]
            matrix = matrix + by_distance + pairs + _RECIPROCITY * pairs.T
        return {self.name: matrix}


def laid_out(distances: Floats, known: bool) -> dict[str, Array]:
    """The values that tell the term of a layout, in units of the distance between neighbours."""
    apart = np.clip(np.rint(distances), 1, len(distances) - 1).astype(np.intp)
    np.fill_diagonal(apart, 0)
    return {"distances": apart, "distances are known": np.array(known)}


def _distances(values: Values, shifters: int) -> NDArray[np.intp]:
    return values["distances"] if "distances" in values else _in_a_row(shifters)


@cache
def _in_a_row(shifters: int) -> NDArray[np.intp]:
    return np.abs(np.subtract.outer(np.arange(shifters), np.arange(shifters)))
