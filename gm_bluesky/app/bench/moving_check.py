"""The plan of `check --move`: a camera's regions, the meters, lag, volts per turn and drift."""

from collections.abc import Callable
from functools import partial

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np
from bluesky.utils import MsgGenerator

from gm_bluesky._util.arrays import Floats
from gm_bluesky._util.wording import numbered
from gm_bluesky.app.bench.build import Bench
from gm_bluesky.app.bench.burst_check import BurstCheck
from gm_bluesky.app.bench.check import NOISY, Findings, inspect_detectors
from gm_bluesky.app.bench.clamp_check import find_stop
from gm_bluesky.app.bench.lag_check import LagCheck
from gm_bluesky.app.bench.link_check import advise_links, put_back, try_pace, try_readbacks
from gm_bluesky.app.bench.meter_check import MeterCheck
from gm_bluesky.app.bench.spot_check import find_spots, with_regions
from gm_bluesky.app.bench.stroke import Stroke
from gm_bluesky.app.bench.word_check import check_words, light_shifter
from gm_bluesky.devices import Burst
from gm_bluesky.devices.camera import CameraInputs
from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.model.circuit import columns_in
from gm_bluesky.model.readouts import READOUTS
from gm_bluesky.optics.fringes import FringeFit
from gm_bluesky.plans import phase_sweep
from gm_bluesky.plans._parking import parking

# All tuned.
_SHORTEST_TURN = 8.0  # volts, assumed of a piezo where the file gives none
_POINTS_A_TURN = 8
_POINTS = (40, 400)
_PHOTONS = 30  # a port, in each reading of a sweep
_NO_LOOP, _LOOP = 0.02, 0.05  # turns; a loop between these may be a piezo's, or only drift
_DRIFT_READINGS = 120

Tell = Callable[[str], None]


def measure_bench(bench: Bench, findings: Findings, tell: Tell) -> MsgGenerator[None]:
    """Add the measurements to `findings`, and put the mirrors back. Each sweep is a run.

    A bad ending leaves heaters cold. All but the lag in a burst is measured step by step, so that
    too high a rate spoils nothing.
    """
    mirrors, flyer = bench.mirrors, bench.burst
    start = mirrors.get()
    settings = {each: each.get() for each in (mirrors.settle_time, bench.detectors.averages)}
    if (transmitter := bench.transmitter) is not None:
        word = np.clip(np.nan_to_num(transmitter.get()), 1, transmitter.words)
        settings[transmitter] = round(word)

    def measure() -> MsgGenerator[None]:
        yield from _measure(bench, flyer, findings, tell)
        for setting, value in settings.items():
            yield from bps.mv(setting, value)
        yield from put_back(bench, start)

    heats = ACTUATORS[mirrors.actuator].heats
    safe = np.clip(np.zeros(mirrors.size) if heats else np.nan_to_num(start), *mirrors.limits)
    mirrors.flyer = None
    try:
        yield from parking(measure(), lambda _: [(mirrors, safe), *settings.items()])
    finally:
        mirrors.flyer = flyer
    advise_links(bench, findings)


def _measure(
    bench: Bench, flyer: Burst | None, findings: Findings, tell: Tell
) -> MsgGenerator[None]:
    if bench.transmitter:
        yield from bps.mv(bench.transmitter, 1)
    if isinstance(bench.detectors.driver, CameraInputs):
        tell("Looking for the spots")
        spots = yield from bpp.stage_wrapper(find_spots(Stroke(bench), findings), [bench.detectors])
        findings.picture = (
            spots.swing,
            spots.shape,
            spots.regions,
            "Change with the phase shifters (rms)",
        )
        if findings.problems:
            return
        bench = with_regions(bench, spots.regions)
        inspect_detectors(bench, findings)
        if findings.problems:
            return

    stroke, mirrors, detectors = Stroke(bench), bench.mirrors, bench.detectors
    staged = partial(bpp.stage_wrapper, devices=[detectors])
    given = mirrors.settle_time.get()
    # Counters and a camera's regions have no units or ranges of their own.
    metered = not (
        READOUTS[detectors.readout].counted or isinstance(detectors.driver, CameraInputs)
    )
    meters = MeterCheck(stroke, findings)
    yield from try_readbacks(stroke, findings, given)
    if metered and not findings.problems:
        tell("Comparing the detectors")
        yield from staged(meters.levels(given))
    if metered and not findings.problems:  # or the timing would take a clipped reading for a lag
        yield from staged(meters.ranges(given))
    if findings.problems:
        return
    wait = yield from staged(LagCheck(stroke, findings).settle_time(tell))
    if not findings.problems:
        yield from staged(try_pace(stroke, findings, wait or given))
    if findings.problems:
        return
    if findings.lag and given < findings.lag:
        findings.notes.append(
            f"The light lags a move by about {findings.lag:.2g} s, and settle_time is {given:g} s."
        )
    yield from stroke.go(mirrors, stroke.rest, given if wait is None else wait)
    if READOUTS[detectors.readout].counted and findings.light:
        more = np.ceil(_PHOTONS * detectors.size / findings.light)
        yield from bps.mv(detectors.averages, more * detectors.averages.get())

    # A shifter with no coupler after it changes no power.
    steering = set(columns_in(bench.circuit).sites[0]) if bench.circuit else mirrors.channels
    if bench.circuit:
        tell("Trying the words")
        yield from staged(check_words(stroke, findings))
        if findings.problems:
            return
    fits: dict[int, FringeFit | None] = {}
    for index, row in enumerate(findings.mirrors):
        fit = None
        if index in steering:
            tell(f"Sweeping phase shifter {index + 1} of {mirrors.size}")
            if bench.circuit:
                yield from staged(light_shifter(stroke, index))
            fit, powers = yield from _sweep(stroke, index)
            if find_stop(stroke, index, powers, findings):
                fit = None
            else:
                fits[index] = fit
        row["volts_per_turn"] = fit and fit.volts_per_turn
        row["hysteresis"] = fit and fit.hysteresis
    known = len(findings.problems)
    if metered:
        yield from staged(meters.levels(wait or given))
    if len(findings.problems) > known:  # one has frozen since, so the sweeps prove nothing
        return
    _judge(stroke, fits, findings)
    _advise(bench, wait, findings)
    # The drift is scaled by the sweeps' fringes, which a circuit makes with different words.
    found = [fit for fit in fits.values() if fit]
    if found and not bench.circuit and (findings.noise or 0.0) * detectors.size <= NOISY:
        tell("Watching the drift")
        findings.drift = yield from staged(_drift(stroke, found))
    if flyer:
        yield from staged(BurstCheck(stroke, flyer, findings).judge(wait or given, tell))


