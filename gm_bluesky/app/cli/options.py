"""Options and output that the commands share. Imports nothing heavy."""

import argparse
import contextlib
import json
import math
import os
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from gm_bluesky._util.choices import Choice, described
from gm_bluesky.errors import InputError
from gm_bluesky.model.actuators import ACTUATORS, DEFAULT_ACTUATOR
from gm_bluesky.model.readouts import DEFAULT_READOUT, READOUTS
from gm_bluesky.search.options import RANGES

_Number = TypeVar("_Number", int, float)
_STANDARD = "the simulated standard bench"


def add_bench(parser: argparse.ArgumentParser, default: str = _STANDARD) -> None:
    """Add ``--bench FILE`` and ``--ports N``; both default to None."""
    parser.add_argument("--bench", metavar="FILE", help=f"bench file (default: {default})")
    parser.add_argument(
        "--ports", type=int, metavar="N", help="size of the simulated bench (default: 4)"
    )


def add_catalog(parser: argparse.ArgumentParser) -> None:
    """Add ``--catalog DIR_OR_URI``, which defaults to None."""
    parser.add_argument(
        "--catalog",
        metavar="DIR_OR_URI",
        help="catalog folder or Tiled server (default: your data folder)",
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    """Add the ``--json`` flag."""
    parser.add_argument(
        "--json", action="store_true", help="print one JSON value on stdout, all else on stderr"
    )


def add_md(
    parser: argparse.ArgumentParser, help: str = "metadata to store with the run; may be repeated"
) -> None:
    """Add ``--md KEY=VALUE``. Pass ``args.md`` to `parse_md`."""
    parser.add_argument("--md", action="append", default=[], metavar="KEY=VALUE", help=help)


def add_seed(parser: argparse.ArgumentParser) -> None:
    """Add ``--seed N``, which defaults to None."""
    parser.add_argument(
        "--seed",
        type=at_least(RANGES["seed"][0]),
        metavar="N",
        help="seed of the plan's random choices (default: a fresh one, stored with the run)",
    )


def add_choice(
    parser: argparse.ArgumentParser, name: str, table: Mapping[str, Choice], default: str
) -> None:
    """Add ``--name``, which defaults to None. ``default`` says in words what that means."""
    help = f"{described(table)} (default: {default})"
    parser.add_argument(f"--{name}", choices=list(table), help=help)


def add_kinds(parser: argparse.ArgumentParser, default: str = "the bench's") -> None:
    """Add ``--actuator`` and ``--readout``."""
    add_choice(parser, "actuator", ACTUATORS, f"{default}, else {DEFAULT_ACTUATOR}")
    add_choice(parser, "readout", READOUTS, f"{default}, else {DEFAULT_READOUT}")


def add_wiring(parser: argparse.ArgumentParser, default: str) -> None:
    """Add ``--wiring FILE``. Pass ``args.wiring`` to `read_wiring`."""
    help = f"a bench file or any TOML file with a [wiring] table, or `none` (default: {default})"
    parser.add_argument("--wiring", metavar="FILE", help=help)


def read_wiring(name: str | None) -> dict[str, Any] | None:
    """The table in that file; an empty one for `none`."""
    if name in (None, "none"):
        return None if name is None else {}
    from gm_bluesky.app.bench.file import VERSION
    from gm_bluesky.app.toml_files import read_toml

    if not isinstance(table := read_toml(str(name), VERSION).get("wiring"), dict):
        raise InputError(f"{name} has no [wiring] table. Add one, with inputs and outputs.")
    return table


def add_run_options(parser: argparse.ArgumentParser, bench: str = _STANDARD) -> None:
    """Add the options of a command that runs a plan. Pass `args` to `running.open_session`."""
    parser.add_argument(
        "--wait-for-light",
        type=duration,
        metavar="TIME",
        help="how long to wait for light, such as 90, 20m or 8h (default: fail at once if it is "
        "dark at the start)",
    )
    add_md(parser)
    add_bench(parser, bench)
    add_catalog(parser)
    add_json(parser)


def duration(text: str) -> float:
    """An argparse type: seconds, from a number with no unit or with s, m, min, h or d."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?(|s|m|min|h|d)", text.strip().lower())
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not a time such as 90, 0.5s, 20m or 8h")
    return float(match[1]) * {"m": 60, "min": 60, "h": 3600, "d": 86400}.get(match[2], 1)


def at_least(low: _Number) -> Callable[[str], _Number]:
    """Return an argparse type for finite numbers of the type of `low`, and not below it."""
    kind = type(low)

    def parse(text: str) -> _Number:
        try:
            value = kind(text)
            if low <= value < math.inf:
                return value
        except ValueError:
            pass
        noun = "a whole number" if kind is int else "a number"
        raise argparse.ArgumentTypeError(f"{text!r} is not {noun} of at least {low:g}")

    return parse


def parse_value(text: str) -> Any:
    """Read typed text as JSON where it is JSON (``3``, ``true``, ``[1, 2]``), else as text.

    A number that would not be written back the same way, such as the label ``1.10`` or the
    run id ``12e45678``, stays text.
    """
    try:
        value = json.loads(text)
        written = json.dumps(value, allow_nan=False)
    except (ValueError, RecursionError):
        return text
    if isinstance(value, int | float) and (written != text or abs(value) >= 2**63):
        return text
    return value


def parse_md(
    pairs: Iterable[str] | None, parse: Callable[[str], Any] = parse_value
) -> dict[str, Any]:
    """Turn ``KEY=VALUE`` texts into a dictionary, reading each value with `parse`."""
    values: dict[str, Any] = {}
    for pair in pairs or ():
        key, equals, text = pair.partition("=")
        key = key.strip()
        if not equals or not key:
            raise InputError(f"{pair!r} is not of the form KEY=VALUE, such as sample=chip7.")
        if key in values:
            raise InputError(f"{key!r} is given twice. Give each key once.")
        values[key] = parse(text)
    return values


def jsonable(value: Any) -> Any:
    """Return `value` in the types of strict JSON: arrays as lists, NaN and infinity as None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value


def announce(bench: str, simulated: bool) -> None:
    """Say which bench is driven, so that a forgotten ``--bench`` does not pass unseen."""
    print(f"Bench: {bench} ({'simulated' if simulated else 'real hardware'})", file=sys.stderr)


def print_json(value: Any) -> None:
    """Print one strict JSON value on stdout."""
    import orjson

    with contextlib.suppress(TypeError):  # It is far quicker, but knows fewer types.
        options = orjson.OPT_INDENT_2 | orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_NON_STR_KEYS
        if (text := orjson.dumps(value, option=options)).isascii():
            return print(text.decode())
    print(json.dumps(jsonable(value), indent=2))
