"""Plans that find codewords."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator

from gm_bluesky._util.arrays import Floats
from gm_bluesky._util.choices import chosen
from gm_bluesky.errors import InputError
from gm_bluesky.estimation.arrays import checked_turns
from gm_bluesky.model.actuators import DEFAULT_ACTUATOR
from gm_bluesky.model.readouts import DEFAULT_READOUT
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.plans import _bench, _checks
from gm_bluesky.plans._channels import interferometer
from gm_bluesky.plans._loop import Loop
from gm_bluesky.plans._results import end_on_codeword, learn
from gm_bluesky.search import build
from gm_bluesky.search.methods import METHODS
from gm_bluesky.search.options import GbnmOptions, LearnOptions, SearchOptions
from gm_bluesky.search.protocol import Search, SearchResult


def learn_codebook(
    detectors: Sequence[Readable[Any]],
    mirrors: Sequence[Movable[Any]],
    *,
    method: str = LearnOptions.method,
    volts_per_turn: float | Sequence[float] | None = None,
    limits: Sequence[Any] | None = None,
    previous: Any = None,
    seed: int | None = None,
    wiring: Mapping[str, Sequence[int]] | None = None,
    starts: int = SearchOptions.starts,
    iterations: int = SearchOptions.iterations,
    agree: int = SearchOptions.agree,
    actuator: str = DEFAULT_ACTUATOR,
    readout: str = DEFAULT_READOUT,
    approach: str = SearchOptions.approach,
    verify: int | None = None,
    wait_for_light: float | None = None,
    md: Mapping[str, Any] | None = None,
) -> MsgGenerator[Codebook]:
    """Learn and measure every port's codeword, in one run.

    The phase shifters end on the last codeword that was measured. Check ``ok`` on the result.

    Parameters
    ----------
    detectors : list of Readable
        The photodiodes, in the order of the ports. For "fit", one is enough.
    mirrors : list of Movable
        The phase shifters, at least two.
    method : str
        "fit" fits a model to a few test patterns. "gbnm" and "systematic" are the paper's methods.
    volts_per_turn : float or list of float
        A rough V2π, for all phase shifters or for each. Without it the plan measures it. For a
        heater it is the drive that gives 2π from zero.
    limits : (low, high)
        In volts. By default the phase shifters' own.
    previous : Codebook or run
        An earlier fit. If only the input phases have moved, a few readings bring it up to date.
    seed : int
        Makes the test patterns repeatable. By default one is drawn and recorded.
    wiring : dict
        The port mapping: the waveguide of each phase shifter ("inputs") and port ("outputs").
        "systematic" needs it, and with it "fit" takes far fewer readings. ``{}`` keeps "fit" from
        using any.
    starts : int
        For "gbnm": the most starts for each port.
    iterations : int
        For "gbnm": the most iterations of each start.
    agree : int
        For "gbnm": stop once this many starts agree. 0 runs them all.
    actuator : str
        "piezo"; "heater", whose phase follows its power; or "linear", which has no memory.
    readout : str
        "power"; "counts", for photons; or "dB", for dB or dBm.
    approach : str
        How the hysteresis is reset before a reading: "auto", "direct", "window" or "full".
    verify : int
        Measure only this many codewords, drawn at random. A fit predicts the other power fractions.
    wait_for_light : float
        Seconds to wait in the dark. By default none at the start, and 60 later.
    md : dict
        Your own metadata for the run.
    """
    chosen_method = chosen("method", method, METHODS)
    sensors, movers = yield from interferometer(detectors, mirrors, chosen_method.needs_shares)
    turns = None if volts_per_turn is None else checked_turns(volts_per_turn, movers.size).tolist()
    args: dict[str, Any] = {"method": str(method), "volts_per_turn": turns}
    args |= _checks.options(seed=seed, verify=verify)
    earlier = None
    if previous is not None:
        if "previous" not in chosen_method.arguments:
            raise InputError(f"previous works with method='fit' only, not {method!r}.")
        earlier = _checks.codebook("previous", previous, movers, sensors)
        args["previous"] = earlier.uid
    if "starts" in chosen_method.arguments:
        args |= _checks.options(starts=starts, iterations=iterations, agree=agree)
    if chosen_method.needs_butterfly:
        args["wiring"] = _checks.wiring(wiring, sensors, movers)
    elif "wiring" in chosen_method.arguments and wiring is not None:
        try:
            args["wiring"] = (
                {}
                if isinstance(wiring, Mapping) and not wiring
                else _checks.wiring(wiring, sensors, movers)
            )
        except InputError as fault:  # It is only a short cut, so the search does without.
            args["wiring_fault"] = str(fault)
    bench, told = _bench.for_search(sensors, movers, limits, actuator, readout, approach, earlier)
    args |= told

    setup = build.Setup(bench, LearnOptions.from_dict(args))
    loop = Loop(sensors, movers, bench, wait_for_light)
    body = learn(loop, Search(build.learning(setup, earlier)), earlier)
    expected = build.expected_readings(setup, earlier)
    layout = {"search": setup.stored(), "expected_readings": expected and expected + 2}
    return (yield from loop.run(body, "learn_codebook", args, md, view="search", **layout))


def gbnm_search(
    detectors: Sequence[Readable[Any]],
    mirrors: Sequence[Movable[Any]],
    port: int,
    *,
    limits: Sequence[Any] | None = None,
    starts: int = SearchOptions.starts,
    iterations: int = SearchOptions.iterations,
    seed: int | None = None,
    sphere: float | Mapping[str, Any] | None = None,
    constraints: Sequence[Callable[[Floats], float]] = (),
    agree: int = SearchOptions.agree,
    actuator: str = DEFAULT_ACTUATOR,
    readout: str = DEFAULT_READOUT,
    approach: str = SearchOptions.approach,
    wait_for_light: float | None = None,
    md: Mapping[str, Any] | None = None,
) -> MsgGenerator[SearchResult]:
    """Find one port's codeword with the paper's Globalized Bounded Nelder-Mead.

    The phase shifters end on the best codeword. Limits bind every move. Constraints bind the
    result: on the way, the search may read beyond them.

    Parameters
    ----------
    detectors : list of Readable
        The photodiodes, in the order of the ports.
    mirrors : list of Movable
        The phase shifters, at least two.
    port : int
        The port to light, from 1.
    limits : (low, high)
        In volts. By default the phase shifters' own.
    starts : int
        The most starts.
    iterations : int
        The most iterations of each start.
    seed : int
        Makes the starts repeatable. By default one is drawn and recorded.
    sphere : float or dict
        The paper's constraint: a radius in volts around mid-range, or {"centre": …, "radius": …}.
    constraints : list of functions
        Each takes the volts, and is met where it returns 0 or less.
    agree : int
        Stop once this many starts agree. 0 runs them all.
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
    bench, args = _bench.for_search(sensors, movers, limits, actuator, readout, approach)
    if not isinstance(constraints, Sequence) or not all(map(callable, constraints)):
        raise InputError("constraints must be a list of functions of the volts.")
    args |= {
        "port": _checks.port(port, sensors.size),
        **_checks.options(starts=starts, iterations=iterations, agree=agree, seed=seed),
        "sphere": _sphere(sphere, bench.limits, movers.origin),
        "constraints": len(constraints),
    }
    setup = build.Setup(bench, GbnmOptions.from_dict(args))
    rig, loop = build.rig_of(bench, approach), Loop(sensors, movers, bench, wait_for_light)
    body = end_on_codeword(loop, rig, Search(build.searching(rig, setup, constraints)))
    return (
        yield from loop.run(body, "gbnm_search", args, md, view="search", search=setup.stored())
    )


def _sphere(given: Any, bounds: Floats, origin: Floats) -> dict[str, Any] | None:
    if given is None:
        return None
    parts = dict(given) if isinstance(given, Mapping) else {"radius": given}
    centre = parts.pop("centre", parts.pop("center", bounds.mean(axis=0) - origin))
    centre = origin + _checks.per_mirror("The sphere's centre", centre, bounds.shape[1])
    radius = _checks.plain(parts.pop("radius", None))
    gap = float(np.linalg.norm(centre - np.clip(centre, *bounds)))
    if parts or not isinstance(radius, int | float) or not gap < radius < np.inf:
        raise InputError(
            f"sphere is {given!r}; give a radius in volts, or {{'centre': …, 'radius': …}}, "
            f"that reaches within the limits (more than {gap:g} V)."
        )
    return {"centre": centre.tolist(), "radius": float(radius)}
