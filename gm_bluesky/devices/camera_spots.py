"""Finds the ports in a camera's image: the spots whose light changes with the mirrors.

Two frames are taken at each of several settings. Their covariance over the settings is the
variance that the mirrors cause, to which noise, hot pixels and stray light add nothing. A spot is
a peak of that, with the pixels around it that rise and fall together, which also parts spots that
touch. The thresholds are tuned.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gm_bluesky._util.arrays import Floats
from gm_bluesky.devices.camera import Regions, overlaps

SETTINGS = 24  # with fewer, noise alone repeats as well as `_REPEATS` somewhere in a large frame
_MOST_PIXELS = 500_000  # larger frames are binned, which bounds the memory at 100 MB
_REPEATS = 0.8  # the correlation of a spot's two frames
_FAINTEST = 0.05  # of the swing of the brightest spot
_EDGE = 0.1  # of a spot's peak; 2.1 standard deviations out, if it is Gaussian
_MARGIN = 1.2  # a region then holds 98 % of such a spot
_FIRST_REACH = 16  # pixels


class Spots(NamedTuple):
    regions: Regions  #: row by row from the top, and each row from the left
    others: int  #: fainter spots that were left out
    swing: Floats  #: how much each pixel changes with the mirrors, perhaps binned
    shape: tuple[int, int]  #: the height and width that `swing` covers


class SpotFinder:
    def __init__(self) -> None:
        self._pairs: list[Floats] = []
        self._binning = 1

    def add(self, first: Floats, second: Floats) -> None:
        """Take two frames of one setting of the mirrors."""
        self._binning = n = int(np.ceil(np.sqrt(first.size / _MOST_PIXELS)))
        height, width = first.shape[0] // n, first.shape[1] // n
        pair = np.nan_to_num([first, second], posinf=0, neginf=0)[:, : n * height, : n * width]
        binned = pair.reshape(2, height, n, width, n).mean(axis=(2, 4), dtype=np.float32)
        self._pairs.append(ndimage.gaussian_filter(binned, (0, 1, 1)))

    def spots(self, count: int) -> Spots:
        """The `count` brightest spots, or as many as there are."""
        pairs = np.array(self._pairs)
        pairs -= pairs.mean(axis=(0, 1))
        pairs /= (
            unit := float(np.abs(pairs).max()) or 1.0
        )  # or the squares of small units would underflow
        first, second = pairs[:, 0], pairs[:, 1]
        variance, series = np.mean(first * second, axis=0), (first + second) / 2
        peaks = variance > _REPEATS * np.mean(pairs**2, axis=(0, 1))
        peaks &= variance == ndimage.maximum_filter(variance, 3)
        peaks &= variance > _FAINTEST**2 * variance.max(where=peaks, initial=0)

        boxes, taken = [], np.zeros(variance.shape, bool)
        for y, x in np.argwhere(peaks)[np.argsort(-variance[peaks])]:
            if not taken[y, x]:
                boxes.append(_claim(series, variance, taken, y, x))
        shape = (self._binning * variance.shape[0], self._binning * variance.shape[1])
        regions = _regions(self._binning * np.reshape(boxes[:count], (-1, 4)), shape)
        return Spots(regions, len(boxes[count:]), unit * np.sqrt(np.maximum(variance, 0)), shape)


def _claim(series: Floats, variance: Floats, taken: np.ndarray, y: int, x: int) -> list[float]:
    """Mark the spot with this peak as taken. Returns its centre (x, y) and its size."""
    own, reach = series[:, y, x], _FIRST_REACH
    while True:
        top, left = max(y - reach, 0), max(x - reach, 0)
        near = np.s_[top : y + reach + 1, left : x + reach + 1]
        profile = np.tensordot(own, series[:, *near], 1) / (own @ own)
        follows = (profile > _EDGE) & (profile**2 * variance[y, x] > variance[near] / 2)
        labels = ndimage.label(follows)[0]
        spot = labels == labels[y - top, x - left]
        rows, columns = np.nonzero(spot)
        rows, columns = rows + top, columns + left
        if max(np.abs(rows - y).max(), np.abs(columns - x).max()) < reach:
            break
        reach *= 2
    taken[near] |= spot
    centre = np.average([columns, rows], axis=1, weights=profile[spot]) + 0.5
    return [*centre, int(np.ptp(columns)) + 1, int(np.ptp(rows)) + 1]


def _regions(boxes: Floats, shape: tuple[int, int]) -> Regions:
    """Regions that do not overlap, in the order of reading, from centres and sizes."""
    if not len(boxes):
        return np.empty((0, 4), np.int64)
    boxes = boxes[np.argsort(boxes[:, 1])]
    row = np.cumsum(np.diff(boxes[:, 1], prepend=0) > np.median(boxes[:, 3]) / 2)
    boxes = boxes[np.lexsort((boxes[:, 0], row))]
    centre, half = boxes[:, :2], _MARGIN * boxes[:, 2:] / 2
    start = np.clip(np.floor(centre - half), 0, None).astype(np.int64)
    end = np.minimum(np.ceil(centre + half), shape[::-1]).astype(np.int64)
    for pair in overlaps(np.hstack([start, end - start])):
        axis = np.argmax(np.abs(np.diff(centre[pair], axis=0)))
        before, after = pair[np.argsort(centre[pair, axis])]
        between = round(centre[pair, axis].mean())
        end[before, axis] = min(end[before, axis], between)
        start[after, axis] = max(start[after, axis], between)
    regions: Regions = np.hstack([start, end - start])
    return regions[(regions[:, 2:] > 0).all(axis=1)]
