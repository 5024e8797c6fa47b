"""The standard targets at 16 ports, read by the simulated camera through the RunEngine.

Each seed draws a bench and a camera. The regions are found from the frames, as `check --move`
finds them, and those frames are not counted. The camera's noise comes on top of the standard
bench's. A score is the worst port's true share over its ceiling, after `apply_codeword`.
"""

import argparse

import numpy as np
from bluesky import RunEngine

from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.app.bench.check import Findings
from gm_bluesky.app.bench.spot_check import find_spots, with_regions
from gm_bluesky.app.bench.stroke import Stroke
from gm_bluesky.app.starter import starter_folder
from gm_bluesky.plans import apply_codeword, learn_codebook
from harness.drive import table

FIRST_SEED = 10_000
MOST_READINGS, LEAST_SCORE = 96, 0.995


def calibrated(engine: RunEngine, seed: int) -> tuple[int, float, bool]:
    file = starter_folder() / "devices" / "camera.toml"
    with load_bench(file, seed=seed, unfinished=True) as bench:
        spots = engine(find_spots(Stroke(bench), Findings())).plan_result
        detectors, truth = with_regions(bench, spots.regions).detectors, bench.sim.truth
        plan = learn_codebook([detectors], [bench.mirrors], volts_per_turn=15, seed=seed)
        codebook, scores = engine(plan).plan_result, []
        for port in range(detectors.size):
            engine(apply_codeword([bench.mirrors], codebook, port + 1))
            scores.append(truth.shares()[port] / truth.ceilings()[port])
    return codebook.readings, min(scores), codebook.ok


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one seed, not 20")
    seeds = range(FIRST_SEED, FIRST_SEED + (1 if parser.parse_args().quick else 20))
    engine = RunEngine(call_returns_result=True)
    readings, scores, ok = np.array([calibrated(engine, seed) for seed in seeds]).T
    header = ["N", "seeds", "target", "met", "readings, median (most)", "score, median (least)"]
    row = [
        16,
        len(seeds),
        f"≤ {MOST_READINGS}, ≥ {100 * LEAST_SCORE:g} %",
        np.sum((readings <= MOST_READINGS) & (scores >= LEAST_SCORE) & (ok == 1)),
        f"{np.median(readings):.0f} ({readings.max():.0f})",
        f"{100 * np.median(scores):.2f} % ({100 * scores.min():.2f} %)",
    ]
    print(table(header, [row]))


if __name__ == "__main__":
    main()
