"""Real runs of a simulated circuit of four ports, each made once and kept as its documents."""

import tempfile
from functools import cache
from pathlib import Path

from bluesky import RunEngine

from gm_bluesky import plans
from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.records.run import RunRecord
from tests.views.pages import HOSTILE


@cache
def _runs():
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "chip.toml")).write_text(
            'version = 1\n[simulator]\npreset = "tunable"'
        )
        bench = load_bench(file)
    runs, engine = {}, RunEngine({"bench": "chip"}, context_managers=[], call_returns_result=True)
    devices = [bench.detectors], [bench.mirrors], bench.transmitter

    def take(name, plan, *callbacks):
        docs = runs[name] = []
        return engine(plan, [lambda *doc: docs.append(doc), *callbacks]).plan_result

    def tune(**options):
        turn = bench.volts_per_turn
        return plans.tune_circuit(*devices, bench.circuit, volts_per_turn=turn, seed=0, **options)

    def bump(name, doc):
        if name == "event" and doc["seq_num"] == 20:
            bench.sim.truth.bump([1.5, 0, -1, 0])

    with bench:
        tuning = take("tune", tune(md={"sample": HOSTILE}))
        take("hold", plans.hold_tuning(*devices, tuning, num=80, seed=0), bump)
        take("retune", tune(previous=tuning, verify=3))
        take("stopped", tune())
    # As `RE.stop()` leaves it: five readings, no result, and an exit status of success.
    runs["stopped"][7:-1] = []
    return runs


def documents(kind):
    return _runs()[kind]


def record(kind):
    return RunRecord.from_documents(documents(kind))
