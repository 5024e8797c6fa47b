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
from gm_bluesky.search.model_free.finish import MODEL_FREE_WINDOW, centred, finish, home, verdict
from gm_bluesky.search.model_free.gbnm import GBNM, Constraint
from gm_bluesky.search.model_free.polish import Polish
from gm_bluesky.search.protocol import Routine, SearchResult, Task
from gm_bluesky.search.rig import Rig
from gm_bluesky.search.turns import filled, survey
from gm_bluesky.search.verify import measure

# All tuned.
_BOX = 1.4  # turns, where no window is needed
_POOR = 0.93  # a share
_FINALISTS, _REPEATS = 3, 3
_ALWAYS_POLISHED = 16  # mirrors; a larger butterfly has only its poor ports polished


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
    turns = yield from survey(rig, local=not constraints)
    box = rig.limits if constraints else _box(rig, turns)
    volts = yield from _gbnm(rig, rng, port, turns, box, starts, iterations, agree, constraints)
    if rig.route.window is not None:
        volts = centred(rig, volts, filled(turns))
    polish = Polish(rig, port, volts, filled(turns))
    polish.allowed = lambda volts: all(bound(volts) <= 0 for bound in constraints)
    yield from polish.run()
    powers = yield from remeasure(rig, polish.volts, "verify", port)
    own = rig.signal(powers).mean(axis=0)
    reason = yield from verdict(rig, [polish], turns, own)
    share = np.clip(shares_of(powers)[:, port - 1].mean(), 0, 1)
    return SearchResult(
        polish.volts, float(share), not reason, reason, 0, filled(turns), rig.route.window
    )


def gbnm_codebook(rig: Rig, task: Task) -> Routine[Codebook]:
    starts, iterations, agree = task.options.starts, task.options.iterations, task.options.agree
    turns = yield from survey(rig, local=True)
    box, rows = _box(rig, turns), []
    for port in range(1, rig.ports + 1):
        found = yield from _gbnm(rig, task.rng, port, turns, box, starts, iterations, agree, ())
        rows.append(found)
    return (yield from finish(rig, np.array(rows), turns, np.ones(rig.ports, dtype=bool)))


def _box(rig: Rig, turns: Floats) -> Floats:
    """Open the window, and return the range to search."""
    if not rig.policy.windowed:
        return rig.limits
    rig.open_window(filled(turns), MODEL_FREE_WINDOW)
    return rig.room if rig.actuator.memory else rig.around(filled(turns), _BOX)


def remeasure(rig: Rig, volts: Floats, stage: str, port: int, start: int = 0) -> Routine[Floats]:
    """A few readings of one codeword, applied as it will be later."""
    rows = []
    for count in range(1, _REPEATS + 1):
        rows.append((yield from rig.read(volts, stage, port, start, count, Approach.FROM_ANYWHERE)))
    return np.array(rows)


def _gbnm(
    rig: Rig,
    rng: np.random.Generator,
    port: int,
    turns: Floats,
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
        small=0.01 * float(np.min(1 / rig.turns_in(box, filled(turns)))),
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
    turns = (1.0 if given is None else np.sign(given)) * (yield from survey(rig, local=True))
    turn, size = filled(turns), rig.shifters
    rig.open_window(turn, MODEL_FREE_WINDOW)
    middle = home(rig, turn)
    inputs, outputs = (np.array(wiring[side]) - 1 for side in ("inputs", "outputs"))
    angles = wrap(np.linspace(0, TURN, 12 if size <= 8 else 5, endpoint=False))
    angles.sort()

    def volts_of(phases: Floats) -> Floats:
        return rig.bench.allowed(rig.actuator.shifted(middle, wrap(phases) / TURN, turn))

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
                fringe = 0j
                for angle in angles:
                    volts = volts_of(branches[branch] + angle * swept)
                    powers = yield from rig.read(volts, "null", port, level + 1, step)
                    fringe += (shares_of(powers) @ side) * np.exp(1j * angle)
                branches[branch] += np.angle(fringe) * swept
                branches[branch + half] += (np.angle(fringe) + np.pi) * swept
    volts = volts_of(branches[outputs])
    poor = np.ones(size, dtype=bool)
    if size > _ALWAYS_POLISHED:
        poor = np.diag(shares_of((yield from measure(rig, volts)))) < _POOR
    codebook = yield from finish(rig, volts, turns, poor)
    return replace(codebook, wiring=wiring if codebook.ok else None)
