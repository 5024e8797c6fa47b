"""Plans that close shutters. Each leaves them all open, whatever happens."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, TypeVar

import numpy as np
from bluesky import plan_stubs as bps
from bluesky.protocols import Movable, Readable
from bluesky.utils import Msg, MsgGenerator

from gm_bluesky._util.arrays import Floats
from gm_bluesky.errors import InputError
from gm_bluesky.estimation.arrays import checked_turns
from gm_bluesky.model.actuators import DEFAULT_ACTUATOR
from gm_bluesky.model.bench import BenchDescription
from gm_bluesky.model.readouts import DEFAULT_READOUT
from gm_bluesky.optics.fringes import pair_contrast
from gm_bluesky.plans import _bench, _checks, _relative
from gm_bluesky.plans._channels import Channels, interferometer, join
from gm_bluesky.plans._loop import Loop
from gm_bluesky.search.build import rig_of
from gm_bluesky.search.light import LightWatch
from gm_bluesky.search.options import SearchOptions
from gm_bluesky.search.protocol import Search, Step
from gm_bluesky.search.v2pi_scan import filled, scan_v2pi

T = TypeVar("T")

_SWEPT = 1.3  # turns, for each pair


def dark_levels(
    detectors: Sequence[Readable[Any]],
    shutters: Sequence[Movable[Any]],
    *,
    num: int = 10,
    store: bool = False,
    readout: str = DEFAULT_READOUT,
    md: Mapping[str, Any] | None = None,
) -> MsgGenerator[Floats]:
    """Return each detector's mean reading with the shutters closed, linear if they read in dB.

    Parameters
    ----------
    detectors : list of Readable
        The photodiodes.
    shutters : list of Movable
        Shutters that block all the light: 0 is closed and 1 is open.
    num : int
        The number of readings to average.
    store : bool
        Add the levels to each detector's ``dark`` setting, which it subtracts from then on.
    readout : str
        "power"; "counts", for photons; or "dB", for dB or dBm.
    md : dict
        Your own metadata for the run.
    """
    sensors = yield from join(detectors, "detectors")
    blinds = yield from join(shutters, "shutters")
    count = _checks.whole("num", num, 1)
    for name, device in zip(sensors.names, sensors.devices, strict=True):
        if store and not hasattr(getattr(device, "dark", None), "set"):
            raise InputError(f"Detector {name} has no 'dark' setting to store; use store=False.")
    bench = BenchDescription(
        np.empty((2, 0)), sensors.size, readout=_bench.readout_of(sensors, readout)
    )
    loop = Loop(sensors, None, bench)
    loop.hinted = []

    def body() -> MsgGenerator[Floats]:
        yield from _shut(loop, blinds, np.zeros(blinds.size))
        total = np.zeros(sensors.size)
        for _ in range(count):
            taken = yield from loop.read_some([Step(np.empty(0), "dark")], lambda *_: True, False)
            total += taken.used[0].powers
        levels = total / count
        yield from loop.interruptions.emit({"dark": [{"levels": levels}]})
        for device, level in zip(sensors.devices, sensors.split(levels), strict=True):
            if store:
                before = yield from bps.rd(device.dark)
                dark = _relative.exactly(before + level, _relative.wrappers(device.dark))
                yield Msg("set", device.dark, dark, group="dark")
        yield Msg("wait", None, group="dark")
        return levels

    args = {
        "shutters": blinds.names,
        "num": count,
        "store": bool(store),
        "readout": bench.readout.name,
    }
    layout = {"view": "dark", "expected_readings": count}
    return (
        yield from loop.run(_reopening(loop, blinds, body()), "dark_levels", args, md, **layout)
    )


def pair_visibility(
    detectors: Sequence[Readable[Any]],
    mirrors: Sequence[Movable[Any]],
    shutters: Sequence[Movable[Any]],
    *,
    volts_per_turn: float | Sequence[float] | None = None,
    num: int = 16,
    limits: Sequence[Any] | None = None,
    actuator: str = DEFAULT_ACTUATOR,
    readout: str = DEFAULT_READOUT,
    approach: str = SearchOptions.approach,
    wait_for_light: float | None = None,
    md: Mapping[str, Any] | None = None,
) -> MsgGenerator[Floats]:
    """Measure the fringe visibility of every pair of inputs, with the others blocked.

    Returns inputs x inputs, with 1 on the diagonal. Dark levels are measured and subtracted.

    Parameters
    ----------
    detectors : list of Readable
        The photodiodes.
    mirrors : list of Movable
        The phase shifters, at least two.
    shutters : list of Movable
        One for each phase shifter's beam: 0 is closed and 1 is open.
    volts_per_turn : float or list of float
        A rough V2π, for all phase shifters or for each. Without it the plan measures it.
    num : int
        The number of points in each pair's sweep.
    limits : (low, high)
        In volts. By default the phase shifters' own.
    actuator : str
        "piezo"; "heater", whose phase follows its power; or "linear", which has no memory.
    readout : str
        "power"; "counts", for photons; or "dB", for dB or dBm.
    approach : str
        How the hysteresis is reset before a reading: "auto", "direct", "window" or "full".
    wait_for_light : float
        Seconds to wait in the dark. By default none at the start, and 60 later.
    md : dict
        Your own metadata for the run.
    """
    sensors, movers = yield from interferometer(detectors, mirrors)
    blinds = yield from join(shutters, "shutters")
    size = movers.size
    if blinds.size != size:
        raise InputError(
            f"There are {size} phase shifters and {blinds.size} shutters; give one each."
        )
    count = _checks.whole("num", num, 8, _checks.MAX_READINGS * 2 // (size * (size - 1)))
    bench, told = _bench.for_search(sensors, movers, limits, actuator, readout, approach)
    args = {"shutters": blinds.names, "num": count, **told}
    known = None if volts_per_turn is None else checked_turns(volts_per_turn, size)
    rig = rig_of(bench, approach)
    pairs = list(combinations(range(size), 2))
    loop = Loop(sensors, movers, bench, wait_for_light)
    loop.others, loop.aside = blinds, "light"
    loop.flyer = None  # A burst would not read the shutters along.
    loop.hinted = []

    def body() -> MsgGenerator[Floats]:
        yield from _shut(loop, blinds, np.ones(size))
        yield from loop.check_light()
        turn = filled((yield from loop.drive(Search(scan_v2pi(rig))))) if known is None else known
        rig.open_window(turn, _SWEPT)
        span = rig.actuator.effort(rig.around(turn, _SWEPT))
        efforts = np.linspace(span[0], span[1], count)
        rest = bench.actuator.rest(bench.limits)
        yield from _shut(loop, blinds, np.zeros(size))
        dark = np.zeros(sensors.size)
        for _ in range(count):
            dark += (yield from loop.look(Step(rest, "dark"))) / count
        table, rows = np.eye(size), []
        for first, second in pairs:
            yield from _shut(loop, blinds, np.eye(size)[first] + np.eye(size)[second])
            loop.watch = LightWatch(bench.readout)  # Each pair has a total of its own.
            points = np.where(np.arange(size) == second, rig.actuator.volts(efforts), rest)
            steps = [rig.step(volts, "pair", 0, first + 1, second + 1) for volts in points]
            path = [rig.actuator.effort(step.volts)[second] for step in steps]
            powers = (yield from loop.take(steps)).powers
            rig.forget()
            if loop.rehearsal:
                continue
            visibility, error = map(float, pair_contrast(path, powers - dark))
            table[first, second] = table[second, first] = visibility
            rows.append(
                {"first": first + 1, "second": second + 1, "visibility": visibility, "error": error}
            )
        yield from loop.interruptions.emit({"visibility": rows})
        return table

    layout = {"view": "visibility", "expected_readings": count * len(pairs)}
    plan = _reopening(loop, blinds, body())
    return (yield from loop.run(plan, "pair_visibility", args, md, **layout))


def _shut(loop: Loop, blinds: Channels, states: Floats) -> MsgGenerator[None]:
    yield from loop.interruptions.undisturbed(lambda: blinds.move(states.astype(int)))


def _reopening(loop: Loop, blinds: Channels, body: MsgGenerator[T]) -> MsgGenerator[T]:
    loop.shutters = blinds
    result = yield from body
    yield from _shut(loop, blinds, np.ones(blinds.size))
    return result
