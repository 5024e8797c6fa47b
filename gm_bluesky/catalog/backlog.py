"""Runs that wait for Tiled: when they are many, their order, and how their progress is shown."""

import contextlib
import sys
from collections.abc import Callable, Iterable

from gm_bluesky.catalog.journal.file import Document, read_start
from gm_bluesky.catalog.journal.folder import CatalogFolder
from gm_bluesky.errors import InputError

Progress = Callable[[list[str]], Iterable[str]]

SHORT = 10  # runs that a reader can wait for, as each takes about a second to store
_QUIET_SECONDS = 1.0  # work that ends sooner needs no bar
_LOG_SECONDS = 10.0  # between reports where stderr is a file, which keeps them all


def shown(uids: list[str], doing: str = "Storing runs") -> Iterable[str]:
    """Show on stderr how far the work on many runs has got."""
    if len(uids) <= SHORT or sys.stderr is None:
        return uids
    from tqdm import tqdm

    pace = {} if sys.stderr.isatty() else {"mininterval": _LOG_SECONDS}
    bar: Iterable[str] = tqdm(uids, doing, unit=" runs", delay=_QUIET_SECONDS, leave=False, **pace)
    return bar


def oldest_first(store: CatalogFolder, uids: Iterable[str]) -> dict[str, Document]:
    """The start documents by uid, in the order of storing. One that cannot be read is empty."""
    starts: dict[str, Document] = {}
    for uid in uids:
        starts[uid] = {}
        with contextlib.suppress(OSError, InputError):
            starts[uid] = read_start(store.journal(uid)) or {}
    return dict(sorted(starts.items(), key=lambda pair: (float(pair[1].get("time", 0)), pair[0])))
