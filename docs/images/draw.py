"""Redraws every picture in the manual: ``python docs/images/draw.py [FOLDER]``.

All the data is simulated. The pictures go beside this file unless a folder is given.
"""

import argparse
import runpy
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import bluesky.preprocessors as bpp
import numpy as np
from bluesky import RunEngine
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle, Wedge
from PIL import Image

from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.app.bench.check import Findings
from gm_bluesky.app.bench.spot_check import find_spots
from gm_bluesky.app.bench.stroke import Stroke
from gm_bluesky.plans import learn_codebook, tune_circuit
from gm_bluesky.views.drawing import COLOURS
from gm_bluesky.views.figures import plot_crosstalk, plot_information, plot_run, plot_search
from gm_bluesky.views.spots import spots_figure

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
LIGHT, DARK, PART = COLOURS[1], "#b5b5b5", COLOURS[0]


def documents_of(plan: Any) -> list[Any]:
    documents = []
    RunEngine({})(plan, lambda name, doc: documents.append((name, doc)))
    return documents


def bench_of(tables: str, **options: Any) -> Any:
    with TemporaryDirectory() as folder:
        (file := Path(folder, "bench.toml")).write_text(f"version = 1\n{tables}")
        return load_bench(file, **options)


def waveguide(ax: Axes, points: list[tuple[float, float]], power: float) -> None:
    """Smooth bends between the points. The line is thicker the more of the light it carries."""
    step = np.linspace(0, 1, 40)
    x, y = np.array(points).T
    xs = x[:-1, None] + np.diff(x)[:, None] * step
    ys = y[:-1, None] + np.diff(y)[:, None] * (1 - np.cos(np.pi * step)) / 2
    ink = {"color": LIGHT if power else DARK, "lw": 1.2 + 4.4 * power}
    ax.plot(xs.ravel(), ys.ravel(), solid_capstyle="butt", zorder=1 + power, **ink)


def box(ax: Axes, x: float, y: float, size: tuple[float, float], text: str = "") -> None:
    corner = x - size[0] / 2, y - size[1] / 2
    ax.add_patch(Rectangle(corner, *size, fc="#e8f2f8", ec=PART, lw=1.3, zorder=3))
    ax.text(x, y, text, ha="center", va="center_baseline", zorder=4)


def green_machine() -> Figure:
    figure = Figure((9, 3), dpi=100)
    ax = figure.add_axes((0, 0, 1, 1), xlim=(0, 18), ylim=(5.25, -0.75))
    ax.set_axis_off()
    box(ax, 0.9, 2.5, (1.3, 0.8), "Laser")
    waveguide(ax, [(1.5, 2.5), (2.1, 2.5)], 1)
    # Each waveguide's height in the coupler of stage 1 and of stage 2, and its power after each.
    routes = {1: (1.35, 1.35, 0.5, 1), 2: (1.65, 3.35, 0, 0), 3: (3.35, 1.65, 0.5, 0)}
    routes[4] = (3.65, 3.65, 0, 0)
    for y, (first, second, between, after) in routes.items():
        waveguide(ax, [(2.1, 2.5), (3.7, y), (6.3, y), (7.1, first), (7.6, first)], 0.25)
        middle = [(7.6, first), (8.1, first), (8.9, y), (9.4, y), (11.5, second), (12.1, second)]
        waveguide(ax, middle, between)
        row = {2: 3, 3: 2}.get(y, y)  # Waveguides 2 and 3 have crossed.
        waveguide(ax, [(12.1, second), (12.6, second), (13.4, row), (14.8, row)], after)
        box(ax, 4.9, y, (1.0, 0.6), f"$\\varphi_{y}$")
        for x in (6.0, 9.15):
            ax.text(x, y - 0.13, str(y), ha="center", size="small", color="#555555")
        ax.add_patch(Wedge((14.8, row), 0.36, -90, 90, fc=LIGHT if after else "white", ec="black"))
        ax.text(15.35, row, f"Port {row}" + ": all the light" * after, va="center_baseline")
    for x in (7.6, 12.1):
        for y in (1.5, 3.5):
            box(ax, x, y, (1.0, 0.7), "2×2")
    for x, title, note in (
        (4.9, "Phase shifters", ""),
        (7.6, "Stage 1", "couples 1–2 and 3–4"),
        (12.1, "Stage 2", "couples 1–3 and 2–4"),
        (15.3, "Detectors", ""),
    ):
        ax.text(x, -0.1, title, ha="center", weight="bold")
        ax.text(x, 0.35, note, ha="center", size="small", color="#555555")
    caption = "With the right four phases (a codeword), all the light interferes into one port."
    ax.text(9, 4.95, caption, ha="center")
    return figure


def overview() -> Figure:
    with load_bench(ports=16) as bench:
        plan = learn_codebook([bench.detectors], [bench.mirrors], volts_per_turn=15, seed=0)
        documents = documents_of(plan)
    figure = Figure((12, 3.6), dpi=110, layout="constrained")
    left, middle, right = figure.subplots(1, 3, width_ratios=(1.1, 1, 1.3))
    labels = ["Test patterns (brightest port)", "Codewords"]
    plot_search(documents, left).legend(labels, loc=(0.02, 0.6), fontsize="small")
    left.set_title("Learning 16 codewords (simulated)", fontsize="medium")
    plot_crosstalk(documents, middle)
    plot_information(documents, right).set(ylabel="Bits per photon")
    right.set_title("As a receiver, without loss", fontsize="medium")
    return figure


def tuning() -> Figure:
    with bench_of('[simulator]\npreset = "tunable"', ports=8) as bench:
        devices = [bench.detectors], [bench.mirrors], bench.transmitter
        plan = tune_circuit(*devices, bench.circuit, volts_per_turn=bench.volts_per_turn, seed=0)
        documents = documents_of(plan)
    figure = plot_run(documents, Figure(dpi=110), kinds=["circuit", "crosstalk"])
    figure.suptitle("Tuning a butterfly of 8 ports (simulated)")
    return figure


def camera_spots() -> Figure:
    tables = '[simulator]\nseed = 0\n[detectors]\nsimulated_camera = {}\nbackground = "around"'
    with bench_of(tables, ports=16, unfinished=True) as bench:
        plan = bpp.stage_wrapper(find_spots(Stroke(bench), Findings()), [bench.detectors])
        spots = RunEngine({}, call_returns_result=True)(plan).plan_result
    label, title = "Change with the phase shifters (rms)", "A simulated camera"
    figure = spots_figure(spots.swing, spots.shape, spots.regions, label, title=title)
    figure.set_dpi(85)
    return figure


def scaling() -> Figure:
    script = runpy.run_path(str(ROOT / "benchmarks" / "scaling.py"))
    return script["plot"](script["read_table"]((HERE.parent / "performance.md").read_text("utf-8")))


PICTURES: dict[str, Callable[[], Figure]] = {
    "green-machine.png": green_machine,
    "overview.png": overview,
    "tuning.png": tuning,
    "camera-spots.png": camera_spots,
    "scaling.png": scaling,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=HERE)
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    for name, draw in PICTURES.items():
        figure, path = draw(), folder / name
        figure.savefig(path, dpi=figure.dpi)
        with Image.open(path) as picture:
            small = picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
        small.save(path, optimize=True)


if __name__ == "__main__":
    main()
