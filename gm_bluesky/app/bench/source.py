"""Finds what `--bench` names, and builds a simulated one's physics. Imports no Ophyd."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from gm_bluesky._util.files import Location, read_json
from gm_bluesky.app.bench.circuit import read_code
from gm_bluesky.app.bench.file import VERSION, BenchFile, parse_bench_file, read_bench_file
from gm_bluesky.app.toml_files import explain
from gm_bluesky.errors import InputError
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.sim import BenchSettings, SimBench
from gm_bluesky.sim.settings import PRESETS
from gm_bluesky.sim.twin import twin_settings, with_every_input_driven


def load_simulator(path: Location = None, *, ports: int | None = None, **changes: Any) -> SimBench:
    """Only the physics of a simulated bench, with `changes` to its settings."""
    file, name, folder = find_bench(path, ports, None)
    with blaming(path or name):
        return simulate(file, folder, **changes)


def bench_name(path: Location = None) -> str:
    """The name that `load_bench` would give this bench. Connects to nothing."""
    return find_bench(path, None, None)[1]


@contextmanager
def blaming(source: Location) -> Iterator[None]:
    """Name the file in any error about its content."""
    try:
        yield
    except InputError as error:
        if Path(str(source)).suffix and str(source) in str(error):  # it names the file already
            raise
        raise InputError(f"{source}: {error}") from error.__cause__


def find_bench(path: Location, ports: int | None, seed: int | None) -> tuple[BenchFile, str, Path]:
    """The file with `ports` and `seed` put in, the bench's name, and the file's folder."""
    place = Path(path or "standard").expanduser().absolute()
    if path is None or place.suffix.lower() == ".json":
        simulator = {"twin": place.name} if path else {}
        file = parse_bench_file({"version": VERSION, "simulator": simulator}, place.stem)
        name = f"twin-{place.stem}" if path else "standard"
    else:
        file = read_bench_file(os.fspath(path))
        name = file.name or place.stem
    if (simulator_table := file.simulator) is None:
        if seed is not None:
            raise InputError(f"{path} is not simulated, so it takes no seed.")
        return file, name, place.parent
    # Another size or seed is another device, whose codebooks must not pass for this one's.
    for key, value in (("ports", ports), ("seed", seed)):
        if value not in (None, getattr(simulator_table, key)):
            simulator_table = file.simulator = simulator_table.model_copy(update={key: value})
            name += f"-{key}{value}"
    return file, name, place.parent


def simulate(file: BenchFile, folder: Path, **changes: Any) -> SimBench:
    """The physics that a file's [simulator] table describes."""
    if file.simulator is None:
        raise InputError("it has no [simulator] table.")
    table = file.simulator
    given = {key: getattr(table, key) for key in table.model_fields_set - {"preset", "twin"}}
    if file.circuit:  # [simulator] may have its own, to try out a description that is wrong
        size = (circuit := file.circuit.build(folder)).waveguides
        if given.setdefault("ports", size) != size:
            raise InputError(
                f"simulator.ports is {given['ports']}, and [circuit] has {size} waveguides. Leave "
                "out `ports` and --ports."
            )
        given.setdefault("circuit", circuit)
    if file.has_circuit:
        given["code"] = read_code(given.get("code", file.transmitter.code), folder)
    if table.twin:
        return simulate_twin(*_read_model(folder / Path(table.twin).expanduser()), given | changes)
    return SimBench(_settings(PRESETS[table.preset] | given | changes))


def simulate_twin(model: TransferModel, limits: Any, changes: dict[str, Any]) -> SimBench:
    """The physics that a model describes, within `limits` if there are any."""
    model = with_every_input_driven(model)
    settings = twin_settings(model)
    if limits is not None:
        settings["limits"] = (np.min(limits[0]), np.max(limits[1]))
    return SimBench(_settings(settings | changes), response=model.response)


def _settings(values: dict[str, Any]) -> BenchSettings:
    try:
        return BenchSettings(**values)
    except ValidationError as error:
        raise explain(error, BenchSettings, "simulator") from None


def _read_model(path: Path) -> tuple[TransferModel, Any]:
    """The model in a file, and the limits of the codebook around it, if any."""
    data = read_json(path)
    if not (isinstance(data, dict) and "shares" in data):
        return TransferModel.from_dict(data), None
    if not data.get("model"):
        raise InputError(f"the codebook in {path} has no model. Make one with `gm-bluesky fit`.")
    return TransferModel.from_dict(data["model"]), data.get("limits")
