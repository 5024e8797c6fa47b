"""Plans that scan mirrors over fixed points."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator

from gm_bluesky._util.arrays import Floats, shares_of
from gm_bluesky._util.background import in_background
from gm_bluesky.channels.joined import simulated
from gm_bluesky.errors import InputError, NoLightError
from gm_bluesky.model.actuators import DEFAULT_ACTUATOR
from gm_bluesky.model.readouts import DEFAULT_READOUT
from gm_bluesky.optics.fringes import FringeFit, fit_fringes
from gm_bluesky.plans import _bench, _checks
from gm_bluesky.plans._channels import Channels, interferometer, join
from gm_bluesky.plans._loop import Loop
from gm_bluesky.records.outcomes import NO_FRINGE
from gm_bluesky.search.build import rig_of
from gm_bluesky.search.protocol import Step


def phase_sweep(
    detectors: Sequence[Readable[Any]],
    mirrors: Sequence[Movable[Any]],
    start: float,
    stop: float,
    num: int,
    *,
    back: bool = False,
    actuator: str = DEFAULT_ACTUATOR,
    readout: str = DEFAULT_READOUT,
    wait_for_light: float | None = None,
    md: Mapping[str, Any] | None = None,
) -> MsgGenerator[FringeFit | None]:
    """Sweep one phase shifter, or several together, and analyse the fringes.

    Returns V2π, fringe phase, visibility and hysteresis with their uncertainties,
    or None if the sweep shows no fringe. The phase shifters end on the last point.

    Parameters
    ----------
    detectors : list of Readable
        One or more photodiodes.
    mirrors : list of Movable
        The phase shifters to sweep; each gets the same volts.
    start : float
        The first voltage.
    stop : float
        The last voltage.
    num : int
        The number of points from start to stop.
    back : bool
        Take the same points again on the way back, which shows the hysteresis.
    actuator : str
        "piezo"; "heater", whose phase follows its power; or "linear", which has no memory.
    readout : str
        "power"; "counts", for photons; or "dB", for dB or dBm.
    wait_for_light : float
        Seconds to wait in the dark. By default none at the start, and 60 later.
    md : dict
        Your own metadata for the run.
    """
    sensors = yield from join(detectors, "detectors")
    movers = yield from join(mirrors, "mirrors")
    path = yield from _path(start, stop, _checks.whole("num", num, 2, 100_000), movers)
    args: dict[str, Any] = {
        "start": float(start),
        "stop": float(stop),
        "num": len(path),
        "back": bool(back),
    }
    legs = [("sweep", path), ("back", path[::-1])] if back else [("sweep", path)]
    loop = _loop(sensors, movers, path, actuator, readout, wait_for_light)
    args |= _bench.kinds(loop.bench)
    loop.axes, loop.hinted = 1, []

    def body() -> MsgGenerator[FringeFit | None]:
        if sensors.size > 1:  # A lone detector may sit at a null.
            yield from loop.check_light()
        steps = [Step(point, stage) for stage, values in legs for point in values]
        powers = (yield from loop.take(steps)).powers
        if loop.rehearsal:
            return None
        usual = np.array(sorted(powers, key=np.sum)[:-1])  # The brightest may be a spike.
        if usual.mean() <= 3 * usual.std() / np.sqrt(usual.size) and len(powers) > 15:
            raise NoLightError(f"No light reached {sensors.names[0]}. Check laser and shutters.")
        volts = np.concatenate([values[:, 0] for _, values in legs])
        try:
            fit = partial(fit_fringes, volts, powers, actuator=loop.bench.actuator.name)
            return (yield from in_background(fit))
        except InputError:
            if loop.uid:  # In somebody else's run, the verdict is theirs to give.
                row = {"ok": 0, "reason": NO_FRINGE, "readings": loop.readings, "details": "{}"}
                yield from loop.interruptions.emit({"result": [row]})
            return None

    layout = {"view": "sweep", "expected_readings": len(path) * len(legs)}
    return (yield from loop.run(body(), "phase_sweep", args, md, **layout))


def error_space_map(
    detectors: Sequence[Readable[Any]],
    mirrors: Sequence[Movable[Any]],
    start: float,
    stop: float,
    num: int,
    *,
    port: int = 1,
    actuator: str = DEFAULT_ACTUATOR,
    readout: str = DEFAULT_READOUT,
    wait_for_light: float | None = None,
    md: Mapping[str, Any] | None = None,
) -> MsgGenerator[Floats]:
    """Map a port's power fraction over two phase shifters: minus the paper's error space.

    Returns ``num`` x ``num`` power fractions, with the first phase shifter along the rows. Piezos
    reach every point from the lower of ``start`` and ``stop``, so hysteresis does not shear the
    map.

    Parameters
    ----------
    detectors : list of Readable
        The photodiodes, in the order of the ports.
    mirrors : list of Movable
        Exactly two phase shifters.
    start : float
        The first voltage of both.
    stop : float
        The last voltage of both.
    num : int
        The number of points along each side.
    port : int
        The port whose power fraction is returned, from 1. The run holds every port's.
    actuator : str
        "piezo"; "heater", whose phase follows its power; or "linear", which has no memory.
    readout : str
        "power"; "counts", for photons; or "dB", for dB or dBm.
    wait_for_light : float
        Seconds to wait in the dark. By default none at the start, and 60 later.
    md : dict
        Your own metadata for the run.
    """
    sensors, movers = yield from interferometer(detectors, mirrors)
    if movers.size != 2:
        raise InputError(
            f"The map needs exactly two phase shifters, not {movers.size}; for example "
            "[mirrors.m1, mirrors.m2]."
        )
    path = yield from _path(start, stop, _checks.whole("num", num, 2, 1000), movers)
    port = _checks.port(port, sensors.size)
    args: dict[str, Any] = {
        "start": float(start),
        "stop": float(stop),
        "num": len(path),
        "port": port,
    }
    loop = _loop(sensors, movers, path, actuator, readout, wait_for_light)
    args |= _bench.kinds(loop.bench)
    loop.axes = 2
    rig = rig_of(loop.bench)

    def body() -> MsgGenerator[Floats]:
        yield from loop.check_light()
        shares = np.empty((len(path), len(path)))
        for row in range(len(path)):
            steps = [
                rig.step(path[[row, column], [0, 1]], "map", port, row + 1, column + 1)
                for column in range(len(path))
            ]
            shares[row] = shares_of((yield from loop.take(steps)).powers)[:, port - 1]
        return shares

    layout = {"view": "map", "expected_readings": len(path) ** 2}
    return (yield from loop.run(body(), "error_space_map", args, md, **layout))


def _path(start: float, stop: float, num: int, movers: Channels) -> MsgGenerator[Floats]:
    """Points x mirrors, in real volts."""
    ends = [_checks.per_mirror(name, end, 1)[0] for name, end in (("start", start), ("stop", stop))]
    if ends[0] == ends[1]:
        raise InputError(f"start and stop are both {start:g} V; give a range to sweep.")
    path = np.linspace(ends[0], ends[1], num)[:, None] + movers.origin
    if not (movers.relative and (yield from simulated())):  # A simulator knows no positions.
        _checks.within("The sweep", path[[0, -1]], movers)
        _checks.within_cap("The sweep", path[[0, -1]], movers)
    return path


def _loop(
    sensors: Channels,
    movers: Channels,
    path: Floats,
    actuator: str,
    readout: str,
    wait: float | None,
) -> Loop:
    kinds = _bench.actuator_of(movers, actuator), _bench.readout_of(sensors, readout)
    if path.min() < kinds[0].least_drive:
        raise InputError("A heater is swept only upwards of zero. Give start and stop from 0.")
    bench = _bench.describe(sensors, movers, np.sort(path[[0, -1]], axis=0), *kinds)
    loop = Loop(sensors, movers, bench, wait)
    loop.aside = "light"
    return loop
