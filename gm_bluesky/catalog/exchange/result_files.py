"""A file that holds a codebook, a tuning or a saved fit, whichever it is."""

import shlex
from pathlib import Path
from typing import Any

import numpy as np

from gm_bluesky._util.files import FilePath, parse_json, read_text
from gm_bluesky.catalog.exchange.results import is_json, load_codebook, result_from
from gm_bluesky.errors import InputError
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.optics.tuning import Tuning
from gm_bluesky.records.run import RUN_FORMAT, RunRecord, codebook_streams, tuning_streams

Result = Codebook | Tuning | TransferModel
NOUNS = {Codebook: "codebook", Tuning: "tuning", TransferModel: "fit"}


def load_result(path: FilePath) -> Result:
    """Read a file of ``export``, or of ``fit -o``."""
    if Path(path).suffix.lower() not in (".json", ".csv"):
        raise InputError(
            f"{path} is not a codebook, a tuning or a fit, which end in .json or .csv. If it is "
            f"an exported run, add it first with: gm-bluesky import {shlex.quote(str(path))}"
        )
    if not is_json(path, text := read_text(path)):
        return load_codebook(path)
    keys = data if isinstance(data := parse_json(path, text), dict) else {}
    kind: Any = Tuning if "circuit" in keys else TransferModel if "response" in keys else Codebook
    result: Result = result_from(path, data, kind.from_dict)
    return result


def as_run(result: Codebook | Tuning, path: FilePath) -> RunRecord:
    """A run that has this result and no readings, for the views. ``gm.file`` marks it."""
    rows = codebook_streams(result) if isinstance(result, Codebook) else tuning_streams(result)
    streams = {
        name: {key: np.array([row[key] for row in events]) for key in events[0]}
        for name, events in rows.items()
    }
    checked = isinstance(result, Codebook) and result.calibrated_shares is not None
    view = "tune" if isinstance(result, Tuning) else "check" if checked else "search"
    layout = {"format": RUN_FORMAT, "view": view, "file": Path(path).name}
    return RunRecord({"uid": result.uid, "gm": layout}, {"exit_status": "success"}, streams)
