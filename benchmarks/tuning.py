"""Tuning a circuit: against its targets, beside nulling and COBYQA, and its lock.

A fraction is the worst word's, noise-free, with the tuning applied again to a cold chip. The peers
verify nothing: they are stopped once the simulator's truth says that they have met the target.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import deepcopy

import numpy as np
from scipy.optimize import minimize

from gm_bluesky._util.arrays import TURN, Floats
from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.model.circuit import columns_in
from gm_bluesky.sim import SimBench
from harness.drive import table
from harness.tuning import TARGETS, hold, true_fractions, tune, with_positions

FIRST_SEED, SEEDS, PEER_SEEDS = 50_000, 20, 5
MOST_PEER_READINGS, MOST_COBYQA_SHIFTERS = 20_000, 56  # COBYQA's own work grows as their 4th power
NULLING_PASSES, DRIFT = 8, 0.005


class Done(Exception):
    """The target is met, or the readings are used up."""


class Judged:
    """A bench that is driven in radians, by the V2π that its owner knows."""

    def __init__(self, bench: SimBench, target: float) -> None:
        self.bench, self.target, self.best = bench, target, 0.0
        self._actuator = ACTUATORS[bench.actuator]
        self._period = self._actuator.effort(np.array(bench.volts_per_turn))
        self.top = float(TURN * self._actuator.effort(np.array(bench.limits[1])) / self._period)

    def fractions(self, phases: Floats, word: int) -> Floats:
        self._move(phases)
        self.bench.send(word + 1)
        powers = self.bench.read()
        return powers / powers.sum()

    def judge(self, phases: Floats) -> None:
        """Word k belongs in port k."""
        self._move(phases)
        self.best = max(self.best, np.diag(self.bench.truth.word_shares()).min())
        if self.best >= self.target or self.bench.readings >= MOST_PEER_READINGS:
            raise Done

    def _move(self, phases: Floats) -> None:
        volts = self._actuator.volts(phases / TURN * self._period)
        self.bench.move(np.clip(volts, *self.bench.limits))


def nulling(judged: Judged) -> None:
    """One interferometer after another, from the inputs on, again and again against crosstalk.

    Each is given a word that lights both its arms. The ports behind one of its outputs then share a
    sinusoid, whatever the later shifters do, and three readings give its peak.
    """
    bench = judged.bench
    sites = columns_in(bench.circuit).sites.T
    shifters = {shifter: (column, line) for shifter, column, line in reversed(sites.tolist())}
    phases, steps = np.full(bench.mirrors, np.pi), TURN / 3 * np.array([-1, 0, 1])
    for pass_ in range(NULLING_PASSES):
        for shifter, (column, line) in sorted(shifters.items()):
            word, moved = line % (1 << column), np.arange(bench.mirrors) == shifter
            behind = np.arange(bench.ports) % (2 << column) == word
            # Later passes stay near the peak, where errors of V2π and crosstalk count for less.
            reach = steps / (2 if pass_ else 1)
            tried = np.clip(phases[shifter], -reach[0], judged.top - reach[-1]) + reach
            read = [judged.fractions(np.where(moved, x, phases), word)[behind].sum() for x in tried]
            _, cos, sin = np.linalg.solve(
                np.array([1 + 0 * tried, np.cos(tried), np.sin(tried)]).T, read
            )
            peak = np.arctan2(sin, cos) % TURN
            nearest = peak + TURN * np.round((phases[shifter] - peak) / TURN)
            phases[shifter] = nearest if 0 <= nearest <= judged.top else peak
            judged.judge(phases)


def cobyqa(judged: Judged) -> None:
    """SciPy's COBYQA on the mean loss of all words, begun again until it is done."""
    bench = judged.bench

    def loss(phases: Floats) -> float:
        found = 1 - np.mean([judged.fractions(phases, k)[k] for k in range(bench.ports)])
        judged.judge(phases)
        return found

    phases, bounds = np.full(bench.mirrors, judged.top / 2), [(0, judged.top)] * bench.mirrors
    options = {"initial_tr_radius": 1.0, "final_tr_radius": 0.02}
    while True:
        phases = minimize(loss, phases, method="COBYQA", bounds=bounds, options=options).x
        # A shifter at the end of its range may find its peak 2π further in.
        phases += TURN * ((phases < 0.05) * 1.0 - (phases > judged.top - 0.05))


