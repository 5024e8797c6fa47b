"""The description of its bench that every run carries."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from bluesky.plans import count

from gm_bluesky import plans
from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.catalog import import_runs, record_of
from gm_bluesky.catalog.listing import open_listing
from gm_bluesky.records import RunRecord
from harness.drive import learn

pytestmark = pytest.mark.slow

CHIP = """version = 1
[simulator]
preset = "chip"
readout = "dB"
resistance = 1000
[mirrors]
max_power = 8
"""
PLANS = {
    "learn": lambda d, m, s, book: plans.learn_codebook(d, m, previous=book),
    "check": lambda d, m, s, book: plans.check_codebook(d, m, book),
    "hold": lambda d, m, s, book: plans.hold_codeword(d, m, book, 1, num=3),
    "gbnm": lambda d, m, s, book: plans.gbnm_search(d, m, 1, starts=1, iterations=2),
    "pairs": lambda d, m, s, book: plans.pair_visibility(d, m, s, volts_per_turn=25, num=8),
    "sweep": lambda d, m, s, book: plans.phase_sweep(d, m, 9, 2, 3),
    "map": lambda d, m, s, book: plans.error_space_map(d, m[:2], 2, 9, 2),
    "dark": lambda d, m, s, book: plans.dark_levels(d, s, num=1),
}


@pytest.mark.parametrize("name", PLANS)
def test_every_plan_records_its_bench_and_an_older_run_gives_the_same(RE, tmp_path, name):
    (file := tmp_path / "bench.toml").write_text(CHIP)
    with load_bench(file) as bench:
        mirrors = list(bench.mirrors.members)
        RE(PLANS[name]([bench.detectors], mirrors, [bench.shutters], learn(bench.sim, 0)))
        others = np.sum(bench.mirrors.position[2:] ** 2) / 1000 if name == "map" else 0
    record = RunRecord.from_documents(RE.docs)
    limits = {"sweep": [[2] * 4, [9] * 4], "map": [[2, 2], [9, 9]], "dark": [[], []]}
    limits = limits.get(name, [[0] * 4, [75] * 4])
    watts = pytest.approx(8 - others)
    cap = {"weights": [0.001] * len(limits[0]), "watts": watts} if limits[0] else None
    kinds = {"actuator": "heater" if limits[0] else "piezo", "readout": "dB"}
    expected = {"limits": limits, "ports": 4, **kinds, "power_cap": cap}
    assert record.bench.to_dict() == expected
    assert record.codebook is None or record.codebook.bench.to_dict() == expected

    layout = {key: value for key, value in record.start["gm"].items() if key != "bench"}
    older = replace(record, start={**record.start, "gm": layout | {"format": 2}})
    assert older.bench.to_dict() | {"power_cap": cap} == expected


@pytest.mark.parametrize(("folder", "ports"), [("files-1", 4), ("files-2", 8)])
def test_the_bench_of_a_released_run(tmp_path, folder, ports):
    file = Path(__file__).parents[1] / "released" / folder / "run.jsonl.gz"
    (uid,) = import_runs(file, tmp_path).added
    assert record_of(open_listing(tmp_path)[uid]).bench.to_dict() == {
        "limits": [[0] * ports, [75] * ports],
        "ports": ports,
        "actuator": "piezo",
        "readout": "power",
        "power_cap": None,
    }


def test_a_stock_plan_describes_no_bench(RE):
    with load_bench() as bench:
        RE(count([bench.detectors]))
    assert RunRecord.from_documents(RE.docs).bench is None
