"""A night in which everything fails: is every reading stored, and every item accounted for?

200 plans are queued, with a Tiled server on PostgreSQL as their catalog: calibrations, checks and
holds of the latest codebook, and sweeps. Each may be tried three times. At seeded moments, which
may overlap, each of the queue's processes and the two servers is killed, and stalled for 2 to 12 s.
Each of the queue's also hangs once, for up to five minutes, and the bench is unplugged. The faults
that end a plan come once in each kind of plan.

Nobody helps the queue. The servers are started again, as a facility would, and a run that Tiled
refuses since it was killed is mended as the manual says, and counted.

The bench writes every move and every reading in a ledger of its own, with which
`harness.soak_audit` compares the server's runs. The exit status is 1 if anything is lost, doubled
or left out of place.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from itertools import cycle, islice, product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from gm_bluesky.app.queue import processes, service
from gm_bluesky.app.queue.folder import QueueFolder
from gm_bluesky.catalog import open_catalog, record_of
from gm_bluesky.catalog.journal.file import read_start
from harness.lab import write_bench
from harness.queue import find_process
from harness.servers import Postgres, TiledServer
from harness.soak_audit import judge_items, judge_runs

PLANS = {
    "learn_codebook": "",
    "check_codebook": 'codebook = "latest", threshold = 0.8',
    "hold_codeword": 'codebook = "latest", port = 1, num = 30',
    "phase_sweep": 'mirrors = "mirrors.m1", start = 0, stop = 40, num = 30',
}
OWN = ("supervisor", "watchdog", "manager", "worker", "valkey", "feeder")
ENDS_A_PLAN = (("worker", "killed"), ("watchdog", "killed"), ("bench", "unplugged"))
SETTLE_TIME, HANG = 0.1, 300.0  # seconds
STUCK = 400.0  # seconds without a new run, or without one reaching the server


class Fault(NamedTuple):
    item: int  # it comes in the first run from this item on in which it can
    victim: str
    harm: str
    plan: str | None  # the kind of plan that it waits for
    delay: float  # seconds into the run
    seconds: float


def draw_faults(plans: int, most: int | None, seed: int) -> list[Fault]:
    random = np.random.default_rng(seed)
    every = product((*OWN, "tiled", "postgres"), ("killed", "stalled"))
    kinds = [(*kind, None) for kind in every if kind not in ENDS_A_PLAN] * 2
    kinds += [(*kind, plan) for kind, plan in product(ENDS_A_PLAN, PLANS)]
    kinds += [] if most else [(victim, "hung", None) for victim in OWN]
    kinds = [kinds[i] for i in random.permutation(len(kinds))[:most]]
    # The last fifth is left for the faults that had to wait for their victim or their plan.
    items = np.sort(random.choice(np.arange(2, plans * 4 // 5), len(kinds), replace=False))
    return [
        Fault(item, *kind, random.uniform(0, 1), random.uniform(2, 12))
        for item, kind in zip(items, kinds, strict=True)
    ]


class Night:
    """A queue in `home`, and the servers that it writes to."""

    def __init__(self, home: Path, tiled: TiledServer, postgres: Postgres) -> None:
        self.home, self.folder, self.tiled = home, QueueFolder(home / "queue"), tiled
        self._servers = {"tiled": tiled, "postgres": postgres}
        # A data folder of its own, so that this process can get the runs only from the server.
        self._data = home / "data-of-the-queue"

    def command(self, *words: object) -> str:
        command = [sys.executable, "-m", "gm_bluesky", *map(str, words)]
        environment = {"XDG_DATA_HOME": str(self._data), "GM_BLUESKY_QUEUE": str(self.folder.path)}
        return subprocess.check_output(command, env=os.environ | environment, text=True)

    def begin(self, plans: int) -> None:
        file = self.home / "night.toml"
        file.write_text(
            "".join(
                f'[[item]]\nplan = "{name}"\nkwargs = {{ {arguments} }}\n'
                'retries = 2\non_failure = "continue"\n'
                for name, arguments in islice(cycle(PLANS.items()), plans)
            )
        )
        bench = write_bench(self.home, SETTLE_TIME)
        self.command(
            "queue", "run", file, "--bench", bench, "--catalog", self.tiled.url, "--detach"
        )

    def runs(self) -> Iterator[tuple[int, str]]:
        """Yield the item's number and the plan as each run starts, until no more come.

        It reads the queue's files, as a command would replace a dead supervisor.
        """
        still, last = processes.Timer(), ""
        while known := self.folder.read_contents():
            newest = self.folder.runs.read_text().split()[-1:] if self.folder.runs.exists() else []
            if newest and newest[0] != last:
                last = newest[0]
                for journal in self._data.glob(f"*/outbox/*/journal/{last}.jsonl"):
                    start = read_start(journal)
                    yield start["gm_queue"]["number"], start["plan_name"]
            if still.lasted(True, last) > STUCK:
                return
            if not (known.running or known.waiting) and still.lasted(True, last) > 30:
                return
            time.sleep(0.1)

    def unsent(self) -> list[str]:
        return [path.name for path in self._data.glob("*/outbox/*/pending/*")]

    def wait_for_the_server(self) -> None:
        """Wait for as long as the queue goes on sending its last runs."""
        still = processes.Timer()
        while (unsent := len(self.unsent())) and still.lasted(True, unsent) < STUCK / 2:
            time.sleep(1)

    def mend(self) -> int:
        """Do as `sync` says for each run that a killed Tiled refuses. Return their number."""
        for uid in (refused := self.unsent()):
            catalog = open_catalog(self.tiled.url)
            catalog.delete_contents(uid, recursive=True, external_only=False)
            shutil.rmtree(self.tiled.data / uid)
        self.command("sync", "--catalog", self.tiled.url)
        return len(refused)

    def harm(self, fault: Fault) -> bool:
        """Tell whether the victim was there."""
        time.sleep(fault.delay)
        server, found = self._servers.get(fault.victim), []

        def find() -> list[psutil.Process]:
            with suppress(psutil.Error, StopIteration):
                found[:] = (
                    server.processes() if server else [find_process(self.folder, fault.victim)]
                )
            return found

        if fault.harm == "unplugged":
            (plug := self.home / "unplugged").touch()
            time.sleep(fault.seconds)
            plug.unlink()
        elif not processes.wait_until(find, HANG):
            return False
        elif fault.harm != "killed":
            _stall(found, HANG if fault.harm == "hung" else fault.seconds)
        elif server:
            server.kill()
            time.sleep(fault.seconds)
            server.start()
        else:
            processes.end(found)
        return True


def _stall(victims: list[psutil.Process], seconds: float) -> None:
    for process in victims:
        with suppress(psutil.NoSuchProcess):
            process.suspend()
    processes.wait_until(lambda: not any(map(processes.is_alive, victims)), seconds)
    for process in victims:
        with suppress(psutil.NoSuchProcess):
            process.resume()


def run_night(night: Night, plans: int, faults: list[Fault]) -> Counter[str]:
    """Return how many faults of each kind were dealt, at most one in a run."""
    dealt: list[tuple[Fault, Future[bool]]] = []
    waiting = faults.copy()

    def deal(fault: Fault, number: int, plan: str) -> bool:
        began, hit = time.monotonic(), night.harm(fault)
        told = f"{fault.victim} {fault.harm if hit else 'not found'}"
        print(f"item {number}, {plan}: {told}, {time.monotonic() - began:.0f} s", file=sys.stderr)
        return hit

    night.begin(plans)
    with ThreadPoolExecutor(len(faults)) as pool:
        for number, plan in night.runs():
            busy = {fault.victim for fault, future in dealt if not future.done()}
            busy |= {"tiled", "postgres"} if busy & {"tiled", "postgres"} else set()
            for fault in waiting:
                if fault.item <= number and fault.plan in (None, plan) and fault.victim not in busy:
                    dealt.append((fault, pool.submit(deal, fault, number, plan)))
                    waiting.remove(fault)
                    break
    night.wait_for_the_server()
    return Counter(fault.harm for fault, future in dealt if future.result())


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="16 plans and 4 faults, with no hang")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a new folder for the logs and the ledger")
    args = parser.parse_args(argv)
    plans, most = (16, 4) if args.quick else (200, None)
    faults = draw_faults(plans, most, args.seed)
    with tempfile.TemporaryDirectory() as scratch, Postgres() as postgres:
        home = (args.keep or Path(scratch, "night")).absolute()
        home.mkdir()
        tiled = TiledServer(postgres, home)
        os.environ.update(TILED_API_KEY=tiled.key, XDG_DATA_HOME=str(home / "data-of-the-judge"))
        night = Night(home, tiled, postgres)
        tiled.start()
        try:
            dealt = run_night(night, plans, faults)
            items = json.loads(night.command("queue", "list", "--json"))
            night.command("queue", "stop")
            mended = night.mend()
            catalog = open_catalog(tiled.url)
            records = [record_of(catalog[uid]) for uid in catalog]
            records.sort(key=lambda record: record.start["time"])
            rows = {
                "faults dealt": f"{dealt.total()} of {len(faults)}",
                **{f"faults: {harm}": count for harm, count in sorted(dealt.items())},
                **judge_items(items, plans, {record.start["uid"] for record in records}),
                "runs mended on the server by hand": mended,
                **judge_runs(home, records),
                "!keys in the log": night.folder.log.read_text().count(tiled.key),
            }
        finally:
            service.stop(night.folder)
            tiled.kill()
    print("| measure | value |\n|---|---|")
    print("\n".join(f"| {name.lstrip('!')} | {value} |" for name, value in rows.items()))
    return int(any(value for name, value in rows.items() if name.startswith("!")))  # must be 0


if __name__ == "__main__":
    sys.exit(main())
