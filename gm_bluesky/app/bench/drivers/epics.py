"""Bench-file keys for EPICS records."""

from typing import TYPE_CHECKING, Any, Self

from pydantic import Field, model_validator

from gm_bluesky.app.bench.tables import (
    AnyPVs,
    BankTable,
    Count,
    Detectors,
    Factors,
    Numbers,
    OnePV,
    PVs,
    ScaledMirrors,
    ScaledShutters,
    ScaledTransmitter,
    Site,
)

if TYPE_CHECKING:
    from gm_bluesky.devices.drivers import Driver


class _Connector:
    """Connects the PVs of all banks at once, so that one error names every missing one."""

    def __init__(self, site: Site) -> None:
        self.drivers: list[Any] = []
        site.when_all_open.append(self._connect)

    def _connect(self) -> None:
        from gm_bluesky.devices.epics.channel_access import connect

        connect([pv for driver in self.drivers for pv in driver.pvs])


def connected(driver: "Driver", site: Site) -> "Driver":
    """Have the driver's `pvs` connected by the time that the bench is open."""
    site.shared(_Connector).drivers.append(driver)
    return driver


def _records(pvs: list[str]) -> list[str]:
    return [name.removesuffix(".VAL") for name in pvs]


def _one_each(readbacks: list[str] | None, pvs: list[str]) -> None:
    if readbacks and len(readbacks) != len(pvs):
        raise ValueError(f"readbacks has {len(readbacks)} PVs. Give {len(pvs)}, or none")


class Setpoints(ScaledMirrors):
    source = "setpoints"
    setpoints: PVs
    readbacks: PVs | None = None
    readback_gain: Factors | None = None
    readback_offset: Numbers | None = None

    @model_validator(mode="after")
    def _paired(self) -> Self:
        _one_each(self.readbacks, self.setpoints)
        return self

    def hardware_ids(self) -> list[str]:
        return _records(self.setpoints)

    def open(self, site: Site) -> "Driver":
        from gm_bluesky.devices.epics.outputs import EpicsOutputs

        size = len(self.setpoints)
        scale = self.scale(size)
        scale |= {key: self.each(key, size) for key in ("readback_gain", "readback_offset")}
        driver = EpicsOutputs(self.setpoints, self.readbacks, timeout=site.timeout, **scale)
        return connected(driver, site)


class Motors(ScaledMirrors):
    source = "motors"
    motors: PVs

    def hardware_ids(self) -> list[str]:
        return _records(self.motors)

    def open(self, site: Site) -> "Driver":
        from gm_bluesky.devices.epics.outputs import EpicsOutputs

        motors = _records(self.motors)
        driver = EpicsOutputs(
            [f"{motor}.VAL" for motor in motors],
            [f"{motor}.RBV" for motor in motors],
            stops=[f"{motor}.STOP" for motor in motors],
            timeout=site.timeout,
            **self.scale(len(motors)),
        )
        return connected(driver, site)


class Records(Detectors):
    """Input records that scan by themselves, or are triggered."""

    simulated = False
    trigger: AnyPVs | None = None
    discard: int | None = Field(default=None, ge=0, le=100)

    def inputs(self, pvs: list[str], length: int | None, site: Site) -> "Driver":
        from gm_bluesky.devices.epics.inputs import ScannedInputs, TriggeredInputs

        options: dict[str, Any] = {"length": length, "timeout": site.timeout}
        if self.discard is not None:
            options["discard"] = self.discard
        if self.trigger:
            triggers = self.each("trigger", len(pvs)).tolist()
            return connected(TriggeredInputs(pvs, triggers, **options), site)
        return connected(ScannedInputs(pvs, **options), site)


class Photodiodes(Records):
    source = "pvs"
    pvs: PVs

    def open(self, site: Site) -> "Driver":
        return self.inputs(self.pvs, None, site)


class Waveform(Records):
    source = "waveform"
    waveform: OnePV
    count: Count

    def open(self, site: Site) -> "Driver":
        return self.inputs(self.waveform, self.count, site)


class QuadEM(Detectors):
    source = "quadem"
    simulated = False
    quadem: PVs
    count: Count | None = None

    @model_validator(mode="after")
    def _counted(self) -> Self:
        if self.count and (self.count + 3) // 4 != len(self.quadem):
            raise ValueError("give one quadem for every 4 of count")
        return self

    def open(self, site: Site) -> "Driver":
        from gm_bluesky.devices.epics.inputs import QuadEMInputs

        return connected(QuadEMInputs(self.quadem, currents=self.count, timeout=site.timeout), site)


class ShutterRecords(ScaledShutters):
    source = "pvs"
    pvs: PVs
    readbacks: PVs | None = None

    @model_validator(mode="after")
    def _paired(self) -> Self:
        _one_each(self.readbacks, self.pvs)
        return self

    def hardware_ids(self) -> list[str]:
        return _records(self.pvs)

    def open(self, site: Site) -> "Driver":
        from gm_bluesky.devices.epics.outputs import EpicsOutputs

        scale = self.scale(len(self.pvs))
        return connected(
            EpicsOutputs(self.pvs, self.readbacks, timeout=site.timeout, **scale), site
        )


class WordRecord(ScaledTransmitter):
    source = "pv"
    pv: OnePV
    readback: OnePV | None = None

    def hardware_ids(self) -> list[str]:
        return _records(self.pv)

    def open(self, site: Site) -> "Driver":
        from gm_bluesky.devices.epics.outputs import EpicsOutputs

        scale = self.scale(site.words)
        return connected(EpicsOutputs(self.pv, self.readback, timeout=site.timeout, **scale), site)


TABLES: tuple[type[BankTable], ...] = (
    Setpoints,
    Motors,
    Photodiodes,
    Waveform,
    QuadEM,
    ShutterRecords,
    WordRecord,
)
