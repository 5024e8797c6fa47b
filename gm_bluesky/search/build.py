"""Build a search from the settings that a run records, so that plans and replay build the same."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pkgutil import resolve_name
from typing import Any

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.model.bench import BenchDescription
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.search.approach import APPROACHES
from gm_bluesky.search.lock import Tracker
from gm_bluesky.search.methods import METHODS
from gm_bluesky.search.model_free.gbnm import Constraint
from gm_bluesky.search.model_free.paper import gbnm_port
from gm_bluesky.search.protocol import Routine, SearchResult, Task
from gm_bluesky.search.rig import Rig
from gm_bluesky.search.route import Route
from gm_bluesky.search.verify import check, drawn

Settings = Mapping[str, Any]


def rig_of(settings: Settings, codebook: Codebook | None = None) -> Rig:
    """With a ``codebook``, the rig is driven and read as it was when that was learned."""
    kinds = {"actuator": codebook.actuator, "readout": codebook.readout} if codebook else {}
    bench = BenchDescription.from_dict({**settings, **kinds})
    rig = Rig(bench, APPROACHES[settings.get("approach", "auto")])
    if codebook is not None:
        rig.take(Route.of(codebook, rig.limits))
    return rig


def _task(settings: Settings, previous: Codebook | None) -> Task:
    turn = None if settings["volts_per_turn"] is None else np.array(settings["volts_per_turn"])
    return Task(np.random.default_rng(settings["seed"]), turn, previous, settings)


def learning(settings: Settings, previous: Codebook | None) -> Routine[Codebook]:
    routine = resolve_name(METHODS[settings["method"]].routine)
    codebook: Codebook = yield from routine(rig_of(settings), _task(settings, previous))
    return replace(codebook, method=codebook.method or settings["method"])


def expected_readings(settings: Settings, previous: Codebook | None) -> int | None:
    if (estimate := METHODS[settings["method"]].estimate) is None:
        return None
    count: int | None = resolve_name(estimate)(rig_of(settings), _task(settings, previous))
    return count


def searching(
    rig: Rig, settings: Settings, constraints: Sequence[Constraint] = ()
) -> Routine[SearchResult]:
    if settings["sphere"] is not None:
        centre, radius = np.array(settings["sphere"]["centre"]), settings["sphere"]["radius"]

        def sphere(volts: Floats) -> float:
            return float(np.linalg.norm(volts - centre) / radius - 1)

        constraints = [*constraints, sphere]
    rng = np.random.default_rng(settings["seed"])
    port, starts, iterations, agree = (
        settings[name] for name in ("port", "starts", "iterations", "agree")
    )
    return gbnm_port(rig, rng, port, starts, iterations, agree, constraints)


def checking(settings: Settings, codebook: Codebook) -> Routine[Codebook]:
    rig, rng = rig_of(settings, codebook), np.random.default_rng(settings.get("seed"))
    ports = drawn(rig, rng, settings.get("verify") if codebook.model else None)
    return check(rig, codebook, settings["threshold"], ports)


def tracker(settings: Settings, codebook: Codebook) -> Tracker:
    rng = np.random.default_rng(settings["seed"])
    return Tracker(rig_of(settings, codebook), rng, codebook, settings["port"])
