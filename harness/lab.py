"""A bench that outlives its worker, as hardware does, and writes down all that happens to it."""

import json
import shutil
import time
from pathlib import Path

import numpy as np
from ophyd.sim import NullStatus

from gm_bluesky.sim import SimBench, standard

PORTS, VOLTS_PER_TURN = 4, 15.0
_BENCHES: dict[str, SimBench] = {}


def write_bench(folder: Path, settle_time: float = 0.0) -> Path:
    """Write a bench file whose ledger is beside it. A file `unplugged` there cuts it off."""
    shutil.copy(__file__, folder / "ledger_devices.py")
    arguments = f"arguments = [{{ ledger = {json.dumps(str(folder / 'ledger.jsonl'))} }}]"
    file = folder / "lab.toml"
    file.write_text(
        f'version = 1\n[mirrors]\nclass = "ledger_devices:Mirrors"\n{arguments}\n'
        f"limits = [0, 75]\nsettle_time = {settle_time}\n"
        f"volts_per_turn = {VOLTS_PER_TURN}\n"
        f'[detectors]\nclass = "ledger_devices:Photodiodes"\n{arguments}\n'
    )
    return file


def ledger(folder: Path, kind: str) -> list[tuple[float, list[float]]]:
    """Return the time and the values of each "move" or "reading"."""
    file = folder / "ledger.jsonl"
    lines = file.read_text().split("\n")[:-1] if file.exists() else []
    return [(when, values) for what, when, values in map(json.loads, lines) if what == kind]


class _Device:
    def __init__(self, name: str, ledger: str) -> None:
        self.name, self._ledger, self._values = name, Path(ledger), np.zeros(PORTS)
        if ledger not in _BENCHES:
            _BENCHES[ledger] = SimBench(standard(seed=0))
        self._sim = _BENCHES[ledger]

    def describe(self):
        return {self.name: {"source": self.name, "dtype": "array", "shape": [PORTS]}}

    def _answer(self):
        if self._ledger.with_name("unplugged").exists():
            raise TimeoutError("no answer")

    def read(self):
        self._answer()
        return {self.name: {"value": self._values, "timestamp": time.time()}}

    def _note(self, kind, values):
        self._values = np.array(values, dtype=float)
        with self._ledger.open("a") as file:
            file.write(json.dumps([kind, time.time(), self._values.tolist()]) + "\n")
        return NullStatus()


class Mirrors(_Device):
    def __init__(self, name: str, **arguments: str) -> None:
        super().__init__(name, **arguments)
        for _, volts in ledger(self._ledger.parent, "move")[-1:]:
            self._values = np.array(volts)
            self._sim.move(self._values)

    def set(self, volts):
        self._answer()
        self._sim.move(volts)
        return self._note("move", volts)


class Photodiodes(_Device):
    def trigger(self):
        self._answer()
        return self._note("reading", self._sim.read())
