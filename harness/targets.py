"""Each case of calibration on the simulated benches, and its target of cost and score."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gm_bluesky.sim import SimBench, chip, clocked, harsh, standard, starved
from harness.drive import learn, score, true_shares


class Outcome(NamedTuple):
    readings: float
    seconds: float
    travel: float  # volts, averaged over the mirrors
    score: float
    ok: bool


def _costs(bench: SimBench) -> Any:
    return np.array([bench.readings, bench.time, np.mean(bench.travel)])


def _learned(bench: SimBench, seed: int, **arguments: Any) -> Outcome:
    before = _costs(bench)
    codebook = learn(bench, seed, **arguments)
    return Outcome(*_costs(bench) - before, score(bench, codebook), codebook.ok)


def fitted(make: Callable[..., Any], ports: int, seed: int, **changes: Any) -> Outcome:
    return _learned(SimBench(make(ports, seed, **changes)), seed)


def in_full(ports: int, seed: int) -> Outcome:
    return _learned(SimBench(clocked(ports, seed)), seed, approach="full")


def unknown(ports: int, seed: int) -> Outcome:
    backwards = np.flatnonzero(np.random.default_rng(seed).random(ports) < 0.4) + 1
    changes = {"volts_per_turn_range": (8, 45), "reversed_mirrors": backwards.tolist()}
    return fitted(standard, ports, seed, **changes)


def scrambled(ports: int, seed: int) -> Outcome:
    bench = SimBench(standard(ports, seed))
    previous = learn(bench, seed)
    bench.truth.bump(np.random.default_rng(seed).uniform(0, 2 * np.pi, ports))
    return _learned(bench, seed + 1, previous=previous)


def paper(ports: int, seed: int) -> Outcome:
    """The score is the worst port's true share itself, as the paper gives it."""
    bench = SimBench(standard(ports, seed))
    codebook = learn(bench, seed, "gbnm")
    return Outcome(*_costs(bench), float(true_shares(bench, codebook).min()), codebook.ok)


@dataclass(frozen=True)
class Case:
    name: str
    trial: Callable[[int, int], Outcome]
    sizes: tuple[int, ...]
    least: float
    per_port: float = np.inf  # readings
    extra: int = 0
    seconds: float = np.inf
    travel: float = np.inf

    def met(self, ports: int, found: Outcome) -> bool:
        most = self.per_port * ports + self.extra, self.seconds, self.travel
        return bool(
            found.ok and found.score >= self.least and np.all(np.less_equal(found[:3], most))
        )

    def target(self, ports: int) -> str:
        most = {"": self.per_port * ports + self.extra, " s": self.seconds, " V": self.travel}
        limits = [f"≤ {value:,.0f}{unit}" for unit, value in most.items() if np.isfinite(value)]
        return ", ".join([*limits, f"≥ {100 * self.least:g} %"])


_STANDARD, _CLOCKED, _CHIP = (partial(fitted, make) for make in (standard, clocked, chip))
_STRANGE_CHIP = partial(_CHIP, shuffle_positions=True, heater_turns_range=(1.2, 3))
CASES = (
    Case("standard", _STANDARD, (4, 16, 64), 0.995, 6),
    Case("standard", _STANDARD, (256,), 0.99, 6),
    Case("random unitary", partial(_STANDARD, network="haar"), (6, 16), 0.995, 6),
    Case("harsh", partial(fitted, harsh), (4, 16), 0.98, 12),
    Case("unknown volts per turn", unknown, (4, 16), 0.99, 24),
    Case("previous, scrambled", scrambled, (4, 16, 64), 0.99, 1, 8),
    Case("GBNM, true share", paper, (4,), 0.96),
    Case("clocked", _CLOCKED, (4,), 0.995, seconds=10, travel=550),
    Case("clocked", _CLOCKED, (16,), 0.995, seconds=36, travel=1400),
    Case("clocked", _CLOCKED, (64,), 0.99, seconds=140, travel=4800),
    Case('clocked, approach="full"', in_full, (4, 16), 0.995),
    Case("loops of 25 %", partial(_STANDARD, hysteresis=0.25), (4, 16), 0.99, 12),
    Case("chip", _CHIP, (4, 16, 64), 0.995, 7),
    Case("chip, any order, unknown turns", _STRANGE_CHIP, (4, 16, 64), 0.995, 18),
    Case("starved, 10 photons", partial(fitted, starved, photons=10), (4, 16), 0.99, 40),
    Case("starved, 2 photons", partial(fitted, starved, photons=2), (4, 16), 0.99, 200),
    Case("standard, in dB", partial(_STANDARD, readout="dB"), (4, 16), 0.995, 6),
)
