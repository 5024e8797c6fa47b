"""Draws tuning.png, a tuned butterfly of 8 ports: ``python docs/images/tuning.py``."""

from pathlib import Path
from tempfile import TemporaryDirectory

from bluesky import RunEngine
from matplotlib.figure import Figure
from PIL import Image

from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.plans import tune_circuit
from gm_bluesky.views.figures import plot_run

documents = []
with TemporaryDirectory() as folder:
    (file := Path(folder, "chip.toml")).write_text('version = 1\n[simulator]\npreset = "tunable"')
    with load_bench(file, ports=8) as bench:
        devices = [bench.detectors], [bench.mirrors], bench.transmitter
        plan = tune_circuit(*devices, bench.circuit, volts_per_turn=bench.volts_per_turn, seed=0)
        RunEngine({})(plan, lambda name, doc: documents.append((name, doc)))

figure = plot_run(documents, Figure(), kinds=["circuit", "crosstalk"])
figure.suptitle("Tuning a butterfly of 8 ports (simulated)")

path = Path(__file__).with_suffix(".png")
figure.savefig(path, dpi=110)
Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)
