"""Callbacks for ``gm-bluesky replay``."""

import os
import pkgutil
import runpy
import sys
from datetime import datetime
from typing import Any

import numpy as np

from gm_bluesky.app.cli.catalog_options import printable
from gm_bluesky.catalog.playback import Callback
from gm_bluesky.errors import InputError

_OWN_FIELDS = ("gm_stage", "gm_word", "gm_port", "gm_volts", "gm_shares")
_MOST_FIELDS = 8


def load_callback(name: str) -> Callback:
    """Load ``module:name`` or ``file.py:name``. A class is called without arguments."""
    file, _, attribute = name.rpartition(":")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        found = (
            runpy.run_path(file)[attribute] if file.endswith(".py") else pkgutil.resolve_name(name)
        )
        callback: Callback = found() if isinstance(found, type) else found
    except Exception as error:
        raise InputError(
            f"Cannot load the callback {name!r} ({type(error).__name__}: {error}). Give "
            "MODULE:NAME or FILE.py:NAME of a function f(name, doc), or of a class that needs no "
            "arguments."
        ) from error
    if not callable(callback):
        raise InputError(f"{name!r} is not a function or a class. Give it as MODULE:NAME.")
    return callback


class DocumentPrinter:
    """Prints a line for each document."""

    def __init__(self) -> None:
        self._streams: dict[str, str] = {}

    def __call__(self, name: str, doc: dict[str, Any]) -> None:
        if name == "start":
            started = f"{datetime.fromtimestamp(doc['time']):%Y-%m-%d %H:%M:%S}"
            text = f"{doc.get('plan_name', '')} {doc['uid']} {started}"
        elif name == "descriptor":
            stream = self._streams[doc["uid"]] = doc.get("name", "primary")
            text = f"{stream}: {len(doc['data_keys'])} fields"
        elif name == "event":
            data = doc["data"]
            keys = [key for key in _OWN_FIELDS if key in data] or list(data)[:_MOST_FIELDS]
            values = " ".join(f"{key}={_short(data[key])}" for key in keys)
            text = f"{self._streams[doc['descriptor']]} {doc['seq_num']}: {values}"
        elif name == "stop":
            text = f"{doc['exit_status']} {doc.get('reason', '')}"
        else:
            text = ""
        print(printable(f"{name:<10} {text}").rstrip())


def _short(value: Any) -> str:
    if isinstance(value, list | tuple | np.ndarray) and np.iterable(value):
        return f"[{' '.join(map(_short, value[:4]))}{' ...' * (len(value) > 4)}]"
    return f"{value:.4g}" if isinstance(value, float) else str(value)[:40]
