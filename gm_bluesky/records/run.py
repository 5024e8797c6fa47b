"""The layout of a run's documents, in both directions: results to event rows, and back."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from gm_bluesky._util.versions import check_version
from gm_bluesky.model.bench import BenchDescription
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.reception import PhotonEfficiency, Reception
from gm_bluesky.optics.tuning import Tuning
from gm_bluesky.records.pages import Columns as Columns
from gm_bluesky.records.streams import fold

RUN_FORMAT = 3
# In the reason of a run that ended early, and could not take its mirrors to their safe place.
NOT_PARKED = "The mirrors could not be parked either"
Row = dict[str, Any]

# Parts of a codebook that are stored a port an event: column -> key of `Codebook.to_dict`.
_PER_PORT = {"volts": "volts", "share": "shares", "crosstalk": "crosstalk", "measured": "measured"}
_MATRIX = ("matrix_real", "matrix_imag")


def result_row(ok: bool, reason: str, share: float, readings: int, details: Row) -> Row:
    """The one event of the ``result`` stream."""
    return {
        "ok": int(ok),
        "reason": reason,
        "worst_share": float(share),
        "readings": int(readings),
        "details": json.dumps(details),
    }


def codebook_streams(codebook: Codebook, prefix: str = "") -> dict[str, list[Row]]:
    """The events of the ``codebook`` and ``result`` streams that hold a codebook whole."""
    details = codebook.to_dict()
    columns = {column: details.pop(key) for column, key in _PER_PORT.items()}
    columns["measured"] = list(map(int, columns["measured"]))
    if not prefix and (phases := codebook.phases) is not None:
        columns["phases"] = phases.tolist()
    if model := details["model"]:
        columns |= {key: model.pop(key) for key in _MATRIX if key in model}
    arrays = {name: np.array(values) for name, values in columns.items() if values}
    rows = [
        {"port": index + 1}
        | {name: a[index] if a.ndim > 1 else a[index].item() for name, a in arrays.items()}
        for index in range(len(codebook.shares))
    ]
    worst = float(codebook.shares.min())
    result = result_row(codebook.ok, codebook.reason, worst, codebook.readings, details)
    result["measured"] = int(codebook.measured.sum())
    return {f"{prefix}codebook": rows, f"{prefix}result": [result]}


def tuning_streams(tuning: Tuning, prefix: str = "") -> dict[str, list[Row]]:
    """The ``tuning`` stream, with an event for each word, and ``result``, which has it whole."""
    each = zip(tuning.ports.tolist(), tuning.shares.tolist(), tuning.measured.tolist(), strict=True)
    rows = [
        {"word": word, "port": port, "share": share, "measured": int(measured)}
        for word, (port, share, measured) in enumerate(each, 1)
    ]
    worst = float(tuning.shares.min())
    result = result_row(tuning.ok, tuning.reason, worst, tuning.readings, tuning.to_dict())
    result["measured"] = int(tuning.measured.sum())
    return {f"{prefix}tuning": rows, f"{prefix}result": [result]}


def _details(result: Any) -> Row:
    return dict(json.loads(str(np.asarray(result["details"])[-1])))


def _codebook(streams: Mapping[str, Any], prefix: str = "") -> Codebook | None:
    rows, result = streams.get(f"{prefix}codebook"), streams.get(f"{prefix}result")
    if rows is None or result is None or "details" not in result or "volts" not in rows:
        return None
    details = _details(result)
    last = slice(-int(np.asarray(rows["port"])[-1]), None)  # Several plans may share a run.
    details |= {
        key: np.asarray(rows[name])[last] for name, key in _PER_PORT.items() if name in rows
    }
    if details.get("model"):
        details["model"] |= {key: np.asarray(rows[key])[last] for key in _MATRIX if key in rows}
    return Codebook.from_dict(details)


def _read(run: Any, names: Iterable[str]) -> dict[str, Columns]:
    """Some streams of a catalog's run.

    The stock TiledWriter keeps short arrays in a table, from which `read` gives them as rounded
    text. The documents have them whole.
    """
    streams, names = {}, list(names)
    for name in names:
        stream = run[name]
        table = stream.read()
        streams[name] = {str(key): np.asarray(table[key]) for key in table.variables}
        for key, values in streams[name].items():
            if values.ndim == 1 and values.dtype.kind in "UO" and _is_array(stream, key):
                whole = fold(run.documents())[2]
                return {name: whole[name] for name in names if name in whole}
    return streams


def _is_array(stream: Any, key: str) -> bool:
    return bool(stream.metadata.get("data_keys", {}).get(key, {}).get("shape"))


def codebook_of(run: Any) -> Codebook | None:
    """The codebook of a catalog's run, without reading its readings; None if it has none."""
    names = set(run) & {"codebook", "result"}
    return _codebook(_read(run, names))


