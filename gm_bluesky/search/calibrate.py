"""The method "fit": from the cheapest way to a codebook that may work, to the surest."""

from dataclasses import replace

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.model.butterfly import Wiring
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.wiring import find_wiring
from gm_bluesky.search import diagnose, wired
from gm_bluesky.search.approach import APPROACHES
from gm_bluesky.search.attempt import Attempt, first_probes
from gm_bluesky.search.fitting.wired import stages_of
from gm_bluesky.search.model_free.finish import MODEL_FREE_WINDOW, finish
from gm_bluesky.search.placing import place
from gm_bluesky.search.protocol import Routine, Task
from gm_bluesky.search.recalibrate import recalibrate
from gm_bluesky.search.rig import Rig
from gm_bluesky.search.route import Route
from gm_bluesky.search.turns import filled, survey
from gm_bluesky.search.verify import assemble, drawn, measure
from gm_bluesky.search.wired_turn import common_turn

_STILL_FULL = (
    "Like the earlier codebook, it goes to both limits for each reading. Calibrate once without "
    "`previous` to move gently."
)
_NOT_GENTLE = (
    "No model held while the mirrors moved gently, so they went to both limits. "
    'approach="full" begins that way.'
)
# Both tuned.
_MOST_REFINED = 32 * 32  # ports x mirrors; refining takes about ten times as many readings
_WRONG_TURN = 0.3  # the logarithm of a ratio of volts per turn that calls for a new attempt


def expected_readings(rig: Rig, task: Task) -> int | None:
    """Roughly, for a progress bar."""
    if rig.readout.counted:
        return None
    probes = (
        first_probes(rig) + 4 + (5 * rig.shifters if task.options.volts_per_turn is None else 0)
    )
    if _wiring(task) and wired.suits(rig):
        probes = wired.expected_probes(rig)
    return (5 if task.previous else probes) + min(task.options.verify or rig.ports, rig.ports)


def calibrate(rig: Rig, task: Task) -> Routine[Codebook]:
    rng, turn, previous, wiring = (
        task.rng,
        task.options.volts_per_turn,
        task.previous,
        _wiring(task),
    )
    ports = drawn(rig, rng, task.options.verify)
    if previous is not None:
        if _suits(rig, task, previous) and (
            codebook := (yield from recalibrate(rig, rng, previous, ports))
        ):
            note = _STILL_FULL if codebook.approach == "full" and rig.policy.windowed else ""
            return replace(codebook, method="fit, from previous", wiring=previous.wiring, note=note)
        if previous.ok and turn is None and previous.actuator == rig.actuator.name:
            turn = previous.volts_per_turn

    turns, tried = None, None
    if wiring and wired.suits(rig):
        if turn is None and (guess := (yield from common_turn(rig, wiring))) is not None:
            tried = wired.WiredAttempt(rig, rng, guess, ports, wiring)
            if codebook := (yield from tried.run()):
                return replace(codebook, method="fit, wired", wiring=dict(wiring))
        if turn is None:  # The mirrors are not alike.
            turn = filled(turns := (yield from survey(rig)))
        tried = wired.WiredAttempt(rig, rng, turn, ports, wiring)
        if codebook := (yield from tried.run()):
            return replace(codebook, method="fit, wired", wiring=dict(wiring))
    elif turn is None:
        turn = filled(turns := (yield from survey(rig)))
    attempt = Attempt(rig, rng, tried.turn if tried else turn, ports)
    if tried is not None:  # The window is the same, so its readings serve too.
        attempt.first = tried.first
    codebook, attempt = yield from _dense(attempt, turns)
    yield None
    codebook = _with_wiring(codebook, attempt, wiring, tried is not None)
    if fault := task.options.wiring_fault:
        return replace(codebook, note=f"The wiring did not fit, and was not used: {fault}")
    return codebook


def _wiring(task: Task) -> Wiring | None:
    wiring = task.options.wiring
    return task.previous.wiring if wiring is None and task.previous else wiring


def _with_wiring(book: Codebook, attempt: Attempt, given: Wiring | None, tried: bool) -> Codebook:
    """With the wiring that the dense fit bears out, the given one or another, and its couplers."""
    if not book.ok:
        return book
    wiring, stages = given, stages_of(attempt.fit, given) if given else None
    if stages is None and (wiring := find_wiring(attempt.model.matrix)):
        stages = stages_of(attempt.fit, wiring)
    book = replace(book, wiring=dict(wiring) if wiring else None)
    if stages is not None and book.model is not None:
        book = replace(book, model=replace(book.model, stages=stages))
    if not given or (book.wiring == given and not tried):
        return book
    found = "No wiring fits: the device is no butterfly."
    if book.wiring is not None:
        found = "The codebook has the right one."
    if book.wiring == given:
        found = "It is right, but reversed mirrors or noise can defeat the few wired probes."
    return replace(book, note=f"The wiring did not fit, so the whole matrix was fitted. {found}")


def _suits(rig: Rig, task: Task, previous: Codebook) -> bool:
    """Whether its approach may be used. A model holds only for the one that it was fitted with."""
    free = task.options.approach == "auto" or not rig.actuator.memory
    return free or rig.policy.windowed == (previous.window is not None)


def _dense(attempt: Attempt, turns: Floats | None) -> Routine[tuple[Codebook, Attempt]]:
    """The codebook and the last attempt. ``turns`` is from the survey, if there has been one."""
    rig = attempt.rig
    if codebook := (yield from attempt.run()):
        return codebook, attempt
    volts, route = place(rig, attempt.model, attempt.fit.idle)[0], rig.route
    cause = attempt.cause
    if not cause:
        repeat = yield from diagnose.repeat(rig)
        cause = repeat.lagging or repeat.unsteady()
    if not cause and turns is None:
        turns = yield from survey(rig)
        if np.abs(np.log(np.abs(filled(turns) / attempt.guess))).max() > _WRONG_TURN:
            return (
                yield from _dense(Attempt(rig, attempt.rng, filled(turns), attempt.ports), turns)
            )
    sound = not (cause or diagnose.saturated_detectors(rig)) and rig.actuator.memory
    if sound and rig.policy.then and turns is not None and not np.isnan(turns).any():
        rig.policy = APPROACHES[rig.policy.then]
        codebook, attempt = yield from _dense(
            Attempt(rig, attempt.rng, filled(turns), attempt.ports), turns
        )
        return replace(codebook, note=_NOT_GENTLE if codebook.ok else ""), attempt

    turn = attempt.turn if turns is None else filled(turns)
    if not cause and turns is not None:
        if rig.ports * rig.shifters <= _MOST_REFINED:
            rig.open_window(turn, MODEL_FREE_WINDOW)
            codebook = yield from finish(rig, volts, turns, np.ones(rig.ports, dtype=bool))
            return replace(codebook, method="fit, refined"), attempt
        cause = (
            diagnose.dead_mirrors(np.isnan(turns))
            or diagnose.dark_detectors(rig)
            or diagnose.saturated_detectors(rig)
            or diagnose.short_range(rig, turn, rig.turns_in(rig.limits, turn) < 1)
            or diagnose.crosstalk(attempt.model)
            or "The model does not describe this bench, and it is too large to refine without "
            f"one. Check that the actuator is a {rig.actuator.name}, and that the detectors are "
            "linear."
        )
    rig.take(Route() if attempt.cause else route)  # What may be heaters makes no more trips.
    return assemble(rig, volts, (yield from measure(rig, volts)), cause, turn), attempt
