"""Runs one hold after another on a RunEngine of its own, in a thread.

A hold ends when another port is asked for, when a plan borrows the shifters, and after an hour. It
ends by itself, at its setpoint, and the next goes on from there. So the lock has the limits, the
guard against lost light and the parking of any plan.
"""

import concurrent.futures.thread  # noqa: F401  (see `_close_at_exit`)
import logging
import math
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

from bluesky import RunEngine
from bluesky.run_engine import get_bluesky_event_loop, set_bluesky_event_loop
from bluesky.utils import DuringTask, FailedStatus, MsgGenerator
from ophyd.status import StatusBase

from gm_bluesky._util.arrays import Floats
from gm_bluesky.channels import ownership
from gm_bluesky.channels.claims import BenchBusyError
from gm_bluesky.channels.joined import HardwareError
from gm_bluesky.errors import GreenMachineError
from gm_bluesky.plans._loop import Loop
from gm_bluesky.plans._parking import abandoned, park_now
from gm_bluesky.records.run import NOT_PARKED
from gm_bluesky.search.lock import Tracker

STATES = ("released", "locking", "locked", "relocking", "dark", "frozen", "lent", "failed")
RUN_SECONDS = 3600.0  # of one run, so that a night's lock is stored in pieces that open quickly
_TELL = 0.02  # seconds between updates of the signals
_FIRST_BATCHES, _BATCHES_A_SHIFTER = 50, 2  # to lock in: a relock, and two rounds of the dither

log = logging.getLogger(__name__)


class Standing(NamedTuple):
    """Where the lock stands."""

    state: str = "released"  #: one of `STATES`
    lost: bool = False
    share: float = 0.0
    shares: Floats | None = None
    reason: str = ""


@dataclass
class Request:
    """A port that was asked for, or 0."""

    port: int
    waiting: deque[StatusBase] = field(default_factory=deque)
    reached: bool = False  #: whether it has ever been locked

    def answer(self, problem: str = "") -> None:
        with suppress(IndexError):  # Another thread may answer too.
            while status := self.waiting.popleft():
                status.set_exception(HardwareError(problem)) if problem else status.set_finished()


