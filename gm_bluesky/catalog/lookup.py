"""Finding a result, be it a codebook or a tuning: by its run, by its file, or as the latest."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

from gm_bluesky._util.files import FilePath
from gm_bluesky.catalog.listing import listing_of
from gm_bluesky.catalog.open_runs import OpenRun
from gm_bluesky.catalog.playback import exact_documents
from gm_bluesky.catalog.query import find_run, search_runs
from gm_bluesky.errors import InputError
from gm_bluesky.records.run import RunRecord

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class ResultKind(Generic[_Result]):
    name: str  #: also that of its stream
    of_record: Callable[[RunRecord], _Result | None]
    load: Callable[[FilePath], _Result]
    filters: Mapping[str, Any]  #: of `search_runs`, for the runs that make one
    how_to_list: str
    how_to_make: str

    def stored(self, run: Any) -> _Result:
        """That of a run, which must have one."""
        result = None
        if self.name in set(run):
            documents = exact_documents(run, ("primary", f"previous_{self.name}"))
            result = self.of_record(RunRecord.from_documents(documents or run.documents()))
        if result is None:
            start = run.metadata["start"]
            if isinstance(run, OpenRun):
                raise InputError(
                    f"Run {start['uid'][:8]} is still being recorded, and has no {self.name} yet."
                )
            raise InputError(
                f"Run {start['uid'][:8]} ({start.get('plan_name')}) has no {self.name}. "
                f"List the runs that have one with: {self.how_to_list}"
            )
        return result

    def latest(self, catalog: Any, bench: str | None, **filters: Any) -> _Result:
        """The newest verified one. This machine's runs stand in for a server that fails."""
        filters |= {"outcome": "success", "limit": 1, **self.filters}
        listing = listing_of(catalog, offline=True)
        rows = search_runs(listing, bench=bench, **filters)
        if not rows:
            which = "" if bench is None else f" of the bench {bench!r}"
            raise InputError(f"The catalog has no verified {self.name}{which}. {self.how_to_make}")
        return self.stored(listing[rows[0]["uid"]])

    def named(
        self, name: FilePath | int | None, catalog: Callable[[], Any], bench: str | None = None
    ) -> _Result:
        """That of a file or a run, or the "latest" good one of `bench`.

        With no name it is the bench's newest, good or not. `catalog` opens one, if that is needed.
        """
        if isinstance(name, str | os.PathLike) and Path(name).suffix:
            return self.load(name)
        listing = catalog()
        if name is None:
            for limit in (1, None):  # The newest run may have ended before it had its result.
                for row in search_runs(listing, bench=bench, limit=limit, **self.filters):
                    if row["ok"] is not None:
                        return self.stored(listing[row["uid"]])
        if name in (None, "latest"):
            return self.latest(listing, bench)
        return self.stored(find_run(listing, str(name)))
