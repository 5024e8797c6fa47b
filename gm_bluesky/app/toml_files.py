"""Reads TOML files as editors save them, and words their faults: file, key and fix."""

import json
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from gm_bluesky._util.files import DEEPEST, check_depth, encoding_of, read_bytes, too_deep
from gm_bluesky._util.versions import refuse_newer
from gm_bluesky._util.wording import suggest
from gm_bluesky.errors import InputError

MAX_BYTES = 8_000_000
_MAX_FAULTS = 12
_MOST_DOTS = 200_000  # in a file's keys of three or more parts: tomllib takes 1 kB for each
# A string or a comment, also one that never ends, so that the text is passed over only once.
_QUOTED = re.compile(
    r'"""(?:[^"\\]++|\\[\s\S]|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?|#.*"
)
_DOTTED = re.compile(r"(?:\.[ \t]*+[\w-]++[ \t]*+){2,}+")  # No number or time has two dots.
_HINTS = (
    ("\ufffd", "If this is the right file, save it as UTF-8."),
    ("[“”‘’]", "Use straight quotes, not curly ones."),
    ("[\u00a0\u200b\u2028\u202f\ufeff]", "Retype the line: it has an invisible character."),
    (r'"[^"]*\\', "Write a Windows path with / or in 'single quotes'."),
    (r"=\s*-?\d+,\d", "Write decimals with a point."),
    (r"=\s*(True|False)", "Write true and false in lower case."),
    (r"=\s*-?[\d.]+\s*[^\d\s.eE#]", "Write a number without its unit."),
    (r"=\s*-?\.\d", "Write a digit before the decimal point."),
    (r"=\s*\[?\s*[A-Za-z]", "Put text in double quotes."),
)


def read_toml(path: str | Path, newest: int) -> dict[str, Any]:
    """The content of a file of up to version `newest`, in UTF-8 or UTF-16, with any line ending."""
    raw = read_bytes(path, MAX_BYTES)
    text = raw.decode(encoding_of(raw), errors="replace").lstrip("\ufeff").rstrip("\x1a")
    text = re.sub(r"\r+\n?", lambda end: "\n" if "\n" in end[0] else "\n" * len(end[0]), text)
    _refuse_long_keys(path, text)
    try:
        data = tomllib.loads(text)
    except RecursionError:
        raise too_deep(path) from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_show(text, error)}") from None
    check_depth(path, data)
    # A legacy code page is harmless in comments. In a value it would have to be guessed.
    parts = json.dumps(data, ensure_ascii=False, default=str).split('"')
    if unread := next((part for part in parts if "\ufffd" in part), None):
        raise InputError(f"{path} has unreadable letters in {unread!r:.80}. Save it as UTF-8.")
    if isinstance(version := data.get("version"), int):
        refuse_newer(str(path), version, newest, "version")
    return data


def _refuse_long_keys(path: str | Path, text: str) -> None:
    """Look before parsing: tomllib's time and memory grow with the square of a key's parts."""
    bare, total = _QUOTED.sub(lambda quoted: "_" + "\n" * quoted[0].count("\n"), text), 0
    for key in _DOTTED.finditer(bare):
        total += (dots := key[0].count("."))
        if dots >= DEEPEST:
            line = bare.count("\n", 0, key.start()) + 1
            raise too_deep(f"{path}, line {line},")
        if total > _MOST_DOTS:
            raise InputError(
                f"{path} has over {_MOST_DOTS:,} dots in its keys, the limit. "
                "Put keys that begin alike under one [table]."
            )


def _show(text: str, error: Exception) -> str:
    if not (place := re.search(r"at line (\d+)", str(error))):
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "")
    return f"\n  {line.strip()!r:.120}\n{hint}".rstrip()


def explain(error: ValidationError, model: type[BaseModel], path: str | Path) -> InputError:
    """One error that lists all that is wrong with a file, for `raise ... from None`."""
    faults = list(dict.fromkeys(_word(dict(fault), model) for fault in error.errors()))
    if faults[_MAX_FAULTS:]:
        faults[_MAX_FAULTS:] = [f"and {len(faults) - _MAX_FAULTS} more"]
    return InputError(f"{path}:" + ("\n  " if faults[1:] else " ") + "\n  ".join(faults))


def _word(fault: dict[str, Any], model: type[BaseModel]) -> str:
    place, kind, given = fault["loc"], fault["type"], fault["input"]
    key = "".join(f" (item {p + 1})" if isinstance(p, int) else f".{p}" for p in place).lstrip(".")
    if kind == "extra_forbidden":
        *table, name = (part for part in place if isinstance(part, str))
        return f"{key} is not a known key. {_right_key(name, tuple(table), model)}"
    if kind == "missing":
        return f"{key} is missing. Add it."
    message = fault["msg"].removeprefix("Value error, ").rstrip(".")
    if kind == "value_error":
        return f"{key}: {message}." if key else f"{message}."
    if kind in ("model_type", "dict_type"):
        return f"{key} should be a table of keys, not {given!r:.60}."
    message = re.sub(r"^\w+ should", "should", message).replace("tuple", "list")
    message = re.sub(", unable to parse.*| after validation.*", "", message)
    if kind == "literal_error" and (close := suggest(str(given), re.findall("'(.+?)'", message))):
        return f"{key} {message}, not {given!r:.60}. {close}"
    return f"{key} {message}, not {given!r:.60}."


def _right_key(name: str, table: tuple[str, ...], model: type[BaseModel]) -> str:
    tables = dict(_tables(model, ()))
    here = tables.get(table) or tables.get(table[:-1], [])  # [devices.NAME] has any name
    if homes := [f"[{'.'.join(t)}]" if t else "the top" for t in tables if name in tables[t]]:
        return f"Move it to {' or '.join(homes)}."
    return suggest(name, here) or f"The keys here are: {', '.join(here)}."


def _tables(kind: Any, place: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], list[str]]]:
    """The keys of each table within a type."""
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        fields = {field.alias or name: field for name, field in kind.model_fields.items()}
        yield place, list(fields)
        for name, field in fields.items():
            yield from _tables(field.annotation, (*place, name))
    for part in get_args(kind):
        yield from _tables(part, place)
