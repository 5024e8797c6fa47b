"""A night's queue with laser dropouts: is every plan accounted for, and is memory flat?

`gm-bluesky queue run` takes 200 plans through a real manager and Valkey: calibrations, checks
and holds of the latest codebook, sweeps, and stock counts, in turn. The simulated laser goes out
for 5 to 30 readings, about once in 100.

Each may be tried three times: a hold that ends in the dark is not ok. A plan is accounted for if
the queue reports an outcome for it, and the catalog has one closed run for each of its attempts.
A dark reading, with under a quarter of the bench's light, must be marked as unused in the
package's plans and be absent from a count.

The worker's resident size is sampled as each plan ends. The ratio is its median over the last
quarter of the plans to that over the second quarter; the first is left out as warm-up.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from gm_bluesky.app.queue import service
from gm_bluesky.app.queue.folder import QueueFolder
from gm_bluesky.catalog import open_catalog, record_of, search_runs

PLANS = (
    ("learn_codebook", ""),
    ("check_codebook", 'codebook = "latest", threshold = 0.9'),
    ("hold_codeword", 'codebook = "latest", port = 1, num = 60'),
    ("phase_sweep", 'mirrors = "mirrors.m1", start = 0, stop = 40, num = 40'),
    ("count", "num = 20"),
)
DARK = 1.0  # the standard bench's four ports have 4 in all


def write_files(folder: Path, plans: int) -> list[str]:
    """Write the queue file and the bench file, and return the arguments that name them."""
    random = np.random.default_rng(0)
    firsts = np.cumsum(random.integers(50, 150, plans))
    dropouts = np.column_stack([firsts, random.integers(5, 31, plans)]).tolist()
    (folder / "bench.toml").write_text(f"version = 1\n[simulator]\ndropouts = {dropouts}\n")
    items = (
        f'[[item]]\nplan = "{name}"\nkwargs = {{ {arguments} }}\n'
        'retries = 2\non_failure = "continue"\n'
        for name, arguments in islice(cycle(PLANS), plans)
    )
    (folder / "night.toml").write_text("".join(items))
    return [str(folder / "night.toml"), "--bench", str(folder / "bench.toml")]


def run_queue(folder: Path, plans: int) -> tuple[list[dict[str, Any]], list[float]]:
    """Return each item's outcome, and the worker's size in MB as each ended."""
    queue = QueueFolder(folder / "queue")
    command = [sys.executable, "-m", "gm_bluesky", "queue", "run", *write_files(folder, plans)]
    command += ["--catalog", str(folder / "catalog"), "--queue", str(queue.path), "--json"]
    sizes = []
    with (
        open(folder / "outcomes.json", "w") as out,
        subprocess.Popen(command, stdout=out, stderr=subprocess.PIPE, text=True) as process,
    ):
        assert process.stderr is not None
        try:
            for line in process.stderr:
                if line.startswith(("completed", "failed")):
                    worker = psutil.Process(queue.read_worker_note().pid)
                    sizes.append(worker.memory_info().rss / 1e6)
                if not line.startswith("completed"):
                    print(line, end="", file=sys.stderr)
        finally:
            service.stop(queue)
    return json.loads((folder / "outcomes.json").read_text()), sizes


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="10 plans in place of 200")
    plans = 10 if parser.parse_args(argv).quick else 200
    with tempfile.TemporaryDirectory() as scratch:
        outcomes, sizes = run_queue(Path(scratch), plans)
        catalog = open_catalog(Path(scratch) / "catalog")
        stored = {row["uid"]: row["exit_status"] for row in search_runs(catalog)}
        lost = {
            item["number"]
            for item in outcomes
            if len(item["uids"]) != 1 or not stored.get(item["uids"][0])
        }
        accounted = len({item["number"] for item in outcomes} - lost)
        dark = used = 0
        for uid in stored:
            readings = record_of(catalog[uid]).streams["primary"]
            unlit = readings["detectors"].sum(axis=1) < DARK
            dark += int(unlit.sum())
            used += int((unlit * readings.get("gm_used", 1)).sum())
    quarter = len(sizes) // 4
    early, late = map(statistics.median, (sizes[quarter : 2 * quarter], sizes[-quarter:]))
    rows = {
        "plans accounted for in the catalog": f"{accounted} of {plans}",
        "plans completed": sum(item["status"] == "completed" for item in outcomes),
        "attempts; runs in the catalog": f"{len(outcomes)}; {len(stored)}",
        "dark readings recorded": dark,
        "dark readings used": used,
        "worker memory, last quarter over second": f"{late / early:.3f} ({late:.0f} MB)",
    }
    print("| measure | value |\n|---|---|")
    print("\n".join(f"| {name} | {value} |" for name, value in rows.items()))


if __name__ == "__main__":
    main()
