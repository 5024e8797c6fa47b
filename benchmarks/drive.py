"""Drive a search on a simulated bench as the plans do, without the RunEngine's overhead."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.types import Floats
from gm_bluesky.search import build
from gm_bluesky.search.protocol import Approach, Routine, Search
from gm_bluesky.sim import SimBench

T = TypeVar("T")


def go(bench: SimBench, volts: Floats, approach: Approach = Approach.FROM_ANYWHERE) -> None:
    for limit in bench.limits[:approach][::-1]:
        bench.move(np.full(bench.mirrors, limit))
    bench.move(volts)


def drive(bench: SimBench, routine: Routine[T]) -> T:
    bench.read(), bench.read()  # The plans' light check counts too.
    go(bench, np.full(bench.mirrors, bench.limits[0]))
    search = Search(routine)
    while (step := search.ask()) is not None:
        go(bench, step.volts, step.approach)
        search.tell(bench.read())
    return search.result


def settings(bench: SimBench, seed: int, **more: Any) -> dict[str, Any]:
    limits = np.outer(bench.limits, np.ones(bench.mirrors))
    effort = {"starts": 12, "iterations": 100, "agree": 3}
    return {"limits": limits, "ports": bench.ports, "seed": seed, **effort, **more}


def learn(
    bench: SimBench,
    seed: int,
    method: str = "fit",
    volts_per_turn: float | None = 15.0,
    previous: Codebook | None = None,
) -> Codebook:
    turns = None if volts_per_turn is None else [volts_per_turn] * bench.mirrors
    options = {"method": method, "volts_per_turn": turns, "wiring": bench.wiring}
    return drive(bench, build.learning(settings(bench, seed, **options), previous))


def true_shares(bench: SimBench, volts: Floats) -> Floats:
    """Each port's noise-free share with its codeword applied."""
    shares = []
    for port, row in enumerate(volts):
        go(bench, row)
        shares.append(bench.truth.shares()[port])
    return np.array(shares)


def score(bench: SimBench, volts: Floats) -> float:
    """The worst port's true share over its ceiling."""
    return float(np.min(true_shares(bench, volts) / bench.truth.ceilings()))


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