def _tuning(streams: Mapping[str, Any], prefix: str = "") -> Tuning | None:
    result = streams.get(f"{prefix}result")
    if result is None or f"{prefix}tuning" not in streams:
        return None
    return Tuning.from_dict(_details(result))


def tuning_of(run: Any) -> Tuning | None:
    """The tuning of a catalog's run, without reading its readings; None if it has none."""
    return _tuning(_read(run, set(run) & {"tuning", "result"}))


@dataclass(frozen=True, eq=False)
class RunRecord:
    """A whole run in memory: ``streams[name][key]`` is an array with one row an event."""

    start: Mapping[str, Any]
    stop: Mapping[str, Any] | None
    streams: dict[str, Columns]

    def __post_init__(self) -> None:
        if isinstance(self.start.get("gm"), Mapping):
            check_version(self.start["gm"], "run", RUN_FORMAT)

    @classmethod
    def from_documents(
        cls, documents: Iterable[tuple[str, Mapping[str, Any]]], *, brief: bool = False
    ) -> "RunRecord":
        """From one run's ``(name, document)`` pairs.

        With `brief`, a long phase lock comes as the means of its readings, which is enough to draw
        it.
        """
        return cls(*fold(documents, brief=brief))

    @classmethod
    def from_run(cls, run: Any) -> "RunRecord":
        """From a catalog's run."""
        return cls(run.metadata["start"], run.metadata.get("stop"), _read(run, run))

    @cached_property
    def bench(self) -> BenchDescription | None:
        """The bench as the plan drove and read it; None for a run of somebody else's plan."""
        layout = self.start.get("gm")
        if not isinstance(layout, Mapping):
            return None
        return BenchDescription.from_dict(layout.get("bench") or self._scattered_bench(layout))

    def _scattered_bench(self, layout: Mapping[str, Any]) -> Row:
        """Before format 3, it is in the search's settings, the arguments or the codebook."""
        args = self.start.get("plan_args", {})
        swept = sorted([args.get("start", -np.inf), args.get("stop", np.inf)])
        found = {
            "ports": layout.get("ports", 0),
            "limits": np.outer(swept, [1] * layout.get("mirrors", 0)),
        }
        if book := self.previous or self.codebook:
            found |= book.bench.to_dict()
        return {**found, **args, **(layout.get("search") or {}).get("settings", {})}

    @cached_property
    def readings(self) -> Columns:
        """The primary stream without the light checks and the readings taken in the dark."""
        primary = self.streams.get("primary", {})
        if "gm_used" not in primary or primary["gm_used"].all():
            return primary
        used = primary["gm_used"].astype(bool)
        return {key: values[used] for key, values in primary.items()}

    @cached_property
    def codebook(self) -> Codebook | None:
        return _codebook(self.streams)

    @cached_property
    def details(self) -> Row:
        """What the ``result`` stream holds beyond its verdict."""
        return _details(self.streams["result"]) if "result" in self.streams else {}

    @cached_property
    def previous(self) -> Codebook | None:
        """The codebook that a recalibration, a check or a phase lock started from."""
        return _codebook(self.streams, "previous_")

    @cached_property
    def tuning(self) -> Tuning | None:
        return _tuning(self.streams)

    @cached_property
    def reception(self) -> Reception | None:
        """The result of `receive_symbols`."""
        symbols, details = self.streams.get("symbols"), self.details if "gm" in self.start else {}
        if symbols is None or "symbols" not in details:
            return None
        told = {f.name: details[f.name] for f in fields(Reception) if f.name in details}
        told["efficiency"] = told["efficiency"] and PhotonEfficiency(**told["efficiency"])
        return Reception(symbols["sent"].astype(int), symbols["decided"].astype(int), **told)

    @cached_property
    def previous_tuning(self) -> Tuning | None:
        """The tuning that a new tuning or a phase lock started from."""
        return _tuning(self.streams, "previous_")
