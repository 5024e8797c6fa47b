"""The processes of a running queue, by their roles."""

import psutil

from gm_bluesky.app.queue import processes, service
from gm_bluesky.app.queue.folder import QueueFolder


def find_process(folder: QueueFolder, role: str) -> psutil.Process:
    family = service.survivors(folder)
    worker = next(p for p in family if p.pid == folder.read_worker_note().pid)
    watchdog = next(p for p in family if p.pid == worker.ppid())
    found = {
        "worker": [worker],
        "watchdog": [watchdog],
        "manager": (
            p
            for p in family
            if p.ppid() == watchdog.pid and p != worker and p.cmdline() == watchdog.cmdline()
        ),
        "valkey": filter(processes.is_store, family),
        "supervisor": filter(processes.is_supervisor, family),
        "feeder": (p for p in family if "gm_bluesky.catalog" in p.cmdline()),
    }
    return next(iter(found[role]))
