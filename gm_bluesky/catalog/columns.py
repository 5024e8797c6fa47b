"""What a run adds to a table of runs: its metadata, its other devices, its V2π and hysteresis."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gm_bluesky.catalog.playback import exact_documents
from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.tuning import Tuning
from gm_bluesky.records.streams import fold

#: The plan whose codebook repeats a calibration's phases, V2π and hysteresis, and measures none.
CHECK = "check_codebook"
SHIFTERS = ("volts_per_turn", "hysteresis")


def shifter_columns(result: Codebook | Tuning | None) -> dict[str, float]:
    """The mean V2π of a result's phase shifters, and their hysteresis. NaN if it is not known."""
    values = dict.fromkeys(SHIFTERS, np.nan)
    # One that failed without a model may only repeat the V2π that it was told.
    if result is not None and result.volts_per_turn is not None and (result.ok or result.model):
        values["volts_per_turn"] = float(np.abs(result.volts_per_turn).mean())
    if isinstance(result, Codebook) and result.model and ACTUATORS[result.actuator].memory:
        values["hysteresis"] = result.model.hysteresis
    return values


def user_columns(md: Mapping[str, Any], run: Any = None) -> dict[str, Any]:
    """A run's metadata as ``md.KEY``, and with `run` its first baseline as ``baseline.KEY``."""
    baseline = {}
    if run is not None and "baseline" in (streams := set(run)):
        documents = exact_documents(run, streams - {"baseline"}) or run.documents()
        readings = fold(documents)[2].get("baseline", {})
        baseline = {
            key: values[:1].tolist()[0]
            for key, values in readings.items()
            if key != "time" and values.ndim == 1
        }
    return dict(_flat({"md": md, "baseline": baseline}))


def shortened(table: Any) -> Any:
    """A DataFrame without ``md.`` and ``baseline.`` in its names, unless the rest is taken.

    ``attrs`` has the new name of each such column under its full one.
    """
    taken, names = set(table.columns), {}
    for source in ("md.", "baseline."):
        for name in (name for name in table.columns if name.startswith(source)):
            short = name.removeprefix(source)
            names[name] = name if short in taken else short
            taken.add(short)
    table = table.rename(columns=names)
    table.attrs = names
    return table


def _flat(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        elif isinstance(value, list | tuple):
            yield f"{prefix}{key}", json.dumps(value, ensure_ascii=False, default=str)
        else:
            yield f"{prefix}{key}", value
