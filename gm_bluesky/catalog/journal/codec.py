"""Documents as lines of strict JSON, and back again unchanged.

What JSON lacks (NaN, tuples, sets, arrays, complex numbers, bytes, huge integers, keys that
are not text) is written as ``{"$gm": kind, "value": ...}``. This is part of journal format 1.
"""

import base64
import enum
import json
import math
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import orjson

_TAG = "$gm"
_SAFE_INTEGER = 2**63


def encode(value: Any) -> bytes:
    """Return `value` as one line. An object of any other type is stored as its text."""
    packed = _pack(value)
    try:
        return orjson.dumps(packed, option=orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE)
    except orjson.JSONEncodeError:
        # orjson refuses lone surrogates, which Python uses for undecodable file names.
        return json.dumps(packed, default=np.ndarray.tolist, separators=(",", ":")).encode() + b"\n"


def decode(line: bytes) -> Any:
    """Undo `encode`. Raise ValueError if the line is damaged."""
    try:
        packed = orjson.loads(line)
    except orjson.JSONDecodeError:
        packed = json.loads(line)
    try:
        return _unpack(packed) if _TAG.encode() in line else packed
    except (KeyError, TypeError) as error:
        raise ValueError(f"damaged value: {error}") from error


def as_lists(value: Any) -> Any:
    """Return `value` with arrays, tuples and sets as lists, as databroker's documents have them."""
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, dict):
        return {key: as_lists(item) for key, item in value.items()}
    if isinstance(value, set | frozenset):
        return [as_lists(item) for item in _in_order(value)]
    if isinstance(value, list | tuple):
        return [as_lists(item) for item in value]
    return value


def strict_json(value: Any) -> Any:
    """Return a decoded `value` in the narrow JSON that both SQLite and PostgreSQL can search."""
    if isinstance(value, np.ndarray | tuple | set | frozenset):
        value = as_lists(value)
    if isinstance(value, dict):
        return {strict_json(str(key)): strict_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [strict_json(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or (isinstance(value, int) and abs(value) < _SAFE_INTEGER):
        return value
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return text.replace("\0", "\ufffd").encode(errors="replace").decode()


def _in_order(members: set[Any] | frozenset[Any]) -> list[Any]:
    try:
        return sorted(members)
    except TypeError:
        return sorted(members, key=repr)


def _tagged(kind: str, value: Any) -> dict[str, Any]:
    return {_TAG: kind, "value": value}


def _pack(value: Any) -> Any:
    kind = type(value)
    if kind is float:
        return value if math.isfinite(value) else _tagged("float", repr(value))
    if kind is str or kind is bool or value is None:
        return value
    if kind is int:
        return value if abs(value) < _SAFE_INTEGER else _tagged("int", hex(value))
    if isinstance(value, np.ndarray):
        return _pack_array(np.asarray(value))
    if isinstance(value, Mapping):
        if _TAG not in value and all(type(key) is str for key in value):
            return {key: _pack(item) for key, item in value.items()}
        return _tagged("dict", [[_pack(key), _pack(item)] for key, item in value.items()])
    if isinstance(value, list):
        return value if _is_plain(value) else [_pack(item) for item in value]
    if isinstance(value, tuple):
        return _tagged("tuple", [_pack(item) for item in value])
    if isinstance(value, set | frozenset):
        name = "set" if isinstance(value, set) else "frozenset"
        return _tagged(name, [_pack(item) for item in _in_order(value)])
    if isinstance(value, complex | np.complexfloating):
        return _tagged("complex", [_pack(value.real), _pack(value.imag)])
    if isinstance(value, bytes | bytearray):
        return _tagged("bytes", base64.b64encode(value).decode())
    return _pack(_simpler(value))


def _is_plain(items: list[Any]) -> bool:
    """A quick test, for the columns of event pages, that JSON holds a list as it is."""
    kinds = set(map(type, items)) if type(items) is list else set()
    if kinds == {int}:
        return bool(max(max(items), -min(items)) < _SAFE_INTEGER)
    return kinds == {str} or (kinds == {float} and math.isfinite(sum(items)))


def _simpler(value: Any) -> Any:
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, float | np.floating):
        return float(value)
    if isinstance(value, np.datetime64 | np.timedelta64):
        return str(value)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, int):
        return int(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "__array__"):
        return np.asarray(value)
    return "".join(str(value))  # str() alone may hand back a subclass of str


def _pack_array(array: np.ndarray[Any, Any]) -> Any:
    if array.dtype.kind not in "biufcUSO":
        return _pack(array.tolist())
    if array.dtype.kind in "biu":
        flat: Any = array.astype(array.dtype.newbyteorder("="), copy=False).ravel()
    elif array.dtype.kind == "f" and np.isfinite(array).all():
        flat = array.astype(float, copy=False).ravel()
    else:
        flat = _pack(array.ravel().tolist())
    return _tagged("array", [array.dtype.str, array.shape, flat])


def _unpack_array(dtype: str, shape: list[int], flat: list[Any]) -> np.ndarray[Any, Any]:
    try:
        array = None if np.dtype(dtype).kind in "OS" else np.array(flat, dtype)
    except TypeError:  # it holds tagged numbers
        array = None
    if array is None:
        array = np.fromiter(_unpack(flat), dtype, len(flat))
    return array.reshape(shape)


_UNPACK: dict[str, Callable[[Any], Any]] = {
    "array": lambda value: _unpack_array(*value),
    "bytes": base64.b64decode,
    "complex": lambda value: complex(*_unpack(value)),
    "dict": lambda value: dict(_unpack(value)),
    "float": float,
    "frozenset": lambda value: frozenset(_unpack(value)),
    "int": lambda value: int(value, 16),
    "set": lambda value: set(_unpack(value)),
    "tuple": lambda value: tuple(_unpack(value)),
}


def _unpack(value: Any) -> Any:
    if type(value) is list:
        nested = not {list, dict}.isdisjoint(map(type, value))
        return [_unpack(item) for item in value] if nested else value
    if type(value) is not dict:
        return value
    if _TAG in value:
        return _UNPACK[value[_TAG]](value["value"])
    return {key: _unpack(item) for key, item in value.items()}
