"""Has event-model check event pages by a shorter form of its own schema.

As published, the schema has each value of each field checked against the empty schema, twice, and
then prints the whole page into a message that it discards. That took half of a burst's time. The
form here accepts and refuses the same documents.
"""

from copy import deepcopy
from functools import cache
from typing import Any

from event_model import DocumentNames, schema_validators

_PART = "PartialEventPage"


def shortened(schema: dict[str, Any]) -> dict[str, Any]:
    """The schema with its one part written in. Any that is built otherwise stays as it is."""
    whole = deepcopy(schema)
    if whole.pop("allOf", None) != [{"$ref": f"#/$defs/{_PART}"}]:
        return schema
    part = whole["$defs"][_PART]
    plain = part.keys() <= {"title", "description", "type", "properties", "required"}
    if not plain or whole.pop("unevaluatedProperties", None) is not False:
        return schema
    for field in part["properties"].values():
        if (column := field.get("additionalProperties", {})).get("items") == {}:
            del column["items"]
    return whole | {
        "properties": whole["properties"] | part["properties"],
        "required": whole["required"] + part["required"],
        "additionalProperties": False,
    }


@cache
def shorten_page_schema() -> None:
    validator = schema_validators[DocumentNames.event_page]
    schema_validators[DocumentNames.event_page] = validator.evolve(
        schema=shortened(validator.schema)
    )
