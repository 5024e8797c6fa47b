"""How many samples the light takes to follow a step in a burst, measured from the light itself.

Each shifter in turn steps between three settings, a third of a turn apart, so that no fringe's
peak can hide its lag. Their order changes from one round to the next, so that a delay of several
steps cannot pass for none.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import bluesky.plan_stubs as bps
import numpy as np
from bluesky.utils import MsgGenerator
from numpy.typing import NDArray

from gm_bluesky._util.arrays import Floats, shares_of
from gm_bluesky._util.wording import counted, percent
from gm_bluesky.app.bench.check import Findings
from gm_bluesky.app.bench.stroke import Stroke
from gm_bluesky.app.bench.word_check import light_shifter
from gm_bluesky.channels.burst_table import BurstTable
from gm_bluesky.devices import Burst
from gm_bluesky.devices.drivers import Timing
from gm_bluesky.model.readouts import READOUTS

# Every way to take each of the six steps once, from setting 0 and back to it.
_ROUNDS = np.array(
    [[*map(int, way)] for way in ("120210", "201210", "102120", "210120", "121020", "212010")]
)
_SETTLED = 0.01  # of the light's step
_CREEP = 0.05  # of the step: the most that is put down to a piezo's creep, which never ends
_NOISY = 0.05  # of the step; noise that could hide more is worth more rounds, and then a note
_COARSEST = 0.25  # of the step; a lag that noise hides up to this size cannot be timed
_CHANCE = 4.5  # times its mean, which the noise's square passes in one sample of a million
_FOLLOWS = 4.0  # a step's square over its variance between rounds; a long delay gives under 1
_ROWS = (12, 32)  # the fewest and the most that are read after a step
_WATCHED = 8 / 3  # a step is watched for this many lags, so that its last quarter has settled
_REPEATS = (2, 6, 24)  # rounds: the fewest that show the noise, the usual, and the most
_BURST_TIME = 2.0  # seconds that a burst may take, unless it has the fewest rounds
_LONGEST_DWELL = 0.5  # seconds; shifters that need longer gain nothing from bursts
_SLOWEST = 2.0  # settings a second: the lowest rate that [burst] takes
_MARGIN = 1.3  # on the lag, which leaves a quarter of `_SETTLED` of an exponential's step


@dataclass(frozen=True)
class _Steps:
    """The three settings of one shifter, or three words."""

    name: str
    shifter: int
    settings: Floats
    words: NDArray[Any] | None = None


@dataclass(frozen=True)
class _Lag:
    samples: float  #: the first sample that has settled; infinite if none has
    resolution: float  #: the part of a step that noise could hide


class BurstCheck:
    def __init__(self, stroke: Stroke, flyer: Burst, findings: Findings) -> None:
        self._stroke, self._flyer, self._findings = stroke, flyer, findings
        self._stride = 1  # samples to a row, as the slowest shifter so far needed
        self._dim: list[str] = []  # those whose steps were lost in the noise

    def judge(self, wait: float, tell: Callable[[str], None]) -> MsgGenerator[None]:
        """Add the lag to the findings. `wait` is the seconds in which a stepped move settles."""
        findings, timing, lags = self._findings, self._flyer.timing, []
        assert findings.burst is not None
        for steps in self._all_steps():
            tell(f"Timing {steps.name} in a burst")
            if (lag := (yield from self._lag(steps, timing, wait))) is None:
                self._dim.append(steps.name)
                continue
            lags.append((lag, steps))
            if lag.samples == math.inf:
                findings.problems.append(
                    f"In a burst, the light does not settle while {steps.name} holds a setting "
                    f"for {_LONGEST_DWELL:g} s. Remove [burst], and the bench is stepped."
                )
                return
        if self._dim or not lags:
            which = ", ".join(self._dim) if lags else "the phase shifters"
            findings.notes.append(
                f"There is too little light to time {which} in a burst. Time them with more "
                "light, or take `rate` from their data sheet."
            )
        if not lags:
            return
        lag, slowest = max(lags, key=lambda each: each[0].samples)
        seconds = lag.samples / timing.sample_rate
        findings.burst |= {"lag_samples": int(lag.samples), "lag": seconds}
        if lag.samples > timing.settle_samples:
            advice = yield from self._advise(slowest, timing, lag.samples, wait)
            findings.problems.append(
                f"In a burst, the light follows {slowest.name} after "
                f"{counted(int(lag.samples), 'sample')} ({seconds:.2g} s), and settle_samples is "
                f"{timing.settle_samples}. {advice}"
            )
        elif (hidden := max(each.resolution for each, _ in lags)) > _NOISY:
            findings.notes.append(
                f"In a burst, noise could hide the last {percent(hidden, 0)} of a step. Check "
                "`rate` with more light."
            )

    def _all_steps(self) -> list[_Steps]:
        """Of each shifter that made fringes, and of a transmitter that the card sets."""
        stroke, findings, found = self._stroke, self._findings, []
        kind = stroke.actuator
        low, rest, high = map(kind.effort, (stroke.low, stroke.rest, stroke.high))
        for index, row in enumerate(findings.mirrors):
            if turn := row["volts_per_turn"]:
                span = min(2 / 3 * kind.effort(np.abs(turn)), high[index] - low[index])
                efforts = max(low[index], rest[index] - span / 2) + np.linspace(0, span, 3)
                volts = np.clip(kind.volts(efforts), stroke.low[index], stroke.high[index])
                found.append(_Steps(f"phase shifter {index + 1}", index, volts))
        if (transmitter := self._flyer.transmitter) and transmitter.words > 1:
            words = np.arange(3) % transmitter.words + 1
            found.append(_Steps("the transmitter", 0, np.full(3, stroke.rest[0]), words))
        return found

    def _advise(self, steps: _Steps, given: Timing, lag: float, wait: float) -> MsgGenerator[str]:
        """Try a lower rate, and then more samples, as a converter's delay is a number of them."""
        needed = math.ceil(_MARGIN * lag)
        more = replace(given, settle_samples=needed)
        slower = replace(given, rate=_rounded(given.rate * given.settle_samples / (_MARGIN * lag)))
        both = replace(more, rate=_rounded(given.sample_rate / more.samples))
        for timing in (slower, more, both):
            if timing.rate < _SLOWEST or self._flyer.clock.refusal(timing):
                continue
            self._stride = 1
            found = yield from self._lag(steps, timing, wait)
            if found and found.samples <= timing.settle_samples:
                keys = [k for k in ("rate", "settle_samples") if vars(timing)[k] != vars(given)[k]]
                for key in keys:
                    self._findings.advise("burst", key, vars(timing)[key])
                lines = " and ".join(f"{key} = {vars(timing)[key]:.10g}" for key in keys)
                return f"Give {lines} in [burst]."
        return "No rate was found that it can follow. Remove [burst], and the bench is stepped."

    def _lag(self, steps: _Steps, timing: Timing, wait: float) -> MsgGenerator[_Lag | None]:
        """None if the light shows the steps too faintly."""
        stroke, rate = self._stroke, timing.sample_rate
        yield from stroke.go(stroke.bench.mirrors, stroke.rest, wait)
        if stroke.bench.circuit and steps.words is None:
            yield from light_shifter(stroke, steps.shifter)
        yield from stroke.go(stroke.bench.mirrors.members[steps.shifter], steps.settings[0], wait)
        least = math.ceil(_WATCHED * (timing.settle_samples + 1))
        rows = int(np.clip(max(least, _LONGEST_DWELL * rate), *_ROWS))
        stride = finest = max(self._stride, math.ceil(least / rows))
        longest, refined = math.ceil(_LONGEST_DWELL * rate / rows), False
        while True:
            lag = yield from self._watch(steps, rows, Timing(rate / stride, stride - 1, 1))
            if lag and lag.samples <= rows / _WATCHED:
                if refined or stride == finest or 3 * lag.samples >= rows / _WATCHED:
                    self._stride = stride
                    return replace(lag, samples=max((lag.samples + 1) * stride - 1, 1))
                stride, refined = max(finest, stride // 3), True  # it was lengthened too far
            # A faint step may be a slow one. Once that has been ruled out, it is not tried again.
            elif stride >= longest or (lag is None and self._dim):
                return lag and replace(lag, samples=math.inf)
            else:
                stride = min(stride * (2 if lag else 8), longest)

    def _watch(self, steps: _Steps, rows: int, timing: Timing) -> MsgGenerator[_Lag | None]:
        """The lag in rows, from more rounds if the usual ones leave much noise."""
        fewest, usual, most = _REPEATS
        fit = max(fewest, int(_BURST_TIME * timing.rate / (6 * rows)))
        lag = None
        for rounds in sorted({min(usual, fit), min(most, fit)}):
            order = np.append(0, np.resize(_ROUNDS, (rounds, 6)))
            light = yield from self._play(steps, order, rows, timing)
            # Drift can spoil a longer burst.
            lag = _settling(light, order, creeps=self._stroke.actuator.memory) or lag
            if lag is None or lag.resolution <= _NOISY or lag.samples > rows / _WATCHED:
                break
        return lag if lag and lag.resolution <= _COARSEST else None

    def _play(
        self, steps: _Steps, order: Floats, rows: int, timing: Timing
    ) -> MsgGenerator[Floats]:
        """The light while each setting is held: settings x rows x ports.

        The flyer is called directly, as the RunEngine would store all these readings in a run.
        """
        flyer, held = self._flyer, np.repeat(order, rows).astype(int)
        detectors, given = flyer.detectors, flyer.timing
        words = None if steps.words is None else steps.words[held]
        table = BurstTable(steps.settings[held, None], [steps.shifter], held >= 0, words)
        readings: list[Floats] = []
        try:
            flyer.timing = timing
            while len(readings) < len(held):  # A pause cuts a burst short.
                flyer.prepare(table)
                flyer.kickoff()
                while not flyer.complete().done:
                    yield from bps.sleep(0.005)
                flyer.complete().wait()
                pages = flyer.collect_pages()
                readings = [row for page in pages for row in page["data"][detectors.name]]
        finally:
            flyer.stop()
            flyer.timing = given
        powers = READOUTS[detectors.readout].linear(np.array(readings))
        light = shares_of(powers) if detectors.size > 1 else powers
        return light.reshape(len(order), rows, -1)


def _settling(light: Floats, order: Floats, *, creeps: bool) -> _Lag | None:
    """The first row from which the light stays at its end. None if it does not follow the steps."""
    rows = light.shape[1]
    ends = light[:, -rows // 4 :].mean(axis=1)
    # Drift turns the planes, so each serves for a few rounds only.
    parts = np.array_split(np.arange(1, len(order)), -(-len(order[1:]) // _ROUNDS.size))
    planes = np.array([plane for at in parts for plane in [_plane(ends[at], order[at])] * len(at)])
    alike = np.argsort(3 * order[:-1] + order[1:], kind="stable").reshape(6, -1)  # step x round
    moves = (np.diff(ends, axis=0)[:, None] @ planes)[alike, 0]
    step = np.sum(moves.mean(axis=1) ** 2)
    if step <= _FOLLOWS * moves.var(axis=1, ddof=1).sum():
        return None
    # Each is measured from its own end, so that drift only adds to the scatter between rounds.
    left = ((light - ends[:, None])[1:] @ planes)[alike]
    square = np.sum(left.mean(axis=1) ** 2, axis=(0, 2)) / step
    noise = left.var(axis=1, ddof=1).sum(axis=(0, 2)) / (alike.shape[1] * step)
    usual = np.median(noise)
    # Unlike a lag, creep has more than half as far to go after twice the time.
    later = np.sqrt(square[np.minimum(2 * np.arange(rows) + 1, rows - 1)])
    allowed = _SETTLED + creeps * np.minimum(2 * later, _CREEP)
    moving = square > allowed**2 + _CHANCE * np.maximum(noise, usual)
    return _Lag(int(np.flatnonzero(moving).max(initial=-1)) + 1, math.sqrt(_CHANCE * usual))


def _plane(ends: Floats, order: Floats) -> Floats:
    """Ports x 3: onto the plane of the three settings' light. All that is outside it is noise."""
    levels = np.array([ends[order == setting].mean(axis=0) for setting in range(3)])
    settings, _, ports = np.linalg.svd(levels - levels.mean(axis=0), full_matrices=False)
    return np.asarray((settings[:, :2] @ ports[:2]).T)


def _rounded(rate: float) -> float:
    """Down to two figures."""
    unit = 10.0 ** (math.floor(math.log10(rate)) - 1)
    return float(f"{math.floor(rate / unit) * unit:.2g}")
