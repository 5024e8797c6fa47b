"""The plan that hands one port to somebody else's optimiser."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any

from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator

from gm_bluesky._util.arrays import Floats
from gm_bluesky.errors import InputError
from gm_bluesky.model.actuators import DEFAULT_ACTUATOR
from gm_bluesky.model.readouts import DEFAULT_READOUT
from gm_bluesky.plans import _bench, _checks
from gm_bluesky.plans._channels import interferometer
from gm_bluesky.plans._loop import Loop
from gm_bluesky.plans._results import end_on_codeword
from gm_bluesky.search.build import rig_of
from gm_bluesky.search.model_free.external import optimise
from gm_bluesky.search.options import SearchOptions
from gm_bluesky.search.protocol import Search, SearchResult


def optimize_port(
    detectors: Sequence[Readable[Any]],
    mirrors: Sequence[Movable[Any]],
    port: int,
    generator: Any,
    *,
    num: int,
    limits: Sequence[Any] | None = None,
    actuator: str = DEFAULT_ACTUATOR,
    readout: str = DEFAULT_READOUT,
    approach: str = SearchOptions.approach,
    wait_for_light: float | None = None,
    md: Mapping[str, Any] | None = None,
) -> MsgGenerator[SearchResult]:
    """Light one port with a gest-api generator, such as one of Xopt's.

    The generator's variables are the phase shifters' volts, in order, and its objective is the
    port's power fraction (negated, if it minimises). Suggestions beyond the limits are moved onto
    them. A generator that needs data to begin is first given N + 1 points, for N shifters. The
    three best points are measured again, and the shifters end on the best.

    Parameters
    ----------
    detectors : list of Readable
        The photodiodes, in the order of the ports.
    mirrors : list of Movable
        The phase shifters, at least two.
    port : int
        The port to light, from 1.
    generator : generator, or a class or function that makes one
        A maker is called with ``vocs=``: the variables m1, m2, … and the objective "share".
    num : int
        The most readings that the generator gets.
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
    bench, told = _bench.for_search(sensors, movers, limits, actuator, readout, approach)
    port, num = _checks.port(port, sensors.size), _checks.whole("num", num, 1)
    variables = [f"m{index + 1}" for index in range(movers.size)]
    vocs = None
    if isinstance(generator, type) or (callable(generator) and not hasattr(generator, "suggest")):
        vocs = _vocs(variables, bench.limits)
        generator = generator(vocs=vocs)
    if not (hasattr(generator, "suggest") and hasattr(generator, "ingest")):
        raise InputError(f"generator is {generator!r}; give one with suggest() and ingest().")
    objective, sign = "share", 1.0
    if (vocs := getattr(generator, "vocs", vocs)) is not None:
        variables = list(vocs.variables)
        if len(variables) != movers.size or len(vocs.objectives) != 1:
            raise InputError(
                f"The generator has {len(variables)} variables and {len(vocs.objectives)} "
                f"objectives; it needs {movers.size}, one for each phase shifter, and one "
                "objective."
            )
        [(objective, direction)] = vocs.objectives.items()
        sign = -1.0 if "minimize" in f"{type(direction)}{direction}".lower() else 1.0

    name = type(generator).__name__
    args = {"port": port, "generator": name, "num": num, **told}
    rig, loop = rig_of(bench, approach), Loop(sensors, movers, bench, wait_for_light)
    search = Search(optimise(rig, generator, variables, objective, sign, port, num))
    layout = {"view": "search", "expected_readings": num + 11}
    return (
        yield from loop.run(end_on_codeword(loop, rig, search), "optimize_port", args, md, **layout)
    )


def _vocs(variables: list[str], bounds: Floats) -> Any:
    try:
        vocs = import_module("gest_api.vocs")
    except ImportError:
        raise InputError("Making a generator needs gest-api: pip install gest-api.") from None
    ranges = dict(zip(variables, bounds.T.tolist(), strict=True))
    return vocs.VOCS(variables=ranges, objectives={"share": "MAXIMIZE"})
