"""The numbers that a figure shows, read back from its lines, bars, bands and grids."""

import re
from collections.abc import Iterator
from datetime import datetime
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.container import BarContainer
from matplotlib.figure import Figure

from gm_bluesky.views.drawing import BEHIND


def plotted(figure: Figure) -> xarray.Dataset:
    """A variable ``series_N`` for each, over ``x_N``. A grid's is over ``y_N`` and ``x_N``."""
    data = xarray.Dataset(attrs={"title": figure.get_suptitle()})
    for place, ax in enumerate(figure.axes, 1):
        xlabel = max(other.get_xlabel() for other in ax.get_shared_x_axes().get_siblings(ax))
        ylabel = ax.get_ylabel() or ax.figure.get_supylabel()
        panel = " ".join(ax.get_title().split()) or f"Panel {place}"
        for artist, x, y, *cells in _series(ax):
            n, name = len(data) + 1, " ".join(str(artist.get_label()).split())
            name = re.sub(r"^_(child\d+|container\d+|nolegend_)?", "", name)
            told = {"panel": panel, "series": name, "long_name": ylabel}
            data.coords[f"x_{n}"] = f"x_{n}", _plain(x), {"long_name": xlabel}
            if cells:
                data.coords[f"y_{n}"] = f"y_{n}", _plain(y), {"long_name": ylabel}
                told["long_name"] = artist.colorbar.ax.get_ylabel() if artist.colorbar else ""
                data[f"series_{n}"] = (f"y_{n}", f"x_{n}"), np.ma.filled(cells[0], np.nan), told
            else:
                data[f"series_{n}"] = f"x_{n}", _plain(y), told
    return data


def plotted_rows(data: xarray.Dataset) -> Iterator[list[Any]]:
    """The same as one table: its header, and then a row for each point or cell."""
    yield ["panel", "series", "x_label", "x", "y_label", "y", "value_label", "value"]
    for series in data.values():
        # The x, the y and, for a grid, the value.
        parts = [series[dim].broadcast_like(series) for dim in series.dims[::-1]] + [series]
        columns = (part.to_numpy().ravel().tolist() for part in parts)
        for point in zip(*columns, strict=True):
            pairs = zip((part.attrs["long_name"] for part in parts), point, strict=True)
            cells = [cell for pair in pairs for cell in pair]
            yield [series.attrs["panel"], series.attrs["series"], *cells, None, None][:8]


def _series(ax: Axes) -> Iterator[tuple[Any, ...]]:
    """Each artist with its x and y, and a grid with its cells. A diagram's strokes are not data."""
    behind = [line for line in ax.lines if line.get_gid() == BEHIND]
    for line in behind or ax.lines:
        if line.get_transform() is ax.transData and np.size(line.get_xdata()):
            yield line, line.get_xdata(), line.get_ydata()
    if behind:
        return
    for image in ax.images:
        cells: Any = image.get_array()
        left, right, bottom, top = image.get_extent()
        edges = (
            np.linspace(left, right, cells.shape[1] + 1),
            np.linspace(top, bottom, len(cells) + 1),
        )
        yield image, *map(_middles, edges), cells
    for bars in (each for each in ax.containers if isinstance(each, BarContainer)):
        yield bars, [bar.get_center()[0] for bar in bars], bars.datavalues
    for shape in ax.collections:
        if isinstance(shape, QuadMesh):
            corners = np.asarray(shape.get_coordinates())
            yield shape, _middles(corners[0, :, 0]), _middles(corners[:, 0, 1]), shape.get_array()
        elif shape.get_transform() == ax.transData and not str(shape.get_label()).startswith("_"):
            outline = [np.asarray(path.vertices) for path in shape.get_paths()]
            yield from [(shape, *np.concatenate(outline).T)] if outline else []


def _middles(edges: Any) -> Any:
    return (edges[1:] + edges[:-1]) / 2


def _plain(values: Any) -> Any:
    """Numbers, or text. A time is text, which keeps its zone."""
    array = np.asarray(values)
    if array.dtype == object:
        return np.array([v.isoformat() if isinstance(v, datetime) else v for v in array])
    return array
