"""Checks items against the worker's plans and devices before any of them is queued."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from bluesky_queueserver import validate_plan

from gm_bluesky._util.wording import suggest
from gm_bluesky.app.queue.client import USER_GROUP, Client
from gm_bluesky.app.queue.folder import QueueError
from gm_bluesky.app.queue.items import Item
from gm_bluesky.app.queue.processes import wait_until
from gm_bluesky.app.session.metadata import check_metadata
from gm_bluesky.channels.claims import user_name
from gm_bluesky.errors import InputError

# Left out of an item, these parameters get the bench's devices of the same name.
_BANKS: dict[str, Any] = {
    "transmitter": "transmitter",
    **{name: [name] for name in ("detectors", "mirrors", "shifters", "shutters")},
}
_AT_ONCE = 250  # items that the worker checks in one go, beside its plan

log = logging.getLogger(__name__)


def prepare(
    client: Client,
    items: Sequence[Item],
    source: str = "",
    progress: Callable[[int], None] = lambda _: None,
) -> list[Item]:
    """Return the items with the bench's devices filled in, or raise with all that is wrong.

    `progress` is told how many have been checked.
    """
    plans = client("plans_allowed", user_group=USER_GROUP)["plans_allowed"]
    devices = client("devices_allowed", user_group=USER_GROUP)["devices_allowed"]
    names = set(_dotted_names(devices))
    prepared: dict[int, Item] = {}
    problems: dict[int, str] = {}
    for done in range(0, len(items), _AT_ONCE):
        progress(done)
        passed = {}
        for number, item in enumerate(items[done : done + _AT_ONCE], start=done + 1):
            try:
                passed[number] = _prepare(item, plans, names)
            except InputError as error:
                problems[number] = str(error)
        problems |= zip(passed, _rehearse(client, passed.values()), strict=True)
        prepared |= passed
    lines = [
        f"{source}, item {number}: {problem}" if source else problem
        for number, problem in sorted(problems.items())
        if problem
    ]
    if lines:
        raise InputError("\n".join([*lines, "Nothing was queued."]))
    return list(prepared.values())


def _request(item: Item) -> dict[str, Any]:
    return {"name": item.plan, "args": item.args, "kwargs": item.kwargs}


def _rehearse(client: Client, items: Iterable[Item]) -> list[str]:
    """Have the worker run `rehearsal.rehearse`, beside whatever plan is running."""
    call = {"item_type": "function", "name": "rehearse_items", "args": [list(map(_request, items))]}
    task = client(
        "function_execute",
        item=call,
        run_in_background=True,
        user=user_name(),
        user_group=USER_GROUP,
    )["task_uid"]
    if not wait_until(lambda: client("task_result", task_uid=task)["status"] != "running", 300):
        raise QueueError("The worker took too long to check the items. Nothing was queued.")
    result = client("task_result", task_uid=task)["result"]
    if not result.get("success"):
        raise QueueError(f"The worker could not check the items. {result.get('msg', '')}")
    if isinstance(found := result["return_value"], list):  # the worker of an earlier release
        return found
    for warning in found["warnings"]:
        log.warning("Warning: %s", warning)
    return list(found["problems"])


def _prepare(item: Item, plans: Mapping[str, Any], devices: set[str]) -> Item:
    if item.plan not in plans:
        raise InputError(f"There is no plan {item.plan!r}. {_suggest(item.plan, plans)}")

    parameters = {parameter["name"]: parameter for parameter in plans[item.plan]["parameters"]}
    kinds = {name: parameter["kind"]["name"] for name, parameter in parameters.items()}
    positional = [name for name, kind in kinds.items() if kind.startswith("POSITIONAL")]
    given = dict(zip(positional, item.args, strict=False)) | item.kwargs
    needed = {name for name, parameter in parameters.items() if "default" not in parameter}
    banks = {name: _BANKS[name] for name in _BANKS if name in needed and name not in given}
    if "shifters" in banks and "shifters" not in devices:
        raise InputError(
            f"{item.plan} needs a bench whose file has [circuit] and [transmitter]. Add those."
        )
    for name, value in (given | banks).items():
        if name not in parameters and "VAR_KEYWORD" not in kinds.values():
            raise InputError(f"{item.plan} has no parameter {name!r}. {_suggest(name, kinds)}")
        if parameters.get(name, {}).get("convert_device_names"):
            _check_devices(name, value, devices)
    if "VAR_POSITIONAL" in kinds.values():  # as in `scan` and `mv`: devices among numbers
        _check_devices("args", item.args[len(positional) :], devices)
    kwargs: dict[str, Any] = {**banks, **item.kwargs}
    if isinstance(kwargs.get("md"), dict):
        kwargs["md"] = check_metadata(kwargs["md"])
    item = item.model_copy(update={"kwargs": kwargs, "md": check_metadata(item.md)})
    valid, message = validate_plan(_request(item), allowed_plans=plans, allowed_devices={})
    if not valid:
        raise InputError(f"{item.plan}: {_shorten(message, parameters, given)}")
    return item


def _check_devices(name: str, value: Any, devices: set[str]) -> None:
    """The manager lets unknown names pass, to fail when their turn comes."""
    if isinstance(value, list):
        for member in value:
            _check_devices(name, member, devices)
    elif isinstance(value, str) and value not in devices:
        raise InputError(f"{name}: the bench has no device {value!r}. {_suggest(value, devices)}")


def _dotted_names(devices: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for name, device in devices.items():
        if not device.get("excluded"):
            yield prefix + name
        yield from _dotted_names(device.get("components", {}), f"{prefix}{name}.")


def _suggest(word: str, choices: Iterable[str]) -> str:
    plain = sorted(name for name in choices if "." not in name)
    return suggest(word, choices) or f"Choose from {', '.join(plain)}."


def _shorten(message: str, parameters: Mapping[str, Any], given: Mapping[str, Any]) -> str:
    """Keep the cause from the manager's message, which goes on for many lines."""
    cause = message.removeprefix("Plan validation failed: ").partition("\nPlan: ")[0]
    # pydantic's report, or the manager's own on a value that pydantic would have converted
    named = re.search(r"for Model\n(\w+)|Incorrect parameter type: key='(\w+)'", cause)
    if named and (name := named[1] or named[2]) in given and name in parameters:
        about = " ".join(parameters[name].get("description", "").split())
        return f"{name} cannot be {given[name]!r:.60}. {about}".rstrip()
    return re.sub(r".*key='(\w+)', value='.*': Value", r"\1 =", cause, flags=re.DOTALL) + "."
