"""Stored runs as documents again."""

from collections.abc import Callable, Container
from typing import Any

from gm_bluesky.catalog.journal.file import Document, Documents
from gm_bluesky.records.run import RunRecord

Callback = Callable[[str, Document], object]


def documents_of(run: Any) -> Documents:
    """Yield a run's (name, document) pairs as they were emitted: same order, ids and types.

    Of a run that another program wrote into Tiled, only Tiled's reconstruction can be had.
    """
    yield from exact_documents(run) or run.documents()


def exact_documents(run: Any, skip: Container[str] = ()) -> Documents | None:
    """A run's documents from its journal, if it has one. Events of the streams `skip` may lack."""
    return run.exact_documents(skip) if hasattr(type(run), "exact_documents") else None


def replay(run: Any, *callbacks: Callback) -> int:
    """Feed a run's documents to callbacks, as the RunEngine did, and return their number."""
    count = 0
    for name, document in documents_of(run):
        count += 1
        for callback in callbacks:
            callback(name, document)
    return count


def record_of(run: Any, *, brief: bool = False) -> RunRecord:
    """Load a whole run into memory, by the fastest way there is.

    With `brief`, a long phase lock comes as the means of its readings, which is enough to draw it.
    """
    return RunRecord.from_documents(documents_of(run), brief=brief)
