"""Calibration with the wiring known: readings and scores, and how the fit's cost grows.

Eight codewords are verified, and readings include them and the light check. A score is the worst
port's true share over its ceiling. Seeds start at 10,000; the search was developed on lower ones.
The fit's time and memory are those of the search up to its model, on the standard bench.
"""

import argparse
import resource
import tempfile
import time
import tracemalloc
from collections.abc import Sequence

import numpy as np

from gm_bluesky import start_session
from gm_bluesky.estimation.posterior import Estimate
from gm_bluesky.model.bench import BenchDescription
from gm_bluesky.plans import learn_codebook
from gm_bluesky.search.loop import Calibration
from gm_bluesky.search.protocol import Routine
from gm_bluesky.search.rig import Rig
from gm_bluesky.search.strategies.butterfly import ButterflyStrategy
from gm_bluesky.sim import SimBench, chip, clocked, harsh, standard, starved
from harness.drive import drive, learn, score, table

FIRST_SEED, VERIFIED = 10_000, 8
# The bench, its ports, and the most readings and least score where there is a target.
CASES = [
    (standard, 16, None),
    (standard, 64, (50, 0.995)),
    (standard, 256, (64, 0.995)),
    (standard, 1024, (80, 0.995)),
    (harsh, 16, (90, 0.98)),
    (harsh, 64, (90, 0.98)),
    (clocked, 64, None),
    (chip, 64, None),
    (starved, 64, None),
    ("redrawn", 64, (60, 0.995)),
]


def trial(make: object, ports: int, seed: int) -> tuple[float, ...]:
    """Readings, score, ok, and the bench's seconds and travel."""
    if make == "redrawn":  # The wiring is found by a dense fit, and every inner phase then changes.
        bench = SimBench(standard(ports, seed))
        options = {"previous": learn(bench, seed, verify=VERIFIED)}
        bench.truth.redraw()
    else:
        bench = SimBench(make(ports, seed))
        options = {"wiring": bench.wiring}
    before = np.array([bench.readings, bench.time, bench.travel])
    codebook = learn(bench, seed + 1, verify=VERIFIED, **options)
    readings, seconds, travel = np.array([bench.readings, bench.time, bench.travel]) - before
    return readings, score(bench, codebook), codebook.ok, seconds, travel


def targets(seeds: int, sizes: Sequence[int]) -> None:
    rows = []
    for make, ports, target in CASES:
        if ports not in sizes:
            continue
        trials = [trial(make, ports, FIRST_SEED + seed) for seed in range(seeds)]
        readings, scores, ok, seconds, travel = np.array(trials).T
        most, least = target or (np.inf, 0)
        met = np.count_nonzero((readings <= most) & (scores >= least) & (ok > 0))
        rows.append(
            (
                getattr(make, "__name__", make),
                f"{ports:,}",
                f"≤ {most}, ≥ {100 * least:g} %" if target else "ok",
                f"{met} of {seeds}",
                f"{np.median(readings):.0f} ({readings.max():.0f})",
                f"{100 * np.median(scores):.2f} % ({100 * scores.min():.2f} %)",
                f"{np.median(seconds):.0f} s, {np.median(travel):.0f} V" if make is clocked else "",
            )
        )
    header = ["bench", "ports", "target", "met", "readings (most)", "score (least)", "time, travel"]
    print(table(header, rows), end="\n\n", flush=True)


class FitAlone(Calibration):
    """Ends with the stages, before any array of ports x mirrors is made."""

    def _verified(self, found: Estimate) -> Routine[Estimate]:
        yield None
        return found


def growth(sizes: Sequence[int]) -> None:
    rows, first = [], None
    for ports in sizes:
        # A copy is not validated, which lets the simulator past the limit on channels.
        bench = SimBench(standard(4, FIRST_SEED).model_copy(update={"ports": ports}))
        rig = Rig(BenchDescription(np.outer(bench.limits, np.ones(ports)), ports))
        v2pi, none = np.full(ports, bench.volts_per_turn), np.zeros(ports, dtype=bool)
        strategy = ButterflyStrategy(rig, np.random.default_rng(0), v2pi, bench.wiring)
        began = time.process_time()
        if not (found := drive(bench, FitAlone(strategy, none).run())):
            raise SystemExit(f"The wired fit gave up at {ports} ports.")
        seconds = time.process_time() - began
        tracemalloc.start()  # It is slow, so the largest step is taken again for it alone.
        strategy.refit(found)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        first = first or seconds
        # The worst of a few ports' codewords, in the phases that the mirrors' model would give.
        model, chosen = found.model, slice(None, None, max(ports // 64, 1))
        slips = bench.truth.phases() - found.phases[-1]
        rows_of_truth = bench.truth.matrix()[chosen] * np.exp(1j * slips)
        codewords = np.angle(model.network.matrix(model.values)[chosen])
        fields = np.sum(rows_of_truth * np.exp(-1j * codewords), axis=1)
        kept = np.min(np.abs(fields) / np.abs(rows_of_truth).sum(axis=1)) ** 2
        rows.append(
            (
                f"{ports:,}",
                len(rig.volts),
                f"{1 + np.log2(ports) / 2:g}",
                f"{seconds:.1f} s",
                f"{seconds / first:.1f}",
                f"{peak / 2**20:.0f} MB",
                f"{100 * kept:.2f} %",
            )
        )
    header = ["ports", "probes", "1 + ½ log₂N", "time", "ratio", "memory", "worst of 64 ports"]
    print(table(header, rows), end="\n\n", flush=True)


def session(ports: int, **options: object) -> tuple[int, float]:
    """Readings and seconds through the RunEngine, until the catalog has the run."""
    began = time.perf_counter()
    with (
        tempfile.TemporaryDirectory() as folder,
        start_session(catalog=folder, ports=ports, progress=False, live=False) as at,
    ):
        options = {"wiring": at.bench.wiring, "volts_per_turn": 15, "seed": 1, **options}
        codebook = at.RE(learn_codebook([at.detectors], [at.mirrors], **options)).plan_result
        assert codebook.ok and at.cat[-1].metadata["start"]["uid"] == codebook.uid
    return codebook.readings, time.perf_counter() - began


def sessions(large: int, small: int) -> None:
    # The wired run comes first, so that it pays for the imports and the peak memory is its own.
    readings, seconds = session(large, verify=VERIFIED)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    dense_readings, dense = session(small, wiring={})
    rows = [
        (f"{large:,} ports, wired", readings, f"{seconds:.1f} s", f"{seconds / dense:.2f}"),
        (f"{small:,} ports, dense", dense_readings, f"{dense:.1f} s", "1"),
    ]
    print(table(["through the RunEngine", "readings", "time", "ratio"], rows))
    print(f"\nPeak memory of the wired run: {peak:.2f} GB\n", flush=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ("sessions", "targets", "growth")
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--ports", type=int, nargs="+", default=[16, 64, 256, 1024, 4096])
    parser.add_argument("--quick", action="store_true", help="one seed at 16 ports")
    args = parser.parse_args(argv)
    sizes = [16] if args.quick else args.ports
    if args.only in (None, "sessions"):
        sessions(*((16, 8) if args.quick else (1024, 256)))
    if args.only in (None, "targets"):
        targets(1 if args.quick else args.seeds, sizes)
    if args.only in (None, "growth"):
        growth(sizes)


if __name__ == "__main__":
    main()
