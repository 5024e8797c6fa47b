"""The section of a report that says how a run was set up, as a person would write it."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gm_bluesky._util.wording import duration, moment
from gm_bluesky.records.run import RunRecord
from gm_bluesky.views.apparatus import apparatus_of, table_in
from gm_bluesky.views.drawing import count_of, view_of
from gm_bluesky.views.page import PagePart, Table

_LONGEST_VALUE = 2000  # characters of one setting
_BENCH_KEYS = ("bench", "bench_description")
_RUN_KEYS = ("uid", "time", "scan_id", "plan_name", "plan_args", "gm", "hints", "plan_type")
_LAYOUT_KEYS = ("detectors", "motors", "versions")
_PIEZO_ROWS = ("simulator.hysteresis", "simulator.creep")  # which other actuators ignore
# A plan's argument -> its label, where that is not simply its name.
_LABELS = {
    "detectors": "Detector devices",
    "mirrors": "Phase shifter devices",
    "volts_per_turn": "Expected V2π",
    "wiring": "Port mapping",
    "verify": "Ports to verify",
    "seed": "Random seed",
    "num": "Number of points",
    "back": "Sweep back as well",
    "period": "Time between corrections",
    "store_every": "Readings in each stored mean",
    "previous": "Started from run",
    "codebook": "Codebook from run",
    "tuning": "Tuning from run",
    "agree": "Starts that must agree",
}
_IN_DRIVE_UNITS = ("limits", "volts_per_turn", "start", "stop")
_IN_SECONDS = ("duration", "period", "wait_for_light")


def settings_of(record: RunRecord) -> PagePart:
    """The plan's arguments, the user's metadata and the run's identity; then the bench file."""
    start, stop = record.start, record.stop or {}
    run = {
        "Plan": start.get("plan_name"),
        "Scan number": start.get("scan_id"),
        "Run id": start["uid"],
        "Started": moment(start["time"]),
        "Took": duration(stop["time"] - start["time"]) if stop else None,
        "Readings": count_of(record),
    }
    own = {key: start[key] for key in start if key not in _RUN_KEYS + _BENCH_KEYS + _LAYOUT_KEYS}
    bench = [row for key in ("bench_description", "versions") for row in flatten(start.get(key))]
    if dict(bench).get("simulator.actuator", "piezo") != "piezo":
        bench = [row for row in bench if not row[0].startswith(_PIEZO_ROWS)]
    given = _arguments(record) if view_of(record) else flatten(start.get("plan_args", {}), "plan")
    tables = [
        Table((), [*given, *flatten(own), *flatten(run)]),
        Table((), bench, folded="Bench and software"),
    ]
    return PagePart("Settings", tables=tables)


def _arguments(record: RunRecord) -> Iterator[tuple[str, str]]:
    apparatus = apparatus_of(record)
    for key, value in table_in(record.start, "plan_args").items():
        label = _LABELS.get(key, key.replace("_", " ").capitalize())
        if isinstance(value, bool):
            value = "yes" if value else "no"
        elif value is not None and key in _IN_DRIVE_UNITS + _IN_SECONDS:
            value = _quantity(value, "s" if key in _IN_SECONDS else apparatus.unit, key == "limits")
        yield from flatten(value, label.replace("V2π", apparatus.full_wave))


def _quantity(value: Any, unit: str, is_range: bool) -> Any:
    """One value or range for all the phase shifters, or else each one's in turn."""
    try:
        columns = np.array(value, float).reshape(2 if is_range else 1, -1).T
    except (TypeError, ValueError):  # An imported run may hold anything.
        return value
    each = [" to ".join(f"{number:.5g}" for number in column) + f" {unit}" for column in columns]
    return each[0] if len(set(each)) == 1 else ", ".join(each)


def flatten(value: Any, name: str = "", depth: int = 0) -> Iterator[tuple[str, str]]:
    """Nested settings as rows of a dotted name and text."""
    if isinstance(value, Mapping) and depth < 3:
        joint = "." if depth else ": " * bool(name)
        for key, item in value.items():
            yield from flatten(item, f"{name}{joint}{key}", depth + 1)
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