def peer(method: Callable[[Judged], None], name: str, seeds: Sequence[int]) -> str:
    make, ports, _, _, target = TARGETS[name]
    size = SimBench(make(ports)).mirrors
    if "Clements" in name if method is nulling else size > MOST_COBYQA_SHIFTERS:
        return "not run"
    trials = []
    for seed in seeds:
        judged = Judged(SimBench(make(ports, seed)), target)
        with suppress(Done):
            method(judged)
        trials.append((judged.bench.readings, judged.best))
    readings, best = np.array(trials).T
    met = best >= target
    cost = (
        f"{np.median(readings[met]):,.0f} readings"
        if met.any()
        else f"{100 * np.median(best):.0f} % at best"
    )
    return f"{met.sum()} of {len(met)}; {cost}"


def ours(name: str, seeds: Sequence[int], **changes: float) -> list[str]:
    make, ports, told, most, least = TARGETS[name]
    trials = []
    for seed in seeds:
        bench, began = SimBench(make(ports, seed, **changes)), time.process_time()
        tuning = tune(bench, seed, with_positions(bench.circuit) if told else bench.circuit)
        seconds, worst = time.process_time() - began, true_fractions(bench, tuning).min()
        trials.append((bench.readings, worst, tuning.ok, seconds))
    readings, worst, ok, seconds = np.array(trials).T
    met = np.count_nonzero((ok > 0) & (readings <= most) & (worst >= least))
    return [
        f"{most}, {100 * least:g} %",
        f"{met} of {len(trials)}",
        f"{np.median(readings):.0f} ({readings.max():.0f})",
        f"{100 * np.median(worst):.1f} % ({100 * worst.min():.1f} %)",
        f"{np.median(seconds):.1f} s ({seconds.max():.1f} s)",
    ]


def locked(name: str, seeds: Sequence[int]) -> list[str]:
    make, ports, *_ = TARGETS[name]
    trials = []
    for seed in seeds:
        bench = SimBench(make(ports, seed, drift=DRIFT))
        tuning = tune(bench, seed, with_positions(bench.circuit))
        left, unlocked = deepcopy(bench), []
        for _ in range(20):
            left.truth.age(50)
            unlocked.append(true_fractions(left, tuning).mean())
        before = left.readings
        again = true_fractions(left, tune(left, seed, tuning.circuit, previous=tuning)).min()
        held = hold(bench, tuning)[0].mean()
        trials.append((held, np.mean(unlocked), left.readings - before, again))
    held, unlocked, readings, again = np.array(trials).T
    return [
        f"{100 * np.median(held):.1f} % ({100 * held.min():.1f} %)",
        f"{100 * np.median(unlocked):.1f} %",
        f"{np.median(readings):.0f} ({readings.max():.0f}) readings, {100 * again.min():.1f} %",
    ]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one seed at 4 ports")
    parser.add_argument("--only", choices=("targets", "crosstalk", "peers", "lock"))
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="the first seed")
    args = parser.parse_args(argv)
    names = [name for name, (_, ports, *_) in TARGETS.items() if ports == 4 or not args.quick]
    many, few = (range(args.first, args.first + (args.quick or n)) for n in (SEEDS, PEER_SEEDS))
    figures = ["target", "met", "readings (most)", "fraction (least)", "computing (most)"]
    tables = {
        "targets": (figures, lambda name: ours(name, many)),
        "crosstalk": (figures, lambda name: ours(name, few, crosstalk=0.15)),
        "peers": (["nulling", "COBYQA"], lambda n: [peer(m, n, few) for m in (nulling, cobyqa)]),
        "lock": (["locked (least)", "unlocked", "tuned again"], lambda name: locked(name, few)),
    }
    for title, (header, row) in tables.items():
        if args.only in (None, title):
            print(f"\n{title}\n\n{table(['circuit', *header], [])}", flush=True)
            for name in names:
                heaters, told = TARGETS[name][0](4).actuator == "heater", "positions" not in name
                if (heaters or title != "crosstalk") and (
                    told or title in ("targets", "crosstalk")
                ):
                    print(f"| {' | '.join([name, *row(name)])} |", flush=True)


if __name__ == "__main__":
    main()
