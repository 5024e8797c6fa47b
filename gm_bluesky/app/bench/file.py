"""What a bench file may say. docs/bench-files.md explains each key."""

import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    Field,
    SerializeAsAny,
    ValidationError,
    ValidationInfo,
    create_model,
    field_validator,
    model_validator,
)

from gm_bluesky.app.bench.circuit import CircuitTable
from gm_bluesky.app.bench.drivers import tables_of
from gm_bluesky.app.bench.others import Others
from gm_bluesky.app.bench.tables import (
    BankTable,
    BurstTiming,
    Detectors,
    Mirrors,
    Shutters,
    Table,
    Transmitter,
    listed,
    one_of,
)
from gm_bluesky.app.toml_files import explain, read_toml
from gm_bluesky.errors import InputError
from gm_bluesky.search.options import RANGES, LearnOptions
from gm_bluesky.sim.settings import PRESETS, BenchSettings

VERSION = 1
_BANKS: dict[str, type[BankTable]] = {
    t.bank: t for t in (Mirrors, Detectors, Shutters, Transmitter)
}


class Wiring(Table):
    inputs: list[int]
    outputs: list[int]

    @model_validator(mode="after")
    def _each_line_once(self) -> Self:
        lines = list(range(1, len(self.inputs) + 1))
        if sorted(self.inputs) != lines or sorted(self.outputs) != lines:
            raise ValueError(f"inputs and outputs must each hold 1 to {len(lines)} once")
        return self


class Simulator(BenchSettings):
    preset: Annotated[str, one_of(PRESETS)] = "standard"
    twin: str | None = None


class BenchFile(Table):
    version: int = Field(ge=1, le=VERSION)
    name: str | None = Field(default=None, min_length=1, max_length=100)
    notes: str | None = None
    timeout: float = Field(default=5.0, gt=0, le=3600)
    verify: int | None = Field(default=LearnOptions.verify, ge=RANGES["verify"][0])
    epics_addresses: str | None = None
    simulator: Simulator | None = None
    mirrors: SerializeAsAny[Mirrors] = Field(default_factory=Mirrors)
    detectors: SerializeAsAny[Detectors] = Field(default_factory=Detectors)
    shutters: SerializeAsAny[Shutters] = Field(default_factory=Shutters)
    burst: BurstTiming | None = None
    wiring: Wiring | None = None
    circuit: CircuitTable | None = None
    transmitter: SerializeAsAny[Transmitter] = Field(default_factory=Transmitter)
    devices: Others = Field(default={})
    plans: Annotated[list[str], BeforeValidator(listed)] = Field(default=[])

    @property
    def has_circuit(self) -> bool:
        """Whether the phase shifters are inside the receiver, which a transmitter then feeds."""
        if (table := self.simulator) is None or self.circuit:
            return bool(self.circuit)
        return bool(table.circuit or ("circuit" in PRESETS[table.preset] and not table.twin))

    @property
    def banks(self) -> list[BankTable]:
        """The tables of the banks that this bench has."""
        if self.has_circuit:
            return [self.mirrors, self.detectors, self.transmitter]
        shutters = [self.shutters] if self.simulator or self.shutters.source else []
        return [self.mirrors, self.detectors, *shutters]

    def hardware_ids(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for table in self.banks for name in table.hardware_ids()))

    @field_validator("name", mode="before")
    @classmethod
    def _one_spelling(cls, name: Any) -> Any:
        """Codebooks are looked up by the name, so what looks the same must be the same."""
        return unicodedata.normalize("NFC", name).strip() if isinstance(name, str) else name

    @field_validator(*_BANKS, mode="before")
    @classmethod
    def _choose_driver(cls, given: Any, info: ValidationInfo) -> Any:
        common = _BANKS[str(info.field_name)]
        if not isinstance(given, dict) or set(given) <= set(_keys([common])):
            return given
        tables = tables_of(common.bank)
        chosen = [table for table in tables if table.source in given]
        if chosen[1:]:
            raise ValueError(f"give only one of {' and '.join(sorted(t.source for t in chosen))}")
        table = chosen[0] if chosen else common
        known, own = _keys(tables), _keys([table])
        foreign = [key for key in given if key in known and key not in own]
        # A misspelt key comes first: it may be the one that was to choose the driver.
        if foreign and set(given) <= set(known):
            homes = [other.source for other in tables if foreign[0] in _keys([other])]
            raise ValueError(f"{foreign[0]} goes only with {' or '.join(homes)}")
        return table.model_validate({key: given[key] for key in given if key not in foreign})

    @model_validator(mode="after")
    def _one_kind_of_receiver(self) -> Self:
        if self.has_circuit:
            for key in sorted({"shutters", "wiring"} & self.model_fields_set):
                raise ValueError(f"[{key}] does not go with a circuit. Remove it")
        elif "transmitter" in self.model_fields_set:
            raise ValueError("[transmitter] needs a [circuit] table, which describes the receiver")
        return self

    @model_validator(mode="after")
    def _simulated_or_real(self) -> Self:
        third = self.transmitter if self.has_circuit else self.shutters
        for table in (self.mirrors, self.detectors, third):
            key = f"{table.bank}.{table.source}"
            if self.simulator and not table.simulated:
                raise ValueError(f"{key} names hardware: remove it or [simulator]")
            wanted = table.model_fields_set or table is not self.shutters
            if not self.simulator and table.simulated and wanted:
                if table.source:
                    raise ValueError(f"{key} needs a [simulator] table")
                sources = [t.source for t in tables_of(table.bank) if not t.simulated]
                raise ValueError(f"[{table.bank}] needs one of the keys {', '.join(sources)}")
        return self


