"""Bench-file keys for classes of the user's own: devices, or a whole driver."""

from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BeforeValidator, Field

from gm_bluesky._util.arrays import MAX_CHANNELS
from gm_bluesky.app.bench.tables import (
    BankTable,
    Detectors,
    ScaledMirrors,
    ScaledShutters,
    ScaledTransmitter,
    Site,
    listed,
)
from gm_bluesky.app.bench.user_code import imported
from gm_bluesky.errors import InputError

if TYPE_CHECKING:
    from gm_bluesky.devices.drivers import Driver

Arguments = Annotated[
    list[dict[str, Any]], BeforeValidator(listed), Field(min_length=1, max_length=MAX_CHANNELS)
]


def instances(table: BankTable, path: str, arguments: Arguments, site: Site) -> list[Any]:
    """Make and connect the user's devices. Their module may also lie beside the bench file."""
    from gm_bluesky.devices import Driver, HardwareError
    from gm_bluesky.devices.calls import connect_devices, make_device

    key = f"{table.bank}.{table.source}"
    make = imported(key, path, site.folder)
    is_driver = isinstance(make, type) and issubclass(make, Driver)
    if is_driver and len(arguments) > 1:
        raise InputError(f"{key}: {path} drives a whole bank. Give one table of arguments.")
    made = []
    for number, given in enumerate(arguments, 1):
        name = {} if is_driver else {"name": f"{table.bank}_device{number}"}
        try:
            made.append(make_device(make, name | given))
        except HardwareError:
            raise
        except Exception as error:
            raise InputError(
                f"{table.bank}.arguments (item {number}): {path} did not take them "
                f"({error!r}). Give its keyword arguments."
            ) from error
    needed = ["write", "read"] if is_driver else ["read", "describe", "set"]
    if isinstance(table, Detectors):
        needed = ["acquire"] if is_driver else ["read", "describe"]
    if lacking := [method for method in needed if not hasattr(made[0], method)]:
        raise InputError(f"{key}: {path} has no {lacking[0]}() method.")
    if not is_driver:
        connect_devices(made, site.timeout)
    return made


class _Class(BankTable):
    source = "class"
    simulated = False
    class_: str = Field(alias="class")
    arguments: Arguments = Field(default=[{}])

    def hardware_ids(self) -> list[str]:
        ids = []
        for given in self.arguments:
            pv = given.get("prefix") or given.get("write_pv") or given.get("read_pv")
            name = str(pv or (self.class_, sorted(given.items())))
            ids.append(name.removeprefix("ca://").removesuffix(".VAL"))
        return ids

    def open(self, site: Site) -> "Driver":
        from gm_bluesky.devices.drivers import Driver

        made = instances(self, self.class_, self.arguments, site)
        if not isinstance(made[0], Driver):
            return self.adapt(made, site.timeout)
        scales = {"offset", "tolerance", "open_", "closed", "first", "step", "discard"} | (
            set() if isinstance(self, Detectors) else {"gain"}
        )
        if unused := sorted(scales & self.model_fields_set):
            made[0].close()
            raise InputError(
                f"{self.bank}.{unused[0].rstrip('_')} is for devices, and {self.class_} is a "
                "driver. Remove it, or put it in `arguments` if the driver takes it."
            )
        return made[0]

    def adapt(self, devices: list[Any], timeout: float) -> "Driver":
        raise NotImplementedError


class MirrorClass(_Class, ScaledMirrors):
    def adapt(self, devices: list[Any], timeout: float) -> "Driver":
        from gm_bluesky.devices.adapters import DeviceOutputs

        size = len(DeviceOutputs(devices, timeout=timeout).sources)  # a device may be an array
        return DeviceOutputs(devices, timeout=timeout, **self.scale(size))


class ShutterClass(_Class, ScaledShutters):
    def adapt(self, devices: list[Any], timeout: float) -> "Driver":
        from gm_bluesky.devices.adapters import DeviceOutputs

        scale: dict[str, Any] = self.scale(len(devices)) | {"limits": None, "tolerance": None}
        return DeviceOutputs(devices, timeout=timeout, **scale)


class TransmitterClass(_Class, ScaledTransmitter):
    def adapt(self, devices: list[Any], timeout: float) -> "Driver":
        from gm_bluesky.devices.adapters import NumberedOutputs

        scale: dict[str, Any] = self.scale(1) | {"limits": None, "tolerance": None}
        return NumberedOutputs(devices, timeout=timeout, **scale)


class DetectorClass(_Class, Detectors):
    discard: int = Field(default=0, ge=0, le=100)

    def hardware_ids(self) -> list[str]:
        return []

    def adapt(self, devices: list[Any], timeout: float) -> "Driver":
        from gm_bluesky.devices.adapters import DeviceInputs

        return DeviceInputs(devices, discard=self.discard, timeout=timeout)


TABLES: tuple[type[BankTable], ...] = (MirrorClass, DetectorClass, ShutterClass, TransmitterClass)
