"""Readings and true share against the number of ports: our methods and their peers.

Every method meets the same standard benches. Ours stop by themselves and pay for their
verification; `benchmarks.peers` says how the others are helped. Cells hold the median over seeds.
`benchmarks.scaling` draws the table.
"""

import argparse
from collections.abc import Sequence
from functools import partial

import numpy as np

from benchmarks import peers
from benchmarks.targets import FIRST_SEED
from gm_bluesky.sim import SimBench, standard
from harness.drive import learn, score, table

SEEDS = {4: 10, 8: 5, 16: 3, 64: 3, 256: 1, 1024: 1}
VERIFIED = 8


def ours(method: str, bench: SimBench, seed: int) -> float:
    return score(bench, learn(bench, seed, method))


def wired(bench: SimBench, seed: int) -> float:
    return score(bench, learn(bench, seed, wiring=bench.wiring, verify=VERIFIED))


# name -> the method, and the largest bench that it is given
METHODS = {
    f"fit, port mapping known, {VERIFIED} verified": (wired, 1024),
    "fit": (partial(ours, "fit"), 256),
    "systematic (the paper's)": (partial(ours, "systematic"), 64),
    "GBNM (the paper's)": (partial(ours, "gbnm"), 16),
    "phase stepping": (peers.phase_stepping, 256),
    "COBYQA": (partial(peers.optimise, peers.cobyqa), 16),
    "Nelder-Mead": (partial(peers.optimise, peers.nelder_mead), 16),
    "CMA-ES": (partial(peers.optimise, peers.cma_es), 16),
    "interior point, wide steps": (partial(peers.optimise, peers.interior_point), 16),
    "interior point, stock": (partial(peers.optimise, peers.interior_point_stock), 8),
}
Results = dict[str, dict[int, tuple[float, float]]]


def measure(names: Sequence[str], seeds: dict[int, int]) -> Results:
    results: Results = {name: {} for name in names}
    for name in names:
        method, largest = METHODS[name]
        for ports, count in seeds.items():
            if ports <= largest:
                trials = []
                for seed in range(FIRST_SEED, FIRST_SEED + count):
                    bench = SimBench(standard(ports, seed))
                    reached = method(bench, seed)
                    trials.append((bench.readings, reached))
                results[name][ports] = tuple(np.median(trials, axis=0))
    return results


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one seed at 4 ports")
    parser.add_argument("--only", default="", help="the methods whose names hold this text")
    args = parser.parse_args(argv)
    seeds = {4: 1} if args.quick else SEEDS
    results = measure([name for name in METHODS if args.only in name], seeds)
    rows = [
        [name, *("{:,.0f} / {:.1%}".format(*cells[n]) if n in cells else "not run" for n in seeds)]
        for name, cells in results.items()
    ]
    print(table(["readings / score", *(f"N = {n} (seeds: {k})" for n, k in seeds.items())], rows))


if __name__ == "__main__":
    main()
