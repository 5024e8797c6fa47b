"""A camera's image with the region of each port."""

from typing import Any

from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from numpy.typing import NDArray

from gm_bluesky._util.arrays import Floats
from gm_bluesky.views.drawing import colour


def spots_figure(
    image: Floats, shape: tuple[int, ...], regions: NDArray[Any], label: str, *, title: str
) -> Figure:
    """`image` covers `shape` pixels of the camera. Each region is x, y, width and height."""
    height, width = shape
    across = min(6 + len(regions) / 64, 20)  # inches, so that the numbers stay apart
    size = (across + 1.2, across * min(max(height / width, 0.3), 1.2) + 0.4)
    figure = Figure(figsize=size, dpi=130, layout="constrained")
    axes = figure.subplots()
    shown = axes.imshow(image, cmap="gray_r", norm=PowerNorm(0.5), extent=(0, width, height, 0))
    figure.colorbar(shown, label=label, shrink=0.8)
    for port, (x, y, w, h) in enumerate(regions, 1):
        axes.add_patch(Rectangle((x, y), w, h, fill=False, edgecolor=colour(2)))
        axes.text(
            x, y, str(port), color=colour(2), size=9 if len(regions) <= 64 else 6, va="bottom"
        )
    axes.set(xlabel="x (pixels)", ylabel="y (pixels)")
    axes.set_title(title, parse_math=False)
    return figure
