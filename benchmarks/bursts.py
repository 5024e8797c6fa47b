"""Hardware-timed bursts beside single steps, on `chip` with a card that sets 10,000 rows a second.

Every run goes through the RunEngine and into a journal. *Readings a second* are by the wall clock,
the simulator's own arithmetic included. The other figures are in *bench time*: the card's time for
each setting, plus all the time that the computer spends outside the simulator, during which the
phases go on drifting. A stepped reading is given the same 100 µs as one in a burst, and no time to
settle. The *duty cycle* is the part of bench time in which the card is reading.
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import psutil

from gm_bluesky import start_session
from gm_bluesky.search.protocol import Search
from gm_bluesky.sim import SimBench, chip
from harness.drive import score, table
from harness.hold import calibrated

RATE, PORT, SEED = 10_000, 3, 1
DRIFTS = (0.1, 0.14, 0.2, 0.28, 0.4, 0.56, 0.8, 1.1, 1.6)  # rad/√s on each input
HELD = 0.99  # of the best achievable fraction, dither included
WAYS = {"stepped": False, "bursts": True}


@contextmanager
def session_on(bursts: bool, ports: int = 16, **settings: Any) -> Iterator[Any]:
    keys = {"preset": '"chip"', "ports": ports, "seed": SEED, **settings}
    lines = ["version = 1", "[simulator]", *(f"{key} = {value}" for key, value in keys.items())]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "bench.toml")
        file.write_text("\n".join([*lines, *[f"[burst]\nrate = {RATE}"] * bursts]))
        session = start_session(file, Path(folder, "catalog"))
        try:
            yield session
        finally:
            session.close(wait=None)


class BenchClock:
    """Passes the computer's time on to a simulator, and keeps the truth at its readings."""

    def __init__(self, sim: SimBench) -> None:
        self.sim, self.scores = sim, list[float]()
        self._left, self._ceiling = time.perf_counter(), sim.truth.ceilings()[PORT - 1]
        for name in ("move", "read", "play"):
            setattr(sim, name, self._timed(getattr(sim, name), reads=name != "move"))

    def catch_up(self) -> None:
        away = time.perf_counter() - self._left
        # Shorter gaps are the simulated card's own loop, from one row to the next.
        self.sim.wait(away if away > 1 / RATE else 0)

    def _timed(self, call: Callable[..., Any], reads: bool) -> Callable[..., Any]:
        def timed(*args: Any) -> Any:
            self.catch_up()
            found = call(*args)
            if reads:
                self.scores.append(self.sim.truth.shares()[PORT - 1] / self._ceiling)
            self._left = time.perf_counter()
            return found

        return timed


def hold(session: Any, **length: Any) -> Any:
    codebook = calibrated(chip, 16, SEED)
    devices = [session.detectors], [session.mirrors]
    plan = session.plans.hold_codeword(*devices, codebook, PORT, seed=SEED, **length)
    return session.RE(plan).plan_result


def speed(bursts: bool, seconds: float) -> tuple[float, float]:
    """Readings a second by the wall clock, and the mean power fraction."""
    with session_on(bursts) as session:
        began = time.perf_counter()
        held = hold(session, duration=seconds)
        return held.readings / (time.perf_counter() - began), held.mean_share


def against_drift(bursts: bool, drift: float, batches: int) -> tuple[float, float]:
    """The true score after the first third of a hold, and the duty cycle."""
    settings = {"drift": 0, "drift_per_second": drift, "reading_time": 1 / RATE}
    with session_on(bursts, **settings) as session:
        clock = BenchClock(session.bench.sim)
        held = hold(session, num=batches * (64 if bursts else 6))
        duty = held.readings / RATE / clock.sim.time
        return float(np.mean(clock.scores[len(clock.scores) // 3 :])), duty


def fastest_drift(bursts: bool, batches: int) -> tuple[float, float]:
    fastest, duties = 0.0, []
    for drift in DRIFTS:
        mean, duty = against_drift(bursts, drift, batches)
        duties.append(duty)
        if mean < HELD:
            break
        fastest = drift
    return fastest, float(np.median(duties))


def calibration(bursts: bool, ports: int, wired: bool) -> list[str]:
    with session_on(bursts, ports, reading_time=1 / RATE) as session:
        sim, ask, fitting = session.bench.sim, Search.ask, 0.0

        def timed_ask(search: Search[Any]) -> Any:
            nonlocal fitting
            began, batch = time.perf_counter(), ask(search)
            fitting += time.perf_counter() - began
            return batch

        clock, wiring = BenchClock(sim), sim.wiring if wired else {}
        devices = [session.detectors], [session.mirrors]
        plan = session.plans.learn_codebook(*devices, wiring=wiring, seed=SEED)
        with patch.object(Search, "ask", timed_ask):
            book = session.RE(plan).plan_result
        clock.catch_up()
        total = sim.time
        for name in ("move", "read", "play"):
            delattr(sim, name)
        found = f"{100 * score(sim, book):.1f} %" if book.ok else "not ok"
        return [book.readings, f"{total - fitting:.2f} s", f"{total:.1f} s", found]


def memory(readings: int) -> list[str]:
    """Megabytes in use after each tenth of a hold that stores every reading."""
    with session_on(True) as session:
        sizes: list[int] = []

        def watch(name: str, page: Any) -> None:
            if name == "event_page" and page["seq_num"][-1] >= (len(sizes) + 1) * readings // 10:
                sizes.append(psutil.Process().memory_info().rss)

        session.RE.subscribe(watch)
        hold(session, num=readings)
        return [f"{size / 1e6:.0f}" for size in sizes]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    calibrated(chip, 16, SEED)
    rows, rates = [], []
    for name, bursts in WAYS.items():
        rate, share = speed(bursts, 3 if quick else 10)
        fastest, duty = fastest_drift(bursts, 20 if quick else 100)
        rates.append(rate)
        figures = f"{rate:,.0f}", f"{rate / rates[0]:.1f}", f"{100 * share:.1f} %"
        rows.append([name, *figures, f"{100 * duty:.1f} %", f"{fastest:g} rad/√s"])
    header = ["hold", "readings a second", "ratio", "mean fraction", "duty cycle"]
    print(table([*header, "fastest drift held at 99 %"], rows), flush=True)

    cases = [(16, True)] if quick else [(16, True), (16, False), (64, True), (64, False)]
    rows = [
        [ports, "given" if wired else "none", name, *calibration(bursts, ports, wired)]
        for ports, wired in cases
        for name, bursts in WAYS.items()
    ]
    header = ["ports", "port mapping", "way", "readings", "bench time without the fits"]
    print(f"\n{table([*header, 'with them', 'score'], rows)}", flush=True)
    readings = 10_000 if quick else 1_000_000
    print(f"\nMegabytes after each tenth of {readings:,} readings:", *memory(readings))


if __name__ == "__main__":
    main()
