"""What `check --move` finds out about instruments on VISA: their readbacks and their pace."""

from typing import TYPE_CHECKING, cast

import bluesky.plan_stubs as bps
import numpy as np
from bluesky.utils import MsgGenerator

from gm_bluesky._util.arrays import Floats
from gm_bluesky.app.bench.build import Bench
from gm_bluesky.app.bench.check import Findings
from gm_bluesky.app.bench.drivers.visa import VisaMirrors
from gm_bluesky.app.bench.stroke import Stroke

if TYPE_CHECKING:
    from gm_bluesky.devices.visa.outputs import VisaOutputs

# All tuned.
_SETTINGS = 3  # at which a readback must err alike, for that to be its offset
_ALONE = 0.4  # seconds around a command, which no supply needs more of
_REPEATED = 4  # channels of each instrument that are set again
_NOISES = 5.0  # two readings that differ by less are the same
_DRIFT = 0.05  # and so are two that differ by this part of the mean port power
_SAME = 0.002  # of the range: two readbacks that differ by less


def _source(bench: Bench) -> "VisaOutputs | None":
    is_visa = isinstance(bench.file.mirrors, VisaMirrors)
    return cast("VisaOutputs", bench.mirrors.driver) if is_visa else None


def try_readbacks(stroke: Stroke, findings: Findings, wait: float) -> MsgGenerator[None]:
    """Let the driver learn each readback's offset, even one that no run would forgive."""
    if not (source := _source(stroke.bench)):
        return
    rng = np.random.default_rng(2)
    for trial in range(_SETTINGS):
        for readback in source.readbacks:
            readback.trusted = not trial
        yield from stroke.go(stroke.bench.mirrors, stroke.scattered(rng), wait)
    for name, readback in zip(source.sources, source.readbacks, strict=True):
        if abs(error := readback.volts - readback.target) > readback.reach + readback.tolerance:
            findings.problems.append(
                f"{name} reads back {error:+.3g} {findings.units} from its setpoint. Measure the "
                "output. If it is right, give the `readback_offset` that is shown."
            )


def try_pace(stroke: Stroke, findings: Findings, wait: float) -> MsgGenerator[None]:
    """With no readback, only the light shows a lost command: it changes if that is sent again."""
    bench, rng = stroke.bench, np.random.default_rng(3)
    if not (source := _source(bench)) or cast(VisaMirrors, bench.file.mirrors).query:
        return
    same = max(_NOISES * (findings.noise or 0.0), _DRIFT / bench.detectors.size)
    for link, channels in source.links.items():
        given = link.pace.pause
        while True:
            yield from stroke.go(bench.mirrors, volts := stroke.scattered(rng), max(wait, _ALONE))
            before = yield from stroke.shares()
            for index in channels[-_REPEATED:]:
                yield from stroke.go(bench.mirrors.members[index], volts[index], max(wait, _ALONE))
            if np.sqrt(np.mean(((yield from stroke.shares()) - before) ** 2)) <= same:
                break
            if not link.slow_down():
                link.pace.pause = given  # then something else changes the light
                break
        if link.pace.pause > given:
            link.pace.slow_down()  # a margin, since no run could notice a loss
            findings.problems.append(
                f"{link.resource} loses commands that come too soon, and has no `query` to show "
                "it. Give the `pause` that is shown."
            )


def put_back(bench: Bench, before: Floats) -> MsgGenerator[None]:
    """Move to where the readbacks were `before`, whatever their offset or floor."""
    mirrors, (low, high) = bench.mirrors, bench.mirrors.limits
    start = np.clip(before, low, high)
    if not (source := _source(bench)):
        yield from bps.mv(mirrors, start)
        return

    def errors_at(volts: Floats) -> MsgGenerator[Floats]:
        yield from bps.mv(mirrors, volts)
        error = np.nan_to_num(mirrors.get() - before)
        return np.where(np.abs(error) > _SAME * (high - low), error, 0)

    # A heater that was off may have shown its readback's floor.
    off = before - low <= [each.reach for each in source.readbacks]
    error = yield from errors_at(np.where(off, low, start))
    start = np.where(off & (error == 0), low, start)
    if error.any() and (error := (yield from errors_at(start))).any():
        yield from bps.mv(mirrors, np.clip(start - error, low, high))


def advise_links(bench: Bench, findings: Findings) -> None:
    """Add lines for what the drivers have learnt, so that no run has to learn it again."""
    for table in bench.file.banks:
        if table.source == "resource":
            links = bench.devices[table.bank].driver.links
            pause = max(link.pace.pause for link in links)
            boot_time = max(link.boot_time for link in links)
            for key, seconds in (("pause", pause), ("boot_time", boot_time)):
                if seconds > getattr(table, key):
                    findings.advise(table.bank, key, seconds)
    if (source := _source(bench)) and any(each.errors for each in source.readbacks):
        least, most = np.array([each.errors or (0, 0) for each in source.readbacks]).T
        tolerance = np.array([each.tolerance for each in source.readbacks])
        # An error that changes its sign, or vanishes, is a step or a floor.
        offset = np.where((least > tolerance) | (most < -tolerance), (least + most) / 2, 0)
        if offset.any():
            findings.advise("mirrors", "readback_offset", source.readback_scale.offset - offset)
        if (spread := np.maximum(most - offset, offset - least)).any():
            findings.advise("mirrors", "tolerance", (tolerance + spread).max())
