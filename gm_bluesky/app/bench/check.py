"""What can be learnt of a bench without moving anything, and the report of `check`."""

import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gm_bluesky._util.arrays import Floats
from gm_bluesky._util.wording import aligned, counted, percent
from gm_bluesky.app.bench.build import Bench
from gm_bluesky.devices.adapters import DeviceInputs
from gm_bluesky.devices.camera import CameraInputs
from gm_bluesky.devices.photodiodes import PhotodiodeBank, SaturationWarning
from gm_bluesky.devices.transmitter import Transmitter
from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.model.readouts import READOUTS

_READINGS = 16
NOISY = 0.1  # of the mean port power; tuned
_POISSON = 2.0  # the factor within which counts' variance is their mean, in `_READINGS` readings
_COLUMNS: dict[str, tuple[str, Callable[[Any], str]]] = {  # key: (heading, format)
    "source": ("Source", "{}".format),
    "volts": ("Now (V)", "{:.4g}".format),
    "limits": ("Limits (V)", "{0[0]:g} to {0[1]:g}".format),
    "volts_per_turn": ("V2π (V)", "{:#.4g}".format),
    "hysteresis": ("Hysteresis", percent),
    "settling_time": ("Settles in (s)", "{:g}".format),
    "level": ("Level", "{:.4g}".format),
    "level_db": ("In dB", "{:.2f}".format),
    "noise": ("Noise", "{:.2g}".format),
    "saturated": ("Saturated", "{}".format),
}


@dataclass
class Findings:
    """Problems would spoil a calibration. Notes might."""

    bench: str = ""
    units: str = "V"  #: of the mirrors
    mirrors: list[dict[str, Any]] = field(default_factory=list)
    detectors: list[dict[str, Any]] = field(default_factory=list)
    circuit: str | None = None  #: in words
    transmitter: dict[str, Any] | None = None  #: its source, its words, and the one being sent
    light: float | None = None  #: the sum of the detectors' levels
    noise: float | None = None  #: of each port's share
    reading_time: float | None = None  #: seconds
    drift: float | None = None  #: of each input's phase, in radians per √reading
    lag: float | None = None  #: seconds by which the light follows a move
    burst: dict[str, Any] | None = None  #: its timing, and the lag in samples and in seconds
    regions: list[list[int]] | None = None  #: of a camera, as they were found
    picture: tuple[Any, ...] | None = None  #: of a camera: the arguments of `spots_figure`
    lines: list[str] = field(default_factory=list)  #: for the bench file
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    def advise(self, table: str, key: str, value: ArrayLike) -> None:
        """Put a line under its table's heading, in place of any earlier one for that key."""
        if (heading := f"[{table}]") not in self.lines:
            at = 0 if table == "mirrors" else len(self.lines)
            gap = [""] * bool(self.lines)
            self.lines[at:at] = [*gap, heading] if at else [heading, *gap]
        end = self.lines.index(heading) + 1
        while self.lines[end:] and self.lines[end] and not self.lines[end].startswith(f"{key} ="):
            end += 1
        replaced = any(self.lines[end : end + 1])
        self.lines[end : end + replaced] = [f"{key} = {_spelt(np.asarray(value))}"]

    def advise_discard(self, bench: Bench, more: int) -> None:
        """Add the line that passes over so many more readings, if the file has one to raise."""
        table, driver = bench.file.detectors, bench.detectors.driver
        if table.source == "class" and not isinstance(driver, DeviceInputs):  # the user's driver
            return
        if (given := getattr(table, "discard", None)) is not None:
            self.advise("detectors", "discard", given + more)

    def __str__(self) -> str:
        parts = [
            f"Bench {self.bench}: connected.",
            _table("Shifter", self.mirrors, self.units),
        ]
        if told := self.transmitter:
            parts[0] += (
                f"\n{self.circuit}.\nThe transmitter {told['source']} has "
                f"{counted(told['words'], 'word')}, and reads {told['word']:g} now."
            )
        if self.detectors:
            summary = f"Light {self.light:.4g} in all. A reading takes {self.reading_time:.2g} s."
            if self.noise is not None:
                summary += (
                    f" Noise is {percent(self.noise * len(self.detectors))} of the mean port power."
                )
            parts += [_table("Port", self.detectors), summary]
        if self.drift == 0:
            parts[-1] += "\nNo drift shows above the noise."
        elif self.drift:
            parts[-1] += f"\nEach phase drifts by about {self.drift:.1g} rad per sqrt(reading)."
        if self.burst:
            parts.append(_bursts(self.burst))
        if self.lines:
            parts.append("\n".join(["Put these lines in the bench file:", "", *self.lines]))
        count = len(self.problems)
        verdict = f"{counted(count, 'problem')} found." if count else "No problem found."
        return "\n\n".join([*parts, "\n".join([*(f"Note: {n}" for n in self.notes), verdict])])


