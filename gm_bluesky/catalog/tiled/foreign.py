"""The summary of a run that another program stored, such as a facility's stock TiledWriter."""

from collections.abc import Callable
from functools import partial
from typing import Any

from gm_bluesky.catalog.journal.file import Document
from gm_bluesky.catalog.journal.summary import summary_of

_summaries: dict[tuple[str, str], Document] = {}  # by server and run, as a stopped run is final


def with_summary(metadata: Document, server: str, open_run: Callable[[str], Any]) -> Document:
    """A run's metadata, with the summary that its documents give. `open_run` takes a uid."""
    start, stop = metadata["start"], metadata.get("stop")
    if "summary" in metadata or not stop:
        return metadata
    if (key := (server, start["uid"])) not in _summaries:
        rows = dict(stop.get("num_events") or {})
        _summaries[key] = summary_of(start, stop, rows, partial(_last_row, open_run, start, rows))
    return {**metadata, "summary": _summaries[key]}


def _last_row(open_run: Any, start: Document, rows: dict[str, int], stream: str) -> Document:
    """Reads a stream only where the number of its events does not tell all."""
    layout = start.get("gm")
    if not isinstance(layout, dict) or not rows.get(stream):
        return {}
    if stream == "primary" and layout.get("view") != "hold":  # only a hold stores means
        return {}
    if stream == "codebook" and rows.get("result") == 1:  # else several plans shared the run
        return {}
    try:
        table = open_run(start["uid"])[stream].base["internal"]
    except KeyError:  # the writer failed to store it
        return {}
    columns = [name for name in table.columns if stream != "primary" or name == "gm_reading"]
    last = table.read(["seq_num", *{*columns} - {"seq_num"}]).sort_values("seq_num").tail(1)
    return next(iter(last.to_dict("records")), {})
