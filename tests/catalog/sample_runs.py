"""Four runs, and what each filter finds among them."""

from datetime import date, datetime

import numpy as np

from tests.catalog.helpers import make_run, record

NOON = datetime(2025, 3, 10, 12).timestamp()
DAY = 86400.0


def result(ok, share):
    return {"rows": [{"ok": ok, "reason": "", "worst_share": share}], "stream": "result"}


RUNS = {
    1: {
        **result(1, 0.97),
        "plan_name": "learn",
        "bench": "a",
        "gm": {"ports": 4},
        "sample": "chip7",
    },
    2: {**result(0, 0.6), "plan_name": "learn", "bench": "b", "gm": {"ports": 8}, "sample": 7},
    3: {"plan_name": "count", "bench": "a", "status": "fail", "sample": "x' OR '1'='1"},
    4: {"plan_name": "count", "lot": {"wafer": 3}, "tags": ["a"], 'q"': None, "проба": "é\x1b[2J"},
}
FILTERS = [
    ({}, [4, 3, 2, 1]),
    ({"limit": 2}, [4, 3]),
    ({"since": "2025-03-12"}, [4, 3, 2]),
    ({"until": "2025-03-12"}, [2, 1]),
    ({"since": "2025-03-12 12:00:01", "until": date(2025, 3, 13)}, [3]),
    ({"plan": "learn"}, [2, 1]),
    ({"plan": "count", "bench": "a"}, [3]),
    ({"ports": np.int64(8)}, [2]),
    ({"outcome": "success"}, [4, 1]),
    ({"outcome": "unverified"}, [2]),
    ({"outcome": "Failed"}, [3]),
    ({"min_share": 0.9}, [1]),
    ({"max_share": 0.9}, [2]),
    ({"md": {"sample": "chip7"}}, [1]),
    ({"md": {"sample": 7}}, [2]),
    ({"md": {"sample": "chip%"}}, []),
    ({"md": {"sample": "x' OR '1'='1"}}, [3]),
    ({"md": {"lot.wafer": 3}, "limit": 1}, [4]),
    ({"md": {"sample >=": 7}}, [2]),
    ({"md": {"sample>": "7.0"}}, []),
    ({"md": {"sample !=": "chip7"}}, [3, 2]),
    ({"md": {"lot.wafer<": 10}}, [4]),
    ({"md": {"scan_id>": 1, "scan_id<=": 3}, "limit": 1}, [3]),
    ({"md": {"tags": ["a"], 'q"': None, "проба": "é\x1b[2J"}}, [4]),
]


def record_runs(recorder):
    """Record RUNS a day apart, but not in order. Their uids begin with 1234 and the scan id."""
    for scan_id in (2, 1, 4, 3):
        uid = f"1234{scan_id}abc"
        documents = make_run(**RUNS[scan_id], when=NOON + scan_id * DAY, scan_id=scan_id)
        documents[0][1]["uid"] = uid
        for _, document in documents:
            document.update({"run_start": uid} if "run_start" in document else {})
        record(recorder, documents)
