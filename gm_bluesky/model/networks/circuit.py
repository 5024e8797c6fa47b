"""A circuit with its phase shifters inside, into which a transmitter sends known words.

The light passes one column after another (`model.circuit.Columns`). In each, the field f of every
waveguide first takes the phase and the loss of its segment, and then meets its partner's field g:

    f ← f · exp(loss + i (static phase + the phases of the shifters there))
    f ← f · cos(angle) + i g · sin(angle)

A heater also warms the other arm of its coupler. Its phase is the difference between the arms, and
both get a further fraction of that, the *spill*. Later couplers so feel a step of 2π.

The parameters are in the order of the waveguides:

    phases    columns x N       the static phase of each segment
    delays    1 x shifters      that which the waveguides of one shifter share, if it has several
    spill     1 x shifters      see above
    losses    columns x N       the logarithm of each segment's amplitude transmission
    angles    columns x N       at each coupler's first waveguide: it sends sin² of this across
    inputs    1 x N             a logarithm of amplitude again, before the first column
    outputs   1 x N             and after the last

While it is being solved from the outputs backwards, only the columns from `first` on are known.
Those before them stand in as the ``fields`` (1 x N, complex) that enter that column.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from gm_bluesky._util.arrays import Bools, Complexes, Floats
from gm_bluesky.model.butterfly import Fields
from gm_bluesky.model.circuit import Circuit, Columns, Numbers, columns_in
from gm_bluesky.model.networks import Network
from gm_bluesky.model.stage import Array, Prior, Pullback, Values

FieldPullback = Callable[[Array], tuple[Floats, dict[str, Array]]]
Place = tuple[str, tuple[int, ...]]  #: of one parameter: the name of its array, and its index

_STEP = 0.02  # rad, of a central difference in single precision
_RIDGE = 0.02  # of the mean curvature
_ALIKE = 0.02  # rad: how far the static phases in one delay line may differ all the same


@dataclass(frozen=True, eq=False)
class CircuitNetwork(Network):
    circuit: Circuit
    code: Complexes | None = None  #: words x inputs: what it is to sort, for `slopes`
    first: int = 0  #: the first column that is known
    partial: bool = False  #: whether ``fields`` enter that column, and not the transmitter's words
    #: An earlier fit's values, if only the static phases are to be fitted again.
    earlier: Values | None = None

    @cached_property
    def columns(self) -> Columns:
        return columns_in(self.circuit)

    def ideal(self) -> dict[str, Array]:
        """The values of even couplers, with no loss and no static phase."""
        leading, line = self.columns.leading, np.zeros((1, self.circuit.waveguides))
        return {
            "phases": 0.0 * leading,
            "delays": np.zeros((1, self.circuit.shifters)),
            "spill": np.zeros((1, self.circuit.shifters)),
            "losses": 0.0 * leading,
            "angles": np.pi / 4 * leading,
            "inputs": line,
            "outputs": line,
        }

    @cached_property
    def shared(self) -> Bools:
        """The shifters that act on several waveguides."""
        return np.bincount(self.columns.sites[0], minlength=self.circuit.shifters) > 1

    @cached_property
    def free_segments(self) -> Bools:
        """Columns x waveguides: those with a static phase of their own, which may be any."""
        (shifter, column, line), columns = self.columns.sites, self.columns
        tied, own = np.zeros((2, *columns.partners.shape), bool)
        for found, chosen in ((tied, self.shared[shifter]), (own, ~self.shared[shifter])):
            at = column[chosen], line[chosen]
            found[at] = found[at[0], columns.partners[at]] = True
        return np.asarray(columns.coupled & (own | ~tied))

    @cached_property
    def free_phases(self) -> list[Place]:
        """The static phases that may be any, from the inputs to the outputs."""
        delays: list[Place] = [("delays", (0, int(k))) for k in np.flatnonzero(self.shared)]
        return delays + [("phases", tuple(place)) for place in np.argwhere(self.free_segments)]

    def priors(self, values: Values, phases: Floats) -> dict[str, Prior]:
        columns, ideal = self.columns, self.ideal()
        known = (np.arange(len(columns.partners)) >= self.first)[:, None]
        coupled, leading = columns.coupled & known, columns.leading & known
        statics = {
            "phases": Prior(ideal["phases"], np.where(self.free_segments & known, np.inf, 0)),
            "delays": Prior(ideal["delays"], np.where(self.shared, np.inf, 0)),
        }
        if (tied := coupled & ~self.free_segments).any():
            width = statics["phases"].width + _ALIKE * tied
            statics["phases"] = Prior(ideal["phases"], width, heavy_tails=True)
        if self.earlier is not None:
            return statics | {"outputs": Prior(self.earlier["outputs"], 0.01, 0.3, group="gains")}
        entering = {"inputs": Prior(ideal["inputs"], 0.02, learned=(0.1, 20), heavy_tails=True)}
        return {
            **statics,
            **({"fields": Prior(0 * values["fields"], np.inf)} if self.partial else entering),
            "spill": Prior(ideal["spill"], 0.004, 0.12, (0.25, 10), group="spill"),
            "angles": Prior(
                ideal["angles"], np.where(leading, 0.03, 0), learned=(0.25, 5), heavy_tails=True
            ),
            "losses": Prior(
                ideal["losses"], np.where(coupled, 0.01, 0), learned=(0.2, 10), heavy_tails=True
            ),
            "outputs": Prior(ideal["outputs"], 0.1, learned=(0.05, 10), heavy_tails=True),
        }

    def forward(
        self, values: Values, phases: Floats, sent: Complexes | None = None
    ) -> tuple[Floats, Pullback]:
        fields, through = self.propagate(values, phases, self.entering(values, sent))

        def pullback(gradient: Floats) -> tuple[Floats, dict[str, Array]]:
            return through(2 * gradient * fields)

        return (fields.real**2 + fields.imag**2).astype(float), pullback

    def entering(self, values: Values, sent: Complexes | None) -> Complexes:
        """The fields at the first known column."""
        return values["fields"] if self.partial else np.asarray(sent * np.exp(values["inputs"]))

    def propagate(
        self, values: Values, phases: Floats, entering: Complexes
    ) -> tuple[Fields, FieldPullback]:
        """Rows x ports: the fields that leave. Either argument may have a single row."""
        partners, (arms, bar, cross) = self.columns.partners, self.optics(values, phases)
        rows = max(len(phases), len(entering))
        fields = np.empty((len(partners) + 1, self.circuit.waveguides, rows), np.complex64)
        fields[self.first] = entering.T
        for column in range(self.first, len(partners)):
            arriving = fields[column] * arms[column]
            fields[column + 1] = bar[column] * arriving + cross[column] * arriving[partners[column]]
        gains = np.exp(values["outputs"].T).astype(np.float32)

        def pullback(gradient: Array) -> tuple[Floats, dict[str, Array]]:
            slopes = np.empty_like(fields)
            slopes[-1] = gains * gradient.T[np.argsort(self.ports)]
            for column in reversed(range(self.first, len(partners))):
                leaving = slopes[column + 1]
                arriving = bar[column] * leaving - cross[column] * leaving[partners[column]]
                slopes[column] = arriving * arms[column].conj()
            known, after = slice(self.first, -1), slice(self.first + 1, None)
            by_arm, by_angle = np.zeros_like(fields[:-1]), np.zeros(partners.shape)
            by_arm[self.first :] = fields[known].conj() * slopes[known]
            crossed = fields[after][np.arange(len(fields[after]))[:, None], partners[self.first :]]
            by_angle[self.first :] = np.vecdot(crossed, slopes[after]).imag
            by_site = (self._incidence.T @ by_arm.imag.reshape(-1, rows)).T.astype(float)
            by_own, by_spilled = np.hsplit(by_site, 2)
            by_phase = by_own + values["spill"] * by_spilled
            summed = by_arm.sum(axis=2, dtype=complex)
            return by_phase, {
                "phases": summed.imag,
                "delays": by_phase.sum(axis=0)[None],
                "spill": np.sum(by_spilled * (phases + values["delays"]), axis=0)[None],
                "losses": summed.real,
                "angles": (by_angle + self._of_partners(by_angle)) * self._leading,
                "fields": slopes[self.first].sum(axis=1, dtype=complex)[None],
                "inputs": summed.real[:1],
                "outputs": np.vecdot(fields[-1], slopes[-1]).real[None].astype(float),
            }

        return (gains * fields[-1])[self.ports].T, pullback

    def optics(self, values: Values, phases: Floats) -> tuple[Fields, Fields, Fields]:
        """Columns x waveguides x rows: each segment's factor; each coupler's cos and i sin."""
        shape = (*self._leading.shape, -1)
        own = phases + values["delays"]
        turned = (self._incidence @ np.hstack([own, values["spill"] * own]).T).reshape(shape)
        turned = (turned + values["phases"][..., None]).astype(np.float32)
        arms = np.empty(turned.shape, np.complex64)
        arms.real, arms.imag = np.cos(turned), np.sin(turned)
        arms *= np.exp(values["losses"][..., None], dtype=np.float32)
        angles = values["angles"] * self._leading
        angles = (angles + self._of_partners(angles)).astype(np.float32)[..., None]
        return arms, np.cos(angles), 1j * np.sin(angles)

    def slopes(self, values: Values, phases: Floats, places: list[Place] | None = None) -> Fields:
        """Words x ports x places: how the fields change with these static phases.

        That is at one row of ``phases``, and by default with the phase of each shifter.
        """
        entering, slopes = self.entering(values, self.code), []
        for name, place in places or [("delays", (0, k)) for k in range(self.circuit.shifters)]:
            ends = []
            for step in (_STEP, -_STEP):
                moved = values[name].copy()
                moved[place] += step
                ends.append(self.propagate({**values, name: moved}, phases, entering)[0])
            slopes.append((ends[0] - ends[1]) / (2 * _STEP))
        return np.stack(slopes, axis=-1)

    def input_powers(self, values: Values) -> Floats:
        return np.ones(self.circuit.shifters)

    def agreement(self, values: Values, truth: Values, phases: Floats, errors: Floats) -> Floats:
        """At the first row of ``phases``, which sorts the code; and for what shifters can undo.

        With the Jacobian J of the fields in the wrong ports, and the gradient g of their light, the
        best phases lie e = Re(JᴴJ)⁻¹ g / 2 away, and a word loses its part of |J e|².
        """
        phases, errors = phases[:1], errors[:1]
        fields, through = self.propagate(values, phases, self.entering(values, self.code))
        true, through_truth = self.propagate(
            truth, phases + errors, self.entering(truth, self.code)
        )
        ports = np.abs(fields).argmax(axis=1)
        wrong = np.arange(fields.shape[1]) != ports[:, None]
        change = (through_truth(wrong * true)[0] - through(wrong * fields)[0]).sum(axis=0)
        jacobian = self.slopes(values, phases) * wrong[..., None]
        away = np.linalg.solve(with_ridge(curvature_of(jacobian, jacobian)), change)
        kept = np.ones((1, fields.shape[1]))
        kept[0, ports] -= np.sum(np.abs(jacobian @ away) ** 2, 1) / np.vecdot(fields, fields).real
        return kept

    @cached_property
    def ports(self) -> Numbers:
        """The waveguide of each port, from 0."""
        outputs = self.circuit.outputs
        return np.arange(self.circuit.waveguides) if outputs is None else np.array(outputs) - 1

    @cached_property
    def _leading(self) -> Bools:
        return self.columns.leading

    def _of_partners(self, table: Floats) -> Floats:
        return np.take_along_axis(table, self.columns.partners, axis=1)

    @cached_property
    def _incidence(self) -> csr_array:
        """Segments x twice the shifters: 1 where each acts, and then where it spills."""
        (shifter, column, line), count = self.columns.sites, self.circuit.shifters
        lines = np.concatenate([line, line, self.columns.partners[column, line]])
        shifters = np.concatenate([shifter, count + shifter, count + shifter])
        places = np.tile(column, 3) * self.circuit.waveguides + lines, shifters
        return csr_array((np.ones(len(lines), np.float32), places), (self._leading.size, 2 * count))


def curvature_of(one: Fields, other: Fields) -> Floats:
    """Re(AᴴB) of two Jacobians, over all their words and ports."""
    return np.asarray(np.tensordot(one.conj(), other, ([0, 1], [0, 1])).real, float)


def with_ridge(curvature: Floats) -> Floats:
    """So that a shifter which hardly matters is not asked to go far."""
    ridge = _RIDGE * float(np.mean(np.diag(curvature))) + 1e-9
    return np.asarray(curvature + ridge * np.eye(len(curvature)))
