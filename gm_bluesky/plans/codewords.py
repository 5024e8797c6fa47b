"""Plans that use a codebook."""

from collections.abc import Mapping, Sequence
from typing import Any

from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator

from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.plans import _bench, _checks, _holding
from gm_bluesky.plans._channels import interferometer, join
from gm_bluesky.plans._loop import Loop
from gm_bluesky.plans._results import apply, learn
from gm_bluesky.records.run import codebook_streams
from gm_bluesky.search import build
from gm_bluesky.search.light import LightWatch
from gm_bluesky.search.options import CheckOptions, HoldOptions
from gm_bluesky.search.protocol import HoldResult, Search


def apply_codeword(
    mirrors: Sequence[Movable[Any]], codebook: Any, port: int, *, approach: str = "auto"
) -> MsgGenerator[None]:
    """Send the light to one port. A stub: it only moves, and opens no run.

    Piezos go to their high and their low limit, twice round the codebook's span of volts if it has
    one, and then to the codeword. That resets their hysteresis, so they land on the same phases
    wherever they were. Heaters and linear stages go straight there. If the codebook does not say
    which they are, their bench does.

    Parameters
    ----------
    mirrors : list of Movable
        The phase shifters that the codebook was learned with.
    codebook : Codebook or run
        The result of learn_codebook, or its run in the catalog.
    port : int
        The port to light, from 1.
    approach : str
        "auto" and "full" go that whole way. From one codeword to the next, "window" goes once
        round that span of volts alone, and "direct" goes straight, which may lose a little light.
    """
    movers = yield from join(mirrors, "mirrors")
    book = _bench.codebook("codebook", codebook, movers, None)
    row = _checks.port(port, len(book.volts)) - 1
    yield from apply(movers, book, book.volts[row], approach)


def check_codebook(
    detectors: Sequence[Readable[Any]],
    mirrors: Sequence[Movable[Any]],
    codebook: Any,
    *,
    threshold: float | None = None,
    verify: int | None = None,
    seed: int | None = None,
    wait_for_light: float | None = None,
    md: Mapping[str, Any] | None = None,
) -> MsgGenerator[Codebook]:
    """Measure every codeword again, and return the codebook with new fractions and verdict.

    Parameters
    ----------
    detectors : list of Readable
        The photodiodes, in the order of the ports.
    mirrors : list of Movable
        The phase shifters that the codebook was learned with.
    codebook : Codebook or run
        The result of learn_codebook, or its run in the catalog.
    threshold : float
        The least power fraction that is ok. By default about 2.5 points below the calibration.
    verify : int
        Measure only this many codewords, drawn at random. A fit predicts the other power fractions.
    seed : int
        Makes that draw repeatable. By default one is drawn and recorded.
    wait_for_light : float
        Seconds to wait in the dark. By default none at the start, and 60 later.
    md : dict
        Your own metadata for the run.
    """
    sensors = yield from join(detectors, "detectors")
    movers = yield from join(mirrors, "mirrors")
    book = _bench.codebook("codebook", codebook, movers, sensors)
    bench = _bench.for_codebook(sensors, movers, book)
    args: dict[str, Any] = {
        "codebook": book.uid,
        "threshold": _checks.share("threshold", threshold),
    }
    args |= _checks.options(verify=verify, seed=seed)
    setup = build.Setup(bench, CheckOptions.from_dict(args))
    loop = Loop(sensors, movers, bench, wait_for_light)
    body = learn(loop, Search(build.checking(setup, book)), book)
    measured = min((book.model and setup.options.verify) or bench.ports, bench.ports)
    expected = None if bench.readout.counted else 2 + measured
    layout = {"view": "check", "search": setup.stored(), "expected_readings": expected}
    return (yield from loop.run(body, "check_codebook", args, md, **layout))


def hold_codeword(
    detectors: Sequence[Readable[Any]],
    mirrors: Sequence[Movable[Any]],
    codebook: Any,
    port: int,
    *,
    num: int | None = None,
    duration: float | None = None,
    period: float = 0.0,
    store_every: int = 1,
    seed: int | None = None,
    wait_for_light: float | None = None,
    md: Mapping[str, Any] | None = None,
) -> MsgGenerator[HoldResult]:
    """Keep a port lit against drift, until ``num`` or ``duration`` is reached or you stop it.

    It resets a phase shifter by 2π before it runs out of range, waits through a loss of light, and
    relocks after a bump. When it ends or is stopped, the shifters stay locked where they are.

    Parameters
    ----------
    detectors : list of Readable
        The photodiodes, in the order of the ports.
    mirrors : list of Movable
        The phase shifters that the codebook was learned with.
    codebook : Codebook or run
        The result of learn_codebook, or its run in the catalog.
    port : int
        The port to keep lit, from 1.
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
    return (yield from held_codeword(detectors, mirrors, codebook, port, **options))


def held_codeword(
    detectors: Any,
    mirrors: Any,
    codebook: Any,
    port: int,
    *,
    seed: Any = None,
    wait_for_light: Any = None,
    md: Any = None,
    overseer: _holding.Overseer | None = None,
    **pace: Any,
) -> MsgGenerator[HoldResult]:
    """`hold_codeword`, which may run in the background for an ``overseer``."""
    sensors, movers = yield from interferometer(detectors, mirrors, needs_shares=False)
    book = _bench.codebook("codebook", codebook, movers, sensors)
    bench = _bench.for_codebook(sensors, movers, book)
    loop = Loop(sensors, movers, bench, wait_for_light)
    args: dict[str, Any] = {
        "codebook": book.uid,
        "port": _checks.port(port, sensors.size),
        **_holding.pace(loop, **pace),
        **_checks.options(seed=seed),
    }
    setup = build.Setup(bench, HoldOptions.from_dict(args))
    loop.watch = LightWatch(bench.readout)  # Even a lone detector is steady while it is held.
    tracker = build.tracker(setup, book)
    given = codebook_streams(tracker.codebook, "previous_")
    body = _holding.hold(loop, tracker, given, args, overseer, tracker.codebook.power)
    layout = {"view": "hold", "search": setup.stored(), "expected_readings": args["num"]}
    return (yield from loop.run(body, "hold_codeword", args, md, **layout))
