"""Tunings as JSON, which holds everything, and as CSV for a spreadsheet."""

from pathlib import Path

from gm_bluesky._util.files import FilePath, parse_json, read_text, write_json
from gm_bluesky.catalog.exchange.results import is_json, result_from, result_suffix
from gm_bluesky.errors import InputError
from gm_bluesky.io.sheet import write_csv
from gm_bluesky.optics.tuning import Tuning
from gm_bluesky.optics.tuning_phases import shifter_phases

_OF_SHIFTER = ("shifter", "volts", "phase", "volts_per_turn", "low", "high")
_OF_WORD = ("word", "port", "share", "measured")
_NOTES = ("ok", "reason", "actuator", "readout", "uid", "note")


def save_tuning(tuning: Tuning, path: FilePath) -> None:
    """Write a ``.json`` file, which holds everything, or a ``.csv`` file for a spreadsheet.

    The CSV has a row for each phase shifter, with its drive, and then a row for each word, with
    its port. It lacks the circuit and the model, so `load_tuning` reads only the JSON.
    """
    suffix, data = result_suffix("tuning", path), tuning.to_dict()
    if suffix == ".json":
        write_json(path, data)
        return
    unknown = [None] * len(tuning.volts)
    phases = shifter_phases(tuning)
    shifters = zip(
        data["volts"],
        unknown if phases is None else phases.tolist(),
        data["volts_per_turn"] or unknown,
        *(data["limits"] or (unknown, unknown)),
        strict=True,
    )
    words = zip(data["ports"], data["shares"], map(int, data["measured"]), strict=True)
    rows = [[number, *row, *[None] * len(_OF_WORD)] for number, row in enumerate(shifters, 1)]
    rows += [[*[None] * len(_OF_SHIFTER), number, *row] for number, row in enumerate(words, 1)]
    notes = [int(data[name]) if name == "ok" else data[name] for name in _NOTES]
    write_csv(path, [*_OF_SHIFTER, *_OF_WORD, *_NOTES], (row + notes for row in rows))


def load_tuning(path: FilePath) -> Tuning:
    """Read a ``.json`` file of `save_tuning`."""
    text = read_text(path)
    if not is_json(path, text):
        raise InputError(
            f"{Path(path).name} is not a whole tuning: a table lacks the circuit and its model. "
            "Use the JSON file, from: gm-bluesky export RUN -o tuning.json"
        )
    data = parse_json(path, text)
    if isinstance(data, dict) and "circuit" not in data and "method" in data:
        raise InputError(f"{path} holds a codebook, not a tuning. Make one with: gm-bluesky tune")
    return result_from(path, data, Tuning.from_dict)
