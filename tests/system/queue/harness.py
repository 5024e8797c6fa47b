"""A queue in a folder of its own, driven through the command line."""

from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

from gm_bluesky.app.queue import processes, service
from gm_bluesky.app.queue.folder import QueueFolder
from gm_bluesky.catalog.journal.folder import CatalogFolder
from harness.lab import ledger
from harness.queue import find_process
from tests.app.cli.command import call, journals, wait_for

LONG_COUNT = ("count", "num=100000", "delay=0.05")
LONG_SWEEP = ("phase_sweep", "mirrors=mirrors.m1", "start=0", "stop=60", "num=20000")


class Queue:
    def __init__(self, home: Path):
        self.home = home
        self.folder = QueueFolder(home / "queue")
        self.catalog = home / "catalog"
        self._untiled = ExitStack()

    def without_tiled(self):
        """Keep the runs in their journals until the next `stop`, which spares importing Tiled."""
        self._untiled.close()
        catalog = CatalogFolder.at(self.catalog)
        catalog.create()
        self._untiled.enter_context(catalog.lock("feeding"))

    def __call__(self, action, *words):
        if action == "stop":
            self._untiled.close()
        return call("queue", action, *words, "--queue", self.folder.path)

    def do(self, action, *words):
        result = self(action, *words)
        assert result.status == 0, result.err
        return result

    def start(self, *words):
        self.without_tiled()
        return self.do("start", "--catalog", self.catalog, *words)

    def run(self, text, *words):
        file = self.home / "items.toml"
        file.write_text(text)
        return self("run", file, "--catalog", self.catalog, *words)

    def status(self):
        return self("status", "--json").json

    def items(self):
        return self.do("list", "--json").json

    def statuses(self):
        return [item["status"] for item in self.items()]

    def wait_for(self, *statuses):
        wait_for(lambda: self.statuses() == list(statuses))
        return self.items()

    def wait_for_readings(self) -> Path:
        """The journal of the running item, once it has a few events."""
        [uid] = wait_for(
            lambda: [u for i in self.items() if i["status"] == "running" for u in i["uids"]]
        )
        [journal] = journals(self.catalog, uid)
        wait_for(lambda: journal.read_text().count("\n") > 5)
        return journal

    def volts(self) -> list[float]:
        """Where the mirrors of a `lab` bench are."""
        return ledger(self.home, "move")[-1][1]

    def processes(self) -> list[psutil.Process]:
        return service.survivors(self.folder)

    def kill_all(self):
        family = self.processes()
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.suspend()  # so that none sees the others go
        processes.end(family)

    def process(self, role: str) -> psutil.Process:
        return find_process(self.folder, role)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        # By force, as an orderly stop first has Tiled index every run.
        self.kill_all()
        self._untiled.close()
