"""The part of `check` that finds a camera's regions."""

from dataclasses import replace
from typing import Any

import bluesky.plan_stubs as bps
import numpy as np
from bluesky.utils import MsgGenerator

from gm_bluesky._util.wording import counted, numbered
from gm_bluesky.app.bench.build import Bench
from gm_bluesky.app.bench.check import Findings
from gm_bluesky.app.bench.stroke import Stroke
from gm_bluesky.devices import PhotodiodeBank
from gm_bluesky.devices.camera import CameraInputs, Regions
from gm_bluesky.devices.camera_spots import SETTINGS, SpotFinder, Spots

_IN_A_LINE = 4
_OFF_CENTRE = 0.25  # of a region's size, by which a spot may have moved; tuned


def find_spots(stroke: Stroke, findings: Findings) -> MsgGenerator[Spots]:
    """Scatter the mirrors and watch the frames. Adds the regions to `findings`."""
    bench, finder, rng = stroke.bench, SpotFinder(), np.random.default_rng(0)
    camera = bench.detectors.driver
    assert isinstance(camera, CameraInputs)
    for _ in range(SETTINGS):
        yield from bps.mv(bench.mirrors, stroke.scattered(rng))
        frames = []
        for _ in range(3):  # the first may be old, as the lag has yet to be measured
            yield from bps.trigger(bench.detectors, wait=True)
            frames.append(camera.frame)
        finder.add(*frames[1:])

    count = getattr(bench.file.detectors, "count", None) or bench.mirrors.size
    if camera.regions is not None:
        count = len(camera.regions)
    spots = finder.spots(count)
    if len(spots.regions) < count:
        findings.problems.append(
            f"The camera shows {counted(len(spots.regions), 'spot')} whose light changes with the "
            f"phase shifters, not {count}. Check the laser, the exposure and the field of view. If "
            "there are fewer ports, give their number as `count` in [detectors]. If the camera "
            "holds frames in a queue, give its length as `discard`."
        )
        return spots
    if spots.others:
        findings.notes.append(
            f"Left out {counted(spots.others, 'fainter spot')}. If they are ports and no "
            "reflections, give the number of ports as `count` in [detectors]."
        )
    if camera.regions is not None:
        spots = spots._replace(regions=_as_before(spots.regions, camera.regions, findings))
    findings.regions = spots.regions.tolist()
    rows = (findings.regions[n : n + _IN_A_LINE] for n in range(0, count, _IN_A_LINE))
    findings.lines += ["[detectors]", *_corrections(bench.file.detectors, camera)]
    findings.lines += ["regions = [", *(f"    {str(r)[1:-1]}," for r in rows), "]"]
    return spots


def _corrections(table: Any, camera: CameraInputs) -> list[str]:
    """Lines for what the camera has shown to be otherwise than the file says."""
    lines = []
    if camera.shape and getattr(table, "width", None) not in (None, camera.shape[1]):
        lines += [f"width = {camera.shape[1]}", f"height = {camera.shape[0]}"]
    if old := camera.old_frames.noticed:
        lines.append(f"discard = {table.discarded() + old}")
    return lines


def _as_before(found: Regions, given: Regions, findings: Findings) -> Regions:
    """The regions that were found, in the order of the file's where they can be told apart."""
    old, new = (regions[:, :2] + regions[:, 2:] / 2 for regions in (given, found))
    nearest = np.linalg.norm(old[:, None] - new, axis=2).argmin(axis=1)
    if (moved := (np.abs(new[nearest] - old) > _OFF_CENTRE * given[:, 2:]).any(axis=1)).any():
        findings.notes.append(
            f"The file's regions are off the spots at {numbered('port', moved)}. Replace them."
        )
    return found[nearest] if len(set(nearest)) == len(found) else found


def with_regions(bench: Bench, regions: Regions) -> Bench:
    """The bench as it will be once its file has these regions."""
    old = bench.detectors
    assert isinstance(old.driver, CameraInputs)
    settings: dict[str, Any] = {
        key: np.resize(getattr(old, key).get(), len(regions))
        for key in ("gain", "dark", "saturation")
    }
    detectors = PhotodiodeBank(
        old.driver.with_regions(regions),
        readout=old.readout,
        averages=round(old.averages.get()),
        **settings,
    )
    return replace(bench, detectors=detectors)
