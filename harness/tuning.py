"""Tune a simulated circuit as the plans do, and judge it by a truth that the search never sees."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np

from gm_bluesky import Circuit, Tuning
from gm_bluesky._util.arrays import Floats
from gm_bluesky.model.bench import BenchDescription
from gm_bluesky.model.circuit import columns_in
from gm_bluesky.model.code import stored_code
from gm_bluesky.search import build
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.options import HoldTuningOptions, TuneOptions
from gm_bluesky.search.protocol import HoldResult, Search, Step
from gm_bluesky.search.route import Route
from gm_bluesky.sim import SimBench, mesh, time_bins, tunable
from harness.drive import OWNERS, answer, drive, go, read

#: By name: the preset, its size, whether the positions are told, the most readings, and the least
#: power fraction of the worst word.
TARGETS = {
    "butterfly, 4": (tunable, 4, True, 36, 0.985),
    "butterfly, 16": (tunable, 16, True, 80, 0.985),
    "butterfly, 64": (tunable, 64, True, 180, 0.975),
    "butterfly, 16, no positions": (tunable, 16, False, 200, 0.98),
    "time bins, 16": (time_bins, 16, False, 60, 0.985),
    "Clements, 4": (mesh, 4, True, 110, 0.985),
    "Clements, 8": (mesh, 8, True, 260, 0.985),
}


def with_positions(circuit: Circuit) -> Circuit:
    """As the test chip is laid out: heaters one unit apart, in columns that are four apart."""
    columns = np.zeros(circuit.shifters, int)
    columns[columns_in(circuit).sites[0]] = columns_in(circuit).sites[1]
    positions = [(4 * at, np.sum(columns[:k] == at)) for k, at in enumerate(columns)]
    return Circuit(circuit.waveguides, circuit.elements, positions, outputs=circuit.outputs)


def described(bench: SimBench, **more: Any) -> BenchDescription:
    limits = np.outer(bench.limits, np.ones(bench.mirrors))
    kinds = {"actuator": bench.actuator, "readout": bench.readout, "transmitted": bench.ports}
    return BenchDescription.from_dict({"limits": limits, "ports": bench.ports, **kinds, **more})


def tune(
    bench: SimBench,
    seed: int,
    circuit: Circuit | None = None,
    code: Any = None,
    volts_per_turn: Any = OWNERS,
    previous: Tuning | None = None,
    verify: int | None = None,
    **more: Any,
) -> Tuning:
    """By default with the bench's own circuit and code. ``more`` describes the bench."""
    turn = bench.volts_per_turn if volts_per_turn is OWNERS else volts_per_turn
    options = TuneOptions(
        seed=seed,
        verify=verify,
        volts_per_turn=None if turn is None else np.broadcast_to(turn, bench.mirrors),
        circuit=(circuit or bench.circuit).to_dict(),
        code=stored_code(bench.code if code is None else code),
    )
    return drive(bench, build.tuning(build.Setup(described(bench, **more), options), previous))


def true_fractions(bench: SimBench, tuning: Tuning) -> Floats:
    """Each word's noise-free fraction, with the tuning applied to a cold copy of the bench."""
    copy = deepcopy(bench)
    copy.move(np.full(bench.mirrors, bench.limits[0]))
    via = Route.of(tuning, tuning.limits).via(Approach.FROM_ANYWHERE, False)
    go(copy, Step(tuning.volts, "", via=via))
    return copy.truth.word_shares()[np.arange(len(tuning.ports)), tuning.ports - 1]


def hold(
    bench: SimBench,
    tuning: Tuning,
    readings: int = 1000,
    disturb: Callable[[int], object] = lambda count: None,
    **more: Any,
) -> tuple[Floats, HoldResult]:
    """The true fraction of the word at every reading, dither included, and the hold's account."""
    setup = build.Setup(described(bench, **more), HoldTuningOptions(seed=0))
    tracker = build.tuning_tracker(setup, tuning)
    search, fractions = Search(tracker.run()), []
    while len(fractions) < readings:
        batch, rows = search.ask(), []
        for step in batch[: readings - len(fractions)]:
            disturb(len(fractions))
            go(bench, step)
            fractions.append(bench.truth.shares(jitter=True)[tuning.ports[step.word - 1] - 1])
            rows.append(read(bench))
        search.tell(answer(rows), np.arange(len(batch)) < len(rows))
    return np.array(fractions), tracker.summary(readings)
