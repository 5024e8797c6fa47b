"""A text stream that neither fails nor hangs, in front of one that may."""

import threading
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, Self, TextIO

_PATIENCE = 0.5  # seconds that a write may take before its reader counts as stalled
_MOST_WAITING = 10_000  # writes that are kept for a stalled reader


class Relay:
    """Writes through a thread of its own. A write waits for it unless an earlier one is stuck."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._texts = SimpleQueue[tuple[str, threading.Event] | None]()
        self._last, self._stalled, self._open = threading.Event(), False, True
        threading.Thread(target=self._serve, name="gm-output", daemon=True).start()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        if not self._open:  # Somebody has kept it.
            return self._stream.write(text)
        self._stalled &= not self._last.is_set()
        if self._texts.qsize() < _MOST_WAITING:
            self._last = written = threading.Event()
            self._texts.put((text, written))
            self._stalled = self._stalled or not written.wait(_PATIENCE)
        return len(text)

    def flush(self) -> None:
        """Every write is flushed."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._open = False
        self._texts.put(None)

    def _serve(self) -> None:
        for text, written in iter(self._texts.get, None):
            with suppress(OSError, ValueError):
                self._stream.write(text)
                self._stream.flush()
            written.set()
