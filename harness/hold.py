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
from gm_bluesky.sim.disturbances import DISTURBANCES
from harness.drive import answer, apply, go, learn, read, settings
from harness.rough import EFFECTS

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
    """The true score at every reading, jitter included, and the hold's own account."""
    tracker = build.tracker(settings(bench, port, port=port, **more), codebook)
    search, ceiling, shares = Search(tracker.run()), bench.truth.ceilings()[port - 1], []
    jitter = {"jitter": True} if isinstance(bench, SimBench) else {}
    while len(shares) < readings:
        batch, rows = search.ask(), []
        for step in batch[: readings - len(shares)]:
            disturb(len(shares))
            go(bench, step)
            shares.append(bench.truth.shares(**jitter)[port - 1])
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


def watched(bench: SimBench, codebook: Codebook, port: int, readings: int = READINGS) -> Floats:
    """As `unheld`, but with each reading taken, for disturbances that go by the reading."""
    apply(bench, codebook, port - 1)
    ceiling, shares = bench.truth.ceilings()[port - 1], []
    for _ in range(readings):
        bench.move(bench.setpoints)
        shares.append(bench.truth.shares(jitter=True)[port - 1])
        bench.read()
    return np.array(shares) / ceiling


def calibrated_in_calm(effect: str, ports: int, seed: int) -> Codebook:
    """The codebook of a rough bench's device, learned before the disturbances began."""
    calm = {
        name: BenchSettings.model_fields[name].default
        for names in (*DISTURBANCES.values(), ["dropouts"])
        for name in names
    }
    return _learned(EFFECTS[effect](ports, seed).model_copy(update=calm))


@cache
def _learned(device: BenchSettings) -> Codebook:
    return learn(SimBench(device), device.seed)


@cache
def calibrated(preset: Callable[..., BenchSettings], ports: int, seed: int) -> Codebook:
    light = {"photons": LEARNING_PHOTONS} if preset is starved else {}
    bench = SimBench(preset(ports, seed, **light))
    wired = {"wiring": bench.wiring, "verify": 8} if ports > 64 else {}
    return learn(bench, seed, **wired)
