"""How much light a hold keeps: with the codebook's model, with a wrong one, and with none.

Each codebook is learned in calm air, and then held on the same device under the drift shown. A cell
is the true share over the ceiling, averaged over every reading, dither included; it holds the mean
over seeds. The wrong model is that of another device. "Not held" applies the codeword and waits.
On the rough benches the share includes the jitter, held or not.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product

import numpy as np

from benchmarks.targets import FIRST_SEED
from gm_bluesky.sim import BenchSettings, SimBench, chip, clocked, harsh, standard, starved
from harness.drive import table
from harness.hold import READINGS, calibrated, calibrated_in_calm, hold, unheld, watched
from harness.rough import EFFECTS


@dataclass(frozen=True)
class Case:
    preset: Callable[..., BenchSettings]
    ports: int
    changes: dict[str, float] = field(default_factory=dict)
    target: float | None = None
    seeds: int = 3


CASES = [
    Case(standard, 4, {"drift": 0.01}, 0.99),
    Case(standard, 16, {"drift": 0.03}, 0.987),
    Case(standard, 64, {"drift": 0.01}, 0.994),
    Case(standard, 64, {"drift": 0.03}, 0.97),
    Case(standard, 256, {"drift": 0.03}, seeds=1),
    Case(standard, 1024, {"drift": 0.03}, seeds=1),
    Case(harsh, 16),
    Case(clocked, 16),
    Case(chip, 16, {"drift": 0.01}),
    *(
        Case(starved, ports, {"drift": 0.01, "photons": photons})
        for ports in (4, 16)
        for photons in (100, 10, 3, 1)
    ),
]
ROUGH = (
    *("air currents", "vibration", "open air", "mode hop", "one spike", "dropped readings"),
    *("room light", "polarisation", "all the mild ones", "chip, vibration"),
)


def measure(case: Case, seeds: Sequence[int]) -> list[object]:
    scores, seconds = [], 0.0
    for index, seed in enumerate(seeds):
        codebook, port = calibrated(case.preset, case.ports, seed), seed % case.ports + 1
        bench = partial(SimBench, case.preset(case.ports, seed, **case.changes))
        began = time.process_time()
        row = [hold(bench(), codebook, port)[0].mean()]
        seconds += time.process_time() - began
        row.append(np.nan)
        if case.target:
            other = calibrated(case.preset, case.ports, seeds[index - 1] if seeds[1:] else seed + 1)
            row[-1] = hold(bench(), replace(codebook, model=other.model), port)[0].mean()
        row.append(hold(bench(), replace(codebook, model=None), port)[0].mean())
        scores.append([*row, unheld(bench(), codebook, port)])
    name = ", ".join([case.preset.__name__, *(f"{k} {v:g}" for k, v in case.changes.items())])
    cells = [f"{100 * mean:.1f} %" if mean >= 0 else "" for mean in np.mean(scores, axis=0)]
    target = f"{100 * case.target:g} %" if case.target else ""
    cost = f"{1000 * seconds / len(seeds) / READINGS:.1f}"
    return [name, case.ports, len(seeds), target, *cells, cost]


def measure_rough(effect: str, ports: int, seeds: Sequence[int]) -> list[object]:
    scores, results = [], []
    for seed in seeds:
        codebook, port = calibrated_in_calm(effect, ports, seed), seed % ports + 1
        bench = partial(SimBench, EFFECTS[effect](ports, seed))
        runs = [hold(bench(), book, port) for book in (codebook, replace(codebook, model=None))]
        results += [result for _, result in runs]
        scores.append([*(each for each, _ in runs), watched(bench(), codebook, port)])
    cells = [f"{100 * mean:.1f} %" for mean in np.mean(scores, axis=(0, 2))]
    ok = f"{sum(result.ok for result in results)} of {len(results)}"
    return [effect, ports, *cells, sum(result.relocks for result in results), ok]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one seed at 16 ports")
    args = parser.parse_args(argv)
    cases = [replace(CASES[1], seeds=1)] if args.quick else CASES
    rows = [measure(case, range(FIRST_SEED, FIRST_SEED + case.seeds)) for case in cases]
    header = ["bench", "N", "seeds", "target", "with the model", "wrong model", "no model"]
    print(
        table([*header, "not held", "ms a reading, simulator included"], rows),
        end="\n\n",
        flush=True,
    )
    seeds = range(FIRST_SEED, FIRST_SEED + (1 if args.quick else 3))
    benches = [("vibration", 16)] if args.quick else product(ROUGH, (4, 16))
    header = ["rough bench", "N", "with the model", "no model", "not held", "relocks", "ok"]
    print(table(header, [measure_rough(*bench, seeds) for bench in benches]))


if __name__ == "__main__":
    main()
