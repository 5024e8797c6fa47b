"""Turns a bench file, or none, into devices."""

import hashlib
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from numpy.typing import ArrayLike

from gm_bluesky.app.bench_drivers import Drivers, each, hardware_ids, open_drivers
from gm_bluesky.app.bench_file import VERSION, BenchFile, parse_bench_file
from gm_bluesky.app.bench_source import blaming, find_bench, simulate, simulate_twin
from gm_bluesky.devices import MirrorBank, PhotodiodeBank, ShutterBank
from gm_bluesky.errors import InputError
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.sim import SimBench
from gm_bluesky.sim.devices import SimMirrors, SimPhotodiodes, SimShutters

_SETTLE_TIME = 0.1  # seconds, for hardware whose file gives none
_LARGEST_RECORDED_MATRIX = 32 * 32


@dataclass
class Bench:
    """The devices of one bench, and what plans should know about it."""

    name: str
    description: dict[str, Any]  #: JSON-safe; goes into every run
    mirrors: MirrorBank
    detectors: PhotodiodeBank
    shutters: ShutterBank | None
    volts_per_turn: float | list[float] | None
    wiring: dict[str, list[int]] | None
    hardware_ids: tuple[str, ...]
    sim: SimBench | None  #: the physics behind a simulated bench
    _cleanup: ExitStack = field(repr=False)

    @property
    def simulated(self) -> bool:
        return self.sim is not None

    @property
    def devices(self) -> dict[str, Any]:
        banks = (self.mirrors, self.detectors, self.shutters)
        return {bank.name: bank for bank in banks if bank is not None}

    def close(self) -> None:
        """Disconnect. The mirrors stay where they are."""
        self._cleanup.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Bench {self.name}: {self.mirrors.size} mirrors, {self.detectors.size} ports>"


def load_bench(
    path: str | Path | None = None, *, ports: int | None = None, seed: int | None = None
) -> Bench:
    """Open a bench file, or the simulated standard bench. Connects, but moves nothing.

    A `.json` file with a fitted model, or a codebook that holds one, opens as a simulated twin.
    `ports` and `seed` replace those of a simulated bench.
    """
    file, name, folder = find_bench(path, ports, seed)
    with blaming(path or name), ExitStack() as on_failure:
        cleanup = on_failure.enter_context(ExitStack())
        sim = simulate(file, folder) if file.simulator else None
        bench = _assemble(file, name, sim or open_drivers(file, folder, cleanup), cleanup)
        if ports not in (None, bench.detectors.size):
            raise InputError(f"it has {bench.detectors.size} ports. Leave out --ports {ports}.")
        on_failure.pop_all()
    return bench


def bench_name(path: str | Path | None = None) -> str:
    """The name that `load_bench` would give this bench. Connects to nothing."""
    return find_bench(path, None, None)[1]


def twin_bench(
    model: TransferModel, limits: tuple[ArrayLike, ArrayLike] | None = None, *, name: str = "twin"
) -> Bench:
    """A simulated bench that behaves as `model` predicts. `limits` default to the fitted span."""
    file = parse_bench_file({"version": VERSION, "simulator": {}}, name)
    return _assemble(file, name, simulate_twin(model, limits, {}), ExitStack())


def _assemble(file: BenchFile, name: str, behind: SimBench | Drivers, cleanup: ExitStack) -> Bench:
    sim = None
    if isinstance(behind, SimBench):
        sim, behind = behind, (SimMirrors(behind), SimPhotodiodes(behind), SimShutters(behind))
    mirrors, detectors, shutters = behind
    size, ports = len(mirrors.sources), len(detectors.sources)
    limits = each("mirrors.limits", file.mirrors.limits or (sim and [sim.limits]), size)
    if sim and not sim.limits[0] <= limits.min() <= limits.max() <= sim.limits[1]:
        raise InputError(f"mirrors.limits must lie within simulator.limits, {list(sim.limits)}.")
    if shutters and len(shutters.sources) != size:
        raise InputError(f"[shutters] has {len(shutters.sources)} shutters. Give {size}, or none.")
    if file.wiring and not len(file.wiring.inputs) == size == ports:
        raise InputError(f"[wiring] does not fit {size} mirrors and {ports} ports.")

    def settle(given: float | None, simulated: float) -> float:
        return given if given is not None else simulated if sim else _SETTLE_TIME

    turn = file.mirrors.volts_per_turn
    each("mirrors.volts_per_turn", turn, size)
    saturation = file.detectors.saturation or [(sim and sim.settings.saturation) or 0.0]
    bench = Bench(
        name=name,
        description=_describe(file, name, sim),
        mirrors=MirrorBank(
            mirrors,
            limits=tuple(limits.T),
            settle_time=settle(file.mirrors.settle_time, sim.settings.settling_time if sim else 0),
            max_step=file.mirrors.max_step,
            step_time=file.mirrors.step_time,
        ),
        detectors=PhotodiodeBank(
            detectors,
            gain=each("detectors.gain", file.detectors.gain, ports),
            dark=each("detectors.dark", file.detectors.dark, ports),
            saturation=each("detectors.saturation", saturation, ports),
            averages=file.detectors.averages,
        ),
        shutters=shutters
        and ShutterBank(shutters, settle_time=settle(file.shutters.settle_time, 0)),
        volts_per_turn=(turn if turn[1:] else turn[0]) if turn else sim and sim.volts_per_turn,
        wiring=file.wiring.model_dump() if file.wiring else sim and sim.wiring,
        hardware_ids=hardware_ids(file),
        sim=sim,
        _cleanup=cleanup,
    )
    for bank in bench.devices.values():
        cleanup.callback(bank.close)
    return bench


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
