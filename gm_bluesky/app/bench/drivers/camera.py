"""Bench-file keys for a camera as the detectors. docs/instruments.md explains them."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from gm_bluesky.app.bench.drivers.classes import Arguments, instances
from gm_bluesky.app.bench.drivers.epics import Records
from gm_bluesky.app.bench.tables import BankTable, Count, Detectors, OnePV, Site, Table
from gm_bluesky.sim.settings import NonNegative

if TYPE_CHECKING:
    from gm_bluesky.devices import Driver

Pixels = Annotated[int, Field(ge=2, le=20_000)]


def _regions(value: Any) -> Any:
    from gm_bluesky.devices.camera import as_regions

    as_regions(value)
    return value


def _background(value: Any) -> Any:
    if isinstance(value, list):
        return _regions([value])[0]
    if value != "around" and not (type(value) in (int, float) and abs(value) < float("inf")):
        raise ValueError('give "around", the value of a dark pixel, or [x, y, width, height]')
    return value


def _only_one(arguments: list[dict[str, Any]]) -> list[dict[str, Any]]:
    if arguments[1:]:
        raise ValueError("give one table, for one camera")
    return arguments


class _Camera(Detectors):
    regions: Annotated[list[list[int]], BeforeValidator(_regions)] | None = None
    count: Count | None = None
    background: Annotated[Any, PlainValidator(_background)] = None

    @model_validator(mode="after")
    def _agreed(self) -> Self:
        if self.regions and self.count not in (None, len(self.regions)):
            raise ValueError(f"count is {self.count}, but there are {len(self.regions)} regions")
        if self.readout == "dB":
            raise ValueError('pixels cannot be summed in dB. Remove readout = "dB"')
        if self.readout == "counts" and self.background:
            raise ValueError("no background can be taken from counts. Remove it")
        return self

    def unfinished(self) -> str:
        if self.regions:
            return ""
        return "detectors.regions is missing. `gm-bluesky check --move` finds them."

    def discarded(self) -> int:
        """The frames that are passed over if the file gives no `discard`."""
        return 0

    def reading(self, frames: Any, **options: Any) -> "Driver":
        from gm_bluesky.devices.camera import CameraInputs

        usual = 0 if self.readout == "counts" else "around"
        background = usual if self.background is None else self.background
        options["saturation"] = max(self.saturation or [0])
        try:
            return CameraInputs(frames, self.regions, background=background, **options)
        except BaseException:
            frames.close()
            raise


class CameraClass(_Camera):
    source = "camera"
    simulated = False
    camera: str
    arguments: Annotated[Arguments, AfterValidator(_only_one)] = Field(default=[{}])
    field: str | None = None
    discard: int | None = Field(default=None, ge=0, le=100)
    width: Pixels | None = None
    height: Pixels | None = None
    bits: Literal[8, 16] | None = None

    @model_validator(mode="after")
    def _sized(self) -> Self:
        if (self.width is None) != (self.height is None):
            raise ValueError("give both width and height, or neither")
        return self

    def open(self, site: Site) -> "Driver":
        from gm_bluesky.devices.adapters import DeviceFrames

        [device] = instances(self, self.camera, self.arguments, site)
        frames = DeviceFrames(device, self.field, timeout=site.timeout)
        shape = (self.height, self.width) if self.width else None
        return self.reading(
            frames, shape=shape, bits=self.bits, discard=self.discard, timeout=site.timeout
        )


class ImagePV(_Camera, Records):
    source = "image"
    image: OnePV
    width: Pixels
    height: Pixels
    bits: Literal[8, 16] | None = None

    def open(self, site: Site) -> "Driver":
        from gm_bluesky.devices.epics.inputs.area_detector import WaveformFrames

        inputs: Any = self.inputs(self.image, 1, site)
        trigger = self.trigger[0] if self.trigger else None
        frames = WaveformFrames(inputs, self.image[0], trigger, site.timeout)
        more = None if self.discard is None else 0  # The inputs pass over those that are given.
        return self.reading(frames, shape=(self.height, self.width), bits=self.bits, discard=more)

    def discarded(self) -> int:
        return 0 if self.trigger else 1


class _Optics(Table):
    """The arguments of `SimCamera`, which has the defaults."""

    pitch: float | None = Field(default=None, ge=4, le=60)
    spot: float | None = Field(default=None, ge=0.5, le=20)
    exposure: float | None = Field(default=None, gt=0, le=1000)
    read_noise: NonNegative | None = None
    stray: NonNegative | None = None
    queue: int | None = Field(default=None, ge=0, le=100)


class SimulatedCamera(_Camera):
    source = "simulated_camera"
    simulated_camera: _Optics
    discard: int | None = Field(default=None, ge=0, le=100)

    def open(self, site: Site) -> "Driver":
        from gm_bluesky.devices.adapters import DeviceFrames
        from gm_bluesky.sim.camera import SimCamera

        assert site.sim
        camera = SimCamera(site.sim, **self.simulated_camera.model_dump(exclude_none=True))
        frames = DeviceFrames(camera, timeout=site.timeout)
        return self.reading(frames, shape=camera.shape, discard=self.discard)


TABLES: tuple[type[BankTable], ...] = (CameraClass, ImagePV, SimulatedCamera)
