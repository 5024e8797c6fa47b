"""Cost and true share of the searches on the simulated benches, against their targets.

A score is the worst port's true share over its ceiling, with each codeword applied as
`apply_codeword` does, after something else has moved the piezos at random. Costs include the light
check and the verification. Seeds start at 10,000; the searches were developed on seeds below
1,000. The searches are driven directly, which takes the same steps as the plans do without the
RunEngine's overhead.
"""

import argparse
from collections.abc import Sequence

import numpy as np

from harness.drive import table
from harness.targets import CASES

FIRST_SEED = 10_000


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one seed, up to 4 ports")
    parser.add_argument("--only", default="", help="the cases whose name has this in it")
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="the first seed")
    args = parser.parse_args(argv)
    header = ["case", "N", "target", "met", "readings, median (most)", "seconds", "travel, V"]
    print(table([*header, "score, median (least)"], []), flush=True)
    for case in CASES:
        for ports in case.sizes:
            if args.only not in case.name or (args.quick and ports > 4):
                continue
            count = 1 if args.quick else {4: 20, 6: 20, 256: 2}.get(ports, 10)
            found = [case.trial(ports, seed) for seed in range(args.first, args.first + count)]
            readings, seconds, travel, scores, _ = np.array(found).T
            row = (
                *(case.name, ports, case.target(ports)),
                f"{sum(case.met(ports, each) for each in found)} of {count}",
                f"{np.median(readings):,.0f} ({readings.max():,.0f})",
                *(f"{np.median(seconds):,.1f}", f"{np.median(travel):,.0f}"),
                f"{100 * np.median(scores):.2f} % ({100 * scores.min():.2f} %)",
            )
            print("| " + " | ".join(map(str, row)) + " |", flush=True)


if __name__ == "__main__":
    main()
