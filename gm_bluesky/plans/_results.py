"""The bodies of plans that drive a search and record its result, or that apply one."""

from dataclasses import replace

from bluesky.preprocessors import pchain
from bluesky.utils import MsgGenerator

from gm_bluesky._util.arrays import Floats
from gm_bluesky._util.choices import chosen
from gm_bluesky.channels.ownership import owning, require_unkept
from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.tuning import Tuning
from gm_bluesky.plans import _checks
from gm_bluesky.plans._channels import Channels
from gm_bluesky.plans._loop import Loop
from gm_bluesky.plans._parking import coolest, parking
from gm_bluesky.records.run import codebook_streams, result_row
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.protocol import Search, SearchResult
from gm_bluesky.search.rig import Rig
from gm_bluesky.search.route import Route


def apply(
    movers: Channels, result: Codebook | Tuning, volts: Floats, approach: str = "auto"
) -> MsgGenerator[None]:
    """Move to these volts of a result: by the way that it records, or by part of that."""
    limits = _checks.codebook_limits(result, movers)
    route = Route.of(result, limits)
    whole = route.via(Approach.FROM_ANYWHERE, False)
    window = [] if route.window is None else route.via(Approach.FROM_ANYWHERE, True)
    ways = {"auto": whole, "direct": [], "window": window, "full": whole}
    stops = [*chosen("approach", approach, ways), volts]
    require_unkept(movers.devices)
    safe = coolest(movers, None if ACTUATORS[result.actuator].heats else limits)
    moves = parking(pchain(*map(movers.move, stops)), lambda _: movers.moves_to(safe))
    yield from owning(movers.devices, moves)


def learn(loop: Loop, search: Search[Codebook], given: Codebook | None) -> MsgGenerator[Codebook]:
    if given is not None:
        yield from loop.interruptions.emit(codebook_streams(given, "previous_"))
    yield from loop.check_light()
    found = yield from loop.drive(search)
    codebook = replace(found, readings=loop.readings, uid=loop.uid)
    yield from loop.interruptions.emit(codebook_streams(codebook))
    if not codebook.ok:
        yield from loop.cool()
    return codebook


def end_on_codeword(
    loop: Loop, rig: Rig, search: Search[SearchResult]
) -> MsgGenerator[SearchResult]:
    yield from loop.check_light()
    result = replace((yield from loop.drive(search)), readings=loop.readings)
    turn = result.volts_per_turn
    details = {
        "volts": result.volts.tolist(),
        "volts_per_turn": None if turn is None else turn.tolist(),
        "window": None if result.window is None else result.window.tolist(),
    }
    row = result_row(result.ok, result.reason, result.share, result.readings, details)
    yield from loop.interruptions.emit({"result": [row]})
    yield from loop.reach(rig.step(result.volts, "", approach=Approach.FROM_ANYWHERE))
    return result
