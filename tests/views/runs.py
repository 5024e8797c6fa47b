"""Real runs on the simulated bench, each made once and kept as its documents."""

import os
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import numpy as np
import pytest
from bluesky import RunEngine

from gm_bluesky import plans
from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.model.butterfly import Butterfly
from gm_bluesky.model.drive import DriveScale
from gm_bluesky.model.response import MirrorResponse
from gm_bluesky.model.terms.shifter import with_swing
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.records.run import RunRecord, codebook_streams


def needs(found, what):
    """Skip a test without `what`, except under CI, where it runs and fails."""
    return pytest.mark.skipif(not (found or os.environ.get("CI")), reason=f"needs {what}")


def _fit(bench, d, m):
    return plans.learn_codebook(d, m, volts_per_turn=bench.volts_per_turn, seed=0, **_told(bench))


def _hold(bench, d, m):
    num = 300 if (bench.actuator, bench.mirrors.size) == ("piezo", 4) else 30
    book = yield from _fit(bench, d, m)

    def bump(name, doc):
        if name == "event" and doc["seq_num"] == num // 2:
            bench.sim.truth.bump([1.5, 0, -1, 0] * (bench.sim.mirrors // 4))

    token = yield from bps.subscribe("all", bump)
    yield from plans.hold_codeword(d, m, book, 2, num=num, seed=0)
    yield from bps.unsubscribe(token)


def _check(bench, d, m):
    book = yield from _fit(bench, d, m)
    bench.sim.truth.bump([1.5] + [0] * (bench.sim.mirrors - 1))
    yield from plans.check_codebook(d, m, book)


def _wired(bench, d, m):
    """Few codewords are measured, and the first coupler of stage 2 splits 70:30."""
    bench.sim.truth.plant(2, 1, 0.7)
    return plans.learn_codebook(d, m, volts_per_turn=15, wiring=bench.wiring, verify=3, seed=0)


def _told(bench):
    return {"actuator": bench.actuator, "readout": bench.readout}


# Benches other than the standard one, as the tables of their files.
BENCHES = {
    "chip": '[simulator]\npreset = "chip"',
    "current": '[simulator]\npreset = "chip"\ndrive = "current"\nlimits = [0, 0.05]',
    "starved": '[simulator]\npreset = "starved"\nphotons = 100',
    "dB": '[simulator]\nreadout = "dB"',
}
PLANS = {
    "sweep": lambda b, d, m: plans.phase_sweep(
        d, [b.mirrors.m1], *b.mirrors.m1.limits, 61, back=True, **_told(b)
    ),
    "map": lambda b, d, m: plans.error_space_map(d, b.mirrors.members[:2], 20, 40, 11, port=2),
    "visibility": lambda b, d, m: plans.pair_visibility(d, m, [b.shutters], volts_per_turn=15),
    "dark": lambda b, d, m: plans.dark_levels(d, [b.shutters]),
    "fit": _fit,
    "gbnm": lambda b, d, m: plans.learn_codebook(
        d, m, method="gbnm", starts=1, iterations=15, seed=0
    ),
    "search": lambda b, d, m: plans.gbnm_search(d, m, 3, starts=4, iterations=30, agree=0, seed=0),
    "systematic": lambda b, d, m: plans.learn_codebook(d, m, method="systematic", wiring=b.wiring),
    "wired": _wired,
    "hold": _hold,
    "check": _check,
    "scan": lambda b, d, m: bp.scan(d, b.mirrors.m1, 0, 30, 21),
    "count": lambda b, d, m: bp.count([b.detectors.pd1], 5),
}  # fmt: skip


def _bench(ports, on):
    if on is None:
        return load_bench(ports=ports)
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, f"{on}.toml")).write_text(f"version = 1\n{BENCHES[on]}")
        return load_bench(file, ports=ports)


@cache
def documents(kind, ports=4, on=None):
    """The documents of the plan's last run."""
    docs = []
    with _bench(ports, on) as bench:
        engine = RunEngine({"bench": bench.name}, context_managers=[])
        engine.md["bench_description"] = bench.description
        engine(
            PLANS[kind](bench, [bench.detectors], [bench.mirrors]), lambda *doc: docs.append(doc)
        )
    return docs[max(index for index, (name, _) in enumerate(docs) if name == "start") :]


def record(kind, ports=4, on=None):
    return RunRecord.from_documents(documents(kind, ports, on))


@cache
def drawn(ports):
    """A wired calibration's result at any size, drawn and not learned, with known flaws.

    Stage 2's first coupler splits 70:30, line 3 loses 2 dB into the last stage, the last coupler
    of stage 1 is not determined, and the first three ports' shares count as measured.
    """
    rng, shape = np.random.default_rng(0), (ports.bit_length() - 1, ports)
    splitting, errors = rng.normal(0.5, 0.004, (shape[0], ports // 2)), np.ones(ports // 2)
    transmission, errors = rng.uniform(0.98, 1, shape), np.tile(errors, (shape[0], 1))
    splitting[1, 0], transmission[-1, 2], errors[0, -1] = 0.7, 10**-0.2, np.inf
    stages = replace(
        Butterfly.build(
            ports, splitting=splitting, phases=rng.uniform(0, 7, shape), transmission=transmission
        ),
        inputs=rng.permutation(ports),
        outputs=rng.permutation(ports),
        splitting_errors=np.minimum(0.005 * errors, 1),
        imbalance_errors=np.minimum(0.08 * errors, 10),
    )
    path = np.outer([30, 45], np.ones(ports))
    scale = DriveScale.over(path, ACTUATORS["piezo"])
    response = MirrorResponse(scale, with_swing(scale.reach * 2 * np.pi / 15))
    matrix, floor = stages.matrix(), np.full(ports, 0.02)
    model = TransferModel(matrix, floor, response, prediction_error=0.0123, stages=stages)
    volts = response.own_volts(-np.angle(matrix))
    light = model.predict(volts)
    crosstalk = light / light.sum(axis=1, keepdims=True)
    book = Codebook(
        volts,
        np.diag(crosstalk) - 0.003 * (np.arange(ports) == ports - 1),
        crosstalk=crosstalk,
        model=model,
        wiring=stages.wiring,
        measured=np.arange(ports) < 3,
        note="A note on <this> calibration.",
    )
    streams = {
        name: {key: np.array([row[key] for row in rows]) for key in rows[0]}
        for name, rows in codebook_streams(book).items()
    }
    start = {
        "uid": "drawn",
        "time": 0,
        "plan_name": "learn_codebook",
        "gm": {"format": 2, "view": "search"},
    }
    return RunRecord(start, {"exit_status": "success", "time": 1}, streams)
