"""Describes what programs may rely on: every `__all__`, and the commands' options.

`python tests/released/surface.py > tests/released/surface.txt` records it for a release. Lines are
only ever added to that file.
"""

import argparse
import dataclasses
import inspect
import pkgutil
from importlib import import_module

import gm_bluesky
from gm_bluesky.app import cli


def describe():
    lines = set()
    found = pkgutil.walk_packages(gm_bluesky.__path__, "gm_bluesky.")
    for name in ["gm_bluesky", *(module.name for module in found if "._" not in module.name)]:
        module = import_module(name)
        for public in getattr(module, "__all__", ()):
            lines.update(_object(f"{name}.{public}", getattr(module, public)))
    for command in cli.COMMANDS:
        lines.update(_parser("gm-bluesky", cli.build_parser(command)))
    return sorted(lines)


def _object(name, thing):
    """A line for each fact, so that a new keyword or attribute only adds a line."""
    yield name
    if inspect.isfunction(thing):
        for place, given in enumerate(inspect.signature(thing).parameters.values()):
            if given.name not in ("self", "cls"):
                where = "" if given.kind is given.KEYWORD_ONLY else f" at {place}"
                plain = isinstance(given.default, str | int | float | tuple | None)
                default = f"={given.default!r}" if plain else ""
                yield f"{name}({given.name}{default}){where}"
    elif inspect.isclass(thing):
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        names = [*(field.name for field in fields), *getattr(thing, "model_fields", ())]
        yield from (f"{name}.{field}" for field in names if field[0] != "_")
        for owner in (each for each in thing.__mro__ if each.__module__.startswith("gm_bluesky")):
            for key in vars(owner):
                if key == "__init__" or key[0] != "_":
                    member = inspect.getattr_static(thing, key)
                    yield from _object(f"{name}.{key}", getattr(member, "__func__", member))


def _parser(name, parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for word, sub in action.choices.items():
                yield from _parser(f"{name} {word}", sub)
        else:
            words = action.option_strings or [action.dest.upper()]
            yield from (f"{name} {word}" for word in words if word not in ("-h", "--help"))


if __name__ == "__main__":
    print("\n".join(describe()))