def _bursts(burst: dict[str, Any]) -> str:
    text = (
        f"Bursts play {burst['rate']:,.10g} settings a second, at {burst['sample_rate']:,.10g} "
        f"samples a second: {burst['settle_samples']} to settle, and {burst['averages']} to read."
    )
    if burst["lag"] is None:
        return text
    lag = f"{counted(burst['lag_samples'], 'sample')} ({burst['lag']:.2g} s)"
    return f"{text}\nIn a burst, the light settles {lag} after a step."


def _spelt(value: Floats) -> str:
    if value.ndim:
        return f"[{', '.join(map(_spelt, value))}]"
    return f"{value:.0f}" if abs(value) >= 1e3 else f"{value:.4g}"


def _table(label: str, rows: list[dict[str, Any]], units: str = "V") -> str:
    def cell(key: str, value: Any) -> str:
        if isinstance(value, bool):
            return "YES" if value else "no"
        return "?" if value is None else _COLUMNS[key][1](value)

    keys = [key for key in _COLUMNS if key in rows[0]]
    lines = [[label, *(_COLUMNS[key][0] for key in keys)]]
    if units == "A":
        lines[0] = [text.replace("(V)", "(A)") for text in lines[0]]
    lines += [[str(n), *(cell(key, row.get(key)) for key in keys)] for n, row in enumerate(rows, 1)]
    return aligned(lines, right=True)


def _scatter(rows: Floats) -> Floats:
    """The noise of each column, from successive differences, which leave drift out."""
    return np.asarray(np.sqrt(np.mean(np.diff(rows, axis=0) ** 2, axis=0) / 2))


def inspect_bench(bench: Bench, findings: Findings, *, detectors: bool = True) -> None:
    """Read the mirrors and the detectors. Only triggers and sets up the detectors."""
    findings.bench, findings.units = bench.name, bench.mirrors.units
    if bench.transmitter:
        _inspect_transmitter(bench, bench.transmitter, findings)
    if bench.burst:
        timing = bench.burst.timing
        findings.burst = asdict(timing) | {"sample_rate": timing.sample_rate}
        findings.burst |= {"lag_samples": None, "lag": None}
    _inspect_mirrors(bench, findings)
    if detectors and not bench.file.detectors.unfinished():
        inspect_detectors(bench, findings)


def _inspect_transmitter(bench: Bench, transmitter: Transmitter, findings: Findings) -> None:
    source, word = transmitter.driver.sources[0], transmitter.get()
    findings.circuit = repr(bench.circuit)
    findings.transmitter = {"source": source, "words": transmitter.words, "word": word}
    findings.problems += transmitter.obstacles()
    if not 0.5 < word < transmitter.words + 0.5:
        findings.notes.append(
            f"The transmitter reads {word:g}, which is none of its words. If it is sending one, "
            "correct `first` and `step`."
        )


def _inspect_mirrors(bench: Bench, findings: Findings) -> None:
    mirrors, effort = bench.mirrors, ACTUATORS[bench.mirrors.actuator].effort
    (low, high), now, unit = mirrors.limits, mirrors.get(), mirrors.units
    turn = np.abs(np.full(mirrors.size, bench.volts_per_turn or 0.0))
    short = effort(turn) > effort(high) - effort(low)
    for i, volts in enumerate(now.tolist()):
        source, span = mirrors.driver.sources[i], high[i] - low[i]
        limits = [float(low[i]), float(high[i])]
        findings.mirrors.append({"source": source, "volts": volts, "limits": limits})
        if not np.isfinite(volts):
            findings.problems.append(f"{source} is NaN or INVALID. Is the driver on?")
        elif not low[i] - span / 100 <= volts <= high[i] + span / 100:
            findings.notes.append(f"Phase shifter {i + 1} is outside its limits. Is `gain` right?")
        if short[i]:
            findings.problems.append(
                f"Phase shifter {i + 1} needs {turn[i]:g} {unit} for 2π, but its limits are "
                f"{low[i]:g} to {high[i]:g} {unit}."
            )
    findings.problems += mirrors.obstacles() + (
        bench.shutters.obstacles() if bench.shutters else []
    )
    if cap := mirrors.power_cap:
        # A heater of a codeword lies anywhere in its first turn.
        usual = float(cap.power(low) + cap.power(turn) / 2)
        if np.isfinite(now).all() and not cap.allows(np.clip(now, low, high)):
            findings.problems.append(
                f"The heaters take {cap.power(now):.3g} W now, and max_power is {cap.watts:g} W. "
                "Turn them down."
            )
        elif usual > cap.watts:
            findings.notes.append(
                f"A {'tuning' if bench.circuit else 'codeword'} takes about {usual:.2g} W, and "
                f"max_power is {cap.watts:g} W. Some ports will not get their best power fraction."
            )
    if bench.shutters and (closed := np.flatnonzero(bench.shutters.get() < 0.5) + 1).size:
        findings.problems.append(
            f"Shutters {closed.tolist()} are closed. Open them, or correct `open` and `closed`."
        )


