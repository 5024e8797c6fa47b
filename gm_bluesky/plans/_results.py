"""The bodies of runs that drive a search and record its result."""

from dataclasses import replace

from bluesky.utils import MsgGenerator

from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.plans._loop import Loop
from gm_bluesky.records.run import codebook_streams, result_row
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.protocol import Search, SearchResult
from gm_bluesky.search.rig import Rig


def learn(loop: Loop, search: Search[Codebook], given: Codebook | None) -> MsgGenerator[Codebook]:
    if given is not None:
        yield from loop.interruptions.emit(codebook_streams(given, "previous_"))
    yield from loop.check_light()
    found = yield from loop.drive(search)
    codebook = replace(found, readings=loop.readings, uid=loop.uid)
    yield from loop.interruptions.emit(codebook_streams(codebook))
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
