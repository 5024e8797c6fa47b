"""What a simulated bench is like. A seed then draws one device from these settings."""

from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationError,
    model_validator,
)

from gm_bluesky._util.arrays import MAX_CHANNELS, Complexes
from gm_bluesky.errors import InputError
from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.model.circuit import LAYOUTS, Circuit
from gm_bluesky.model.code import HADAMARD, stored_code, words_of
from gm_bluesky.model.readouts import READOUTS


def _read_matrix(value: Any) -> Complexes:
    try:
        if isinstance(value, Mapping):
            value = np.array(value["real"], float) + 1j * np.array(value.get("imag", 0), float)
        matrix = np.array(value, complex)
    except (KeyError, TypeError, ValueError):
        raise ValueError("give rows of numbers, or 'real' and 'imag' rows of one shape") from None
    if (
        matrix.ndim != 2
        or matrix.shape[1] < 2
        or not len(matrix) >= 1
        or max(matrix.shape) > MAX_CHANNELS
    ):
        raise ValueError(
            f"give 1 to {MAX_CHANNELS} rows (ports) of 2 to {MAX_CHANNELS} columns (phase shifters)"
        )
    if not np.isfinite(matrix).all() or not matrix.any():
        raise ValueError("give finite entries, not all zero")
    return matrix


def _write_matrix(matrix: Complexes) -> dict[str, Any]:
    return {"real": matrix.real.tolist(), "imag": matrix.imag.tolist()}


def _read_circuit(value: Any) -> Circuit | str:
    if isinstance(value, str) and value not in LAYOUTS:
        raise ValueError(f"give one of {', '.join(LAYOUTS)}, or waveguides and elements")
    return value if isinstance(value, Circuit | str) else Circuit.from_dict(value)


def _write_circuit(circuit: Circuit | str) -> dict[str, Any] | str:
    return circuit if isinstance(circuit, str) else circuit.to_dict()


def _write_code(code: Any) -> Any:
    return code if isinstance(code, str | Mapping) else stored_code(np.array(code, complex))


