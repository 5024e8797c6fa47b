"""Completes the commands that messages offer, so that a pasted one acts on the same things."""

import re
import shlex
import subprocess
import sys
from collections.abc import Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import Any

#: The options of the command that is running, as they were typed.
typed: ContextVar[Mapping[str, Any]] = ContextVar("typed")

_DRIVING = ("calibrate", "tune", "sweep", "apply", "hold", "receive", "serve", "shell", "check")
_READING = ("runs", "show", "history", "drift", "replay", "fit", "plot", "report", "export")
#: The options that an offered command keeps. Any other action of `queue` keeps only --queue.
KEPT = {
    **dict.fromkeys(_DRIVING, ("bench", "ports", "catalog")),
    **dict.fromkeys((*_READING, "import", "sync", "rebuild", "register"), ("catalog",)),
    **dict.fromkeys(("queue run", "queue start"), ("bench", "ports", "catalog", "queue")),
    "monitor": ("catalog", "queue"),
}
_COMMAND = r"gm-bluesky (?:queue [a-z]+|[a-z]+)"
_OFFER = re.compile(rf"(?<=`)({_COMMAND})[^`\n]*(?=`)|(?<=: )({_COMMAND})[^`\n]*$", re.MULTILINE)


def with_options(text: str, given: Mapping[str, Any] | None = None) -> str:
    """Add --bench, --ports, --catalog and --queue to each command that `text` offers.

    An offer stands in backticks, or runs from a colon to the end of its line. It keeps the options
    that it has. `given` defaults to the options of the command that is running.
    """
    values = dict(typed.get({}) if given is None else given)
    if values.get("bench") and not Path(values["bench"]).expanduser().is_file():
        del values["bench"]  # a bench's name, by which `runs` filters

    def complete(offer: re.Match[str]) -> str:
        command = (offer[1] or offer[2]).removeprefix("gm-bluesky ")
        own = set(re.findall(r" --([a-z]+)", offer[0]))
        own |= {"ports"} if "bench" in own else set()  # the size was that of another bench
        names = KEPT.get(command, ("queue",) if command.startswith("queue ") else ())
        kept = (name for name in names if name not in own and values.get(name))
        return offer[0] + "".join(f" --{name} {quoted(values[name])}" for name in kept)

    return _OFFER.sub(complete, text)


def quoted(value: object) -> str:
    """One word of a command, as this system's shell reads it."""
    windows = sys.platform == "win32"
    return subprocess.list2cmdline([str(value)]) if windows else shlex.quote(str(value))


def hint(text: str) -> None:
    """Print a remark on stderr, with its commands completed."""
    print(with_options(text), file=sys.stderr)
