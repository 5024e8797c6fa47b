"""The method "fit": its strategies, from the cheapest that may work to the surest."""

from dataclasses import replace

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.estimation.couplers import butterfly_near, couplers_of
from gm_bluesky.estimation.posterior import Estimate
from gm_bluesky.model.butterfly import Wiring
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.wiring import find_wiring
from gm_bluesky.search import diagnosis
from gm_bluesky.search.approach import APPROACHES
from gm_bluesky.search.codewords import Codewords
from gm_bluesky.search.loop import Calibration
from gm_bluesky.search.model_free.finish import MODEL_FREE_WINDOW, finish
from gm_bluesky.search.placing import place
from gm_bluesky.search.protocol import Routine, Task
from gm_bluesky.search.repeatability import unsteady
from gm_bluesky.search.rig import Rig
from gm_bluesky.search.route import Route
from gm_bluesky.search.strategies import butterfly, dense, known
from gm_bluesky.search.v2pi_scan import filled, scan_common_v2pi, scan_v2pi
from gm_bluesky.search.verify import assemble, drawn, measure, noted

_STILL_FULL = (
    "As for the earlier codebook, the phase shifters went to both limits for each reading. For "
    "shorter moves, calibrate once without `previous`."
)
_NOT_GENTLE = (
    "No model fitted while the phase shifters moved directly, so they went to both limits to reset "
    'the hysteresis. approach="full" does that from the start.'
)
_MOST_REFINED = 32 * 32  # ports x shifters; refining takes about ten times as many readings
_WRONG_V2PI = 0.3  # the logarithm of a ratio of V2π that calls for a new attempt


def expected_readings(rig: Rig, task: Task) -> int | None:
    """Roughly, for a progress bar."""
    if rig.readout.counted:
        return None
    count = dense.first_patterns(rig) + 4 + 5 * rig.shifters * (task.options.volts_per_turn is None)
    if _wiring(task) and butterfly.suits(rig):
        count = butterfly.first_patterns(rig) + 3
    count = known.first_patterns(rig) if task.previous else count
    return count + min(task.options.verify or rig.ports, rig.ports)


def calibrate(rig: Rig, task: Task) -> Routine[Codebook]:
    rng, v2pi, previous, wiring = (
        task.rng,
        task.options.volts_per_turn,
        task.previous,
        _wiring(task),
    )
    goal = Codewords(drawn(rig, rng, task.options.verify))
    if previous is not None:
        if known.suits(rig, previous) and _may_approach_as(rig, task, previous):
            codebook = yield from Calibration(known.KnownStrategy(rig, rng, previous), goal).run()
            if codebook and codebook.ok:
                costly = codebook.approach == "full" and rig.policy.windowed
                return noted(replace(codebook, wiring=previous.wiring), _STILL_FULL * costly)
        if previous.ok and v2pi is None and previous.actuator == rig.actuator.name:
            v2pi = previous.volts_per_turn

    scanned, wired = None, None
    if wiring and butterfly.suits(rig):
        common = None if v2pi is not None else (yield from scan_common_v2pi(rig, wiring))
        for guess in (v2pi,) if common is None else (common, None):
            if guess is None:  # The shifters are not alike.
                guess = filled(scanned := (yield from scan_v2pi(rig)))
            wired = butterfly.ButterflyStrategy(rig, rng, guess, wiring)
            if codebook := (yield from Calibration(wired, goal).run()):
                return replace(codebook, wiring=dict(wiring))
            v2pi = wired.v2pi
    if v2pi is None:
        v2pi = filled(scanned := (yield from scan_v2pi(rig)))
    strategy = dense.DenseStrategy(rig, rng, v2pi)
    if wired is not None:  # The window is the same, so its readings serve too.
        strategy.first = wired.first
    codebook, found = yield from _dense_or_model_free(Calibration(strategy, goal), scanned)
    yield None
    if codebook.ok:
        codebook = _with_wiring(codebook, found, wiring, wired is not None)
    fault = task.options.wiring_fault
    return noted(codebook, fault and f"The port mapping did not fit, and was not used: {fault}")


def _wiring(task: Task) -> Wiring | None:
    wiring = task.options.wiring
    return task.previous.wiring if wiring is None and task.previous else wiring


def _may_approach_as(rig: Rig, task: Task, previous: Codebook) -> bool:
    """A model holds only for the approach that it was fitted with."""
    free = task.options.approach == "auto" or not rig.actuator.memory
    return free or rig.policy.windowed == (previous.window is not None)


def _dense_or_model_free(
    calibration: Calibration[Codebook], scanned: Floats | None
) -> Routine[tuple[Codebook, Estimate]]:
    """A codebook, ok or with its reason. ``scanned`` is from the V2π scan, if there was one."""
    strategy = calibration.strategy
    rig, guess = strategy.rig, strategy.v2pi
    codebook, best = (yield from calibration.run()), calibration.best
    assert best is not None
    if codebook:
        return codebook, best
    model, route = strategy.transfer_model(best, None), rig.route
    volts = place(rig, model, best.idle)[0]

    def again() -> Routine[tuple[Codebook, Estimate]]:
        assert scanned is not None
        fresh = dense.DenseStrategy(rig, strategy.rng, filled(scanned))
        return _dense_or_model_free(Calibration(fresh, calibration.goal), scanned)

    reason = calibration.fault or (yield from unsteady(rig, calibration.repeatability.vibrates))
    if not reason and scanned is None:
        scanned = yield from scan_v2pi(rig)
        if np.abs(np.log(np.abs(filled(scanned) / guess))).max() > _WRONG_V2PI:
            return (yield from again())
    v2pi = strategy.v2pi if scanned is None else filled(scanned)
    if not reason and scanned is not None:
        if rig.actuator.memory and rig.policy.then and not np.isnan(scanned).any():
            rig.policy = APPROACHES[rig.policy.then]
            codebook, best = yield from again()
            return noted(codebook, _NOT_GENTLE * codebook.ok), best
        if rig.ports * rig.shifters <= _MOST_REFINED:
            rig.open_window(v2pi, MODEL_FREE_WINDOW)
            return replace((yield from finish(rig, volts, scanned)), method="fit, refined"), best
        reason = diagnosis.no_model(rig, model, scanned)
    rig.take(Route() if calibration.fault else route)  # What may be heaters makes no more trips.
    return assemble(rig, volts, (yield from measure(rig, volts)), reason, v2pi), best


def _with_wiring(book: Codebook, found: Estimate, given: Wiring | None, tried: bool) -> Codebook:
    """With the port mapping that the dense fit bears out, the given one or another."""
    wiring, near = given, butterfly_near(found, given) if given else None
    if near is None and (wiring := find_wiring(found.model.network.matrix(found.model.values))):
        near = butterfly_near(found, wiring)
    book = replace(book, wiring=dict(wiring) if wiring else None)
    if near is not None and book.model is not None:
        book = replace(book, model=replace(book.model, stages=couplers_of(near)))
    if not given or (book.wiring == given and not tried):
        return book
    outcome = "No port mapping fits: the device is not a butterfly."
    if book.wiring is not None:
        outcome = "The codebook has the right one."
    if book.wiring == given:
        outcome = (
            "The mapping is right, but its few test patterns can fail with reversed shifters or "
            "noise."
        )
    return noted(book, f"The port mapping did not fit, so the whole matrix was fitted. {outcome}")
