"""The codebooks and tunings that a session's plans and locks are given."""

import logging
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from gm_bluesky.catalog.codebooks import named_codebook
from gm_bluesky.catalog.query import find_run
from gm_bluesky.catalog.tunings import named_tuning
from gm_bluesky.errors import GreenMachineError

logger = logging.getLogger(__name__)


class Results:
    """Those of one bench. `catalog` is only called to look one up."""

    def __init__(self, bench: str, catalog: Callable[[], Any]) -> None:
        self._bench, self._catalog = bench, catalog
        self._warned: set[str] = set()

    def take(self, given: Any, tuned: bool) -> Any:
        """The result that `given` is or names. Warns, once, of one that another bench made."""
        result, warning = self.find(given, tuned)
        if warning and warning not in self._warned:
            self._warned.add(warning)
            logger.warning("Warning: %s", warning)
        return result

    def find(self, given: Any, tuned: bool) -> tuple[Any, str]:
        """The result, and a warning or "". What is not a name is left for the plan to judge."""
        if isinstance(given, str | int | os.PathLike) and not isinstance(given, bool):
            result = (named_tuning if tuned else named_codebook)(given, self._catalog, self._bench)
            return result, "" if given == "latest" else self._warning(result, tuned)
        return given, self._warning(given, tuned)

    def _warning(self, result: Any, tuned: bool) -> str:
        """A result's run knows its bench, so a file can be judged only if the catalog has that."""
        run = result if hasattr(result, "metadata") else None
        if run is None and (uid := getattr(result, "uid", None)):
            with suppress(GreenMachineError):
                run = find_run(self._catalog(), uid)
        start = {} if run is None else run.metadata["start"]
        if start.get("bench", self._bench) == self._bench:
            return ""
        return (
            f"The {'tuning' if tuned else 'codebook'} of run {start['uid'][:8]} is from the bench "
            f"{start['bench']!r}, and this is {self._bench!r}. Its volts may not fit this one."
        )
