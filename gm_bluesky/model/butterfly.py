"""A Green Machine as its couplers: N log N numbers in place of a matrix of N²."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gm_bluesky._util.arrays import MAX_CHANNELS, Complexes, Floats
from gm_bluesky.errors import InputError

Lines = NDArray[np.intp]
Fields = NDArray[np.complexfloating[Any, Any]]  # lines x readings, in either precision
Wiring = Mapping[str, Any]  # "inputs" and "outputs": the line of each mirror and port, from 1


def count_stages(ports: int) -> int:
    """The number of coupler stages in a Green Machine with this many ports."""
    if ports < 2 or ports & (ports - 1):
        raise InputError(f"A Green Machine has 2, 4, 8, 16, ... ports, not {ports}.")
    return int(ports).bit_length() - 1


def lines_of(wiring: Wiring, ports: int) -> tuple[Lines, Lines]:
    """The line of each mirror and of each port, from 0."""
    count_stages(ports)
    try:
        sides = np.array([wiring["inputs"], wiring["outputs"]], float)
    except (KeyError, IndexError, TypeError, ValueError):
        sides = np.empty(0)
    if sides.shape != (2, ports) or (np.sort(sides) != np.arange(1, ports + 1)).any():
        raise InputError(
            "wiring must be {'inputs': [...], 'outputs': [...]}, each with the numbers "
            f"1 to {ports} in some order."
        )
    inputs, outputs = sides.astype(np.intp) - 1
    return inputs, outputs


def paired(lines: NDArray[Any], stage: int) -> NDArray[Any]:
    """A view of the first axis as blocks x 2 x couplers in a block: axis 1 is a coupler's lines."""
    return lines.reshape(-1, 2, 1 << stage, *lines.shape[1:])


