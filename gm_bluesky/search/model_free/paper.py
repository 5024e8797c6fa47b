"""The paper's two ways to find codewords: GBNM, and nulling stage by stage.

Hammond, Frank and Camacho, "Error Correction in Structured Optical Receivers".
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gm_bluesky._util.arrays import TURN, Floats, shares_of, wrap
from gm_bluesky.errors import InputError
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.model_free.audit import audit
from gm_bluesky.search.model_free.finish import MODEL_FREE_WINDOW, centred, finish, home, verdict
from gm_bluesky.search.model_free.gbnm import GBNM, Constraint
from gm_bluesky.search.model_free.polish import Polish
from gm_bluesky.search.protocol import Routine, SearchResult, Task
from gm_bluesky.search.rig import Rig
from gm_bluesky.search.v2pi_scan import filled, scan_v2pi

# All tuned.
_BOX = 1.4  # of 2π, where no window is needed
_FINALISTS, _REPEATS = 3, 3
_ALWAYS_POLISHED = 16  # shifters; a larger butterfly has only its worst ports polished


def gbnm_port(
    rig: Rig,
    rng: np.random.Generator,
    port: int,
    starts: int,
    iterations: int,
    agree: int,
    constraints: Sequence[Constraint],
) -> Routine[SearchResult]:
    """One port's codeword by GBNM, polished and measured."""
    # A constraint may put the codeword anywhere, so then there is no window.
    scanned = yield from scan_v2pi(rig, local=not constraints)
    box = rig.limits if constraints else _box(rig, scanned)
    volts = yield from _gbnm(rig, rng, port, scanned, box, starts, iterations, agree, constraints)
    if rig.route.window is not None:
        volts = centred(rig, volts, filled(scanned))
    polish = Polish(rig, port, volts, filled(scanned))
    polish.allowed = lambda volts: all(bound(volts) <= 0 for bound in constraints)
    yield from polish.run()
    powers = yield from remeasure(rig, polish.volts, "verify", port)
    own = rig.signal(powers).mean(axis=0)
    reason = yield from verdict(rig, [polish], scanned, own)
    share = np.clip(shares_of(powers)[:, port - 1].mean(), 0, 1)
    if not (reason or constraints):  # A constraint may well keep a port from its ceiling.
        fractions = np.where(np.arange(rig.ports) == port - 1, share, np.nan)
        reason = yield from audit(rig, rng, filled(scanned), fractions)
    return SearchResult(
        polish.volts, float(share), not reason, reason, 0, filled(scanned), rig.route.window
    )


def gbnm_codebook(rig: Rig, task: Task) -> Routine[Codebook]:
    starts, iterations, agree = task.options.starts, task.options.iterations, task.options.agree
    scanned = yield from scan_v2pi(rig, local=True)
    box, rows = _box(rig, scanned), []
    for port in range(1, rig.ports + 1):
        found = yield from _gbnm(rig, task.rng, port, scanned, box, starts, iterations, agree, ())
        rows.append(found)
    return (yield from _audited(rig, task, (yield from finish(rig, np.array(rows), scanned))))


def _audited(rig: Rig, task: Task, codebook: Codebook) -> Routine[Codebook]:
    if not codebook.ok or codebook.volts_per_turn is None:
        return codebook
    given = task.options.volts_per_turn
    v2pi = codebook.volts_per_turn if given is None else given
    before, reason = len(rig.volts), (yield from audit(rig, task.rng, v2pi, codebook.shares))
    if len(rig.volts) > before:  # The plan promises to end on a codeword.
        yield from rig.read(codebook.volts[-1], "check", approach=Approach.FROM_ANYWHERE)
    return replace(codebook, ok=not reason, reason=reason)


def _box(rig: Rig, scanned: Floats) -> Floats:
    """Open the window, and return the range to search."""
    if not rig.policy.windowed:
        return rig.limits
    rig.open_window(filled(scanned), MODEL_FREE_WINDOW)
    return rig.room if rig.actuator.memory else rig.around(filled(scanned), _BOX)


