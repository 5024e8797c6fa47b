"""Build a search from what a run records, so that plans and replay build the same."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pkgutil import resolve_name
from typing import Any, Generic, TypeVar

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.model.bench import BenchDescription
from gm_bluesky.model.code import words_of
from gm_bluesky.optics.codebook import Codebook, as_calibrated
from gm_bluesky.optics.tuning import Tuning
from gm_bluesky.search.approach import APPROACHES
from gm_bluesky.search.diagnosis import remarks
from gm_bluesky.search.lock import CodewordTracker, TuningTracker
from gm_bluesky.search.methods import METHODS
from gm_bluesky.search.model_free.gbnm import Constraint
from gm_bluesky.search.model_free.paper import gbnm_port
from gm_bluesky.search.options import (
    CheckOptions,
    GbnmOptions,
    HoldOptions,
    HoldTuningOptions,
    LearnOptions,
    Options,
    SearchOptions,
    TuneOptions,
)
from gm_bluesky.search.protocol import Routine, SearchResult, Task
from gm_bluesky.search.rig import Rig
from gm_bluesky.search.route import Route
from gm_bluesky.search.tune import tune
from gm_bluesky.search.verify import check, drawn, noted

AnyOptions = TypeVar("AnyOptions", bound=Options)


@dataclass(frozen=True)
class Setup(Generic[AnyOptions]):
    """All that decides a search's steps, besides its readings and a codebook to start from."""

    bench: BenchDescription
    options: AnyOptions

    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.options.seed)

    def stored(self) -> dict[str, Any]:
        """The start document's ``gm.search``. The bench is in ``gm.bench``."""
        return {"kind": self.options.kind, "settings": self.options.to_dict()}


def rig_of(bench: BenchDescription, approach: str = SearchOptions.approach) -> Rig:
    return Rig(bench, APPROACHES[approach])


def _rig_for(bench: BenchDescription, codebook: Codebook) -> Rig:
    """One that reaches the codewords as they were reached when they were learned."""
    rig = rig_of(bench)
    rig.take(Route.of(codebook, bench.limits))
    return rig


def _call(function: str, rig: Rig, setup: Setup[LearnOptions], previous: Codebook | None) -> Any:
    task = Task(setup.rng(), previous and as_calibrated(previous), setup.options)
    return resolve_name(function)(rig, task)


def learning(setup: Setup[LearnOptions], previous: Codebook | None) -> Routine[Codebook]:
    method, rig = setup.options.method, rig_of(setup.bench, setup.options.approach)
    codebook: Codebook = yield from _call(METHODS[method].routine, rig, setup, previous)
    codebook = noted(codebook, remarks(rig) if codebook.ok else "")
    return replace(codebook, method=codebook.method or method, power_cap=setup.bench.power_cap)


def expected_readings(setup: Setup[LearnOptions], previous: Codebook | None) -> int | None:
    if (estimate := METHODS[setup.options.method].estimate) is None:
        return None
    count: int | None = _call(
        estimate, rig_of(setup.bench, setup.options.approach), setup, previous
    )
    return count


def tuning(setup: Setup[TuneOptions], previous: Tuning | None) -> Routine[Tuning]:
    bench, options = setup.bench, setup.options
    # Piezos go round their window before every reading, so that no hysteresis need be fitted.
    rig = Rig(bench, APPROACHES["window"], words_of(options.code, bench.inputs))
    found = yield from tune(rig, setup.rng(), options, previous)
    return replace(found, note=f"{found.note} {remarks(rig) if found.ok else ''}".strip())


def searching(
    rig: Rig, setup: Setup[GbnmOptions], constraints: Sequence[Constraint] = ()
) -> Routine[SearchResult]:
    options = setup.options
    if options.sphere is not None:
        centre, radius = np.array(options.sphere["centre"]), options.sphere["radius"]

        def sphere(volts: Floats) -> float:
            return float(np.linalg.norm(volts - centre) / radius - 1)

        constraints = [*constraints, sphere]
    effort = options.starts, options.iterations, options.agree
    return gbnm_port(rig, setup.rng(), options.port, *effort, constraints)


def checking(setup: Setup[CheckOptions], codebook: Codebook) -> Routine[Codebook]:
    """A check compares with the calibration, however many checks have come between."""
    rig, calibrated = _rig_for(setup.bench, codebook), as_calibrated(codebook)
    ports = drawn(rig, setup.rng(), setup.options.verify if codebook.model else None)
    checked = yield from check(rig, calibrated, setup.options.threshold, ports)
    return replace(
        checked,
        calibrated_shares=calibrated.shares,
        calibrated_power=calibrated.power,
        power_cap=setup.bench.power_cap,
    )


def tracker(setup: Setup[HoldOptions], codebook: Codebook) -> CodewordTracker:
    rig, options = _rig_for(setup.bench, codebook), setup.options
    return CodewordTracker(rig, setup.rng(), as_calibrated(codebook), options.port, options.pairs)


def tuning_tracker(setup: Setup[HoldTuningOptions], tuning: Tuning) -> TuningTracker:
    rig = Rig(setup.bench, APPROACHES["window"], tuning.code)
    rig.take(Route.of(tuning, setup.bench.limits))
    return TuningTracker(rig, setup.rng(), tuning, setup.options.pairs)
