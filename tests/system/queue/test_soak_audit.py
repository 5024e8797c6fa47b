"""The soak's audit finds each kind of fault that it is to rule out."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

from harness.soak_audit import judge_items, judge_runs


def flagged(rows):
    return {name for name, value in rows.items() if name.startswith("!") and value}


@pytest.mark.parametrize(
    ("stored", "last_move", "found"),
    [
        ([1, 2, 3], 0, set()),
        ([1, 2], 0, set()),  # the last was in flight
        ([1, 3], 0, {"!readings lost"}),
        ([1, 2, 2, 3], 0, {"!readings stored twice"}),
        ([1, 2, 3], 20, {"!runs cut short, with the mirrors astray"}),
    ],
)
def test_readings_and_mirrors(tmp_path, stored, last_move, found):
    lines = [["reading", n, [float(n)]] for n in (1, 2, 3)] + [["move", 4, [last_move]]]
    (tmp_path / "ledger.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
    record = SimpleNamespace(
        start={"time": 0, "plan_name": "learn_codebook"},
        stop={"time": 3, "exit_status": "abort", "reason": ""},
        streams={"primary": {"detectors": np.array(stored, float)[:, None]}},
    )
    assert flagged(judge_runs(tmp_path, [record])) == found


def test_items():
    done = {"number": 1, "attempt": 1, "status": "completed", "uids": ["a"]}
    assert not flagged(judge_items([done], 1, {"a"}))
    assert flagged(judge_items([done, done], 1, {"a"})) == {"!items run twice"}
    assert flagged(judge_items([done], 2, {"a"})) == {"!items with no outcome"}
    assert len(flagged(judge_items([done], 1, set()))) == 1
