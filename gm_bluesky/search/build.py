"""Build a search from the settings that a run records, so that plans and replay build the same."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.types import Floats
from gm_bluesky.search.calibrate import calibrate
from gm_bluesky.search.gbnm import Constraint
from gm_bluesky.search.hold import Tracker
from gm_bluesky.search.paper import gbnm_codebook, gbnm_port, systematic
from gm_bluesky.search.protocol import Rig, Routine, SearchResult
from gm_bluesky.search.verify import check

Settings = Mapping[str, Any]


def rig_of(settings: Settings) -> Rig:
    low, high = np.array(settings["limits"], dtype=float)
    return Rig(low, high, int(settings["ports"]))


def learning(settings: Settings, previous: Codebook | None) -> Routine[Codebook]:
    rig, rng = rig_of(settings), np.random.default_rng(settings["seed"])
    turn = None if settings["volts_per_turn"] is None else np.array(settings["volts_per_turn"])
    method = settings["method"]
    if method == "fit":
        codebook = yield from calibrate(rig, rng, turn, previous)
    elif method == "gbnm":
        effort = (settings[name] for name in ("starts", "iterations", "agree"))
        codebook = yield from gbnm_codebook(rig, rng, *effort)
    else:
        signs = 1.0 if turn is None else np.sign(turn)
        codebook = yield from systematic(rig, settings["wiring"], signs)
    return replace(codebook, method=codebook.method or method)


def searching(settings: Settings, constraints: Sequence[Constraint] = ()) -> Routine[SearchResult]:
    if settings["sphere"] is not None:
        centre, radius = np.array(settings["sphere"]["centre"]), settings["sphere"]["radius"]

        def sphere(volts: Floats) -> float:
            return float(np.linalg.norm(volts - centre) / radius - 1)

        constraints = [*constraints, sphere]
    rig, rng = rig_of(settings), np.random.default_rng(settings["seed"])
    port, starts, iterations, agree = (
        settings[name] for name in ("port", "starts", "iterations", "agree")
    )
    return gbnm_port(rig, rng, port, starts, iterations, agree, constraints)


def checking(settings: Settings, codebook: Codebook) -> Routine[Codebook]:
    return check(rig_of(settings), codebook, settings["threshold"])


def tracker(settings: Settings, codebook: Codebook) -> Tracker:
    rng = np.random.default_rng(settings["seed"])
    return Tracker(rig_of(settings), rng, codebook, settings["port"])
