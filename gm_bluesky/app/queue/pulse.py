"""A file that one process keeps touching, by which others tell that it has hung."""

import os
import threading
import time
from contextlib import suppress
from pathlib import Path

from gm_bluesky.app.queue.processes import Timer

BEAT = 2.0  # seconds


class Pulse:
    """One end of the pulse in `file`: a process either starts it, or watches it."""

    def __init__(self, file: Path) -> None:
        self._file, self._still = file, Timer()

    def start(self) -> None:
        """Touch the file for as long as this process responds."""

        def beat() -> None:
            while True:
                with suppress(OSError):
                    self._file.touch()
                time.sleep(BEAT)

        threading.Thread(target=beat, name="pulse", daemon=True).start()

    def still_for(self) -> float:
        """Return the seconds for which the file could have been touched, and was not."""
        try:
            mark = self._file.stat().st_mtime_ns
        except OSError:
            mark = None
        return self._still.lasted(os.access(self._file, os.W_OK), mark)
