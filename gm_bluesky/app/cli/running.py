"""Runs one plan for a command, so that Ctrl-C ends it in good order."""

import argparse
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, redirect_stdout, suppress
from typing import Any, TypeVar, cast

from bluesky import RunEngine
from bluesky.run_engine import RunEngineResult
from bluesky.utils import FailedStatus, Msg, MsgGenerator, RunEngineInterrupted

from gm_bluesky._util.files import Location
from gm_bluesky.app.bench.build import Bench
from gm_bluesky.app.cli.options import announce, parse_md
from gm_bluesky.app.endings import (
    ENDINGS,
    LONGEST_ENDING,
    handling,
    reason_of,
    unfailing_output,
)
from gm_bluesky.app.session.start import Session, start_session
from gm_bluesky.catalog.journal.folder import CatalogFolder
from gm_bluesky.catalog.tiled.profiles import is_read_by_others
from gm_bluesky.errors import GreenMachineError, InputError
from gm_bluesky.plans._parking import abandoned

_Value = TypeVar("_Value")
_HABIT = 3.0  # seconds in which a second Ctrl-C is habit. A later one leaves at once.


def open_session(
    args: argparse.Namespace, *, live: bool = False
) -> AbstractContextManager[Session]:
    """Hold the session that ``--bench``, ``--ports``, ``--catalog`` and ``--md`` describe."""
    options = {"ports": args.ports, "md": parse_md(args.md), "progress": True, "live": live}
    return command_session(args.bench, args.catalog, **options)


@contextmanager
def command_session(
    bench: Bench | Location, catalog: Location, **options: Any
) -> Iterator[Session]:
    """A session of `start_session` that does not wait for Tiled as it closes.

    This package's readers find a run by its journal. Other readers do not, so for those the
    command waits. A script may copy or remove the folder next, so it gets no process left behind.
    """
    session = start_session(bench, catalog, **options)

    def announce_once(message: Msg) -> None:
        if message.command in ("open_run", "set"):  # by when a plan has checked its arguments
            session.RE.msg_hook = None
            announce(session.bench.name, session.bench.simulated)

    if not (isinstance(bench, Bench) or options.get("live")):  # Those callers say it themselves.
        session.RE.msg_hook = announce_once  # type: ignore[assignment]
    try:
        yield session
    finally:
        watched = sys.stderr.isatty()
        if is_read_by_others(CatalogFolder.at(catalog)):
            _close(session, "Updating the catalog..." * watched)
        else:
            session.close(wait=False if watched else None)


def tuning_devices(session: Session) -> tuple[list[Any], list[Any], Any]:
    """The detectors, the shifters and the transmitter, of a bench that has a circuit."""
    if session.transmitter is None:
        raise InputError(
            f"The bench {session.bench.name!r} has no circuit to tune. Add [circuit] and "
            "[transmitter] to its file, or learn its codebook with: gm-bluesky calibrate"
        )
    return [session.detectors], [session.shifters], session.transmitter


def _close(session: Session, text: str) -> None:
    """Show the results, and `text` for as long as closing takes."""
    try:
        sys.stdout.flush()
        print(text, end="\r" if text else "", file=sys.stderr, flush=True)
    finally:
        session.close()
        print(" " * len(text), end="\r" if text else "", file=sys.stderr, flush=True)


def run_plan(session: Session, plan: MsgGenerator[_Value]) -> tuple[_Value, str]:
    """Run `plan`, and return its value and the uid of its last run, or "" if it opened none.

    A command has no prompt to resume from, so Ctrl-C aborts the plan where IPython would pause it,
    and so does any signal that ends a process. The plan parks and closes its run, and
    KeyboardInterrupt is raised. What the RunEngine prints goes to stderr.
    """
    uids = [""]
    try:
        with unfailing_output(), redirect_stdout(sys.stderr), _abort_on_signal(session.RE):
            result = session.RE(plan, {"start": lambda _, start: uids.append(start["uid"])})
    except RunEngineInterrupted:
        kept = f"; the readings so far are in run {uids[-1]}" if uids[-1] else ""
        raise KeyboardInterrupt(f"interrupted{kept}") from None
    except FailedStatus as error:
        if isinstance(error.__cause__, GreenMachineError):
            raise error.__cause__ from None
        raise GreenMachineError(f"A device failed: {error.__cause__ or error}") from error
    return cast(_Value, cast(RunEngineResult, result).plan_result), uids[-1]


@contextmanager
def _abort_on_signal(engine: RunEngine) -> Iterator[None]:
    finished, first = threading.Event(), list[float]()

    def abort(reason: str) -> None:
        while not finished.is_set():
            with suppress(RuntimeError):  # the plan has yet to begin, or has just ended
                engine.abort(reason)
                return
            finished.wait(0.02)

    def interrupt(number: int, _: object) -> None:
        reason = reason_of(number)
        if not first:
            first.append(time.monotonic())
            threading.Thread(target=abort, args=[reason], daemon=True).start()
        elif time.monotonic() - first[0] > (_HABIT if number == signal.SIGINT else LONGEST_ENDING):
            raise KeyboardInterrupt

    managers, engine.context_managers = engine.context_managers, []
    try:
        with handling(dict.fromkeys([signal.SIGINT, *ENDINGS], interrupt)):
            yield
    finally:
        finished.set()
        abandoned.clear()
        engine.context_managers = managers
