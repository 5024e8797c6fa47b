"""What the frames themselves show of a camera's habits. The thresholds are tuned."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gm_bluesky._util.arrays import Floats
from gm_bluesky._util.wording import counted
from gm_bluesky.devices.deadline import Deadline
from gm_bluesky.devices.drivers import HardwareError

_CLEAR = 8.0  # standard deviations of the noise
_MAD = 1.48  # a normal distribution's standard deviation over its median deviation
_SAMPLED = 10_000  # pixels, from which a frame's dark level and noise are taken
_DEEP = 4  # no noise reaches the most negative number divided by this
_ALIKE = 0.02  # the part by which rows must agree better under one width than under the other
_BURST = 4  # frames in a row, one more than the most old ones that are noticed
_STILL_BURSTS = 4  # in one run, after which light that does not change is no longer watched
_SLOWEST = 1.0  # seconds between the frames of a camera that is noticed to run freely
_POLL = 0.005  # seconds
_BLOCKS = 24  # along a side; frames are compared in sums over blocks, which have little noise
_CHANGE = 0.05  # of the light, the least that counts as a move's work; a laser flickers by less
_NOISES = 3.0  # times the change from one frame to the next, likewise


def unsigned(pixels: NDArray[Any], saturation: float) -> NDArray[Any]:
    """Undo the wrapping of bright pixels in an array of signed 8 or 16 bits.

    Negative pixels are left alone if they may be noise around a dark level of 0.
    """
    if pixels.dtype.kind != "i" or pixels.itemsize > 2 or pixels.min(initial=0) >= 0:
        return pixels
    half = 2 ** (8 * pixels.itemsize - 1)
    dark, noise = _dark_and_noise(pixels)
    below = 0 if saturation >= half or dark > _CLEAR * noise else -half // _DEEP
    return np.where(pixels < below, pixels + 2.0 * half, pixels)


def row_length(pixels: Floats, given: int, other: int) -> int | None:
    """Which of two lengths a flat frame's rows have, or None if it does not show.

    A spot's flanks recur one row further on. Taking slopes leaves out any banding of the rows.
    """
    slopes = np.nan_to_num(pixels[2:] - pixels[:-2], posinf=0, neginf=0)
    noise = _dark_and_noise(slopes)[1]
    slopes[np.abs(slopes) < _CLEAR / 2 * noise] = 0  # or a large frame's noise would hide the spots
    alike = {n: float(slopes[n:] @ slopes[:-n]) for n in (given, other)}
    chance = _CLEAR * noise * float(np.sqrt(2 * slopes @ slopes))
    best, worst = sorted(alike, key=alike.__getitem__, reverse=True)
    return best if alike[best] - alike[worst] > max(chance, _ALIKE * abs(alike[best])) else None


def _dark_and_noise(pixels: NDArray[Any]) -> tuple[float, float]:
    some = pixels.ravel()[:: 1 + pixels.size // _SAMPLED].astype(float)
    dark = float(np.median(some))
    return dark, _MAD * float(np.median(np.abs(some - dark)))


class OldFrames:
    """Passes over the frames that a camera hands out from before a move.

    Unless their number is given, the first readings each take several frames. Once the light has
    changed between two readings, the frames that still show the former one are counted.

    A camera that gives the same noise twice, and then other noise, runs freely and hands out its
    latest frame. Its next one may have begun before the move, so the one after that is taken.
    """

    def __init__(self, source: str, count: int | None, timeout: float) -> None:
        self._source, self._timeout = source, timeout
        self._runs_freely: bool | None = None
        self.count = count  #: None while it is unknown
        self.noticed = 0  #: as many as were found, and not given
        self.begin_run()

    def begin_run(self) -> None:
        self._bursts = _STILL_BURSTS
        self._before: Floats | None = None

    def pass_over(self, take: Callable[[], Floats]) -> None:
        """Call `take` until it has given a frame of the present light."""
        if self._runs_freely:
            self._next(take, self._next(take, take()))
            return
        if self.count is not None or not self._bursts:
            for _ in range(1 + (self.count or 0)):
                take()
            return
        self._bursts -= 1
        frames = [_blocks(latest := take()) for _ in range(_BURST)]
        if self._runs_freely is None and (frames[-2] == frames[-1]).all() and _is_noisy(latest):
            self._runs_freely = _changed(take, latest, _SLOWEST) is not None
            if self._runs_freely:
                self.pass_over(take)
                return
        before = frames[-1] if self._before is None else self._before
        if before.shape == frames[-1].shape:
            change = np.linalg.norm(frames[-1] - before)
            if np.linalg.norm(frames[-1] - frames[-2]) > change / _NOISES > 0:
                frames.append(_blocks(take()))  # It has only just changed, or is noisy.
            self._judge(before, frames)
        self._before = frames[-1]

    def _next(self, take: Callable[[], Floats], frame: Floats) -> Floats:
        if (other := _changed(take, frame, self._timeout)) is None:
            raise HardwareError(
                f"{self._source} has given the same frame for {self._timeout:g} s. Is the camera "
                "still running?"
            )
        return other

    def _judge(self, before: Floats, frames: list[Floats]) -> None:
        last, norm = frames[-1], np.linalg.norm
        least = max(_NOISES * norm(last - frames[-2]), _CHANGE * norm(last - np.median(last)))
        if not norm(last - before) > least:
            return
        old = [norm(frame - before) < norm(frame - last) / _NOISES for frame in frames]
        self.count = self.noticed = old.index(False)
        if self.noticed:
            warnings.warn(
                f"{self._source} hands out {counted(self.noticed, 'frame')} from before each move. "
                f"Such frames are dropped from now on. Raise `discard` by {self.noticed} to have "
                "that done from the start.",
                stacklevel=1,
            )


def _is_noisy(frame: Floats) -> bool:
    return _dark_and_noise(np.diff(frame))[1] > 0


def _changed(take: Callable[[], Floats], frame: Floats, seconds: float) -> Floats | None:
    """The first frame that differs from this one, if any comes in time."""
    deadline = Deadline(seconds)
    while np.array_equal(other := take(), frame):
        if deadline.passed:
            return None
        time.sleep(_POLL)
    return other


def _blocks(frame: Floats) -> Floats:
    """Means over blocks of pixels."""
    for axis, size in enumerate(frame.shape):
        starts = np.arange(0, size, -(-size // _BLOCKS))
        sums = np.add.reduceat(frame, starts, axis)
        frame = sums / np.expand_dims(np.diff(starts, append=size), 1 - axis)
    return frame
