"""Draw six methods' readings and lost light, from the table that `benchmarks.methods` prints.

It reads that table from docs/performance.md, so the picture always shows the published figures.
"""

import argparse
import re
from collections.abc import Sequence
from itertools import dropwhile, takewhile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
# A row of the table -> its label, its colour and its marker.
SERIES = {
    "fit, port mapping known, 8 verified": ("Fit with port mapping", "#0072B2", "o"),
    "fit": ("Fit", "#009E73", "s"),
    "systematic (the paper's)": ("Systematic (the paper's)", "#CC79A7", "D"),
    "GBNM (the paper's)": ("GBNM (the paper's)", "#E69F00", "^"),
    "COBYQA": ("COBYQA (best general optimiser)", "#666666", "v"),
    "phase stepping": ("Phase stepping", "#D55E00", "X"),
}
LEAST_LOSS = 0.05  # per cent; the table rounds anything less to a score of 100.0 %
# Where a label would lie on another line: its offset from the last point, in points.
COST_OFFSETS = {
    "phase stepping": (7, -12),
    "systematic (the paper's)": (6, 5),
    "COBYQA": (4, 16),
}
LOSS_OFFSETS = {
    "fit, port mapping known, 8 verified": (-50, 11),
    "GBNM (the paper's)": (-52, -12),
    "COBYQA": (-60, 11),
}
LOSS_LABELS = {"GBNM (the paper's)": "GBNM", "COBYQA": "COBYQA (stopped on reaching 1 %)"}


def read_table(text: str) -> dict[str, np.ndarray]:
    """For each method, rows of ports, readings and score."""
    lines = dropwhile(lambda line: not line.startswith("| readings / score |"), text.splitlines())
    header, _, *rows = (line.split("|")[1:-1] for line in takewhile(str.strip, lines))
    sizes = [int(re.findall(r"\d+", cell.replace(",", ""))[0]) for cell in header[1:]]
    methods = {}
    for name, *cells in rows:
        numbers = [re.findall(r"[\d.]+", cell.replace(",", "")) for cell in cells]
        points = [[size, *pair] for size, pair in zip(sizes, numbers, strict=True) if pair]
        methods[name.strip()] = np.array(points, float) / [1, 1, 100]
    return methods


def plot(methods: dict[str, np.ndarray]) -> Figure:
    """What each method costs, beside how far it falls short."""
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    cost, loss = figure.subplots(1, 2)
    for name, (label, colour, marker) in SERIES.items():
        ports, readings, scores = methods[name].T
        lost = np.maximum(100 * (1 - scores), LEAST_LOSS)
        line = {"ls": "--" if name == "phase stepping" else "-", "lw": 1.8, "ms": 5}
        for axes, values, offsets in ((cost, readings, COST_OFFSETS), (loss, lost, LOSS_OFFSETS)):
            axes.loglog(ports, values, color=colour, marker=marker, **line)
            place = {"xytext": offsets.get(name, (7, 0)), "textcoords": "offset points"}
            text = LOSS_LABELS.get(name, label) if axes is loss else label
            axes.annotate(text, (ports[-1], values[-1]), color=colour, va="center", **place)
    sizes = sorted({int(ports) for points in methods.values() for ports in points[:, 0]})
    for axes in (cost, loss):
        axes.set(xlabel="Ports (simulated standard bench)", xlim=(3.3, 3500))
        axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
        axes.minorticks_off()
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    cost.set(title="Readings needed (fewer is better)", ylabel="Readings for the whole codebook")
    cost.yaxis.set_major_formatter("{x:,.0f}")
    loss.set(
        title="Light lost (less is better)", ylabel="Worst port, below its best achievable (%)"
    )
    loss.set_yticks([LEAST_LOSS, 0.1, 1, 10, 100], [f"≤ {LEAST_LOSS}", "0.1", "1", "10", "100"])
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--page", type=Path, default=DOCS / "performance.md")
    parser.add_argument("--plot", type=Path, default=DOCS / "images" / "scaling.png")
    args = parser.parse_args(argv)
    plot(read_table(args.page.read_text(encoding="utf-8"))).savefig(args.plot, dpi=110)


if __name__ == "__main__":
    main()
