"""Turns a bench file, or none, into devices."""

import hashlib
import os
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from gm_bluesky._util.arrays import Complexes
from gm_bluesky._util.files import Location
from gm_bluesky.app.bench.banks import burst_flyer, detector_bank, mirror_bank
from gm_bluesky.app.bench.circuit import read_code
from gm_bluesky.app.bench.file import VERSION, BenchFile, Wiring, parse_bench_file
from gm_bluesky.app.bench.others import load_plans, open_others
from gm_bluesky.app.bench.source import bench_name as bench_name
from gm_bluesky.app.bench.source import blaming, find_bench, simulate, simulate_twin
from gm_bluesky.app.bench.tables import Site
from gm_bluesky.devices import Burst, HardwareError, MirrorBank, PhotodiodeBank, ShutterBank
from gm_bluesky.devices.transmitter import Transmitter
from gm_bluesky.errors import InputError
from gm_bluesky.model.circuit import Circuit
from gm_bluesky.model.code import words_of
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.sim import SimBench

_LARGEST_RECORDED_MATRIX = 32 * 32


@dataclass
class Bench:
    """The devices of one bench, and what plans should know about it."""

    name: str
    description: dict[str, Any]  #: JSON-safe; goes into every run
    mirrors: MirrorBank
    detectors: PhotodiodeBank
    shutters: ShutterBank | None
    transmitter: Transmitter | None  #: this and the next two are None unless it has a circuit
    circuit: Circuit | None
    code: Complexes | None
    volts_per_turn: float | list[float] | None
    wiring: dict[str, list[int]] | None
    actuator: str | None  #: this and the next three are None where the file does not say
    readout: str | None
    approach: str | None
    verify: int | None
    hardware_ids: tuple[str, ...]
    sim: SimBench | None  #: the physics behind a simulated bench
    file: BenchFile = field(repr=False)
    _cleanup: ExitStack = field(repr=False)
    others: dict[str, Any] = field(default_factory=dict)  #: the file's [devices], the simulator's
    plans: dict[str, Any] = field(default_factory=dict)  #: the user's own

    @property
    def attenuator(self) -> Any:
        """In dB; only a simulated bench has one."""
        return self.others["attenuator"] if self.simulated else None

    @property
    def simulated(self) -> bool:
        return self.sim is not None

    @property
    def burst(self) -> Burst | None:
        """The flyer, if the file has [burst]."""
        flyer: Burst | None = self.mirrors.flyer
        return flyer

    @property
    def devices(self) -> dict[str, Any]:
        banks = (self.mirrors, self.detectors, self.shutters, self.transmitter)
        return {bank.name: bank for bank in banks if bank is not None}

    def close(self) -> None:
        """Disconnect. The mirrors stay where they are."""
        self._cleanup.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Bench {self.name}: {self.mirrors.size} shifters, {self.detectors.size} ports>"


def load_bench(
    path: Location = None,
    *,
    ports: int | None = None,
    seed: int | None = None,
    unfinished: bool = False,
) -> Bench:
    """Open a bench file, or the simulated standard bench. Connects, but moves nothing.

    A `.json` file with a fitted model, or a codebook that holds one, opens as a simulated twin.
    `ports` and `seed` replace those of a simulated bench. With `unfinished`, the file may lack
    what `check` finds, such as a camera's regions.
    """
    file, name, folder = find_bench(path, ports, seed)
    with blaming(path or name), ExitStack() as on_failure:
        if (lacking := file.detectors.unfinished()) and not unfinished:
            raise InputError(lacking)
        sim = simulate(file, folder) if file.simulator else None
        site = Site(folder, file.timeout, on_failure.enter_context(ExitStack()), sim)
        bench = _assemble(file, name, site)
        if ports not in (None, bench.detectors.size) and not lacking:
            raise InputError(f"it has {bench.detectors.size} ports. Leave out --ports {ports}.")
        on_failure.pop_all()
    return bench


def twin_bench(
    model: TransferModel, limits: tuple[ArrayLike, ArrayLike] | None = None, *, name: str = "twin"
) -> Bench:
    """A simulated bench that behaves as `model` predicts. `limits` default to the fitted span."""
    file = parse_bench_file({"version": VERSION, "simulator": {}}, name)
    sim = simulate_twin(model, limits, {})
    return _assemble(file, name, Site(Path(), file.timeout, ExitStack(), sim))