def read_bench_file(path: str | Path) -> BenchFile:
    """Read and check a file. Touches no hardware."""
    data = read_toml(path, VERSION)
    if "version" not in data:
        raise InputError(f"{path}: version is missing. Start the file with: version = {VERSION}")
    return parse_bench_file(data, path)


def parse_bench_file(data: dict[str, Any], path: str | Path) -> BenchFile:
    if "shifters" in data:  # whose nearest key is `shutters`
        raise InputError(f"{path}: the phase shifters' table is [mirrors]. Rename [shifters].")
    try:
        file = BenchFile.model_validate(data)
    except ValidationError as error:
        raise explain(error, _every_key("simulator" in data), path) from None
    if key := next(_truths_for_numbers(data, file), None):
        raise InputError(f"{path}: {key} should be a number, not true or false.")
    return file


def _keys(tables: Iterable[type[BaseModel]]) -> dict[str, Any]:
    """The type of each key of these tables."""
    fields = (item for table in tables for item in table.model_fields.items())
    return {field.alias or name: field.annotation for name, field in fields}


def _every_key(simulated: bool) -> type[BaseModel]:
    """A file with the keys of all drivers at once, by which `explain` finds a key's place."""

    def model(keys: dict[str, Any]) -> type[BaseModel]:
        fields: dict[str, Any] = {key: (kind, None) for key, kind in keys.items()}
        return create_model("Keys", __base__=Table, **fields)

    banks = {bank: model(_keys(tables_of(bank))) for bank in _BANKS}
    return model(_keys([BenchFile]) | banks | ({} if simulated else {"simulator": dict}))


def _truths_for_numbers(given: Any, taken: Any, key: str = "") -> Iterator[str]:
    """The keys at which pydantic took true for 1, or false for 0."""
    if isinstance(given, dict) and isinstance(taken, BaseModel):
        for name, field in type(taken).model_fields.items():
            spelt = field.alias or name
            yield from _truths_for_numbers(given.get(spelt), getattr(taken, name), f"{key}.{spelt}")
    elif isinstance(taken, list | tuple):
        for pair in zip(given if isinstance(given, list) else [given], taken, strict=False):
            yield from _truths_for_numbers(*pair, key)
    elif isinstance(given, bool) and not isinstance(taken, bool):
        yield key.lstrip(".")
