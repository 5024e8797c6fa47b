"""Compares a night's list of items, and the server's runs, with the ledger of the bench.

- A reading is *in flight* if it is the last that a run took as its worker or its bench was cut off.
- A *probe* is a reading between runs, by which the queue learns that the bench is back.
- Any other reading that the server lacks is *lost*.
- After a run that was cut short, and before the next starts, the mirrors that it moved must be
  *parked* at 0 V, or for a hold *held* within a quarter turn of its last reading.

A measure whose name starts with ! must be zero.
"""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from harness.lab import VOLTS_PER_TURN, ledger


def judge_items(items: list[dict[str, Any]], plans: int, runs: set[str]) -> dict[str, int]:
    ended = [item for item in items if item["status"] not in ("waiting", "running")]
    completed = Counter(item["number"] for item in ended if item["status"] == "completed")
    attempts = Counter((item["number"], item["attempt"]) for item in ended)
    twice = [count for count in (*completed.values(), *attempts.values()) if count > 1]
    return {
        "items completed": len(completed),
        "attempts interrupted, and reported": sum(i["status"] == "interrupted" for i in ended),
        "attempts failed, and reported": sum(i["status"] == "failed" for i in ended),
        "!items with no outcome": plans - len({item["number"] for item in ended}),
        "!items run twice": len(twice),
        "!runs only in the list, or only on the server": len(
            runs ^ {uid for item in items for uid in item["uids"]}
        ),
    }


def judge_runs(home: Path, records: list[Any]) -> dict[str, int]:
    readings, moves = ledger(home, "reading"), ledger(home, "move")
    stored = Counter(
        tuple(row)
        for record in records
        for stream in record.streams.values()
        for row in stream.get("detectors", ())
    )
    in_flight, probes, mirrors = Counter[Any](), Counter[Any](), Counter[str]()
    ends = [record.start["time"] for record in records[1:]] + [np.inf]
    for record, end in zip(records, ends, strict=True):
        if record.stop["exit_status"] == "success":
            continue
        began = record.start["time"]
        closed = record.stop["time"] if "no answer" in record.stop["reason"] else end
        in_flight.update([tuple(row) for when, row in readings if began < when < closed][-1:])
        probes.update(tuple(row) for when, row in readings if closed < when < end)
        for volts in [np.array(row) for when, row in moves if began < when < end][-1:]:
            mirrors[where(record, volts)] += 1
    # Each worker's simulator starts from the same seed, so its first readings can be another's.
    taken = Counter(tuple(row) for _, row in readings)
    missing = taken - stored - probes
    return {
        "readings taken": len(readings),
        "readings stored once": (taken & stored).total(),
        "readings that were probes": probes.total(),
        "readings in flight": (missing & in_flight).total(),
        "!readings lost": (missing - in_flight).total(),
        "!readings stored twice": (stored - taken).total(),
        "runs cut short, with the mirrors parked": mirrors["parked"],
        "runs cut short, with the mirrors held": mirrors["held"],
        "!runs cut short, with the mirrors astray": mirrors["astray"],
    }


def where(record: Any, volts: Any) -> str:
    name = record.start["plan_name"]
    if not volts[: 1 if name == "phase_sweep" else None].any():
        return "parked"
    if name == "hold_codeword" and "primary" in record.streams:
        last = record.streams["primary"]["gm_volts"][-1]
        if np.abs(volts - last).max() < VOLTS_PER_TURN / 4:
            return "held"
    return "astray"