def _assemble(file: BenchFile, name: str, site: Site) -> Bench:
    description = _describe(file, name, site.sim)
    if site.sim:
        file = _with_simulated_defaults(file, site.sim)
    circuit, code = _circuit_and_code(file, site)
    site.words = 0 if code is None else len(code)
    mirrors, detectors, *others = _open_drivers(file, site)
    size, ports = len(mirrors.sources), len(detectors.sources)
    shutters = transmitter = None
    if circuit:
        _check_fit(circuit, size, circuit.waveguides if file.detectors.unfinished() else ports)
        wait = file.transmitter.settle_time
        transmitter = Transmitter(others[0], words=site.words, settle_time=wait)
    elif others:
        shutters = ShutterBank(others[0], settle_time=file.shutters.settle_time)
    if shutters and shutters.size != size:
        raise InputError(f"[shutters] has {shutters.size} shutters. Give {size}, or none.")
    misfit = file.wiring and not len(file.wiring.inputs) == size == ports
    if misfit and not file.detectors.unfinished():
        raise InputError(f"[wiring] does not fit {size} phase shifters and {ports} ports.")
    turns = file.mirrors.each("volts_per_turn", size)
    bench = Bench(
        name=name,
        description=description,
        mirrors=mirror_bank(file.mirrors, mirrors),
        detectors=detector_bank(file.detectors, detectors),
        shutters=shutters,
        transmitter=transmitter,
        circuit=circuit,
        code=code,
        volts_per_turn=None if turns is None else (turns if np.ptp(turns) else turns[0]).tolist(),
        wiring=file.wiring.model_dump() if file.wiring else None,
        actuator=file.mirrors.actuator,
        readout=file.detectors.readout,
        approach=file.mirrors.approach,
        verify=file.verify,
        hardware_ids=file.hardware_ids(),
        sim=site.sim,
        file=file,
        _cleanup=site.cleanup,
    )
    for bank in bench.devices.values():
        site.cleanup.callback(bank.close)
        bank.hardware_ids = bench.hardware_ids  # which a plan claims, if no session has
    bench.others, bench.plans = open_others(file.devices, site), load_plans(file.plans, site)
    if file.burst:
        burst_flyer(file.burst, bench.mirrors, bench.detectors, transmitter)
    return bench


def _circuit_and_code(file: BenchFile, site: Site) -> tuple[Circuit | None, Complexes | None]:
    """What the file says, and otherwise what is simulated."""
    circuit, code = (site.sim.circuit, site.sim.code) if site.sim else (None, None)
    if file.circuit:
        circuit = file.circuit.build(site.folder)
    if circuit and (code is None or "code" in file.transmitter.model_fields_set):
        code = words_of(read_code(file.transmitter.code, site.folder), circuit.waveguides)
    return circuit, code


def _check_fit(circuit: Circuit, shifters: int, ports: int) -> None:
    if shifters != circuit.shifters:
        raise InputError(
            f"[circuit] has {circuit.shifters} phase shifters, and [mirrors] has {shifters} "
            "channels. Give one for each, in the circuit's order."
        )
    if ports != circuit.waveguides:
        raise InputError(
            f"[circuit] has {circuit.waveguides} outputs, and [detectors] has {ports}. Give one "
            "for each."
        )


def _open_drivers(file: BenchFile, site: Site) -> list[Any]:
    """The driver of each bank, connected. Refuses what would make a move within the limits fail."""
    if file.epics_addresses:
        _set_variable("EPICS_CA_ADDR_LIST", file.epics_addresses, site.cleanup)
        _set_variable("EPICS_CA_AUTO_ADDR_LIST", "NO", site.cleanup)
    drivers = []
    for table in file.banks:
        drivers.append(driver := table.open(site))
        site.cleanup.callback(driver.close)
    for finish in site.when_all_open:
        finish()
    pairs = zip(file.banks, drivers, strict=True)
    if faults := [fault for table, driver in pairs for fault in table.faults(driver)]:
        raise HardwareError("\n".join(faults))
    return drivers


def _set_variable(name: str, value: str, cleanup: ExitStack) -> None:
    if name in os.environ:
        cleanup.callback(os.environ.__setitem__, name, os.environ[name])
    else:
        cleanup.callback(os.environ.pop, name, None)
    os.environ[name] = value


def _with_simulated_defaults(file: BenchFile, sim: SimBench) -> BenchFile:
    """The file, with what the owner of this simulated bench would have written in it."""
    (low, high), settings = sim.limits, sim.settings
    if any(pair[0] < low or pair[1] > high for pair in file.mirrors.limits or ()):
        raise InputError(f"mirrors.limits must lie within simulator.limits, [{low:g}, {high:g}].")
    defaults: dict[str, dict[str, Any]] = {
        "mirrors": {
            "limits": [low, high],
            "settle_time": settings.settling_time,
            "volts_per_turn": sim.volts_per_turn,
            "actuator": sim.actuator,
        },
        "detectors": {"saturation": settings.saturation, "readout": sim.readout},
        "shutters": {"settle_time": 0},
        "transmitter": {"settle_time": 0},
    }
    if sim.resistance and file.mirrors.actuator in (None, "heater"):
        defaults["mirrors"] |= {"drive": settings.drive, "resistance": sim.resistance}
    known = sim.wiring and not file.detectors.source  # a camera's regions come in any order
    tables = {"wiring": file.wiring or (Wiring.model_validate(sim.wiring) if known else None)}
    for key, values in defaults.items():
        table = getattr(file, key)
        given = table.model_dump(mode="json", by_alias=True, exclude_unset=True)
        tables[key] = type(table)(**values | given)
    return file.model_copy(update=tables)


def _describe(file: BenchFile, name: str, sim: SimBench | None) -> dict[str, Any]:
    """What the file says, and for a simulated bench all its settings."""
    told = file.model_dump(mode="json", by_alias=True, exclude_unset=True, exclude={"simulator"})
    if sim and file.simulator:
        matrix = sim.settings.matrix
        large = matrix is not None and matrix.size > _LARGEST_RECORDED_MATRIX
        told["simulator"] = file.simulator.model_dump(include={"preset", "twin"}, exclude_none=True)
        told["simulator"] |= sim.settings.model_dump(
            mode="json", exclude_none=True, exclude={"matrix"} if large else None
        ) | {"ports": sim.ports}
        if matrix is not None and large:
            told["simulator"]["matrix_sha256"] = hashlib.sha256(matrix.tobytes()).hexdigest()
    return told | {"name": name}