def inspect_detectors(bench: Bench, findings: Findings) -> None:
    detectors, readout = bench.detectors, READOUTS[bench.detectors.readout]
    rows, saturated = np.empty((_READINGS, detectors.size)), np.zeros(detectors.size, bool)
    detectors.stage()
    try:
        started = time.monotonic()
        with warnings.catch_warnings(action="ignore", category=SaturationWarning):
            for row in rows:
                row[:] = readout.linear(detectors.get())
                saturated |= detectors.saturated
        findings.reading_time = (time.monotonic() - started) / _READINGS
    finally:
        detectors.unstage()
    level, noise = rows.mean(axis=0), _scatter(rows)
    findings.light, findings.detectors = float(level.sum()), []
    limit, capacity = detectors.saturation.get(), _capacity(detectors)
    notes = []
    for i, source in enumerate(detectors.driver.sources):
        known = bool(saturated[i]) if limit[i] else None
        found = {"source": source, "level": level[i], "noise": noise[i], "saturated": known}
        in_db = {"level_db": 10 * np.log10(level[i])} if readout.name == "dB" else {}
        findings.detectors.append(found | in_db)
        if saturated[i]:
            findings.problems.append(f"{source} is saturated. Lower the laser power or its gain.")
        elif level[i] < -5 * noise[i] - 0.02 * np.abs(level).mean():
            findings.problems.append(
                f'{source} is negative. Set its `dark`, make `gain` -1, or give readout = "dB" if '
                "all read in dB. If only this one does, change its unit."
            )
        elif noise.any() and not noise[i] and not (readout.counted and not level[i]):
            notes.append(f"{source} never changes. Is it stuck, saturated or unplugged?")
        elif known is False and capacity[i] < findings.light:
            notes.append(f"{source} will saturate when it gets all the light.")
    notes += (_judge_counts if readout.counted else _judge_powers)(rows, bench, findings)
    if not (bench.simulated or readout.counted or limit.all()):
        notes.append("Saturation cannot be seen. Give `saturation` in [detectors].")
    if isinstance(camera := detectors.driver, CameraInputs) and not findings.picture:
        findings.picture = (camera.frame, camera.frame.shape, camera.regions, "Pixel value")
    findings.notes += [note for note in notes if note not in findings.notes]


def _capacity(detectors: PhotodiodeBank) -> Floats:
    """The reading at which each detector saturates."""
    level = detectors.saturation.get()
    if isinstance(detectors.driver, CameraInputs):
        level = detectors.driver.capacity(level)
    summed = detectors.averages.get() if READOUTS[detectors.readout].counted else 1
    return np.asarray(level * np.abs(detectors.gain.get()) * summed)


def _spread(rows: Floats) -> float:
    """The variance over the mean, which is 1 for counts of steady light."""
    return float(np.sum(_scatter(rows) ** 2) / rows.mean(axis=0).sum())


def _judge_counts(rows: Floats, bench: Bench, findings: Findings) -> list[str]:
    """Adds problems and the noise to `findings`, and returns notes."""
    if not findings.light or findings.light < 0:
        findings.problems.append("No light: not one photon was counted. Is the laser on?")
        return []
    if not np.allclose(rows, np.round(rows), rtol=0, atol=0.01):
        findings.problems.append(
            'The readings are not whole numbers, as readout = "counts" needs. For a rate, give '
            "the gate time as `gain`. For a power, remove `readout`."
        )
        return []
    spread = _spread(rows / rows.sum(axis=1, keepdims=True).clip(1) * findings.light)
    findings.noise = float(np.sqrt(max(spread, 1) / (rows.shape[1] * findings.light)))
    if spread > _POISSON**2:
        return [f"The readings vary {spread:.0f} times as much as counts do. Are they a rate?"]
    return []


def _judge_powers(rows: Floats, bench: Bench, findings: Findings) -> list[str]:
    """Adds problems and the noise to `findings`, and returns notes."""
    totals, light = rows.sum(axis=1, keepdims=True), rows.mean(axis=0).sum()
    if light > 0 and (rows == np.round(rows)).all() and 1 / _POISSON < _spread(rows) < _POISSON:
        notes = ['The readings look like photon counts. If they are, give readout = "counts".']
    else:
        notes = []
    if abs(light) <= 4 * _scatter(totals)[0]:
        findings.problems.append("No light above the noise. Is the laser on?")
    elif not _scatter(rows).any() and not bench.simulated:
        findings.problems.append(
            "No detector ever changes. Is the laser on, and the ADC running? Has a meter frozen?"
        )
    elif (totals > 0).all():
        findings.noise = float(np.sqrt(np.mean(_scatter(rows / totals) ** 2)))
        if findings.noise * rows.shape[1] > NOISY:
            notes.append("The readings are noisy. Raise `averages`, or the laser power.")
    return notes
