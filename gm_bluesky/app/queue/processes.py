"""Recognising and ending the processes that a queue started, and no others."""

import os
import socket
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from time import monotonic, sleep

import psutil

POLL = 0.1  # seconds
SUPERVISOR = "gm_bluesky.app.queue.supervisor"


def wait_until(condition: Callable[[], object], timeout: float) -> bool:
    """Poll `condition` for up to `timeout` seconds, and tell whether it came true."""
    deadline = monotonic() + timeout
    while not condition():
        if monotonic() > deadline:
            return False
        sleep(POLL)
    return True


class Timer:
    """Measures how long a trouble lasts, in time during which this process was watching.

    So a computer that was suspended or stalled as a whole does not take its processes for hung.
    """

    _LONGEST_POLL = 10.0  # seconds

    def __init__(self) -> None:
        self._seconds, self._last, self._mark = 0.0, monotonic(), object()

    def lasted(self, trouble: object, mark: object = None) -> float:
        """Return the seconds for which `trouble` has been true and `mark` unchanged."""
        now = monotonic()
        step = min(now - self._last, self._LONGEST_POLL)
        self._seconds = self._seconds + step if trouble and mark == self._mark else 0.0
        self._last, self._mark = now, mark
        return self._seconds


def is_alive(process: psutil.Process) -> bool:
    """Tell whether a process still runs. One that its parent has yet to collect does not."""
    try:
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


def start_times(processes: Iterable[psutil.Process]) -> dict[int, float]:
    """Describe processes so that `living` can find them again."""
    times = {}
    for process in processes:
        with suppress(psutil.Error):
            # Counted from boot on Linux, so that setting the clock does not change it.
            origin = psutil.boot_time() if psutil.LINUX else 0.0
            times[process.pid] = round(process.create_time() - origin, 2)
    return times


def living(recorded: Mapping[int, float]) -> list[psutil.Process]:
    """Return the processes that have the recorded ids and start times. They may be anybody's."""
    found = []
    for pid, started in recorded.items():
        with suppress(psutil.Error):
            process = psutil.Process(pid)
            if abs(start_times([process]).get(pid, -1.0) - started) < 0.05 and is_alive(process):
                found.append(process)
    return found


def survivors(recorded: Mapping[int, float], folder: Path) -> list[psutil.Process]:
    """Return the recorded processes that work for the queue in `folder`, with their descendants.

    The record may have been copied from another queue, or be from before the computer restarted,
    so each process has to name the folder itself.
    """
    return with_descendants(p for p in living(recorded) if _works_in(p, folder.resolve()))


def _works_in(process: psutil.Process, folder: Path) -> bool:
    try:
        if is_store(process):
            return Path(process.cwd()).resolve().parent == folder
        words = process.cmdline()
    except psutil.Error:
        return False
    places = [Path(w.partition("=")[2]).parent for w in words if w.startswith("--startup-script=")]
    places += [Path(word) for before, word in pairwise(words) if before == SUPERVISOR]
    return any(place.resolve() == folder for place in places)


def is_store(process: psutil.Process) -> bool:
    """Tell whether a process is an embedded Valkey."""
    with suppress(psutil.Error):
        return bool(process.name() == "valkey-server")
    return False


def is_supervisor(process: psutil.Process) -> bool:
    """Tell whether a process is the supervisor of some queue."""
    with suppress(psutil.Error):
        return SUPERVISOR in process.cmdline()
    return False


def with_descendants(processes: Iterable[psutil.Process]) -> list[psutil.Process]:
    """Return those of the processes and their descendants that still run."""
    found: set[psutil.Process] = set()
    for process in sorted(processes, key=lambda process: process.pid):
        if process not in found:
            with suppress(psutil.Error):
                found.update([process, *process.children(recursive=True)])
    return [process for process in found if is_alive(process)]


def ask_to_end(process: psutil.Process, timeout: float) -> None:
    """Send a process the signal to end in good order, and wait for that."""
    with suppress(psutil.Error):
        process.resume()
        process.terminate()
    wait_until(lambda: not is_alive(process), timeout)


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
