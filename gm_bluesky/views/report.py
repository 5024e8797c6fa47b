"""The report of one run, for the logbook."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gm_bluesky._util.wording import duration, moment
from gm_bluesky.records.run import RunRecord
from gm_bluesky.views.apparatus import apparatus_of
from gm_bluesky.views.drawing import RunLike, as_record, count_of, file_of, run_name
from gm_bluesky.views.findings import findings_of
from gm_bluesky.views.page import PagePart, Table, render
from gm_bluesky.views.panels import Subject, panels
from gm_bluesky.views.results import results_of
from gm_bluesky.views.verdicts import verdict_of

__all__ = ["run_report"]

_LONGEST_VALUE = 2000  # characters of one setting
_BENCH_KEYS = ("bench", "bench_description")
_RUN_KEYS = ("uid", "time", "scan_id", "plan_name", "plan_args", "gm", "hints", "plan_type")
_LAYOUT_KEYS = ("detectors", "motors", "versions")
_PIEZO_ROWS = ("simulator.hysteresis", "simulator.creep")  # which other actuators ignore


def run_report(run: RunLike, *, loss_db: float = 0.0, dark_counts: float = 0.0) -> str:
    """One run as a self-contained HTML page: verdict, result, model, figures and settings.

    `loss_db` and `dark_counts` are for the receiver's figures; see `Receiver`.
    """
    record = as_record(run)
    subject = Subject(record, loss_db=loss_db, dark_counts=dark_counts)
    sections, figures = [*results_of(subject)], panels(subject)
    if record.codebook is not None:
        inside = figures.pop("butterfly", None)
        sections += findings_of(record.codebook, apparatus_of(record), inside)
    elif record.tuning is not None:  # Its pictures say more than its tables.
        drawn = [figures.pop(name) for name in ("circuit", "crosstalk") if name in figures]
        sections.insert(0, PagePart("The circuit", panels=drawn))
    if figures:
        sections.append(PagePart("Figures", panels=[*figures.values()]))
    if file_of(record):
        subtitle = "From a file, which has the result but not the run's readings or settings."
        return render(run_name(record), subtitle, verdict_of(record), sections)
    sections.append(_settings(record))
    return render(run_name(record), origin(record), verdict_of(record), sections)


def _settings(record: RunRecord) -> PagePart:
    start, stop = record.start, record.stop or {}
    run = {
        "uid": start["uid"],
        "started": moment(start["time"]),
        "took": duration(stop["time"] - start["time"]) if stop else None,
        "readings": count_of(record),
    }
    own = {key: start[key] for key in start if key not in _RUN_KEYS + _BENCH_KEYS + _LAYOUT_KEYS}
    bench = [row for key in ("bench_description", "versions") for row in flatten(start.get(key))]
    if dict(bench).get("simulator.actuator", "piezo") != "piezo":
        bench = [row for row in bench if not row[0].startswith(_PIEZO_ROWS)]
    tables = [
        Table((), [*flatten(run), *flatten(own), *flatten(start.get("plan_args", {}), "plan: ")]),
        Table((), bench, folded="Bench and software"),
    ]
    return PagePart("Settings", tables=tables)


def origin(record: RunRecord) -> str:
    """When a run was taken, and on which bench."""
    start, description = record.start, record.start.get("bench_description")
    simulated = isinstance(description, Mapping) and "simulator" in description
    bench = f", bench {start['bench']}{' (simulated)' * simulated}" if "bench" in start else ""
    return moment(start["time"]) + bench


def flatten(value: Any, name: str = "", depth: int = 0) -> Iterator[tuple[str, str]]:
    """Nested settings as rows of a dotted name and text."""
    if isinstance(value, Mapping) and depth < 3:
        for key, item in value.items():
            yield from flatten(item, f"{name}{'.' * bool(depth)}{key}", depth + 1)
    elif value is not None:
        text = _text(value)
        yield name, text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]} …"


def _text(value: Any, nested: bool = False) -> str:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(value, list | tuple):
        return str(value)
    items = [_text(item, True) for item in value]
    text = (
        f"{len(items)} × {items[0]}"
        if len(items) > 2 and len(set(items)) == 1
        else ", ".join(items)
    )
    return f"[{text}]" if nested else text
