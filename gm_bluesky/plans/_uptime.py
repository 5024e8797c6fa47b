"""How long a hold was in lock, and each time that it was not."""

import time
from collections.abc import Callable
from dataclasses import replace

from bluesky.utils import Msg

from gm_bluesky.optics.hold import HoldResult, Outage

_MOST_LISTED = 200  # outages, of which the longest are kept, so that a result stays small
# The fraction of its time that a hold may be out of lock and still be ok. A queue stops at a
# result that is not, so a short loss of light is only reported.
_MOST_LOST = 0.2
_GLITCH = 3.0  # seconds that it may lose in any case, or a short trial would hang on one glitch
# Seconds up to which a relock or a pause is part of a hold's ordinary work, and no fault.
_ORDINARY = 10.0
DARK, FROZEN, RELOCK, PAUSED = "no light", "frozen detectors", "lock lost", "paused"


class Uptime:
    """Looks at a hold before each of its messages, from `start` on.

    ``cause`` says why the hold is out of lock now, or nothing. ``pauses`` counts the pauses so far.
    """

    def __init__(self, cause: Callable[[], str], pauses: Callable[[], int]) -> None:
        self._cause, self._pauses = cause, pauses
        self._outages: list[Outage] = []
        self._count, self._lost, self._faulty = 0, 0.0, 0.0
        self._began: float | None = None

    def start(self) -> None:
        """The hold has light, and begins."""
        self._began = self._since = self._seen = time.monotonic()
        self._state, self._paused = "", self._pauses()

    def look(self, message: Msg) -> Msg:
        if self._began is not None:
            if self._paused != (pauses := self._pauses()):
                self._paused = pauses
                self._enter(self._state if self._state == DARK else PAUSED, self._seen)
            self._seen = time.monotonic()
            self._enter(self._cause(), self._seen)
        return message

    def judged(self, result: HoldResult) -> HoldResult:
        """The result with its times. It is not ok if too much of them was lost."""
        if self._began is None:
            return result
        self.look(Msg("null"))
        self._enter("", self._seen)
        seconds, outages = self._seen - self._began, tuple(sorted(self._outages))
        result = replace(result, seconds=seconds, outages=outages, outage_count=self._count)
        result = replace(result, seconds_in_lock=max(seconds - self._lost, 0.0))
        if result.ok and self._faulty > max(_MOST_LOST * seconds, _GLITCH):
            longest = max(outages, key=lambda outage: outage.seconds)
            reason = f"It was {result.uptime}. The longest outage was at {longest}."
            return replace(result, ok=False, reason=reason)
        return result

    def _enter(self, state: str, moment: float) -> None:
        if state == self._state:
            return
        if self._state:
            seconds, start = moment - self._since, time.time() - (time.monotonic() - self._since)
            self._count, self._lost = self._count + 1, self._lost + seconds
            self._faulty += seconds * (self._state in (DARK, FROZEN) or seconds > _ORDINARY)
            self._outages.append(Outage(start, seconds, self._state))
            if len(self._outages) > _MOST_LISTED:
                self._outages.remove(min(self._outages, key=lambda outage: outage.seconds))
        self._state, self._since = state, moment
