"""Plans for a receiver with its phase shifters inside, behind a transmitter with a fixed code."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator

from gm_bluesky._util.choices import Unstated
from gm_bluesky._util.wording import counted
from gm_bluesky.errors import InputError
from gm_bluesky.estimation.arrays import checked_turns
from gm_bluesky.model.circuit import Circuit
from gm_bluesky.model.code import HADAMARD, stored_code, words_of
from gm_bluesky.model.readouts import DEFAULT_READOUT
from gm_bluesky.optics.tuning import Tuning
from gm_bluesky.plans import _bench, _checks, _holding
from gm_bluesky.plans._channels import Channels, join
from gm_bluesky.plans._loop import Loop
from gm_bluesky.plans._results import apply
from gm_bluesky.records.run import tuning_streams
from gm_bluesky.search import build
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.options import HoldTuningOptions, SearchOptions, TuneOptions
from gm_bluesky.search.protocol import HoldResult, Search, Step
from gm_bluesky.search.route import Route
from gm_bluesky.search.tune import expected_readings

_HEATER = Unstated("heater")  # A piezo comes to no harm if it is driven as one.


def tune_circuit(
    detectors: Sequence[Readable[Any]],
    shifters: Sequence[Movable[Any]],
    transmitter: Movable[Any],
    circuit: Any,
    *,
    code: Any = HADAMARD,
    volts_per_turn: float | Sequence[float] | None = None,
    limits: Sequence[Any] | None = None,
    previous: Any = None,
    seed: int | None = None,
    actuator: str = _HEATER,
    readout: str = DEFAULT_READOUT,
    verify: int | None = None,
    wait_for_light: float | None = None,
    md: Mapping[str, Any] | None = None,
) -> MsgGenerator[Tuning]:
    """Tune a circuit's phase shifters so that each word goes to a port of its own, in one run.

    Check ``ok`` on the result. The shifters end on the tuning, or cold if it is not ok.

    Parameters
    ----------
    detectors : list of Readable
        The photodiodes, one for each port and in their order.
    shifters : list of Movable
        The phase shifters, in the order of the circuit's channels.
    transmitter : Movable
        ``set(k)`` sends word k, from 1.
    circuit : Circuit or dict
        The receiver as it was drawn.
    code : str or array
        "hadamard", in Sylvester's order; or the complex fields, words x inputs.
    volts_per_turn : float or list of float
        V2π to about 20 %, for all shifters or for each. Without it the plan measures it.
    limits : (low, high)
        In volts. By default the shifters' own.
    previous : Tuning or run
        An earlier tuning. If only the static phases have moved, a few readings bring it up to date.
    seed : int
        Makes the test patterns repeatable. By default one is drawn and recorded.
    actuator : str
        "heater", whose phase follows its power; "linear", which has no memory; or "piezo".
    readout : str
        "power"; "counts", for photons; or "dB", for dB or dBm.
    verify : int
        Measure only this many words, drawn at random. The fit predicts the others.
    wait_for_light : float
        Seconds to wait in the dark. By default none at the start, and 60 later.
    md : dict
        Your own metadata for the run.
    """
    drawn = circuit if isinstance(circuit, Circuit) else Circuit.from_dict(circuit)
    words = words_of(code, drawn.waveguides)
    sensors, movers, sender = yield from _receiver(detectors, shifters, transmitter)
    _check_devices(drawn, len(words), sensors, movers, sender)
    turns = None if volts_per_turn is None else checked_turns(volts_per_turn, movers.size).tolist()
    args: dict[str, Any] = {"volts_per_turn": turns, **_checks.options(seed=seed, verify=verify)}
    earlier = None if previous is None else _checks.tuning("previous", previous, movers)
    if earlier is not None:
        _check_same(earlier, drawn, words)
        args["previous"] = earlier.uid
    approach = SearchOptions.approach
    bench, told = _bench.for_search(sensors, movers, limits, actuator, readout, approach, earlier)
    bench = replace(bench, transmitted=drawn.waveguides)
    options = TuneOptions.from_dict(args | {"circuit": drawn.to_dict(), "code": stored_code(words)})
    args |= {name: told[name] for name in ("actuator", "readout", "limits")}
    args |= {"transmitter": sender.names[0], "circuit": repr(drawn), "words": len(words)}

    setup, loop = build.Setup(bench, options), Loop(sensors, movers, bench, wait_for_light)
    loop.others = sender
    body = _tune(loop, Search(build.tuning(setup, earlier)), earlier)
    expected = expected_readings(options, len(words), earlier is not None) + 2
    count = None if bench.readout.counted else expected
    layout = {"view": "tune", "search": setup.stored(), "expected_readings": count}
    return (yield from loop.run(body, "tune_circuit", args, md, **layout))


def apply_tuning(shifters: Sequence[Movable[Any]], tuning: Any) -> MsgGenerator[None]:
    """Set a circuit's phase shifters to a tuning. A stub: it only moves, and opens no run.

    Heaters and linear stages go straight there. Piezos come as they do in `apply_codeword`.

    Parameters
    ----------
    shifters : list of Movable
        The phase shifters that the tuning was made with.
    tuning : Tuning or run
        The result of tune_circuit, or its run in the catalog.
    """
    movers = yield from join(shifters, "shifters")
    found = _checks.tuning("tuning", tuning, movers)
    yield from apply(movers, found, found.volts)


def hold_tuning(
    detectors: Sequence[Readable[Any]],
    shifters: Sequence[Movable[Any]],
    transmitter: Movable[Any],
    tuning: Any,
    *,
    num: int | None = None,
    duration: float | None = None,
    period: float = 0.0,
    store_every: int = 1,
    seed: int | None = None,
    wait_for_light: float | None = None,
    md: Mapping[str, Any] | None = None,
) -> MsgGenerator[HoldResult]:
    """Lock a circuit's inner phases, until ``num`` or ``duration`` is reached or you stop it.

    The transmitter sends each word in turn, for two readings. The lock resets a shifter by 2π
    before it runs out of range, waits through a loss of light, and tunes again after a bump. When
    it ends or is stopped, the shifters stay locked where they are.

    Parameters
    ----------
    detectors : list of Readable
        The photodiodes, one for each port and in their order.
    shifters : list of Movable
        The phase shifters that the tuning was made with.
    transmitter : Movable
        ``set(k)`` sends word k, from 1.
    tuning : Tuning or run
        The result of tune_circuit, or its run in the catalog.
    num : int
        The number of readings, those in the dark included.
    duration : float
        Seconds.
    period : float
        The least number of seconds from one reading to the next.
    store_every : int
        Store one mean for every so many readings, in their place.
    seed : int
        Makes the dither repeatable. By default one is drawn and recorded.
    wait_for_light : float
        Seconds to wait in the dark. By default none at the start, and without end later.
    md : dict
        Your own metadata for the run.
    """
    options: dict[str, Any] = {"num": num, "duration": duration, "period": period, "seed": seed}
    options |= {"store_every": store_every, "wait_for_light": wait_for_light, "md": md}
    return (yield from held_tuning(detectors, shifters, transmitter, tuning, **options))


def held_tuning(
    detectors: Any,
    shifters: Any,
    transmitter: Any,
    tuning: Any,
    *,
    seed: Any = None,
    wait_for_light: Any = None,
    md: Any = None,
    overseer: _holding.Overseer | None = None,
    **pace: Any,
) -> MsgGenerator[HoldResult]:
    """`hold_tuning`, which may run in the background for an ``overseer``."""
    sensors, movers, sender = yield from _receiver(detectors, shifters, transmitter)
    found = _checks.tuning("tuning", tuning, movers)
    _check_devices(found.circuit, len(found.code), sensors, movers, sender)
    if found.model is None or not found.model.level.all():
        raise InputError(
            "The tuning has no model of all its ports, which the lock needs. Give the result of a "
            "tune_circuit that is ok."
        )
    bench = replace(_bench.for_codebook(sensors, movers, found), transmitted=sensors.size)
    args = {"tuning": found.uid, "transmitter": sender.names[0]}
    loop = Loop(sensors, movers, bench, wait_for_light)
    loop.others, given = sender, tuning_streams(found, "previous_")
    args |= _holding.pace(loop, **pace) | _checks.options(seed=seed)
    setup = build.Setup(bench, HoldTuningOptions.from_dict(args))
    body = _holding.hold(loop, build.tuning_tracker(setup, found), given, args, overseer)
    layout = {"view": "hold", "search": setup.stored(), "expected_readings": args["num"]}
    return (yield from loop.run(body, "hold_tuning", args, md, **layout))


def _tune(loop: Loop, search: Search[Tuning], earlier: Tuning | None) -> MsgGenerator[Tuning]:
    if earlier is not None:
        yield from loop.interruptions.emit(tuning_streams(earlier, "previous_"))
    yield from loop.check_light()
    found = yield from loop.drive(search)
    tuning = replace(found, readings=loop.readings, uid=loop.uid)
    yield from loop.interruptions.emit(tuning_streams(tuning))
    via = Route.of(tuning, loop.bench.limits).via(Approach.FROM_ANYWHERE, False)
    # The last reading was at the tuning, so only a pause makes a piezo go all the way round.
    yield from loop.reach(Step(tuning.volts, "", recall=lambda: via))
    if not tuning.ok:
        yield from loop.cool()
    return tuning


def _receiver(
    detectors: Any, shifters: Any, transmitter: Any
) -> MsgGenerator[tuple[Channels, Channels, Channels]]:
    if not hasattr(transmitter, "set"):
        raise InputError(
            f"transmitter is {transmitter!r:.60}; give one device whose set(k) sends word k."
        )
    sensors, movers = (
        (yield from join(detectors, "detectors")),
        (yield from join(shifters, "shifters")),
    )
    if any(device is transmitter for device in (*sensors.devices, *movers.devices)):
        raise InputError(
            "The transmitter is also among the shifters or the detectors; give it once."
        )
    return sensors, movers, (yield from join([transmitter], "transmitter"))


def _check_devices(
    circuit: Circuit, words: int, sensors: Channels, movers: Channels, sender: Channels
) -> None:
    if (sensors.size, movers.size) != (circuit.waveguides, circuit.shifters):
        raise InputError(
            f"The circuit has {counted(circuit.waveguides, 'port')} and "
            f"{counted(circuit.shifters, 'shifter')}, but {counted(sensors.size, 'detector')} and "
            f"{counted(movers.size, 'shifter')} were given. Give one for each."
        )
    low, high = (end[0] for end in sender.own_limits())
    if not low <= 1 <= words <= high:
        raise InputError(
            f"The transmitter {sender.names[0]} takes {low:g} to {high:g}, and must send the words "
            f"1 to {words}. Words count from 1."
        )


def _check_same(earlier: Tuning, circuit: Circuit, words: Any) -> None:
    drawn = [(each.elements, each.outputs) for each in (earlier.circuit, circuit)]
    same_code = earlier.code.shape == words.shape and np.allclose(earlier.code, words)
    if drawn[0] != drawn[1] or not same_code:
        raise InputError(
            f"The previous tuning is for another {'circuit' if same_code else 'code'}. Give the "
            "one that it was made with, or tune without `previous`."
        )
