"""The spectrum of a phase lock's corrections, from the drive that it recorded.

The lock reads in pairs, at its setpoint plus and minus a dither. The middle of each pair is the
setpoint, and the setpoint's steps are the corrections.
"""

import json
from collections import deque

import numpy as np

from gm_bluesky._util.arrays import TURN, Floats
from gm_bluesky.app.monitor.values import Message, numbers
from gm_bluesky.model.bench import BenchDescription
from gm_bluesky.model.response import MirrorResponse

FEWEST_IN_MEAN = 20  # readings; a mean of N may split two pairs, and keep 2/N of the dither
_FEWEST_ROWS = 8  # readings from which it can be told which of them are pairs
_LARGEST_STEP = np.pi / 2  # rad; a lock cannot follow more, so this is a 2π reset or a relock
_SHORTEST_STEP = 0.01  # seconds between the setpoints kept, about one batch of a burst
_MOST_SETPOINTS, _MOST_SHIFTERS = 4096, 32  # kept for the spectrum, which is 1 MB
_SEGMENT, _FEWEST_POINTS = 512, 32  # of the even grid: in a segment at most, and in all at least
_BREAK_SECONDS, _BREAK_STEPS = 5.0, 10  # a gap longer than both is a pause or a loss of light
_COVERED = 0.75  # the fraction of the time in which setpoints are no further apart than the grid


def v2pi_of(details: str) -> Floats | None:
    """Each shifter's V2π, from the ``details`` of the codebook or tuning that is held."""
    held = json.loads(details)
    if held.get("volts_per_turn") is not None:
        return np.array(held["volts_per_turn"], float)
    return MirrorResponse.from_dict(held["model"]["response"]).v2pi if held.get("model") else None


def _welch(series: Floats, step: float) -> tuple[Floats, Floats]:
    """The frequencies, and the rows' mean power density. SciPy's takes seconds to import."""
    length = min(_SEGMENT, series.shape[1] // 4 * 2)
    segments = np.lib.stride_tricks.sliding_window_view(series, length, axis=1)[:, :: length // 2]
    ramp, window = np.linspace(-1, 1, length), np.hanning(length + 1)[:-1]
    slopes = segments @ ramp / (ramp @ ramp)
    level = segments - segments.mean(axis=-1, keepdims=True) - slopes[..., None] * ramp
    power = np.mean(abs(np.fft.rfft(level * window)) ** 2, axis=(0, 1))
    return np.asarray(np.fft.rfftfreq(length, step), float), 2 * step * power / (window @ window)


class Corrections:
    """The latest setpoints of one lock, in rad."""

    def __init__(self, bench: BenchDescription, v2pi: Floats) -> None:
        self._bench, self._gain = bench, TURN / bench.actuator.turn_effort(v2pi)
        self._kept = np.linspace(0, len(v2pi) - 1, min(len(v2pi), _MOST_SHIFTERS)).astype(int)
        self._unpaired = np.empty((0, 1 + len(v2pi)))  # rows of a time and the phases
        self._last: Floats | None = None
        self._total = np.zeros(len(self._kept))
        self._points = deque[Floats](maxlen=_MOST_SETPOINTS)  # rows of a time and the totals

    def lose_track(self) -> None:
        """The next reading does not follow the last, so the two are no pair."""
        self._unpaired = self._unpaired[:0]

    def add(self, times: Floats, volts: Floats, *, means: bool) -> None:
        """Take in consecutive readings of the dither, or their stored `means`."""
        rows = np.column_stack([times, self._bench.actuator.effort(volts) * self._gain])
        rows = rows if means else self._setpoints(rows)
        for row in rows[np.isfinite(rows).all(axis=1)]:
            if not self._points or row[0] - self._points[-1][0] >= _SHORTEST_STEP:
                self._total = self._total + self._step(row[1:])[self._kept]
                self._points.append(np.append(row[0], self._total))

    def message(self) -> Message | None:
        """The amplitude spectral density in rad/√Hz, as the rms over shifters. None if too soon."""
        if len(self._points) < _FEWEST_POINTS:
            return None
        points = np.array(self._points)
        gaps = np.diff(points[:, 0])
        breaks = np.flatnonzero(gaps > max(_BREAK_SECONDS, _BREAK_STEPS * np.median(gaps)))
        points = points[breaks[-1] + 1 :] if breaks.size else points
        if len(points) < _FEWEST_POINTS:
            return None
        times, gaps = points[:, 0], np.diff(points[:, 0])
        # A finer grid would fill the gaps with straight lines, and understate the fast corrections.
        step = np.quantile(gaps, _COVERED, weights=gaps, method="inverted_cdf")
        if len(grid := np.arange(times[0], times[-1], step)) < _FEWEST_POINTS:
            return None
        even = [np.interp(grid, times, phases) for phases in points.T[1:]]
        hertz, density = _welch(np.array(even), float(step))
        shown = slice(2, -1)  # Detrending empties the first two, and the last is one-sided.
        return {
            "hertz": numbers(hertz[shown]),
            "density": numbers(np.sqrt(density[shown]), 3),
            "seconds": float(times[-1] - times[0]),
            "shifters": len(self._kept),
        }

    def _setpoints(self, rows: Floats) -> Floats:
        """No reading says which pair it is of, but only the true pairs' middles are steady."""
        rows = self._unpaired = np.vstack([self._unpaired, rows])
        if len(rows) < _FEWEST_ROWS:
            return rows[:0]
        middles = (rows[1:] + rows[:-1]) / 2
        moves = np.minimum(abs(middles[2:, 1:] - middles[:-2, 1:]), _LARGEST_STEP)
        first = int(moves[1::2].mean() < moves[::2].mean())
        self._unpaired = rows[len(rows) - (len(rows) - first) % 2 :]
        return np.asarray(middles[first::2])

    def _step(self, phases: Floats) -> Floats:
        step, self._last = phases - (phases if self._last is None else self._last), phases
        if self._bench.transmitted:
            return np.where(abs(step) < _LARGEST_STEP, step, 0)
        # A phase that all inputs share changes no power, and heaters move it to keep cool.
        step -= np.sort(step)[len(step) // 2]
        step[abs(step) >= _LARGEST_STEP] = 0
        return np.asarray(step - step.mean())
