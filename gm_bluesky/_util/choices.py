"""Looking a user's word up in a table of choices. Imports nothing heavy."""

from collections.abc import Mapping
from typing import Protocol, TypeVar

from gm_bluesky.errors import InputError

T = TypeVar("T")


class Choice(Protocol):
    @property
    def summary(self) -> str: ...


class Unstated(str):
    """A default choice, which gives way to one that somebody has made."""


def is_stated(name: object) -> bool:
    return name is not None and not isinstance(name, Unstated)


def most_trusted(*names: object) -> object:
    """The first name that is stated, or else the last."""
    return next(filter(is_stated, names), names[-1])


def chosen(argument: str, name: object, table: Mapping[str, T]) -> T:
    if not isinstance(name, str) or name not in table:
        raise InputError(f"{argument} is {name!r:.60}; choose one of {', '.join(table)}.")
    return table[name]


def described(table: Mapping[str, Choice]) -> str:
    """The choices in one line of help."""
    return "; ".join(f"{name}: {choice.summary}" for name, choice in table.items())
