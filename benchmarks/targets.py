"""Cost and true share of the searches on the simulated benches, against their targets.

A score is the worst port's true share over its ceiling, with each codeword applied as
`apply_codeword` does, after something else has moved the piezos at random. Costs include the light
check and the verification. Seeds start at 10,000; the searches were developed on seeds below
1,000. The searches are driven directly, which takes the same steps as the plans do without the
RunEngine's overhead.
"""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gm_bluesky.sim import SimBench, chip, clocked, harsh, standard, starved
from harness.drive import learn, score, table, true_shares

FIRST_SEED = 10_000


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


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one seed, up to 4 ports")
    parser.add_argument("--only", default="", help="the cases whose name has this in it")
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="the first seed")
    args = parser.parse_args(argv)
    header = ["case", "N", "target", "met", "readings, median (most)", "seconds", "travel, V"]
    print(table([*header, "score, median (least)"], []), flush=True)
    for case in CASES:
        for ports in case.sizes:
            if args.only not in case.name or (args.quick and ports > 4):
                continue
            count = 1 if args.quick else {4: 20, 6: 20, 256: 2}.get(ports, 10)
            found = [case.trial(ports, seed) for seed in range(args.first, args.first + count)]
            readings, seconds, travel, scores, _ = np.array(found).T
            row = (
                *(case.name, ports, case.target(ports)),
                f"{sum(case.met(ports, each) for each in found)} of {count}",
                f"{np.median(readings):,.0f} ({readings.max():,.0f})",
                *(f"{np.median(seconds):,.1f}", f"{np.median(travel):,.0f}"),
                f"{100 * np.median(scores):.2f} % ({100 * scores.min():.2f} %)",
            )
            print("| " + " | ".join(map(str, row)) + " |", flush=True)


if __name__ == "__main__":
    main()
