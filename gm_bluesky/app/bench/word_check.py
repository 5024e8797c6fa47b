"""What `check --move` does with the transmitter in front of a circuit."""

import bluesky.plan_stubs as bps
import numpy as np
from bluesky.utils import MsgGenerator

from gm_bluesky._util.arrays import Floats
from gm_bluesky.app.bench.check import Findings
from gm_bluesky.app.bench.stroke import GOLDEN, Stroke

# All tuned.
_MOST_WORDS = 16  # that are tried for each shifter
_NOISES = 3.5  # two readings that differ by less are the same
_DRIFT = 0.002  # and so are two that differ by this power fraction


def check_words(stroke: Stroke, findings: Findings) -> MsgGenerator[None]:
    """Each word must change the light, at one of two random settings of the shifters."""
    transmitter, rng = stroke.bench.transmitter, np.random.default_rng(0)
    assert transmitter is not None
    changes = np.zeros(transmitter.words - 1)
    for _ in range(2):
        yield from bps.mv(stroke.bench.mirrors, stroke.scattered(rng))
        rows = yield from _each_word(stroke, transmitter.words)
        changes = np.maximum(changes, np.sqrt(np.mean(np.diff(rows, axis=0) ** 2, axis=1)))
    yield from bps.mv(stroke.bench.mirrors, stroke.rest)
    same = np.flatnonzero(changes < max(_NOISES * (findings.noise or 0.0), _DRIFT)) + 1
    if same.size:
        # Noise that hides a change of word is no fault of the transmitter's.
        is_clear = _NOISES * (findings.noise or 0.0) * rows.shape[1] < 0.25
        (findings.problems if is_clear else findings.notes).append(
            f"Words {same[0]} and {same[0] + 1} give the same light. Does the transmitter follow? "
            "Check `first`, `step` and `settle_time` in [transmitter]."
        )


def light_shifter(stroke: Stroke, index: int) -> MsgGenerator[None]:
    """Send the word with which this shifter moves most light, as a word may leave its arm dark."""
    transmitter, shifter = stroke.bench.transmitter, stroke.bench.mirrors.members[index]
    assert transmitter is not None
    seen = []
    for trial in range(3):
        yield from bps.mv(shifter, stroke.at(trial * GOLDEN % 1)[index])
        seen.append((yield from _each_word(stroke, min(transmitter.words, _MOST_WORDS))))
    yield from bps.mv(transmitter, int(np.var(seen, axis=0).sum(axis=1).argmax()) + 1)


def _each_word(stroke: Stroke, count: int) -> MsgGenerator[Floats]:
    rows = np.empty((count, stroke.bench.detectors.size))
    for word, row in enumerate(rows, 1):
        yield from bps.mv(stroke.bench.transmitter, word)
        row[:] = yield from stroke.shares()
    return rows
