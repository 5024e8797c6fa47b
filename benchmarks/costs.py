"""What a codebook costs on slow piezos, heater chips and photon counters: the fit and its peers.

The fit stops by itself and pays for its verification; `benchmarks.peers` says how the others are
helped. Cells hold the median over seeds.
"""

import argparse
from collections.abc import Sequence

import numpy as np

from benchmarks.methods import METHODS
from benchmarks.targets import FIRST_SEED
from gm_bluesky.sim import SimBench, chip, clocked, starved
from harness.drive import table

SEEDS = {4: 5, 16: 1}
NAMES = ("fit", "phase stepping", "COBYQA", "Nelder-Mead", "CMA-ES")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one seed at 4 ports")
    seeds = {4: 1} if parser.parse_args(argv).quick else SEEDS
    rows = []
    for preset in (clocked, chip, starved):
        for name in NAMES:
            rows.append([preset.__name__, name])
            for ports, count in seeds.items():
                trials = []
                for seed in range(FIRST_SEED, FIRST_SEED + count):
                    bench = SimBench(preset(ports, seed))
                    reached = METHODS[name][0](bench, seed)
                    trials.append((bench.readings, bench.time, bench.travel, reached))
                cell = "{:,.0f} / {:,.0f} s / {:,.0f} V / {:.1%}"
                rows[-1].append(cell.format(*np.median(trials, axis=0)))
    sizes = (f"N = {n} (seeds: {k})" for n, k in seeds.items())
    print(table(["bench", "readings / time / travel / score", *sizes], rows))


if __name__ == "__main__":
    main()
