"""Reads a user's YAML file, which may repeat a key or have aliases that expand without bound."""

from dataclasses import dataclass, field
from typing import Any

import yaml

from gm_bluesky._util.files import DEEPEST, FilePath, check_depth, too_deep
from gm_bluesky.errors import InputError

_MOST_VALUES = 1_000_000
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


@dataclass
class _Open:
    """A list or a mapping whose end has not been read yet."""

    start: Any
    values_before: int
    children: int = 0
    keys: set[str] = field(default_factory=set)


def parse_yaml(path: FilePath, text: str) -> Any:
    """The value in the `text` of a YAML file."""
    try:
        _scan(text)
        value = yaml.load(text, _LOADER)
    except RecursionError:
        raise too_deep(path) from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}.") from None
    check_depth(path, value)  # An alias brings its own levels.
    return value


def _scan(text: str) -> None:
    values, sizes, stack = 0, dict[str | None, int](), [_Open(None, 0)]
    for event in yaml.parse(text, _LOADER):
        if isinstance(event, yaml.CollectionEndEvent):
            closed = stack.pop()
            sizes[closed.start.anchor] = values - closed.values_before
        elif isinstance(event, yaml.NodeEvent):
            parent = stack[-1]
            is_key = isinstance(parent.start, yaml.MappingStartEvent) and not parent.children % 2
            parent.children += 1
            if is_key and isinstance(event, yaml.ScalarEvent):
                if event.value in parent.keys:
                    line = event.start_mark.line + 1
                    raise ValueError(f"line {line} repeats {event.value!r:.60}. Give each key once")
                parent.keys.add(event.value)
            if isinstance(event, yaml.CollectionStartEvent):
                stack.append(_Open(event, values))
                sizes[event.anchor] = _MOST_VALUES  # for an alias of it from within
            values += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if values > _MOST_VALUES or len(stack) > DEEPEST:
            raise ValueError(
                f"with its aliases written out it has over {_MOST_VALUES:,} values or "
                f"{DEEPEST} levels, which is the limit"
            )