Drawn = Annotated[Circuit | str, PlainValidator(_read_circuit), PlainSerializer(_write_circuit)]
Code = Annotated[Any, PlainSerializer(_write_code)]
Matrix = Annotated[Complexes, PlainValidator(_read_matrix), PlainSerializer(_write_matrix)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Number = Annotated[int, Field(ge=1)]
MOST_ATTENUATION = 200.0  # dB, which leaves no photon of the brightest light that can be set
DESIGN_WAVELENGTH = 1550.0  # nm, at which the other settings hold: the middle of the C band
WAVELENGTHS = (1260.0, 1675.0)  # nm, the laser's range: the telecom bands from O to U
_NOT_IN_A_CIRCUIT = ("matrix", "double_pass", "path_spread", "polarisation", "tilt", "etalon")


@cache
def _named(layout: str, waveguides: int) -> Circuit:
    return LAYOUTS[layout](waveguides)


class BenchSettings(BaseModel):
    """The defaults are the standard bench. docs/simulator.md explains each setting."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    ports: int = Field(default=4, ge=2, le=MAX_CHANNELS)
    seed: int = Field(default=0, ge=0)

    # Optics
    network: Literal["butterfly", "haar"] = "butterfly"
    matrix: Matrix | None = None
    floor: tuple[float, ...] | None = None
    splitting_error: float = Field(default=0.03, ge=0, le=0.5)
    visibility: tuple[Fraction, Fraction] = (0.95, 0.99)
    phase_errors: Fraction = 1.0
    shuffle: bool = True
    drift: NonNegative = 0.002
    drift_per_second: NonNegative = 0.0
    loss_db: float = Field(default=0.0, ge=0, le=30)
    output_loss_db: float = Field(default=0.0, ge=0, le=30)
    double_pass: bool = False

    # A receiver with the phase shifters inside, in place of that network
    circuit: Drawn | None = None
    code: Code = HADAMARD

    # Actuators
    actuator: str = "piezo"
    limits: tuple[float, float] = (0.0, 75.0)
    volts_per_turn: Positive = 15.0
    volts_per_turn_error: float = Field(default=0.15, ge=0, lt=1)
    volts_per_turn_range: tuple[Positive, Positive] | None = None
    hysteresis: float = Field(default=0.10, ge=0, le=0.4)
    creep: float = Field(default=0.0, ge=0, le=0.1)
    settling_time: float = Field(default=0.0, ge=0, le=600)
    time_constant: float = Field(default=0.0, ge=0, le=600)
    dac_step: NonNegative = 0.0
    reversed_mirrors: tuple[Number, ...] = ()
    dead_mirrors: tuple[Number, ...] = ()
    crosstalk: float = Field(default=0.0, ge=0, le=0.5)
    crosstalk_error: Fraction = 0.3
    shuffle_positions: bool = False

    # Heaters
    heater_turns: Positive = 1.6
    heater_turns_error: float = Field(default=0.0, ge=0, lt=1)
    heater_turns_range: tuple[Positive, Positive] | None = None
    drive: Literal["voltage", "current"] = "voltage"
    resistance: Positive = 1000.0
    resistance_rise: Fraction = 0.0

    # Laser and detectors
    readout: str = "power"
    power: Positive = 1.0
    attenuation_db: float = Field(default=0.0, ge=0, le=MOST_ATTENUATION)
    wavelength_nm: float = Field(default=DESIGN_WAVELENGTH, ge=WAVELENGTHS[0], le=WAVELENGTHS[1])
    path_difference_um: NonNegative = 50.0
    laser_noise: NonNegative = 0.01
    dropouts: tuple[tuple[Number, Number], ...] = ()
    detector_noise: NonNegative = 0.01
    gain_error: float = Field(default=0.0, ge=0, lt=1)
    dark_offset: float = 0.0
    saturation: Positive | None = None
    photons: float | None = Field(default=None, gt=0, le=1e15)
    dark_counts: NonNegative = 0.0
    range_db: float = Field(default=60.0, gt=0, le=300)
    dead_detectors: tuple[Number, ...] = ()

    # Beams that are not alike
    path_spread: float = Field(default=0.0, ge=0, le=3)
    polarisation: float = Field(default=0.0, ge=0, le=90)
    tilt: float = Field(default=0.0, ge=0, le=2)
    etalon: float = Field(default=0.0, ge=0, le=0.5)

    # Disturbances
    air: NonNegative = 0.0
    vibration: NonNegative = 0.0
    mode_hops: tuple[tuple[Number, NonNegative], ...] = ()
    laser_wander: Fraction = 0.0
    room_light: NonNegative = 0.0
    room_light_from: Number = 1
    compression: Positive | None = None
    hum: NonNegative = 0.0
    adc_bits: int | None = Field(default=None, ge=2, le=32)
    spikes: tuple[Number, ...] = ()
    spike_rate: Fraction = 0.0
    zero_rate: Fraction = 0.0
    repeat_rate: Fraction = 0.0

    # Time
    reading_time: Positive = 0.1
    slew_rate: Positive | None = None
    move_time: float = Field(default=0.0, ge=0, le=600)
    real_time: bool = False

    @property
    def receiver(self) -> Circuit | None:
        """The circuit, whether it was named or drawn."""
        return _named(self.circuit, self.ports) if isinstance(self.circuit, str) else self.circuit

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of ports and of phase shifters."""
        if (receiver := self.receiver) is not None:
            return receiver.waveguides, receiver.shifters
        if self.matrix is None:
            return self.ports, self.ports
        return self.matrix.shape[0], self.matrix.shape[1]

    @model_validator(mode="after")
    def _check(self) -> Self:
        ports, mirrors = self.shape
        if self.circuit is not None:
            words_of(self.code, ports)
            for name in _NOT_IN_A_CIRCUIT:
                if getattr(self, name) is not None and np.any(getattr(self, name)):
                    raise ValueError(f"{name} cannot be simulated with a circuit; leave one out")
        elif self.matrix is None and self.network == "butterfly" and ports & (ports - 1):
            raise ValueError(
                f"ports must be 2, 4, 8, ... {MAX_CHANNELS} for a Green Machine, not {ports}; "
                'network = "haar" allows any size'
            )
        for name, table in (("actuator", ACTUATORS), ("readout", READOUTS)):
            if (given := getattr(self, name)) not in table:
                raise ValueError(f"{name} must be one of {', '.join(table)}, not {given!r}")
        if READOUTS[self.readout].counted and not self.photons:
            raise ValueError(f'readout = "{self.readout}" needs photons, the mean count of a port')
        if self.floor is not None and len(self.floor) != ports:
            raise ValueError(f"floor must hold {ports} numbers, one for each port")
        if self.limits[0] >= self.limits[1]:
            raise ValueError("limits must be [low, high], with low below high")
        for name in ("visibility", "volts_per_turn_range", "heater_turns_range"):
            if (pair := getattr(self, name)) and pair[0] > pair[1]:
                raise ValueError(f"{name} must be [least, most]")
        sizes = {"reversed_mirrors": mirrors, "dead_mirrors": mirrors, "dead_detectors": ports}
        for name, size in sizes.items():
            if max(getattr(self, name), default=0) > size:
                raise ValueError(f"{name} must hold numbers from 1 to {size}")
        return self


PRESETS: dict[str, dict[str, Any]] = {
    "standard": {},
    "harsh": {
        "splitting_error": 0.10,
        "volts_per_turn_error": 0.30,
        "hysteresis": 0.15,
        "drift": 0.01,
        "detector_noise": 0.05,
        "laser_noise": 0.05,
    },
    "ideal": {
        "splitting_error": 0.0,
        "visibility": (1.0, 1.0),
        "volts_per_turn_error": 0.0,
        "hysteresis": 0.0,
        "drift": 0.0,
        "detector_noise": 0.0,
        "laser_noise": 0.0,
    },
    "clocked": {
        "slew_rate": 150.0,
        "move_time": 0.1,
        "creep": 0.015,
        "drift": 0.0,
        "drift_per_second": 0.006,
    },
    "chip": {
        "actuator": "heater",
        "hysteresis": 0.0,
        "heater_turns_error": 0.10,
        "resistance_rise": 0.10,
        "time_constant": 1e-5,
        "crosstalk": 0.10,
        "output_loss_db": 1.0,
        "drift": 0.0005,
    },
    "starved": {
        "readout": "counts",
        "photons": 10.0,
        "dark_counts": 0.02,
        "detector_noise": 0.0,
        "drift": 0.0005,
    },
}
PRESETS["rough"] = PRESETS["clocked"] | {
    "drift_per_second": 0.002,
    "creep": 0.01,
    "tilt": 0.1,
    "etalon": 0.02,
    "air": 0.03,
    "laser_wander": 0.02,
    "room_light": 0.02,
    "compression": 3.0,
    "hum": 0.005,
    "adc_bits": 12,
    "spike_rate": 0.005,
    "zero_rate": 0.005,
}
PRESETS["tunable"] = PRESETS["chip"] | {
    "circuit": "butterfly",
    "limits": (0.0, 10.0),
    "visibility": (1.0, 1.0),
    "loss_db": 0.1,
    "crosstalk": 0.06,
    "crosstalk_error": 0.2,
    "drift": 0.0003,
}
PRESETS["mesh"] = PRESETS["tunable"] | {"circuit": "clements"}
PRESETS["time_bins"] = PRESETS["tunable"] | {
    "circuit": "time_bins",
    "actuator": "linear",
    "volts_per_turn": 6.25,
    "volts_per_turn_error": 0.10,
    "crosstalk": 0.0,
}


def _preset(name: str, **changes: Any) -> BenchSettings:
    try:
        return BenchSettings(**PRESETS[name] | changes)
    except ValidationError as error:
        faults = (": ".join([*map(str, e["loc"][:1]), e["msg"]]) for e in error.errors())
        text = "; ".join(faults).replace("Value error, ", "")
        raise InputError(f"Cannot simulate this bench: {text}.") from None


def standard(ports: int = 4, seed: int = 0, **changes: Any) -> BenchSettings:
    """The paper's couplers and visibility, with ordinary piezos, drift and noise."""
    return _preset("standard", ports=ports, seed=seed, **changes)


def harsh(ports: int = 4, seed: int = 0, **changes: Any) -> BenchSettings:
    """Worse couplers and piezos than standard, and five times the drift and noise."""
    return _preset("harsh", ports=ports, seed=seed, **changes)


def ideal(ports: int = 4, seed: int = 0, **changes: Any) -> BenchSettings:
    """Unknown phases and order but no other flaw, to study one flaw at a time."""
    return _preset("ideal", ports=ports, seed=seed, **changes)


def clocked(ports: int = 4, seed: int = 0, **changes: Any) -> BenchSettings:
    """Standard, but moves take time, piezos creep, and drift goes by the second."""
    return _preset("clocked", ports=ports, seed=seed, **changes)


def rough(ports: int = 4, seed: int = 0, **changes: Any) -> BenchSettings:
    """Clocked with slower drift, and a mild amount of every flaw of an ordinary laboratory."""
    return _preset("rough", ports=ports, seed=seed, **changes)


def chip(ports: int = 4, seed: int = 0, **changes: Any) -> BenchSettings:
    """Standard, but with heaters that warm each other, and unequal loss at the outputs."""
    return _preset("chip", ports=ports, seed=seed, **changes)


def tunable(ports: int = 4, seed: int = 0, **changes: Any) -> BenchSettings:
    """A butterfly chip with a heater before every coupler, behind a Hadamard transmitter."""
    return _preset("tunable", ports=ports, seed=seed, **changes)


def mesh(ports: int = 4, seed: int = 0, **changes: Any) -> BenchSettings:
    """Tunable, but a Clements mesh of Mach-Zehnder interferometers."""
    return _preset("mesh", ports=ports, seed=seed, **changes)


def time_bins(ports: int = 4, seed: int = 0, **changes: Any) -> BenchSettings:
    """Tunable, but for time bins: one linear phase shifter in the delay line of each stage."""
    return _preset("time_bins", ports=ports, seed=seed, **changes)


def starved(ports: int = 4, seed: int = 0, photons: float = 10, **changes: Any) -> BenchSettings:
    """Standard, but the detectors count a mean of `photons` a port in each reading."""
    return _preset("starved", ports=ports, seed=seed, photons=photons, **changes)
