"""Ends a plan in good order when its process is told to end, whatever has become of its output."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from types import FrameType
from typing import Any

from bluesky import RunEngine

from gm_bluesky._util.relay import Relay
from gm_bluesky.channels.ownership import close_keepers
from gm_bluesky.plans._parking import abandoned

Handler = Callable[[int, FrameType | None], object]

#: The signals that end a process by default, and after which even a hold parks. SIGTERM, like
#: Ctrl-C, is how a user stops one.
_NAMES = ("SIGHUP", "SIGQUIT", "SIGXCPU", "SIGPWR", "SIGUSR1", "SIGUSR2", "SIGBREAK")
UNATTENDED = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
ENDINGS = [*UNATTENDED, signal.SIGTERM]
LONGEST_ENDING = 60.0  #: seconds, after which a process that is stuck in a device ends all the same
_POLL = 0.02  # seconds

_guarded: list[RunEngine | None] = []
_ending = threading.Lock()
if hasattr(os, "register_at_fork"):  # A child has no RunEngine's thread to wait for.
    os.register_at_fork(after_in_child=_guarded.clear)


@contextmanager
def unfailing_output(_: object = None) -> Iterator[None]:
    """While it lasts, no print fails or hangs. The RunEngine prints before it aborts or pauses."""
    with ExitStack() as stack:
        for stream, redirect in ((sys.stdout, redirect_stdout), (sys.stderr, redirect_stderr)):
            if stream and any(stream is real for real in (sys.__stdout__, sys.__stderr__)):
                relay: Any = stack.enter_context(Relay(stream))
                stack.enter_context(redirect(relay))
        yield


@contextmanager
def handling(handlers: Mapping[int, Handler]) -> Iterator[None]:
    """With these signal handlers. One that is ignored, as SIGHUP is under nohup, stays so."""
    before = {number: signal.getsignal(number) for number in handlers}
    before = {number: old for number, old in before.items() if old not in (signal.SIG_IGN, None)}
    with suppress(ValueError):  # Only the main thread can.
        for number in before:
            signal.signal(number, handlers[number])
    try:
        yield
    finally:
        with suppress(ValueError):
            for number, old in before.items():
                if signal.getsignal(number) == handlers[number]:
                    signal.signal(number, old)


def reason_of(number: int) -> str:
    """Note that this signal is ending the process, and say so in the words of a run's reason."""
    if number not in UNATTENDED:
        return "interrupted"
    abandoned.set()
    name = signal.Signals(number).name
    return "interrupted: the terminal was closed" if name == "SIGHUP" else f"interrupted by {name}"


def end_plan(engine: RunEngine, reason: str) -> None:
    """Abort the plan, if one is running or paused, and wait until it has parked."""
    with unfailing_output():
        while engine.state not in ("idle", "panicked"):
            if engine.state in ("running", "paused"):
                with suppress(Exception):  # It has just ended, or has ended with an error.
                    engine.abort(reason)
            time.sleep(_POLL)


@contextmanager
def guarding(engine: RunEngine | None) -> Iterator[None]:
    """While it lasts, a signal that would end the process at once does so only after parking.

    That is of the `engine`'s plan, and of every background lock.
    """
    unclaimed = [number for number in ENDINGS if signal.getsignal(number) is signal.SIG_DFL]
    _guarded.append(engine)
    try:
        with suppress(ValueError):  # Only the main thread can.
            for number in unclaimed:
                signal.signal(number, _end)
        yield
    finally:
        with suppress(ValueError):  # A forked child has forgotten it.
            _guarded.remove(engine)
        with suppress(ValueError):
            for number in ENDINGS:
                if not _guarded and signal.getsignal(number) is _end:
                    signal.signal(number, signal.SIG_DFL)


def _end(number: int, _: object) -> None:
    reason = reason_of(number)
    if _ending.acquire(blocking=False):  # A hang-up often comes twice.
        last_resort = threading.Timer(LONGEST_ENDING, os._exit, [128 + number])
        last_resort.daemon = True
        last_resort.start()
        close_keepers()  # first, so that no plan hands the shifters back
        for engine in filter(None, _guarded.copy()):
            end_plan(engine, reason)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
