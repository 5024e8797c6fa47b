"""What every stage of the model has: parameters with a prior, a forward pass and its derivatives.

A stage maps a *signal*, with a row for each reading, to the next signal. Its derivatives are given
as a *pullback*: a function from the gradient of any cost in the stage's output to the gradients in
its input and in its parameters. One pullback through all stages gives L-BFGS its gradient, and one
for each reading's value gives the rows of the Jacobian. A gradient in a complex number is that in
its real part, plus i times that in its imaginary part.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from gm_bluesky._util.arrays import Complexes, Floats

Array = NDArray[Any]  #: real or complex
#: Parameters by name. Each is rows x channels, where a channel is a shifter, a port or a reading.
Values = Mapping[str, Array]
Pullback = Callable[[Floats], tuple[Floats, dict[str, Array]]]


@dataclass(frozen=True, eq=False)
class Prior:
    """A Gaussian prior on one array of parameters."""

    #: The expected values, which also give the array its shape and its first guess.
    mean: Array
    #: The standard deviation of each value. 0 holds it at its mean, and infinity leaves it free.
    width: Floats | float
    #: That of a further part, which is shared by all the channels of a row.
    shared: Floats | float = 0.0
    #: The least and the greatest factor on ``width`` that the readings may teach, if any.
    learned: tuple[float, float] | None = None
    #: Whether it has the tails of Cauchy's distribution, so that one bad part can stand out.
    heavy_tails: bool = False
    #: The rows of all arrays of one group act much alike, and are decorrelated for the optimiser.
    group: str = ""
    #: Rows x rows: the shape of the cost's curvature, where it is known in closed form.
    gram: Array | None = None


@dataclass(frozen=True, eq=False)
class Conditions:
    """What is known of some readings beforehand, in the form that the terms use."""

    #: Readings x shifters: u, the effort on a scale of -1 to 1 over the range that was fitted.
    drive: Floats
    #: Operators x readings x shifters: the hysteresis operators' outputs (`model.drive`).
    slack: Floats = field(default_factory=lambda: np.empty((0, 1, 1)))
    #: Readings x 1: 1 where the drive rose from the bottom of its window, as for a codeword.
    rising: Floats | float = 0.0
    #: Whether the first reading was taken before the hysteresis was reset.
    unknown_history: bool = False
    #: When each reading was taken, in units of the usual time between two.
    clock: Floats = field(default_factory=lambda: np.zeros(1))
    #: Readings x ports: what was read, over each port's mean. It only sets the scale of priors.
    powers: Floats = field(default_factory=lambda: np.ones((1, 1)))
    #: The variance that counting gives such a value, on average.
    shot: float = 0.0
    #: Each reading's number in its run, for messages.
    numbers: Floats = field(default_factory=lambda: np.ones(1))
    #: Readings x inputs: the fields that a transmitter sent; None if the shifters make the word.
    sent: Complexes | None = None

    @property
    def inputs(self) -> int:
        """How many beams enter the network."""
        return int((self.drive if self.sent is None else self.sent).shape[1])


class Term:
    """One effect of the phase shifters or of the detectors. `model.terms` lists them."""

    #: In `TransferModel.terms`, and of the term's parameters.
    name: ClassVar[str]
    #: Whether it describes only the readings that were fitted, and so is zero for any later one.
    transient: ClassVar[bool] = False
    #: The exponent of optical power in its parameters' unit.
    power_exponent: ClassVar[int] = 0

    def priors(self, values: Values, conditions: Conditions) -> dict[str, Prior]:
        raise NotImplementedError

    def forward(
        self, values: Values, signal: Floats, conditions: Conditions
    ) -> tuple[Floats, Pullback]:
        raise NotImplementedError

    def worth_trying(self, terms: Collection[str], shifters: int) -> bool:
        """Whether a calibration should try it, when a model of these terms misses its readings."""
        return self.name not in terms

    def stored(self, values: Values) -> Values:
        """What a finished model keeps of it."""
        return {} if self.transient else {self.name: values[self.name]}

    def plausible(self, values: Values) -> bool:
        """Whether these fitted values are what the term stands for, and do not mimic another."""
        return True

    def jitter(self, values: Values) -> float:
        """The phase noise, in rad rms, that it has fitted reading by reading and cannot predict."""
        return 0.0

    def finding(self, values: Values, conditions: Conditions) -> str:
        """What the user should be told of it, if anything."""
        return ""


class LinearTerm(Term):
    """A term that adds known shapes to the signal, each with a fitted weight for every channel."""

    def shapes(self, values: Values, conditions: Conditions) -> Floats:
        """Shapes x readings x channels. Either of the last two axes may have the length 1."""
        raise NotImplementedError

    def forward(
        self, values: Values, signal: Floats, conditions: Conditions
    ) -> tuple[Floats, Pullback]:
        shapes = self.shapes(values, conditions)

        def pullback(gradient: Floats) -> tuple[Floats, dict[str, Array]]:
            return gradient, {self.name: np.einsum("skc,kc->sc", shapes, gradient)}

        return signal + np.einsum("skc,sc->kc", shapes, values[self.name]), pullback


def chain(
    terms: list[Term], values: Values, signal: Floats, conditions: Conditions
) -> tuple[Floats, Pullback]:
    """The terms applied in turn, and the pullback through them all."""
    pullbacks = []
    for term in terms:
        signal, pullback = term.forward(values, signal, conditions)
        pullbacks.append(pullback)
    return signal, composed(pullbacks)


def composed(pullbacks: list[Pullback]) -> Pullback:
    """The chain rule, for the pullbacks of stages in their forward order."""

    def pullback(gradient: Floats) -> tuple[Floats, dict[str, Array]]:
        found: dict[str, Array] = {}
        for each in reversed(pullbacks):
            gradient, by_values = each(gradient)
            found |= by_values
        return gradient, found

    return pullback
