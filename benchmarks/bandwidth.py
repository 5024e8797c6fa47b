"""How fast a disturbance the lock can follow: a sine of 0.3 rad rms on the inputs' phases.

The lock counts in readings, so a period is given in those. A cell is the true power fraction over
the best achievable one, averaged over 1,500 readings with the dither, and over three seeds.
"""

import argparse
from collections.abc import Sequence

import numpy as np

from benchmarks.targets import FIRST_SEED
from gm_bluesky.sim import SimBench, standard
from harness.drive import table
from harness.hold import calibrated, hold

PERIODS = (1000, 300, 100, 30, 10)  # readings
SIZE = 0.3  # rad rms, over the inputs and over time


def score(ports: int, period: int, seed: int) -> float:
    bench = SimBench(standard(ports, seed, drift=0))
    pattern = np.random.default_rng(seed).standard_normal(ports)
    pattern = (pattern - pattern.mean()) / pattern.std() * SIZE * np.sqrt(2)

    def shake(count: int) -> None:
        before, now = np.sin(2 * np.pi * np.array([count, count + 1]) / period)
        bench.truth.bump(pattern * (now - before))

    return float(hold(bench, calibrated(standard, ports, seed), 1, disturb=shake)[0].mean())


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one seed at 4 ports")
    quick = parser.parse_args(argv).quick
    seeds = range(FIRST_SEED, FIRST_SEED + (1 if quick else 3))
    rows = [
        [ports, *(f"{100 * np.mean([score(ports, p, s) for s in seeds]):.1f} %" for p in PERIODS)]
        for ports in ((4,) if quick else (4, 16, 64))
    ]
    print(table(["ports", *(f"{period} readings" for period in PERIODS)], rows))
    print(f"\nWith no lock, a fixed codeword keeps about {100 * np.exp(-(SIZE**2)):.0f} %.")


if __name__ == "__main__":
    main()