class Keeper(DuringTask):
    """The `ownership.Keeper` behind one `PhaseLock`, and the `_holding.Overseer` of its holds.

    Parameters
    ----------
    hold : makes the plan, from a codebook or a tuning, a port and the plan's further arguments.
    source : gives the codebook or the tuning to start from.
    equip : sets the RunEngine up before each run.
    tell : publishes the port and the `Standing`. It is never called on the RunEngine's loop, which
        a suspender would wait for.
    """

    def __init__(
        self,
        name: str,
        devices: Sequence[Any],
        hold: Callable[..., MsgGenerator[Any]],
        source: Callable[[], Any],
        equip: Callable[[RunEngine], None],
        tell: Callable[[int, Standing], None],
    ) -> None:
        self.name, self.devices, self.lent, self.busy = name, devices, 0, False
        self.loop: Any = None  #: that of the user's RunEngine; by default Bluesky's last
        self.held: Any = None  #: the codebook or the tuning, while a port is asked for
        self._hold, self._source, self._equip, self._tell = hold, source, equip, tell
        self._guard, self._wake = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)
        self._wanted: Request | None = None
        self._served = Request(0)  # by the hold that is running, or by the last
        self._moved: Loop | None = None  # the last hold, while the shifters may be hot
        self._tracker: Tracker | None = None  # the last that made a correction
        self._standing, self._news = Standing(), deque[Standing]()
        self._closed = self._stale = False
        self._trouble = ""

    def request(self, port: int) -> StatusBase:
        """The status finishes when that port is locked or, for 0, when the lock has let go."""
        with self._guard:
            if self._closed:
                raise GreenMachineError(f"The lock {self.name} has been closed. Make a new one.")
            if port and self not in ownership.keepers:
                for other in ownership.keepers_of(self.devices):
                    raise BenchBusyError(
                        f"The lock `{other.name}` has some of the same devices. Release it first, "
                        f"with mv({other.name}.port, 0)."
                    )
                ownership.keepers.append(self)
                _close_at_exit()
            before = self._wanted
            self._wanted = request = before if before and before.port == port else Request(port)
            request.waiting.append(status := StatusBase())
            if self._thread.ident is None:
                self._thread.start()
        self._wake.set()
        if before and before is not request:
            before.answer(f"{self.name} was asked for port {port} before it had locked.")
        return status

    def lend(self) -> None:
        with self._guard:
            self.lent += 1

    def take_back(self) -> None:
        with self._guard:
            self.lent, self._stale = self.lent - 1, True  # The plan may have calibrated.
        self._wake.set()

    def close(self) -> None:
        """End for good. If the lock is on, this parks the shifters, and waits for that."""
        self._closed = True
        self._wake.set()
        if self._thread.is_alive() and self._thread is not threading.current_thread():
            self._thread.join()

    def ends(self, loop: Loop, tracker: Tracker) -> bool:
        """Called on the RunEngine's loop before each reading."""
        request, before, self._moved = self._served, self._standing, loop
        if tracker.batches:
            self._tracker = tracker
        patient = tracker.batches <= _FIRST_BATCHES + _BATCHES_A_SHIFTER * loop.bench.shifters
        if loop.dark or loop.frozen:
            state, lost = "dark" if loop.dark else "frozen", request.reached
        elif tracker.locked:
            state, lost, request.reached = "locked", False, True
        elif tracker.locked is None and patient:  # This run's readings have yet to tell.
            state, lost = before.state, before.lost
        else:
            state, lost = "relocking" if request.reached else "locking", request.reached
        light = tracker.light or (before.share, before.shares)
        self._note(Standing(state, lost, *((0.0, None) if loop.dark else light), loop.frozen))
        if not (request.reached or patient):
            self._trouble = f"{self.name} could not lock. {tracker.summary(loop.readings).reason}"
        return bool(self._trouble or self.lent or self._closed or self._wanted is not request)

    def block(self, blocking_event: threading.Event) -> None:
        """What this thread does while its RunEngine runs."""
        while not blocking_event.wait(_TELL):
            self._publish()

    def _note(self, standing: Standing) -> None:
        """Keep every change of state, however short, and else only the newest figures."""
        if standing[:2] != self._standing[:2]:
            self._news.append(standing)
        self._standing = standing

    def _publish(self, standing: Standing | None = None) -> None:
        if standing is not None:
            self._note(standing)
        while self._news:
            self._tell(self._served.port, self._news.popleft())
        self._tell(self._served.port, standing := self._standing)
        if standing.state == "locked":
            self._served.answer()

    def _work(self) -> None:
        ownership.acting_for.set(self)  # The RunEngine's task inherits this.
        engine = self._engine()
        while True:
            self._wake.clear()
            with self._guard:
                request, ending = self._wanted, self._closed or abandoned.is_set()
                self.busy = bool(request and request.port and not self.lent)
            if request is None and self._closed:
                return
            if request is None:
                self._wake.wait()
            elif not request.port:
                self._let_go(request, Standing())
            elif ending:
                self._park()
                self._let_go(request, Standing(), f"{self.name} was closed.")
            elif self.busy:
                self._serve(engine, request)
            else:
                self._served = request
                self._publish(Standing("lent"))
                self._wake.wait()

    def _serve(self, engine: RunEngine, request: Request) -> None:
        """One hold."""
        try:
            if self._served is not request or self._standing.state == "lent":
                self._served = request
                self._publish(Standing("locking"))
            if self.held is None or self._stale:
                newest, self._stale = self._source(), False
                if self.held is None or (newest is not self.held and newest.uid != self.held.uid):
                    self.held, self._tracker = newest, None
            start = self._tracker.onward(self.held, request.port) if self._tracker else self.held
            patience = math.inf if self._tracker or request.reached else None
            self._equip(engine)
            options = {"duration": RUN_SECONDS, "wait_for_light": patience, "overseer": self}
            engine(self._hold(start, request.port, **options), phase_lock=self.name)
            if self._trouble:
                raise GreenMachineError(self._trouble)
        except Exception as error:  # A user's device may raise anything.
            cause = (isinstance(error, FailedStatus) and error.__cause__) or error
            reason = "\n".join([str(cause) or repr(cause), *getattr(error, "__notes__", ())])
            if request.reached:
                log.error("The phase lock `%s` has failed: %s", self.name, reason)
            if NOT_PARKED not in reason:  # It may have failed before its first move, or not at all.
                self._park()
            self._let_go(request, Standing("failed", request.reached, reason=reason), reason)

    def _let_go(self, request: Request, standing: Standing, problem: str = "") -> None:
        with self._guard:
            if self._wanted is request:
                self._wanted = None
                if self in ownership.keepers:
                    ownership.keepers.remove(self)
        self.held = self._moved = self._tracker = None
        self._served, self._trouble = request if standing.lost else Request(0), ""
        self._publish(standing)
        request.answer(problem)

    def _engine(self) -> RunEngine:
        """On the user's event loop, to which asynchronous devices belong, and with no handlers."""
        before = get_bluesky_event_loop()
        engine = RunEngine({}, loop=self.loop or before, context_managers=[], during_task=self)
        if before is not None:
            set_bluesky_event_loop(before)
        return engine

    def _park(self) -> None:
        """Unless a plan has borrowed the shifters, which then parks them itself."""
        loop = self._moved
        hot = self.busy and loop and (loop.readings or self._tracker)
        if hot and loop and loop.mirrors and (left := park_now(loop.mirrors.moves_to(loop.safe))):
            log.error("%s: %s", NOT_PARKED, left)


@cache
def _close_at_exit() -> None:
    """Before Python shuts its thread pools, which drivers need. `atexit` would come after that."""
    threading._register_atexit(ownership.close_keepers)  # type: ignore[attr-defined]  # noqa: SLF001
