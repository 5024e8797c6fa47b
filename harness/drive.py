"""Drive a search on a simulated bench as the plans do, without the RunEngine's overhead."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any, TypeVar

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.model.bench import BenchDescription
from gm_bluesky.model.readouts import READOUTS
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.search import build
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.options import HoldOptions, LearnOptions
from gm_bluesky.search.protocol import Answer, Routine, Search, Step
from gm_bluesky.search.route import Route
from gm_bluesky.sim import SimBench

T = TypeVar("T")
OWNERS = object()  # the volts per turn that the bench's owner would know


def go(bench: SimBench, step: Step) -> None:
    for volts in (*step.via, step.volts):
        bench.move(volts)
    if step.word:
        bench.send(step.word)


def read(bench: SimBench) -> tuple[Floats, float, int]:
    """The linear powers, the time, and the reading's number."""
    return READOUTS[bench.readout].linear(bench.read()), getattr(bench, "time", 0), bench.readings


def answer(rows: Sequence[tuple[Floats, float, int]]) -> Answer:
    return Answer(*map(np.array, zip(*rows, strict=True)))


def drive(bench: SimBench, routine: Routine[T]) -> T:
    bench.read(), bench.read()  # The plans' light check counts too.
    search = Search(routine)
    while (batch := search.ask()) is not None:
        rows = []
        for step in batch:
            go(bench, step)
            rows.append(read(bench))
        search.tell(answer(rows))
    return search.result


def settings(bench: SimBench, seed: int, **more: Any) -> build.Setup[Any]:
    """A calibration's setup or, with ``port``, a hold's. ``more`` may also describe the bench."""
    limits = np.outer(bench.limits, np.ones(bench.mirrors))
    kinds = {"actuator": bench.actuator, "readout": bench.readout}
    given = {"limits": limits, "ports": bench.ports, "seed": seed, **kinds, **more}
    options = HoldOptions if "port" in more else LearnOptions
    return build.Setup(BenchDescription.from_dict(given), options.from_dict(given))


def learn(
    bench: SimBench,
    seed: int,
    method: str = "fit",
    volts_per_turn: Any = OWNERS,
    previous: Codebook | None = None,
    **more: Any,
) -> Codebook:
    """``more`` are further arguments of the plan. Only "systematic" gets the wiring unasked."""
    turn = bench.volts_per_turn if volts_per_turn is OWNERS else volts_per_turn
    turns = None if turn is None else np.broadcast_to(turn, bench.mirrors).tolist()
    options = {"method": method, "volts_per_turn": turns}
    options |= {"wiring": bench.wiring} if method == "systematic" else {}
    return drive(bench, build.learning(settings(bench, seed, **options | more), previous))


def apply(bench: SimBench, codebook: Codebook, row: int) -> None:
    """As `apply_codeword` does, after something else has moved any piezos at random."""
    route = Route.of(codebook, np.outer(bench.limits, np.ones(bench.mirrors)))
    stirred = np.random.default_rng(row).uniform(*bench.limits, (2, bench.mirrors))
    stops = [*stirred, *route.via(Approach.FROM_ANYWHERE, False)] if route.wipe is not None else []
    go(bench, Step(codebook.volts[row], "", via=stops))


def true_shares(bench: SimBench, codebook: Codebook) -> Floats:
    """Each port's noise-free share with its codeword applied, on a copy of the bench as it is."""
    shares, copy = [], deepcopy(bench)
    for row in range(len(codebook.volts)):
        apply(copy, codebook, row)
        shares.append(copy.truth.shares()[row])
        if getattr(copy, "time", 0) != getattr(bench, "time", 0):  # Scoring must not age it.
            copy = deepcopy(bench)
    return np.array(shares)


def score(bench: SimBench, codebook: Codebook) -> float:
    """The worst port's true share over its ceiling."""
    return float(np.min(true_shares(bench, codebook) / bench.truth.ceilings()))


def lone_port(bench: SimBench, seed: int, port: int, **more: Any) -> tuple[Codebook, float]:
    """A calibration with one detector, and its port's true share over its ceiling."""
    read = bench.read
    bench.read = lambda: read()[[port - 1]]
    codebook = learn(bench, seed, ports=1, **more)
    del bench.read
    apply(bench, codebook, 0)
    return codebook, float((bench.truth.shares() / bench.truth.ceilings())[port - 1])


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
