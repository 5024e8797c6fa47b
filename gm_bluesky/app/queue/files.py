"""Queue files: a list of plans in TOML."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, Field, JsonValue, ValidationError

from gm_bluesky.app.queue.items import MAX_ITEMS, Item
from gm_bluesky.app.toml_files import explain, read_toml
from gm_bluesky.errors import InputError

FORMAT = 1


class QueueFile(BaseModel):
    """docs/run-overnight.md explains each key."""

    model_config = Item.model_config

    version: int = Field(FORMAT, ge=1)
    md: dict[str, JsonValue] = {}
    item: list[Item] = Field(min_length=1, max_length=MAX_ITEMS)


def read_queue_file(path: str, md: Mapping[str, Any] | None = None) -> list[Item]:
    """Return a file's items. Their metadata is the file's, then `md`, then each item's own."""
    content = _dates_as_text(read_toml(path, FORMAT))
    if isinstance(content.get("item"), dict):
        raise InputError(f"{path}: begin each item with [[item]], in double brackets.")
    try:
        file = QueueFile.model_validate(content)
    except ValidationError as error:
        raise explain(error, QueueFile, path) from None
    if (total := sum(item.repeat for item in file.item)) > MAX_ITEMS:
        raise InputError(f"{path} makes {total} items with its repeats. The limit is {MAX_ITEMS}.")
    shared = {**file.md, **(md or {})}
    return [item.model_copy(update={"md": shared | item.md}) for item in file.item]


def make_item(**fields: Any) -> Item:
    """Return one item that was given on the command line."""
    try:
        return Item(**fields)
    except ValidationError as error:
        raise explain(error, Item, "queue add") from None


def _dates_as_text(value: Any) -> Any:
    """TOML has dates and times, and the queue's JSON does not."""
    if isinstance(value, dict):
        return {key: _dates_as_text(member) for key, member in value.items()}
    if isinstance(value, list):
        return [_dates_as_text(member) for member in value]
    return value.isoformat() if hasattr(value, "isoformat") else value
