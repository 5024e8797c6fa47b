"""A camera as the detectors: each port is the sum of a region of the image."""

import warnings
from collections.abc import Sequence
from threading import Lock
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gm_bluesky._util.arrays import MAX_CHANNELS, Floats
from gm_bluesky.devices.adapters import DeviceFrames
from gm_bluesky.devices.camera_frames import OldFrames, row_length, unsigned
from gm_bluesky.devices.drivers import Channels, HardwareError, Inputs
from gm_bluesky.devices.photodiodes import PhotodiodeBank
from gm_bluesky.errors import InputError

__all__ = ["camera_detectors"]

Regions = NDArray[np.int64]  # a row of x, y, width and height for each, in pixels from 0
Background = str | float | Sequence[int]
_TRIM = 10  # the darkest and the brightest tenth of a background are left out: hot pixels
_FEWEST_AROUND = 8  # pixels
_MOST_AROUND = 2000  # pixels; more add time and no precision
_LARGEST = 100_000  # pixels along a side


class Frames(Protocol):
    """Where images come from."""

    @property
    def sources(self) -> Sequence[str]: ...

    def arrays(self, count: int) -> list[NDArray[Any]]:
        """`count` frames, all from light that arrived after this call."""

    def stage(self) -> None: ...

    def unstage(self) -> None: ...

    def close(self) -> None: ...


def as_regions(given: ArrayLike) -> Regions:
    """Check regions. The ValueError says what is wrong."""
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 2 or values.shape[1] != 4 or not 0 < len(values) <= MAX_CHANNELS:
        raise ValueError(f"give [x, y, width, height] for each of 1 to {MAX_CHANNELS} ports")
    whole = (values == np.round(values)) & (values >= [0, 0, 1, 1]) & (values <= _LARGEST)
    if (bad := np.flatnonzero(~whole.all(axis=1))).size:
        raise ValueError(
            f"region {bad[0] + 1} must be whole pixels: x and y from 0, width and height from 1"
        )
    regions = values.astype(np.int64)
    if (pairs := overlaps(regions)).size:
        raise ValueError(
            f"regions {pairs[0, 0] + 1} and {pairs[0, 1] + 1} overlap. Each is [x, y, width, "
            "height], not two corners"
        )
    return regions


def overlaps(regions: Regions) -> NDArray[np.intp]:
    """The pairs of regions that share a pixel."""
    start, end = regions[:, :2], regions[:, :2] + regions[:, 2:]
    shared = ((start[:, None] < end) & (start < end[:, None])).all(axis=2)
    return np.argwhere(np.triu(shared, 1))


def _box(region: Sequence[int], margin: int = 0) -> tuple[slice, slice]:
    x, y, width, height = region
    return (
        slice(max(y - margin, 0), y + height + margin),
        slice(max(x - margin, 0), x + width + margin),
    )


