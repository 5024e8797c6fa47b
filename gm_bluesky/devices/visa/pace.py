"""What a link learns of an instrument's timing: how soon it answers, and how long it needs."""

import time
from collections import defaultdict, deque

# All tuned.
_REMEMBERED, _ENOUGH = 8, 3  # replies to each query that are kept, and that show its habits
_EARLY = 0.6  # of the quickest of those. Over a half, so that a stray reply or the next is early
_PAUSES = (0.025, 0.05, 0.1, 0.2, 0.4)  # seconds between commands, in the order they are tried
_RUN = 8  # commands; two of them lost within so few is a habit, and no accident


class Pace:
    def __init__(self) -> None:
        self.pause = 0.0  #: seconds from the end of one command, or of its reply, to the next
        self.slowest = 0.0  #: seconds that a reply has lately taken at most
        self._replies: dict[object, deque[tuple[str, float]]] = defaultdict(
            lambda: deque(maxlen=_REMEMBERED)
        )
        self._last_reply = ""
        self._busy_at = 0.0
        self._since_loss = _RUN

    def wait(self, at_least: float) -> None:
        """Until the next command may go."""
        if (left := self._busy_at + max(self.pause, at_least) - time.monotonic()) > 0:
            time.sleep(left)
        self._since_loss += 1

    def busy(self) -> None:
        self._busy_at = time.monotonic()

    def loses_often(self) -> bool:
        """Note that a command was lost. Whether another was, just before."""
        often, self._since_loss = self._since_loss < _RUN, 0
        return often

    def slow_down(self) -> bool:
        """Take the next longer pause, if there is one."""
        longer = [pause for pause in _PAUSES if pause > self.pause]
        self.pause = min(longer, default=self.pause)
        return bool(longer)

    def doubts(self, query: object, reply: str, seconds: float) -> tuple[bool, bool]:
        """Whether a reply came too soon to be this query's, and whether it looks like a double."""
        earlier, early, double = self._replies[query], False, False
        if len(earlier) >= _ENOUGH:
            texts, times = zip(*earlier, strict=True)
            early = seconds < _EARLY * min(times)
            double = reply == self._last_reply and len(set(texts)) == len(texts)
        earlier.append((reply, seconds))
        self._last_reply, self.slowest = reply, max(took for _, took in earlier)
        return early, double
