"""Slow calls within a plan, made in a thread so that the RunEngine still answers Ctrl-C.

The threads are kept. glibc gives each new thread another of its heaps, and each heap holds on to
the megabytes that a fit has freed. A ThreadPoolExecutor would make Python's exit wait for a
computation that was aborted.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from queue import SimpleQueue
from typing import Any, TypeVar

from bluesky.utils import Msg, MsgGenerator

T = TypeVar("T")
_Inbox = SimpleQueue[tuple[Callable[[], Any], Future[Any]]]

# Seconds. The event loop may be a background lock's too, so only a quick call is waited for on it.
_QUICK, _POLL = 0.01, 0.02

_idle: list[_Inbox] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def in_background(work: Callable[[], T]) -> MsgGenerator[T]:
    """Return what `work` returns, with checkpoints meanwhile. After an abort it runs on, unused."""
    try:
        inbox = _idle.pop()
    except IndexError:
        inbox = _Inbox()
        threading.Thread(target=_serve, args=[inbox], name="gm-background", daemon=True).start()
    future: Future[T] = Future()
    inbox.put((work, future))
    blocking = _QUICK
    while not wait([future], timeout=blocking).done:
        yield Msg("checkpoint")
        yield Msg("sleep", None, _POLL)
        blocking = _POLL / 20  # keeps a simulator, which does not sleep, from spinning
    return future.result()


def _serve(inbox: _Inbox) -> None:
    while True:
        _call(inbox, *inbox.get())


def _call(inbox: _Inbox, work: Callable[[], T], future: Future[T]) -> None:
    # Idle before the plan hears of the outcome, or its next call would start another thread.
    try:
        result = work()
    except BaseException as error:
        _idle.append(inbox)
        future.set_exception(error)
    else:
        _idle.append(inbox)
        future.set_result(result)
