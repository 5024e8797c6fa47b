"""Calibration on rough benches, and with one detector: readings and scores against their targets.

`harness.rough` has the benches. A score is the worst port's true share over its ceiling, without
the jitter that no fixed codeword can follow. A seed meets its target if it is ok, scores 98 % and
stays within its readings. "Wrongly ok" counts those that are ok under 97 %.
"""

import argparse
from collections.abc import Sequence

import numpy as np

from gm_bluesky.sim import SimBench, chip, standard
from harness.drive import learn, lone_port, score, table
from harness.rough import EFFECTS, MOST_READINGS

FIRST_SEED, SEEDS = 30_000, {4: 12, 16: 6}
HEADER = ["met", "wrongly ok", "readings, median (most)", "score, median (least)"]


def cells(trials: Sequence[tuple[int, float, bool]], most: int, least: float) -> list[str]:
    readings, scores, ok = np.array(trials).T
    met = np.count_nonzero((ok > 0) & (readings <= most) & (scores >= least))
    return [
        f"{met} of {len(trials)}",
        str(np.count_nonzero((ok > 0) & (scores < 0.97))),
        f"{np.median(readings):.0f} ({readings.max():.0f})",
        f"{100 * np.median(scores):.1f} % ({100 * scores.min():.1f} %)",
    ]


def rough(name: str, ports: int, seeds: Sequence[int], given: bool) -> list[str]:
    trials = []
    for seed in seeds:
        bench = SimBench(EFFECTS[name](ports, seed))
        codebook = learn(bench, seed, **{} if given else {"volts_per_turn": None})
        # A hop that is due at the very next reading has not come in this calibration.
        hops = [first for first, _ in bench.settings.mode_hops]
        if bench.readings + 1 in hops:
            bench = SimBench(bench.settings.model_copy(update={"mode_hops": ()}))
            codebook = learn(bench, seed, **{} if given else {"volts_per_turn": None})
        trials.append((bench.readings, score(bench, codebook), codebook.ok))
    return cells(trials, MOST_READINGS[ports] + 5 * ports * (not given), 0.98)


def lone(make: object, size: int, seeds: Sequence[int]) -> list[str]:
    trials = []
    for seed in seeds:
        bench = SimBench(make(size, seed))
        codebook, reached = lone_port(bench, seed, seed % size + 1)
        trials.append((bench.readings, reached, codebook.ok))
    return cells(trials, 12 * size + 10, 0.99)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one seed at 4 ports")
    parser.add_argument("--ports", type=int, choices=SEEDS, help="one size only")
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="the first seed")
    parser.add_argument("--no-v2pi", action="store_true", help="have V2π measured")
    args = parser.parse_args(argv)
    counts = {4: 1} if args.quick else {n: k for n, k in SEEDS.items() if args.ports in (n, None)}
    print(table(["bench", "N", *HEADER], []), flush=True)
    for ports, count in counts.items():
        seeds = range(args.first, args.first + count)
        for name in EFFECTS:
            row = [name, str(ports), *rough(name, ports, seeds, not args.no_v2pi)]
            print(f"| {' | '.join(row)} |", flush=True)
        for make in () if args.no_v2pi else (standard, chip):
            row = [f"{make.__name__}, one detector", str(ports), *lone(make, ports, seeds)]
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
