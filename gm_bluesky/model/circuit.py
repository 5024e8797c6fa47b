"""A receiver as its designer draws it: waveguides, couplers, and the phase shifters between."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, lru_cache
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gm_bluesky._util.arrays import Floats
from gm_bluesky._util.files import FilePath
from gm_bluesky._util.wording import counted, suggest
from gm_bluesky.errors import InputError
from gm_bluesky.model.netlist import read_netlist

Element = Mapping[str, Any]
Numbers = NDArray[np.intp]

#: A fit's memory and time grow as the square of the shifters, which crosstalk joins in pairs.
MOST_WAVEGUIDES, MOST_SHIFTERS, MOST_ELEMENTS = 128, 512, 2048
_COLUMN_PITCH = 4.0  # of a usual chip, in units of the distance between two heaters of a column
_EXAMPLES = '{"coupler": [1, 2]} or {"shifter": 1}'


class Columns(NamedTuple):
    """The couplers in columns, each as near to the outputs as it can be. All count from 0.

    A *segment* is the stretch of one waveguide that leads to one column. A shifter lies on the
    segment before the next coupler of its waveguide, or on none if no coupler follows.
    """

    #: Columns x waveguides: the other waveguide of its coupler there, or itself if it has none.
    partners: Numbers
    #: 3 x sites: the shifter, the column and the waveguide of each place where a shifter acts.
    sites: Numbers
    #: 2 x couplers: the column and the lower-numbered waveguide of each, in the elements' order.
    couplers: Numbers

    @property
    def coupled(self) -> NDArray[np.bool_]:
        """Columns x waveguides: whether it enters a coupler."""
        return np.asarray(self.partners != np.arange(self.partners.shape[1]))

    @property
    def leading(self) -> NDArray[np.bool_]:
        """Columns x waveguides: the lower-numbered one of each coupler, which stands for it."""
        return np.asarray(self.partners > np.arange(self.partners.shape[1]))


@dataclass(frozen=True, eq=False, repr=False)
class Circuit:
    """A network of symmetric couplers, nominally 50:50, with phase shifters inside.

    Every stretch of waveguide has a static phase that nobody knows. This is a Mach-Zehnder
    interferometer::

        Circuit(2, [{"coupler": [1, 2]}, {"shifter": 1}, {"coupler": [1, 2]}])

    Parameters
    ----------
    waveguides : int
        How many there are. Input k enters waveguide k, and both count from 1.
    elements : list of dict
        In the order that light meets them. ``{"coupler": [1, 3]}`` joins two waveguides.
        ``{"shifter": 1}`` delays one, and ``{"shifter": [1, 3]}`` several that share their static
        phase, as the time bins in one delay line do. The shifters are the channels of the plans'
        ``shifters`` in this order, unless each names its own with ``"channel"``, from 1.
    positions : list of (x, y)
        Of each channel's shifter, in any unit. Near ones are expected to warm each other.
    outputs : list of int
        The waveguide that each port's detector reads. By default port k reads waveguide k.
    """

    waveguides: int
    elements: Sequence[Element]
    positions: ArrayLike | None = None
    _: KW_ONLY
    outputs: Sequence[int] | None = None

    def __post_init__(self) -> None:
        size = _size(self.waveguides)
        object.__setattr__(self, "waveguides", size)
        object.__setattr__(self, "elements", _checked_elements(self.elements, size))
        if self.positions is not None:
            object.__setattr__(self, "positions", _checked_positions(self.positions, self.shifters))
        if self.outputs is not None:
            if sorted(_numbers(self.outputs, size)) != list(range(1, size + 1)):
                raise InputError(
                    f"The circuit's outputs are {self.outputs!r:.60}; give each waveguide from 1 "
                    f"to {size} once, in the order of the detectors."
                )
            object.__setattr__(self, "outputs", _numbers(self.outputs, size))
        if not columns_in(self).sites.size:
            raise InputError(
                "The circuit has no shifter before a coupler, so nothing can steer its light. "
                "List the elements in the order that light meets them."
            )

    @classmethod
    def butterfly(cls, waveguides: int, positions: ArrayLike | None = None) -> "Circuit":
        """A Green Machine. Stage s joins waveguides that are 2^(s-1) apart.

        Each coupler has a shifter before it, on its lower-numbered waveguide.
        """
        stages = _butterfly_stages(waveguides)
        return cls(waveguides, [each for pairs in stages for each in _column(pairs)], positions)

    @classmethod
    def time_bins(cls, waveguides: int, positions: ArrayLike | None = None) -> "Circuit":
        """A Green Machine for time bins: a `butterfly` with one shifter for each whole stage."""
        elements: list[Element] = []
        for pairs in _butterfly_stages(waveguides):
            elements += [{"shifter": [first for first, _ in pairs]}, *_column(pairs)[len(pairs) :]]
        return cls(waveguides, elements, positions)

    @classmethod
    def clements(cls, waveguides: int, positions: ArrayLike | None = None) -> "Circuit":
        """A rectangular mesh, which can sort any orthogonal code (Optica 3, 1460, 2016).

        Its layers join waveguides (1, 2), (3, 4), ... and (2, 3), (4, 5), ... in turn. A layer is
        two columns like a `butterfly`'s stage, which make Mach-Zehnder interferometers.
        """
        size, elements = _size(waveguides), list[Element]()
        for layer in range(size):
            elements += 2 * _column([(k, k + 1) for k in range(1 + layer % 2, size, 2)])
        return cls(size, elements, positions)

    @classmethod
    def from_netlist(
        cls,
        source: Mapping[str, Any] | FilePath,
        *,
        components: Mapping[str, str] | None = None,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        positions: ArrayLike | None = None,
    ) -> "Circuit":
        """Read a netlist of SAX or gdsfactory, flat or recursive. Neither package is needed.

        The shifters are the channels in the order of ``instances``.

        Parameters
        ----------
        source : dict, or a YAML or JSON file
        components : dict
            What your own components are: "coupler", "shifter", "waveguide" or "crossing".
        inputs, outputs : list of str
            The netlist's ports, in the order of a word's fields and of the detectors. By default
            they are in0, in1, ... and out0, out1, ... Ports named o1 to oN go clockwise: the
            inputs are o1, o2, ... and the outputs oN, oN-1, ...
        positions : list of (x, y)
            By default the shifters' ``placements``, if each has its x and y in numbers.
        """
        found = read_netlist(source, components, inputs, outputs)
        if positions is not None:
            found["positions"] = positions
        return cls(**found)

    @cached_property
    def shifters(self) -> int:
        """How many phase shifters it has."""
        return sum("shifter" in element for element in self.elements)

    def to_dict(self) -> dict[str, Any]:
        """A JSON-safe copy."""
        return {
            "waveguides": self.waveguides,
            "elements": [dict(element) for element in self.elements],
            "positions": None if self.positions is None else np.asarray(self.positions).tolist(),
            "outputs": None if self.outputs is None else list(self.outputs),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Circuit":
        """The inverse of `to_dict`. ``positions`` and ``outputs`` may be left out."""
        needed, optional = {"waveguides", "elements"}, {"positions", "outputs"}
        if not isinstance(data, Mapping) or not needed <= data.keys() <= needed | optional:
            raise InputError(
                f"A circuit has waveguides and elements, and may have positions and outputs; "
                f"this is {data!r:.80}."
            )
        return cls(**data)

    def __repr__(self) -> str:
        counts = self.waveguides, len(self.elements) - self.shifters, self.shifters
        return f"Circuit ({', '.join(map(counted, counts, ('waveguide', 'coupler', 'shifter')))})"


#: The circuits that a bench file or a queue can ask for by name.
LAYOUTS = {
    "butterfly": Circuit.butterfly,
    "time_bins": Circuit.time_bins,
    "clements": Circuit.clements,
}


@lru_cache(maxsize=8)
def columns_in(circuit: Circuit) -> Columns:
    """The elements as a fit and a drawing need them."""
    depths = np.zeros(circuit.waveguides, int)  # of each waveguide's next coupler, from the end
    couplers, sites, channel = [], [], circuit.shifters
    for element in reversed(circuit.elements):
        if "coupler" in element:
            pair = np.array(element["coupler"]) - 1
            depths[pair] = depths[pair].max() + 1
            couplers.append((depths[pair[0]], pair))
        else:
            channel -= 1
            own, lines = element.get("channel", channel + 1) - 1, np.ravel(element["shifter"])
            sites += [(own, depths[k], k) for k in lines - 1 if depths[k]]
    count = depths.max()
    partners = np.tile(np.arange(circuit.waveguides), (count, 1))
    for depth, pair in couplers:
        partners[count - depth, pair] = pair[::-1]
    placed = [(shifter, count - depth, line) for shifter, depth, line in reversed(sites)]
    leading = [(count - depth, pair.min()) for depth, pair in reversed(couplers)]
    return Columns(
        partners,
        np.array(placed, np.intp).reshape(-1, 3).T,
        np.array(leading, np.intp).reshape(-1, 2).T,
    )


def distances(circuit: Circuit) -> Floats:
    """Shifters x shifters, in units of the usual distance between two neighbours.

    Without positions, the shifters are taken to lie in columns, as the circuit is drawn.
    """
    if circuit.positions is None:
        shifter, column, line = columns_in(circuit).sites
        x, y = (
            np.full(circuit.shifters, len(columns_in(circuit).partners)),
            np.zeros(circuit.shifters),
        )
        x[shifter], y[shifter] = column, line
        order = np.lexsort((y, x))
        y[order] = np.arange(len(x)) - np.searchsorted(x[order], x[order])
        return np.asarray(np.abs(np.subtract.outer(*2 * [_COLUMN_PITCH * x + 1j * y])))
    apart = np.abs(np.subtract.outer(*2 * [np.asarray(circuit.positions) @ [1, 1j]]))
    nearest = np.where(apart > 0, apart, np.inf).min(axis=1)
    return np.asarray(apart / np.median(nearest))


def _column(pairs: list[tuple[int, int]]) -> list[Element]:
    return [*({"shifter": first} for first, _ in pairs), *({"coupler": pair} for pair in pairs)]


def _butterfly_stages(waveguides: int) -> Iterator[list[tuple[int, int]]]:
    if (size := _size(waveguides)) & (size - 1):
        raise InputError(
            f"A butterfly has 2, 4, 8, ... waveguides, not {size}. A Clements mesh may have any."
        )
    for stage in range(size.bit_length() - 1):
        yield [(k + 1, k + 1 + (1 << stage)) for k in range(size) if not k >> stage & 1]


def _numbers(value: Any, most: int) -> list[int]:
    """One whole number from 1 to ``most``, or a list of distinct ones; empty for anything else."""
    listed = isinstance(value, Sequence) or (isinstance(value, np.ndarray) and value.ndim == 1)
    values = list(value[: most + 1]) if listed else [value]
    whole = all(isinstance(v, Integral) and not isinstance(v, bool) for v in values)
    good = whole and len(set(values)) == len(values) and all(1 <= v <= most for v in values)
    return [int(v) for v in values] if good else []


def _size(waveguides: Any) -> int:
    if not isinstance(waveguides, Integral) or not 2 <= int(waveguides) <= MOST_WAVEGUIDES:
        raise InputError(
            f"A circuit has from 2 to {MOST_WAVEGUIDES} waveguides, not {waveguides!r:.60}."
        )
    return int(waveguides)


def _checked_elements(elements: Any, size: int) -> tuple[Element, ...]:
    if isinstance(elements, str) or not isinstance(elements, Sequence):
        raise InputError(f"A circuit's elements are a list, of such as {_EXAMPLES}.")
    if len(elements) > MOST_ELEMENTS:
        raise InputError(f"The circuit has {len(elements)} elements; {MOST_ELEMENTS} is the limit.")
    count = sum(isinstance(each, Mapping) and "shifter" in each for each in elements)
    if count > MOST_SHIFTERS:
        raise InputError(f"The circuit has {count} shifters; {MOST_SHIFTERS} is the limit.")
    named = any(isinstance(each, Mapping) and "channel" in each for each in elements)
    free, checked = set(range(1, count + 1)) if named else None, []
    for number, element in enumerate(elements, 1):
        try:
            checked.append(_checked_element(element, size, free))
        except InputError as fault:
            raise InputError(f"Element {number} of the circuit, {element!r:.80}, {fault}") from None
    return tuple(checked)


def _checked_element(element: Any, size: int, free: set[int] | None) -> Element:
    """``free`` are the channels that no shifter has taken yet, if the shifters name theirs."""
    keys = set(element) if isinstance(element, Mapping) else set()
    if keys == {"coupler"}:
        if len(lines := _numbers(element["coupler"], size)) != 2:
            raise InputError(f"must join two different waveguides from 1 to {size}.")
        return {"coupler": lines}
    if keys - {"channel"} != {"shifter"}:
        hint = suggest(str(*keys), ("coupler", "shifter")) if len(keys) == 1 else ""
        raise InputError(f"is no element. Give one such as {_EXAMPLES}. {hint}".strip())
    if not (lines := _numbers(element["shifter"], size)):
        raise InputError(f"must name a waveguide from 1 to {size}, or a list of different ones.")
    shifter = {"shifter": lines if len(lines) > 1 else lines[0]}
    if free is None:
        return shifter
    channel = element.get("channel")
    if not isinstance(channel, Integral) or int(channel) not in free:
        raise InputError(
            "needs a channel of its own, from 1 to the number of shifters. Give each shifter a "
            "channel, or none."
        )
    free.remove(int(channel))
    return shifter | {"channel": int(channel)}


def _checked_positions(positions: Any, shifters: int) -> Floats:
    try:
        points = np.array(positions, float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.shape != (shifters, 2) or not np.isfinite(points).all():
        raise InputError(
            f"The circuit's positions are {positions!r:.60}; give two finite numbers, x and y, "
            f"for each of its {shifters} shifters."
        )
    return points