def remeasure(rig: Rig, volts: Floats, stage: str, port: int, start: int = 0) -> Routine[Floats]:
    """A few readings of one codeword, applied as it will be later."""
    counts = range(1, _REPEATS + 1)
    return rig.measure(
        [rig.step(volts, stage, port, start, k, Approach.FROM_ANYWHERE) for k in counts]
    )


def _gbnm(
    rig: Rig,
    rng: np.random.Generator,
    port: int,
    scanned: Floats,
    box: Floats,
    starts: int,
    iterations: int,
    agree: int,
    constraints: Sequence[Constraint],
) -> Routine[Floats]:
    # Costs are shares, or powers over the brightest reading so far.
    scale = 1.0 if rig.ports >= rig.shifters else float(np.max(rig.powers))
    optimiser = GBNM(
        box[0],
        box[1],
        rng,
        starts=starts,
        iterations=iterations,
        constraints=constraints,
        small=0.01 * float(np.min(1 / rig.periods_in(box, filled(scanned)))),
        flat=1e-4,
        agree=agree,
        tolerance=0.01,
    ).run()
    try:
        trial = next(optimiser)
        while True:
            powers = yield from rig.read(trial.x, "search", port, trial.start, trial.iteration)
            trial = optimiser.send(-rig.signal(powers)[port - 1] / scale)
    except StopIteration as stop:
        finalists = [end.x for end in stop.value[:_FINALISTS]]
    if not finalists:
        raise InputError("No point that was tried meets the constraints; loosen them.")
    # The best reading ever seen is a lucky and stale one.
    signals = []
    for volts in finalists:
        powers = yield from remeasure(rig, volts, "finalists", port)
        signals.append(rig.signal(powers)[:, port - 1].mean())
    return np.asarray(finalists[int(np.argmax(signals))])


def systematic(rig: Rig, task: Task) -> Routine[Codebook]:
    """Null one half of the outputs at each stage of the butterfly.

    A sweep serves two branches at once: its maximum leads to one half of the remaining ports and
    its minimum to the other.
    """
    given, wiring = task.options.volts_per_turn, task.options.wiring
    assert wiring
    scanned = (1.0 if given is None else np.sign(given)) * (yield from scan_v2pi(rig, local=True))
    v2pi, size = filled(scanned), rig.shifters
    rig.open_window(v2pi, MODEL_FREE_WINDOW)
    middle = home(rig, v2pi)
    inputs, outputs = (np.array(wiring[side]) - 1 for side in ("inputs", "outputs"))
    angles = wrap(
        np.linspace(
            0, TURN, 12 if size <= 8 else 5 if size <= _ALWAYS_POLISHED else 4, endpoint=False
        )
    )
    angles.sort()

    def volts_of(phases: Floats) -> Floats:
        return rig.bench.allowed(rig.actuator.shifted(middle, wrap(phases) / TURN, v2pi))

    # Row p sends all the light to the output lines whose lowest bits are p.
    branches = np.zeros((1, size))
    for level in range(size.bit_length() - 1):
        half, step = 1 << level, 0
        branches = np.vstack([branches, branches])
        for branch in range(half):
            side = (outputs % (2 * half) == branch) * 1.0 - (outputs % (2 * half) == branch + half)
            port = int(np.flatnonzero(outputs == branch)[0]) + 1
            for block in range(size // (2 * half)):
                step += 1
                swept = inputs // half == 2 * block + 1
                patterns = volts_of(branches[branch] + np.outer(angles, swept))
                steps = [rig.step(volts, "null", port, level + 1, step) for volts in patterns]
                fringe = (shares_of((yield from rig.measure(steps))) @ side) @ np.exp(1j * angles)
                branches[branch] += np.angle(fringe) * swept
                branches[branch + half] += (np.angle(fringe) + np.pi) * swept
    codebook = yield from finish(rig, volts_of(branches[outputs]), scanned, size > _ALWAYS_POLISHED)
    codebook = yield from _audited(rig, task, codebook)
    return replace(codebook, wiring=wiring if codebook.ok else None)
