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
from gm_bluesky.records.pages import Page

_OWN_FIELDS = ("gm_count", "gm_stage", "gm_word", "gm_port", "gm_volts", "gm_shares")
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
    """Prints a line for each document, and for each row of an event page."""

    def __init__(self) -> None:
        self._streams: dict[str, str] = {}

    def __call__(self, name: str, doc: dict[str, Any]) -> None:
        if name == "start":
            started = f"{datetime.fromtimestamp(doc['time']):%Y-%m-%d %H:%M:%S}"
            text = f"{doc.get('plan_name', '')} {doc['uid']} {started}"
        elif name == "descriptor":
            stream = self._streams[doc["uid"]] = doc.get("name", "primary")
            text = f"{stream}: {len(doc['data_keys'])} fields"
        elif name in ("event", "event_page"):
            page, stream = Page.of(name, doc), self._streams[doc["descriptor"]]
            keys = [key for key in _OWN_FIELDS if key in page.data] or [*page.data][:_MOST_FIELDS]
            for row, number in enumerate(page.seq_num):
                values = " ".join(f"{key}={_short(page.data[key][row])}" for key in keys)
                _print(name, f"{stream} {number}: {values}")
            return
        elif name == "stop":
            text = f"{doc['exit_status']} {doc.get('reason', '')}"
        else:
            text = ""
        _print(name, text)


def _print(name: str, text: str) -> None:
    print(printable(f"{name:<10} {text}").rstrip())


def _short(value: Any) -> str:
    if isinstance(value, list | tuple | np.ndarray) and np.iterable(value):
        return f"[{' '.join(map(_short, value[:4]))}{' ...' * (len(value) > 4)}]"
    return f"{value:.4g}" if isinstance(value, float) else str(value)[:40]