@dataclass(frozen=True, eq=False, repr=False)
class Butterfly:
    """A network of directional couplers, wired like a radix-2 FFT.

    Light meets stage 0 first. Stage s couples the lines whose numbers, from 0, differ in bit s,
    and its couplers are in the order of their lower lines. A phase or a loss that is common to a
    coupler's two lines can as well stand after it, so a fit determines only their differences.
    """

    splitting: Floats  #: stages x ports/2: the part of the power that crosses in each coupler
    phases: Floats  #: stages x ports: the phase of each line before each stage, in radians
    transmission: Floats  #: stages x ports: the part of the power that reaches each stage
    _: KW_ONLY
    #: What each output line's detector reads for unit power; by default 1.
    gains: Floats = field(default_factory=lambda: np.empty(0))
    #: The line of each mirror and of each port, from 0; by default they are in order.
    inputs: Lines = field(default_factory=lambda: np.empty(0, np.intp))
    outputs: Lines = field(default_factory=lambda: np.empty(0, np.intp))
    #: stages x ports/2, from a fit: one sigma of each coupler's splitting, and of the ratio in dB
    #: of the light that reaches its two lines.
    splitting_errors: Floats | None = None
    imbalance_errors: Floats | None = None

    def __post_init__(self) -> None:
        order = np.arange(self.ports)
        for name, default in (
            ("gains", np.ones(self.ports)),
            ("inputs", order),
            ("outputs", order),
        ):
            if not getattr(self, name).size:
                object.__setattr__(self, name, default)

    @classmethod
    def build(
        cls,
        ports: int,
        *,
        splitting: ArrayLike = 0.5,
        phases: ArrayLike = 0.0,
        transmission: ArrayLike = 1.0,
    ) -> "Butterfly":
        """Make a network from scalars or arrays; the defaults give the ideal one."""
        stages = count_stages(ports)
        return cls(
            _spread("splitting", splitting, (stages, ports // 2), 0, 1),
            _spread("phases", phases, (stages, ports)),
            _spread("transmission", transmission, (stages, ports), 0, 1),
        )

    @classmethod
    def of_arms(
        cls, arms: Complexes, splitting: Floats, gains: Floats, inputs: Lines, outputs: Lines
    ) -> "Butterfly":
        """Make a network from the lines' complex factors, which may be of any size."""
        power = np.abs(arms) ** 2
        most = power.max(axis=1, keepdims=True)
        return cls(
            splitting,
            np.angle(arms),
            power / most,
            gains=gains * most.prod(),
            inputs=inputs,
            outputs=outputs,
        )

    @property
    def ports(self) -> int:
        return int(self.phases.shape[1])

    @property
    def wiring(self) -> dict[str, list[int]]:
        """The line of each mirror and of each port, from 1, as a plan or a bench file takes it."""
        return {"inputs": (self.inputs + 1).tolist(), "outputs": (self.outputs + 1).tolist()}

    def propagate(self, fields: Complexes, *, backwards: bool = False) -> Complexes:
        """Send fields (lines on the last axis) through the couplers, in N log N steps.

        Light sent `backwards` enters at the outputs and sees the transposed matrix.
        """
        arms = np.sqrt(self.transmission) * np.exp(1j * self.phases)
        through, across = np.sqrt(1 - self.splitting), 1j * np.sqrt(self.splitting)
        shape = fields.shape
        for stage in reversed(range(len(arms))) if backwards else range(len(arms)):
            if not backwards:
                fields = fields * arms[stage]
            pairs = fields.reshape(*shape[:-1], -1, 2, 1 << stage)
            t = through[stage].reshape(-1, 1, 1 << stage)
            ir = across[stage].reshape(t.shape)
            fields = (t * pairs + ir * pairs[..., ::-1, :]).reshape(shape)
            if backwards:
                fields = fields * arms[stage]
        return fields

    def send(self, fields: Complexes) -> Complexes:
        """``fields @ matrix().T``: from the mirrors' fields to the ports', in N log N steps."""
        lines = self.propagate(fields[..., np.argsort(self.inputs)])
        return np.asarray((lines * np.sqrt(self.gains))[..., self.outputs])

    def matrix(self) -> Complexes:
        """The transfer matrix, ports x mirrors, in N² steps: each entry is one path."""
        arms = np.sqrt(self.transmission) * np.exp(1j * self.phases)
        paths = np.ones((self.ports, 1), complex)  # lines x the inputs that reach each
        for stage, splitting in enumerate(self.splitting):
            arriving = paired(paths * arms[stage, :, None], stage)
            crossing = splitting.reshape(-1, 1 << stage, 1)
            t, ir = np.sqrt(1 - crossing), 1j * np.sqrt(crossing)
            lower, upper = arriving[:, 0], arriving[:, 1]
            leaving = [np.dstack([t * lower, ir * upper]), np.dstack([ir * lower, t * upper])]
            paths = np.stack(leaving, axis=1).reshape(self.ports, -1)
        return np.asarray((paths * np.sqrt(self.gains)[:, None])[np.ix_(self.outputs, self.inputs)])

    def agreement(self, other: "Butterfly", slips: Floats) -> Floats:
        """The part of each port's light that this one's codewords keep on ``other``.

        ``slips`` (trials x mirrors) are added to the inputs. The product of two matrices of one
        wiring, entry by entry, passes through the stages as light does, so this takes N log N.
        """
        arms = np.sqrt(self.transmission * other.transmission)
        turns = np.exp(1j * (other.phases - self.phases))
        crossing = np.sqrt(self.splitting * other.splitting)
        staying = np.sqrt((1 - self.splitting) * (1 - other.splitting))
        # The last column is the most that any phases could give.
        sums = np.exp(1j * np.vstack([slips, 0 * slips[0]])).T[np.argsort(self.inputs)]
        for stage in range(len(arms)):
            sums = sums * arms[stage, :, None]
            sums[:, :-1] *= turns[stage, :, None]
            stay, cross = (
                each[stage].reshape(-1, 1, 1 << stage, 1) for each in (staying, crossing)
            )
            pairs = paired(sums, stage)
            sums = (stay * pairs + cross * pairs[:, ::-1]).reshape(sums.shape)
        return np.asarray(np.abs(sums[:, :-1] / sums[:, -1:])[self.outputs].T ** 2)

    def shifted(self, offsets: Floats, power: float = 1.0) -> "Butterfly":
        """The same device with ``offsets`` added to the mirrors' phases, and its light scaled."""
        phases = self.phases.copy()
        phases[0, self.inputs] += offsets
        return replace(self, phases=phases, gains=self.gains * power)

    def to_dict(self) -> dict[str, Any]:
        """A JSON-safe copy."""
        names = ("splitting", "phases", "transmission", "gains", *_ERRORS)
        arrays = {name: getattr(self, name) for name in names}
        lists = {name: None if array is None else array.tolist() for name, array in arrays.items()}
        return {**self.wiring, **lists}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Butterfly":
        try:
            ports = len(data["inputs"])
            if ports > MAX_CHANNELS:
                raise InputError(f"it has {ports:,} ports, and the limit is {MAX_CHANNELS:,}.")
            inputs, outputs = lines_of(data, ports)
            lines, couplers = (count_stages(ports), ports), (count_stages(ports), ports // 2)

            def read(name: str, shape: tuple[int, ...], *bounds: float) -> Floats:
                if np.shape(data[name]) != shape:
                    raise InputError(f"{name} must have the shape {shape}.")
                return _spread(name, data[name], shape, *bounds)

            errors = [
                None if data.get(name) is None else read(name, couplers, 0) for name in _ERRORS
            ]
            return cls(
                read("splitting", couplers, 0, 1),
                read("phases", lines),
                read("transmission", lines, 0, 1),
                gains=read("gains", (ports,), 0),
                inputs=inputs,
                outputs=outputs,
                splitting_errors=errors[0],
                imbalance_errors=errors[1],
            )
        except (InputError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"The model's stages are damaged; export it again. The cause: {error}"
            ) from error

    def __repr__(self) -> str:
        return f"<Butterfly of {self.ports} ports in {len(self.phases)} stages>"


_ERRORS = ("splitting_errors", "imbalance_errors")


def _spread(
    name: str, value: ArrayLike, shape: tuple[int, ...], low: float = -np.inf, high: float = np.inf
) -> Floats:
    try:
        array = np.broadcast_to(np.asarray(value, float), shape).copy()
    except ValueError:
        size = " x ".join(map(str, shape))
        raise InputError(f"{name} must be a number or a {size} array.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite.")
    if array.min() < low or array.max() > high:
        raise InputError(f"{name} must be from {low:g} to {high:g}.")
    return array
