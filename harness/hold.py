"""Run the phase lock on a simulated bench, and score it by the truth."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.search import build
from gm_bluesky.search.protocol import HoldResult, Search
from gm_bluesky.sim import BenchSettings, SimBench, starved
from harness.drive import answer, apply, go, learn, read, settings

READINGS = 1500
LEARNING_PHOTONS = 100


def hold(
    bench: SimBench,
    codebook: Codebook,
    port: int,
    readings: int = READINGS,
    disturb: Callable[[int], object] = lambda count: None,
    **more: Any,
) -> tuple[Floats, HoldResult]:
    """The true score at every reading, and the hold's own account."""
    tracker = build.tracker(settings(bench, port, port=port, **more), codebook)
    search, ceiling, shares = Search(tracker.run()), bench.truth.ceilings()[port - 1], []
    while len(shares) < readings:
        batch, rows = search.ask(), []
        for step in batch[: readings - len(shares)]:
            disturb(len(shares))
            go(bench, step)
            shares.append(bench.truth.shares()[port - 1])
            rows.append(read(bench))
        search.tell(answer(rows), np.arange(len(batch)) < len(rows))
    return np.array(shares) / ceiling, tracker.summary(readings)


def unheld(bench: SimBench, codebook: Codebook, port: int) -> float:
    apply(bench, codebook, port - 1)
    ceiling, shares = bench.truth.ceilings()[port - 1], []
    for _ in range(READINGS // 10):
        bench.truth.age(10)
        shares.append(bench.truth.shares()[port - 1])
    return float(np.mean(shares) / ceiling)


@cache
def calibrated(preset: Callable[..., BenchSettings], ports: int, seed: int) -> Codebook:
    light = {"photons": LEARNING_PHOTONS} if preset is starved else {}
    bench = SimBench(preset(ports, seed, **light))
    wired = {"wiring": bench.wiring, "verify": 8} if ports > 64 else {}
    return learn(bench, seed, **wired)
