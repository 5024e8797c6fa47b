"""Recognising and ending the processes that a queue started, and no others."""

import os
import socket
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress

import psutil

POLL = 0.1  # seconds


def wait_until(condition: Callable[[], object], timeout: float) -> bool:
    """Poll `condition` for up to `timeout` seconds, and tell whether it came true."""
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(POLL)
    return True


def is_alive(process: psutil.Process) -> bool:
    """Tell whether a process still runs. One that its parent has yet to collect does not."""
    try:
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


def start_times(processes: Iterable[psutil.Process]) -> dict[int, float]:
    """Describe processes so that `survivors` can find them again."""
    times = {}
    for process in processes:
        with suppress(psutil.Error):
            # Counted from boot on Linux, so that setting the clock does not change it.
            origin = psutil.boot_time() if psutil.LINUX else 0.0
            times[process.pid] = round(process.create_time() - origin, 2)
    return times


def survivors(recorded: Mapping[int, float]) -> list[psutil.Process]:
    """Return the recorded processes that still run, with their descendants."""
    found = set()
    for pid, started in recorded.items():
        with suppress(psutil.Error):
            process = psutil.Process(pid)
            if abs(start_times([process]).get(pid, -1.0) - started) < 0.05:
                found.update([process, *process.children(recursive=True)])
    return [process for process in found if is_alive(process)]


def end(processes: Iterable[psutil.Process]) -> None:
    """Kill processes and wait until they are gone."""
    doomed = [process for process in processes if process.pid != os.getpid()]
    for process in doomed:
        with suppress(psutil.Error):
            process.kill()
    wait_until(lambda: not any(map(is_alive, doomed)), 10)


def free_port(wanted: int = 0) -> int | None:
    """Return `wanted` if it is free on loopback, else None. For 0, return any free port."""
    with socket.socket() as probe:
        if os.name == "posix":  # as the servers do, or a port just closed would count as busy
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", wanted))
        except OSError:
            return None
        return int(probe.getsockname()[1])
