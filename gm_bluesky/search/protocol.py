"""What passes between a search and the plan that drives it.

A search is written as a generator, a *routine*. It yields a `Batch` of steps, and is sent an
`Answer` with a reading for each. It yields None before a long computation. `Search` turns a
routine into ask and tell.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from gm_bluesky._util.arrays import Bools, Floats
from gm_bluesky._util.wording import counted, percent, verdict
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.hold import HoldResult as HoldResult
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.options import LearnOptions

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Step:
    """One reading to take, with the labels that its event carries."""

    volts: Floats
    stage: str
    port: int = 0
    start: int = 0
    iteration: int = 0
    approach: Approach = Approach.DIRECT
    via: Sequence[Floats] = ()  #: the stops on the way
    #: The stops to make instead if the mirrors have been elsewhere since the step before.
    recall: Callable[[], Sequence[Floats]] = tuple
    word: int = 0  #: that the transmitter sends, from 1; 0 leaves it as it is


#: Steps to take in order, none of which depends on the readings of the others.
Batch = Sequence[Step]


class Answer(NamedTuple):
    """The readings of a batch, a row for each step."""

    powers: Floats  #: steps x ports, in proportion to the light whatever the readout
    times: Floats  #: in seconds, as the run records them
    numbers: Floats  #: each reading's place in the run, from 1, by which a result refers to it


Routine = Generator[Batch | None, Answer, T]


@dataclass(frozen=True, eq=False, repr=False)
class SearchResult:
    """The best codeword found for one port, and its measured power fraction."""

    volts: Floats
    share: float
    ok: bool
    reason: str
    readings: int = 0
    volts_per_turn: Floats | None = None
    window: Floats | None = None  #: as in a `Codebook`: the codeword was reached by way of it

    def __repr__(self) -> str:
        volts = np.array2string(self.volts, precision=2, floatmode="fixed", threshold=16)
        return (
            f"Codeword ({counted(self.readings, 'reading')}): "
            f"{verdict(self.ok, self.reason)}\nPower fraction {percent(self.share)} at {volts} V"
        )


@dataclass(frozen=True, eq=False)
class Task:
    """What a method of learning is asked to do."""

    rng: np.random.Generator
    previous: Codebook | None
    options: LearnOptions


class Search(Generic[T]):
    """A deterministic search: the same readings always give the same steps and result."""

    result: T

    def __init__(self, routine: Routine[T]) -> None:
        self._routine = routine
        self._waiting: dict[int, Step] = {}  # the steps not yet read, by their place in the batch
        self._rows: dict[int, tuple[Floats, float, float]] = {}  # what the others have read
        self._done = False

    @property
    def thinking(self) -> bool:
        """Whether the next `ask` may take long."""
        return not (self._waiting or self._done)

    def ask(self) -> Batch | None:
        """The next readings to take, or None once `result` is there."""
        while self.thinking:
            self._send(None)
        return None if self._done else list(self._waiting.values())

    def tell(self, answer: Answer, taken: Bools | None = None) -> None:
        """Give the readings of the batch last asked for.

        After a pause or a loss of light only some steps may have been ``taken``. The answer then
        has rows for those alone, and the next `ask` gives the rest.
        """
        places = np.array(list(self._waiting))[slice(None) if taken is None else taken].tolist()
        self._rows |= dict(zip(places, zip(*answer, strict=True), strict=True))
        rest = {place: step for place, step in self._waiting.items() if place not in self._rows}
        self._waiting = {
            place: step if place - 1 in rest else replace(step, via=step.recall())
            for place, step in rest.items()
        }
        if not rest:
            rows, self._rows = [row for _, row in sorted(self._rows.items())], {}
            self._send(Answer(*(np.array(column, float) for column in zip(*rows, strict=True))))

    def _send(self, answer: Answer | None) -> None:
        try:
            batch = next(self._routine) if answer is None else self._routine.send(answer)
            self._waiting = dict(enumerate(batch or ()))
        except StopIteration as stop:
            self._done, self.result = True, stop.value
