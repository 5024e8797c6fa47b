"""The plan that uses the receiver for what it is built for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator, RunEngineControlException

from gm_bluesky._util.arrays import shares_of
from gm_bluesky._util.background import in_background
from gm_bluesky._util.wording import counted
from gm_bluesky.errors import InputError, NoLightError
from gm_bluesky.model.bench import BenchDescription
from gm_bluesky.model.readouts import READOUTS
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.reception import Counting, Reception, received
from gm_bluesky.optics.tuning import Tuning
from gm_bluesky.plans import _bench, _checks
from gm_bluesky.plans._channels import interferometer
from gm_bluesky.plans._symbols import SymbolLoop, symbol_steps
from gm_bluesky.plans.tuning import _check_devices, _receiver
from gm_bluesky.records.run import codebook_streams, result_row, tuning_streams

_USUAL_SYMBOLS = 2000  # which give the bits per symbol to a few hundredths
_MOST_VALUES = 20_000_000  # symbols x ports; the readings are all in memory at the end
# The photons behind a row of crosstalk: the fewest that a verification counts, and as many as
# match the 1 % noise of photodiodes.
_VERIFIED_PHOTONS, _ANALOGUE_PHOTONS = 300.0, 1e4


def receive_symbols(
    detectors: Sequence[Readable[Any]],
    mirrors: Sequence[Movable[Any]],
    codebook: Any,
    num: int | None = None,
    *,
    symbols: Sequence[int] | None = None,
    transmitter: Movable[Any] | None = None,
    seed: int | None = None,
    wait_for_light: float | None = None,
    md: Mapping[str, Any] | None = None,
) -> MsgGenerator[Reception]:
    """Send symbols, decide each from one reading, and measure the errors and the information.

    A symbol is decided for the brightest port, and a tie by lot. A reading with no count at all is
    an erasure. Symbols that fall in a loss of light are sent again once it is back.

    Parameters
    ----------
    detectors : list of Readable
        The photodiodes or photon counters, in the order of the ports.
    mirrors : list of Movable
        The phase shifters that the codebook or the tuning was made with.
    codebook : Codebook, Tuning or run
        The result of learn_codebook or, with a transmitter, of tune_circuit; or its run.
    num : int
        How many random symbols to send. By default 2,000.
    symbols : list of int
        The symbols to send in place of random ones, each as the port that it is for, from 1.
    transmitter : Movable
        For a tuning: ``set(k)`` sends word k, from 1.
    seed : int
        Makes the symbols and the lots repeatable. By default one is drawn and recorded.
    wait_for_light : float
        Seconds to wait in the dark. By default none at the start, and 60 later.
    md : dict
        Your own metadata for the run.
    """
    result: Codebook | Tuning
    if transmitter is None:
        if isinstance(codebook, Tuning):
            raise InputError("A tuning's symbols come from a transmitter. Give transmitter= too.")
        sensors, movers = yield from interferometer(detectors, mirrors, needs_shares=False)
        sender, result = None, _bench.codebook("codebook", codebook, movers, sensors)
        bench = _bench.for_codebook(sensors, movers, result)
        args: dict[str, Any] = {"codebook": result.uid}
    else:
        if isinstance(codebook, Codebook):
            raise InputError("A codebook's symbols come from its shifters. Leave out transmitter=.")
        sensors, movers, sender = yield from _receiver(detectors, mirrors, transmitter)
        result = _checks.tuning("codebook", codebook, movers)
        _check_devices(result.circuit, len(result.code), sensors, movers, sender)
        bench = replace(_bench.for_codebook(sensors, movers, result), transmitted=sensors.size)
        args = {"tuning": result.uid, "transmitter": sender.names[0]}
    steps = symbol_steps(result, bench.limits)
    if len(steps) < 2:
        raise InputError("One symbol carries no message. Calibrate two or more ports or words.")
    args |= _checks.options(seed=seed)
    message = _message(num, symbols, sorted(steps), bench.ports, args["seed"])
    args |= {"num": len(message), "random": symbols is None}
    loop = SymbolLoop(sensors, movers, bench, wait_for_light, steps)
    loop.others = sender
    body = _receive(loop, message, result, args["seed"])
    layout = {"view": "receive", "expected_readings": len(message)}
    return (yield from loop.run(body, "receive_symbols", args, md, **layout))


def _message(num: Any, symbols: Any, alphabet: list[int], ports: int, seed: int) -> list[int]:
    most = min(_checks.MAX_READINGS, _MOST_VALUES // ports)
    if symbols is None:
        count = _checks.whole("num", _USUAL_SYMBOLS if num is None else num, 1, most)
        return list(np.random.default_rng(seed).choice(alphabet, count).tolist())
    symbols = symbols.tolist() if isinstance(symbols, np.ndarray) else symbols
    if isinstance(symbols, str | bytes) or not isinstance(symbols, Sequence):
        raise InputError(f"symbols is {symbols!r:.60}; give a list of ports, such as [1, 3, 2].")
    if not 1 <= len(symbols) <= most:
        raise InputError(f"The list has {len(symbols):,} symbols; give from 1 to {most:,}.")
    if num is not None and _checks.whole("num", num, 1, most) != len(symbols):
        raise InputError(f"num is {num}, but the list has {len(symbols):,}. Leave num out.")
    message = [_checks.port(symbol, ports) for symbol in symbols]
    for port in sorted(set(message) - set(alphabet)):
        raise InputError(f"No word of the tuning reaches port {port}. Choose from {alphabet}.")
    return message


def _receive(
    loop: SymbolLoop, message: list[int], result: Codebook | Tuning, seed: int
) -> MsgGenerator[Reception]:
    def report() -> MsgGenerator[Reception]:
        powers, times, numbers = map(np.array, zip(*loop.kept, strict=True))
        sent = np.array(message[: len(powers)])
        judge = partial(received, sent, powers, seed, _counting(result, loop.bench))
        got: Reception = yield from in_background(judge)
        got = replace(got, outages=loop.outages, repeated=loop.readings - len(sent), uid=loop.uid)
        got = replace(got, note=" ".join(filter(None, [got.note, *_notes(got, result)])))
        columns = {"sent": sent, "decided": got.decided, "reading": numbers, "gm_time": times}
        yield from loop.store_symbols({key: each.tolist() for key, each in columns.items()})
        worst = min(shares_of(powers[sent == p].sum(axis=0))[p - 1] for p in np.unique(sent))
        row = result_row(got.ok, got.reason, worst, loop.readings, got.to_dict())
        yield from loop.interruptions.emit({"result": [row]})
        return got

    if isinstance(result, Tuning):
        yield from loop.interruptions.emit(tuning_streams(result, "previous_"))
    else:
        yield from loop.interruptions.emit(codebook_streams(result, "previous_"))
    try:
        yield from loop.transmit(message)
    except (RunEngineControlException, NoLightError):
        if loop.kept:  # The symbols so far are a measurement too.
            yield from report()
        raise
    got = yield from report()
    if not got.ok:
        yield from loop.cool()
    return got


def _counting(result: Codebook | Tuning, bench: BenchDescription) -> Counting | None:
    if not bench.readout.counted:
        return None
    crosstalk = result.crosstalk
    if isinstance(result, Codebook):
        power = result.power or 0.0
    else:
        power = float(result.model.level.sum()) if result.model else 0.0
        if result.crosstalk is not None:  # Its rows are by word.
            crosstalk = np.zeros((bench.ports, bench.ports))
            crosstalk[result.ports - 1] = result.crosstalk
    was_counted = READOUTS[result.readout].counted
    photons = max(power, _VERIFIED_PHOTONS) if was_counted else _ANALOGUE_PHOTONS
    return Counting(bench.inputs, crosstalk, photons)


def _notes(got: Reception, result: Codebook | Tuning) -> list[str]:
    notes = []
    if got.outages:
        notes.append(
            f"The light was lost {counted(got.outages, 'time')}, which made "
            f"{counted(got.repeated, 'reading')} void."
        )
    if result.approach == "full":
        notes.append(
            "The codebook has no span of volts for resetting the hysteresis, so the piezos went "
            "straight from codeword to codeword, and hysteresis cost some light. Calibrate with "
            "approach='window' to avoid that."
        )
    return notes