class CameraInputs(Inputs):
    """Sums regions of each frame. Without `regions`, its one channel is the whole frame.

    Parameters
    ----------
    background : what a pixel reads without the port's light. "around" takes it from a border
        around each region, in every frame. Or give a number, or a region that no port lights.
    shape : (height, width), for frames that come as one long row. If the frames show it to be
        the wrong way round, it is turned, with a warning.
    bits : pixels are unsigned numbers of this many bits, though they may come as signed ones.
        Without it, that is told from the pixels and from their `saturation`.
    discard : frames to pass over before each reading. Without it, they are counted from the light.
    timeout : seconds for which a free-running camera may give the same frame.
    """

    def __init__(
        self,
        frames: Frames,
        regions: ArrayLike | None,
        *,
        background: Background = "around",
        shape: tuple[int, int] | None = None,
        bits: int | None = None,
        saturation: float = 0.0,
        discard: int | None = None,
        timeout: float = 5.0,
    ) -> None:
        self._frames, self._shape, self._bits = frames, shape, bits
        self._saturation = saturation
        self._shape_known = not shape or shape[0] == shape[1]
        self._shape_doubted = not self._shape_known  # whether to look at it in the next frame
        self._background = background
        try:
            self.regions = None if regions is None else as_regions(regions)
            if isinstance(background, str) and background != "around":
                raise ValueError('give background as "around", a number or a region')
            self._blank = as_regions([background]) if np.ndim(background) else None
        except ValueError as error:
            raise InputError(f"Cannot use the camera's regions: {error}.") from None
        [self._source] = frames.sources
        self.old_frames = OldFrames(self._source, discard, timeout)
        self.sources = [self._source]
        if self.regions is not None:
            self.sources = [f"{self._source}[{x},{y},{w},{h}]" for x, y, w, h in self.regions]
        self.frame: Floats = np.empty((0, 0))  #: the last one
        self._lock = Lock()
        self._laid_out: tuple[int, ...] | None = None
        self._last = np.zeros((3, len(self.sources)))  # sums, brightest pixels and backgrounds
        # Regions that fit only the other way round must wait for a frame to show which is right.
        if shape and (self._beyond(shape) is None or self._beyond(shape[::-1]) is not None):
            self._lay_out(shape)

    @property
    def shape(self) -> tuple[int, int] | None:
        """The height and width that were given, put the right way round."""
        return self._shape

    def with_regions(self, regions: ArrayLike) -> "CameraInputs":
        """The same camera, read in other regions."""
        other = CameraInputs(
            self._frames,
            regions,
            background=self._background,
            shape=self._shape,
            bits=self._bits,
            saturation=self._saturation,
        )
        other.old_frames = self.old_frames
        return other

    def acquire(self, channels: Channels, count: int) -> Floats:
        rows, brightest = np.empty((count, len(channels))), np.full(len(channels), -np.inf)
        with self._lock:
            for number, row in enumerate(rows):  # one at a time, since frames are large
                if number:
                    self._take()
                else:
                    self.old_frames.pass_over(self._take)
                found = np.array([self._measure(index) for index in channels]).T
                row[:], brightest = found[0], np.maximum(brightest, found[1])
            self._last[:, channels] = found[0], brightest, found[2]
        if not np.isfinite(rows).all():
            raise HardwareError(f"{self._source} holds NaN or infinity. Check the camera.")
        return rows

    def peaks(self, channels: Channels, signals: Floats) -> Floats:
        return self._last[1, channels]

    def capacity(self, saturation: Floats) -> Floats:
        """The sum at which each region would saturate, if its spot is like the brightest now."""
        total, peak, level = self._last[:, np.argmax(self._last[0])]
        return np.asarray((saturation - level) * total / (peak - level) if peak > level else 0)

    def stage(self) -> None:
        self._frames.stage()
        self.old_frames.begin_run()
        self._shape_doubted = not self._shape_known
        if not self.frame.size or self._shape_doubted:  # so that a misfit is told before any move
            try:
                with self._lock:
                    self._take()
            except Exception:
                self._frames.unstage()
                raise

    def unstage(self) -> None:
        self._frames.unstage()

    def close(self) -> None:
        self._frames.close()

    def _take(self) -> Floats:
        frame = np.squeeze(self._frames.arrays(1)[0])
        frame = (frame if self._bits else unsigned(frame, self._saturation)).astype(float)
        if self._bits:
            frame %= 2**self._bits
        self._shape_known |= frame.ndim == 2
        if self._shape and frame.ndim == 1:
            size = self._shape[0] * self._shape[1]
            if frame.size >= size and not frame[size:].any():  # a waveform may be padded
                frame = frame[:size].reshape(self._shape_of(frame[:size], *self._shape))
        if self._shape and frame.shape == self._shape[::-1] != self._shape:
            self._shape, self._laid_out = self._shape[::-1], None
            warnings.warn(
                f"The frames of {self._source} are {self._shape[1]} wide and {self._shape[0]} "
                "high, and are read as that. Swap `width` and `height`.",
                stacklevel=1,
            )
        if frame.ndim != 2 or frame.shape != (self._shape or frame.shape):
            raise HardwareError(
                f"{self._source} gives an array of shape {frame.shape}. Set the camera to one "
                "grey image, and give its `width` and `height` as they now are."
            )
        if frame.shape != self._laid_out:
            if self._laid_out and self.regions is not None:
                raise HardwareError(
                    f"The frames of {self._source} have changed size, so the regions no longer "
                    "hold. Undo the camera's binning or cropping, or find the spots again."
                )
            self._lay_out(frame.shape)
        self.frame = frame
        return frame

    def _shape_of(self, pixels: Floats, height: int, width: int) -> tuple[int, int]:
        """The shape of a flat frame: the given one, unless the frame clearly shows the other."""
        doubted, self._shape_doubted = self._shape_doubted, False
        if self._shape_known or not doubted:
            return height, width
        length = row_length(pixels, width, height)
        self._shape_known = length is not None
        # A row of tiny spots can mislead, so regions that hold the light as they are settle it.
        given, turned = (self._caught(pixels, s) for s in ((height, width), (width, height)))
        return (width, height) if length == height and turned >= given else (height, width)

    def _caught(self, pixels: Floats, shape: tuple[int, int]) -> float:
        """The light in the regions, if a flat frame has this shape."""
        if self._beyond(shape) is not None:
            return -np.inf
        regions = () if self.regions is None else self.regions
        return float(sum(pixels.reshape(shape)[_box(region)].sum() for region in regions))

    def _beyond(self, shape: tuple[int, ...]) -> list[int] | None:
        """The first region that does not fit frames of this shape, if any."""
        given = (
            region for some in (self.regions, self._blank) if some is not None for region in some
        )
        return next((r.tolist() for r in given if (r[:2] + r[2:] > shape[::-1]).any()), None)

    def _lay_out(self, shape: tuple[int, ...]) -> None:
        """Find each region's pixels, and those of its background, in frames of this shape."""
        height, width = shape
        regions = np.array([[0, 0, width, height]]) if self.regions is None else self.regions
        if beyond := self._beyond(shape):
            raise InputError(
                f"The region {beyond} is beyond the frame, which is {width} "
                f"wide and {height} high. Each region is [x, y, width, height]."
            )
        self._boxes = [_box(region) for region in regions]
        self._around: list[NDArray[np.intp]] = []
        if self.regions is not None and not isinstance(self._background, int | float):
            free = np.arange(height * width).reshape(shape)
            for box in self._boxes:
                free[box] = -1
            for number, region in enumerate(regions, 1):
                margin = max(2, min(region[2:]) // 2)
                near = free[_box(region, margin) if self._blank is None else _box(self._blank[0])]
                if (near := near[near >= 0]).size < _FEWEST_AROUND:
                    raise InputError(
                        f"Region {number} has no background beside the regions. Give `background` "
                        "as a number, or as a region that no port lights."
                    )
                self._around.append(near[:: 1 + near.size // _MOST_AROUND])
        self._laid_out = tuple(shape)

    def _measure(self, index: int) -> tuple[float, float, float]:
        pixels = self.frame[self._boxes[index]]
        level = self._background if isinstance(self._background, int | float) else 0.0
        if self._around:
            around = np.sort(self.frame.take(self._around[index]))
            level = around[around.size // _TRIM : around.size - around.size // _TRIM].mean()
        return pixels.sum() - level * pixels.size, pixels.max(), level


def camera_detectors(
    camera: Any,
    regions: ArrayLike,
    *,
    field: str | None = None,
    background: Background = "around",
    saturation: float = 0.0,
    discard: int | None = None,
    timeout: float = 5.0,
    name: str = "detectors",
) -> PhotodiodeBank:
    """Detectors that read a camera. Runs store one sum for each region, and no frames.

    Parameters
    ----------
    camera : a Readable whose `trigger` takes a new 2-D image.
    regions : [x, y, width, height] of each port, in pixels from the top left corner.
    field : the field that holds the image, if the camera reads several.
    background : "around" subtracts what a border around each region reads in the same frame. Or
        give a pixel's dark value, or a region that no port lights.
    saturation : the value at which a pixel saturates; 0 if unknown.
    discard : frames to skip before each reading, as the camera took them before the move.
        By default the first readings count them.
    timeout : seconds for a frame.
    """
    frames = DeviceFrames(camera, field, timeout=timeout)
    driver = CameraInputs(
        frames,
        regions,
        background=background,
        saturation=saturation,
        discard=discard,
        timeout=timeout,
    )
    return PhotodiodeBank(driver, saturation=saturation, name=name)
