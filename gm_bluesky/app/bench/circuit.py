"""A bench file's [circuit] table, and the files that it and the transmitter's code may name."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import StrictInt, model_validator

from gm_bluesky._util.files import read_json, read_text
from gm_bluesky.app.bench.tables import Table, one_of
from gm_bluesky.app.toml_files import MAX_BYTES
from gm_bluesky.errors import InputError
from gm_bluesky.model.circuit import LAYOUTS, Circuit
from gm_bluesky.model.netlist_parts import KINDS

_SOURCES = ("layout", "elements", "netlist")
# Excel's line that names the separator is one too. A spreadsheet's error, such as #REF!, is not.
_COMMENT = re.compile(r'#(?![A-Z]+[/!?]).*|^"?sep=.*')


class CircuitTable(Table):
    layout: Annotated[str, one_of(LAYOUTS)] | None = None
    elements: list[dict[str, Any]] | None = None
    netlist: str | None = None
    waveguides: StrictInt | None = None
    components: dict[str, Annotated[str, one_of(KINDS)]] | None = None
    inputs: list[str] | None = None
    outputs: list[Any] | None = None  #: waveguides, or a netlist's ports
    positions: list[tuple[float, float]] | None = None

    @model_validator(mode="after")
    def _described_once(self) -> Self:
        if sum(getattr(self, key) is not None for key in _SOURCES) != 1:
            raise ValueError(f"give exactly one of {', '.join(_SOURCES)}")
        if self.netlist is None:
            if self.waveguides is None:
                raise ValueError("waveguides is missing. Add how many there are, as waveguides = 4")
            for key in sorted({"components", "inputs"} & self.model_fields_set):
                raise ValueError(f"{key} goes only with netlist")
        return self

    def build(self, folder: Path) -> Circuit:
        """`folder` is the bench file's."""
        if self.netlist is not None:
            options = self.model_dump(exclude={*_SOURCES, "waveguides"})
            circuit = Circuit.from_netlist(folder / Path(self.netlist).expanduser(), **options)
            if self.waveguides not in (None, circuit.waveguides):
                raise InputError(
                    f"{self.netlist} has {circuit.waveguides} inputs. Remove circuit.waveguides."
                )
            return circuit
        assert self.waveguides is not None
        if self.layout:
            circuit = LAYOUTS[self.layout](self.waveguides, self.positions)
            return replace(circuit, outputs=self.outputs)
        return Circuit(self.waveguides, self.elements or [], self.positions, outputs=self.outputs)


def read_code(code: Any, folder: Path) -> Any:
    """The code as `words_of` takes it. One that names a file is read from there."""
    if not (isinstance(code, str) and Path(code).suffix):
        return code
    path = folder / Path(code).expanduser()
    if path.suffix.lower() == ".json":
        return read_json(path)
    rows = []
    for number, line in enumerate(read_text(path, MAX_BYTES).splitlines(), 1):
        line = _COMMENT.sub("", line).replace("\N{MINUS SIGN}", "-").replace('"', "").strip()
        line = line.replace(",", ".") if re.search("[;\t]", line) else line  # decimal commas
        cells = re.split(r"\s*[,;]\s*|\s+", line.strip(",; \t"))
        try:
            rows += [[_field(cell) for cell in cells]] if any(cells) else []
        except ValueError:
            raise InputError(
                f"Line {number} of {code} is {line!r:.60}. Give each word as a line of numbers, "
                "such as 1, -1, 1j, 0.7-0.7j, and start any other line with #."
            ) from None
    return rows


def _field(cell: str) -> complex:
    """NumPy puts a complex number in brackets, and a spreadsheet may put a negative one there."""
    cell = cell.replace("i", "j")
    return complex(cell if "j" in cell else re.sub(r"^\((.*)\)$", r"-\1", cell))