def _sweep(stroke: Stroke, index: int) -> MsgGenerator[tuple[FringeFit | None, Floats]]:
    """The fit, and the powers on the way out and back."""
    bench, kind = stroke.bench, stroke.actuator
    mirror, low, high = bench.mirrors.members[index], stroke.low[index], stroke.high[index]
    unknown = (high - low) / _SHORTEST_TURN if kind.memory else 0 if kind.heats else np.inf
    points = int(np.clip(_POINTS_A_TURN * (stroke.turns[index] or unknown), *_POINTS)) + 1
    if kind.memory:
        yield from bps.mv(mirror, high)  # the loop then starts from a known state
    rows: list[Floats] = []
    watch = bench.detectors.subscribe(lambda value, **_: rows.append(value), run=False)
    try:
        fit = yield from phase_sweep([bench.detectors], [mirror], low, high, points, back=True)
    finally:
        bench.detectors.unsubscribe(watch)
    yield from bps.mv(mirror, stroke.rest[index])
    return fit, READOUTS[bench.detectors.readout].linear(np.array(rows[-2 * points :]))


def _drift(stroke: Stroke, fits: list[FringeFit]) -> MsgGenerator[float]:
    """A random walk's mean square change grows with the lag, and noise's does not.

    The sweeps' fringes give the mean square change of the shares for a radian.
    """
    rows = np.empty((_DRIFT_READINGS, stroke.bench.detectors.size))
    for row in rows:
        row[:] = yield from stroke.shares()
    lags = np.arange(1, _DRIFT_READINGS // 4)
    change = [np.mean(np.sum((rows[lag:] - rows[:-lag]) ** 2, axis=1)) for lag in lags]
    response = sum(np.sum((fit.amplitude / fit.mean.sum()) ** 2) / 2 for fit in fits)
    return float(np.sqrt(max(np.polyfit(lags, change, 1)[0], 0) / response))


def _judge(stroke: Stroke, fits: dict[int, FringeFit | None], findings: Findings) -> None:
    kind = stroke.actuator
    low, high = map(kind.effort, stroke.bench.mirrors.limits)
    for index, fit in fits.items():
        if fit is None:
            ask = "its coupler lit in both arms" if stroke.bench.circuit else "its beam aligned"
            findings.problems.append(
                f"Phase shifter {index + 1} makes no fringes. Does it move, and is {ask}?"
            )
        elif kind.effort(np.array(fit.volts_per_turn)) > high[index] - low[index]:
            findings.problems.append(
                f"Phase shifter {index + 1} covers less than 2π within its limits."
            )
    if any(poor := [bool(fit and fit.warning) for fit in map(fits.get, range(len(low)))]):
        findings.notes.append(
            f"The fringes of {numbered('phase shifter', poor)} fit poorly. Look at the sweeps for "
            "noise or saturation, and check `actuator`."
        )
    if loops := [(fit.hysteresis or 0.0) * fit.turns for fit in fits.values() if fit]:
        if kind.memory and np.median(loops) < _NO_LOOP:
            findings.notes.append(
                'The phase shifters show no hysteresis. Give actuator = "heater" for heaters, or '
                '"linear" for closed-loop stages.'
            )
        elif not kind.memory and np.median(loops) > _LOOP:
            findings.notes.append('The phase shifters show hysteresis. Is it actuator = "piezo"?')


def _advise(bench: Bench, wait: float | None, findings: Findings) -> None:
    if wait is not None:
        findings.advise("mirrors", "settle_time", wait)
    if all(turns := [row["volts_per_turn"] for row in findings.mirrors]):
        # Fringes cannot tell which way a mirror moves, so the file's signs are kept.
        signed = np.copysign(turns, bench.volts_per_turn or 1.0)
        findings.advise("mirrors", "volts_per_turn", signed)
