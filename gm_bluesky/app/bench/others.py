"""A bench file's other devices, such as a laser or a thermometer, and the user's own plans."""

import inspect
import keyword
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from gm_bluesky.app.bench.tables import OnePV, Site, Table
from gm_bluesky.app.bench.user_code import import_file, imported
from gm_bluesky.errors import InputError
from gm_bluesky.sim.settings import Positive


def _usable(devices: dict[str, "Other"]) -> dict[str, "Other"]:
    for name in devices:
        if not (name.isidentifier() and name.isascii()) or keyword.iskeyword(name):
            raise ValueError(f"{name!r:.60} cannot name a device in Python. Use one such as laser2")
        if name.startswith("_"):
            raise ValueError(f"the queue would hide {name:.60}. Start the name with a letter")
    keys = [table.metadata for table in devices.values() if table.metadata]
    if len(set(keys)) < len(keys):
        raise ValueError("two of them have the same `metadata`. Give each its own")
    return devices


class Other(Table):
    """The keys of [devices.NAME]. With no class and no PV, it is a device of the simulator."""

    class_: str | None = Field(default=None, alias="class")
    arguments: dict[str, Any] = Field(default={})
    pv: OnePV | None = None
    setpoint: OnePV | None = None
    tolerance: Positive | None = None
    record: bool = True
    metadata: str | None = Field(default=None, min_length=1)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.class_ and (self.pv or self.setpoint):
            raise ValueError("give `class`, or `pv` and `setpoint`, but not both")
        if self.arguments and not self.class_:
            raise ValueError("arguments goes only with class")
        if self.tolerance and not self.setpoint:
            raise ValueError("tolerance goes only with setpoint")
        return self

    def make(self, name: str, site: Site) -> Any:
        """The device, not yet connected; None if the table names no source."""
        from ophyd import EpicsSignal, EpicsSignalRO

        from gm_bluesky.devices.calls import make_device

        common = {"name": name, "timeout": site.timeout, "connection_timeout": site.timeout}
        if self.setpoint:
            moves = {"tolerance": self.tolerance, "write_timeout": site.timeout, "limits": True}
            return EpicsSignal((self.pv or self.setpoint)[0], self.setpoint[0], **moves, **common)
        if self.pv or not self.class_:
            return self.pv and EpicsSignalRO(self.pv[0], **common)
        make = imported(f"devices.{name}.class", self.class_, site.folder)
        try:
            return make_device(make, {"name": name} | self.arguments)
        except Exception as error:  # the user's code may raise anything
            raise InputError(
                f"devices.{name}.arguments: {self.class_} did not take them ({error!r}). Give its "
                "keyword arguments."
            ) from error


Others = Annotated[dict[str, Other], AfterValidator(_usable)]


def open_others(tables: Mapping[str, Other], site: Site) -> dict[str, Any]:
    """The simulator's devices and the file's, connected and by name. Moves nothing."""
    from gm_bluesky.devices.calls import Calls, connect_devices
    from gm_bluesky.sim.source import Attenuator, Laser

    found = {kind.NAME: kind(site.sim) for kind in (Attenuator, Laser)} if site.sim else {}
    for name, table in tables.items():
        if (device := table.make(name, site)) is not None:
            found[name] = device
            site.cleanup.callback(getattr(device, "destroy", lambda: None))
        elif name not in found:
            simulated = f" The simulator has only {' and '.join(found)}." if site.sim else ""
            raise InputError(f"[devices.{name}] needs one of class, pv and setpoint.{simulated}")
        if lacking := [m for m in ("name", "read", "describe") if not hasattr(found[name], m)]:
            raise InputError(f"devices.{name}.class: {table.class_} has no `{lacking[0]}`.")
    connect_devices([found[name] for name in tables], site.timeout)
    for name, table in tables.items():
        if table.metadata and not main_field(
            found[name], Calls(site.timeout).call(found[name], "describe")
        ):
            raise InputError(
                f"devices.{name}.metadata takes one value, and {name} reads several. Hint one of "
                "its fields, or leave the key out."
            )
    return found


def describe_reading(name: str, device: Any, timeout: float) -> str:
    """What a device reads now, as a sentence."""
    from gm_bluesky.devices.calls import Calls

    (calls := Calls(timeout)).each([device], "trigger")
    reading = calls.call(device, "read")
    if field := main_field(device, reading):
        return f"{name} reads {reading[field]['value']!s:.60}."
    return f"{name} reads {len(reading)} fields."


def main_field(device: Any, fields: Mapping[str, Any]) -> str | None:
    """The one that stands for a device: its only field, or its only hinted one."""
    hinted = getattr(device, "hints", {}).get("fields", ())
    return next((next(iter(some)) for some in (fields, hinted) if len(some) == 1), None)


def load_plans(sources: list[str], site: Site) -> dict[str, Callable[..., Any]]:
    """The public generator functions that these files or modules define, or list in `__all__`."""
    plans: dict[str, Callable[..., Any]] = {}
    for source in sources:
        load = import_file if source.endswith(".py") else imported
        module = load("plans", source, site.folder)
        names = vars(module) if inspect.ismodule(module) else {}
        own = [n for n, f in names.items() if getattr(f, "__module__", "") == module.__name__]
        found = {
            name: names[name]
            for name in names.get("__all__", own)
            if name[0] != "_" and inspect.isgeneratorfunction(inspect.unwrap(names.get(name, dir)))
        }
        if not found:
            raise InputError(f"plans: {source} defines no plan. A plan is a function that yields.")
        for name in sorted(found.keys() & plans.keys()):
            raise InputError(f"plans: {name} is in {source} and in an earlier file. Rename one.")
        plans |= found
    return plans
