"""The forward model, which every fit and every prediction goes through.

    volts ─ scale ─▶ u ─ actuator terms ─▶ phases ─ network ─▶ light ─ detector terms ─▶ powers

Powers are in units of each port's mean. `model.likelihood` compares them with what was read.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from gm_bluesky._util.arrays import Floats
from gm_bluesky.model.drive import DriveScale
from gm_bluesky.model.networks import Network
from gm_bluesky.model.readings import Readings
from gm_bluesky.model.response import MirrorResponse
from gm_bluesky.model.stage import Array, Conditions, Prior, Pullback, Term, Values, chain, composed
from gm_bluesky.model.terms import ACTUATOR_TERMS, DETECTOR_TERMS, TERMS, among


@dataclass(frozen=True, eq=False)
class Model:
    """One hypothesis about a bench: which stages it has, and their parameters' values."""

    scale: DriveScale
    network: Network
    terms: frozenset[str]
    #: Of the terms and of the network. A term that has none yet starts from its prior's mean.
    values: Values
    #: Constant phases, added to the inputs before the network.
    offset: Floats | float = 0.0
    #: What the readings have taught of the priors: a factor on each one's width.
    widths: Mapping[str, float] = field(default_factory=dict)
    #: The one row of volts at which it will be used, if there is one: a circuit's tuning.
    setting: Floats | None = None

    def updated(self, **values: Array) -> "Model":
        return replace(self, values={**self.values, **values})

    def with_terms(self, terms: Collection[str]) -> "Model":
        return replace(self, terms=frozenset(terms))

    def with_width(self, name: str, factor: float) -> "Model":
        return replace(self, widths={**self.widths, name: factor})

    def unlearned(self, name: str, width: float = 1.0) -> "Model":
        """With this parameter at zero, and its prior at ``width`` times its first width."""
        zero = {name: 0 * self.values[name]} if name in self.values else {}
        return self.updated(**zero).with_width(name, width)

    def at_present(self) -> "Model":
        """The model for readings that come after those which it was fitted to."""
        fitted = self.terms & self.values.keys()
        return self.with_terms([name for name in fitted if not TERMS[name].transient])

    def priors(self, conditions: Conditions) -> dict[str, Prior]:
        """Those of the terms."""
        each = (TERMS[name].priors(self.values, conditions) for name in sorted(self.terms))
        return {name: prior for priors in each for name, prior in priors.items()}

    def suited_to(self, conditions: Conditions) -> "Model":
        """With the prior's mean for every term that has no values yet for such readings."""
        priors = self.priors(conditions).items()
        shapes = {name: value.shape for name, value in self.values.items()}
        return self.updated(**{k: v.mean for k, v in priors if shapes.get(k) != v.mean.shape})

    def actuators(self, values: Values, conditions: Conditions) -> tuple[Floats, Pullback]:
        """The input phases, `offset` aside."""
        return chain(among(ACTUATOR_TERMS, self.terms), values, conditions.drive, conditions)

    def optics(
        self, values: Values, phases: Floats, conditions: Conditions
    ) -> tuple[Floats, Pullback]:
        """The powers that these phases give, through the network and the detectors."""
        light, through_network = self.network.forward(values, phases, conditions.sent)
        detectors = among(DETECTOR_TERMS, self.terms)
        powers, through_detectors = chain(detectors, values, light, conditions)
        return powers, composed([through_network, through_detectors])

    def phases(self, readings: Readings) -> Floats:
        """What the network is given at each reading."""
        conditions = readings.conditions(self.scale)
        return self.actuators(self.suited_to(conditions).values, conditions)[0] + self.offset

    def predict(self, readings: Readings) -> Floats:
        """The powers of readings, which have the same `Readings.level` as those fitted."""
        conditions = readings.conditions(self.scale)
        phases = self.actuators(self.values, conditions)[0] + self.offset
        return self.optics(self.values, phases, conditions)[0]

    def stored(self, table: list[Term]) -> Values:
        """What a finished model keeps of the terms of one table."""
        kept = (term.stored(self.values) for term in among(table, self.at_present().terms))
        return {name: value for each in kept for name, value in each.items()}

    @property
    def response(self) -> MirrorResponse:
        return MirrorResponse(self.scale, self.stored(ACTUATOR_TERMS))
