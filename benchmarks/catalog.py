"""What the catalog costs: recording, querying, opening, a long run and a wide one.

Recording. The same plan runs on the simulated bench with and without a Recorder, in turns, and
the fastest of each is compared. `count` has the fewest messages an event, so it is the harder
case. A further column adds the time to store the run in Tiled, which normally happens in
another process.

Queries. The catalog is filled with copies of one real calibration's metadata, an hour apart and
with varied samples and shares. The copies have no events, which no query reads. Each query is the
median of five, on an open catalog. Opening is timed in a new process, after the imports.

Memory. A new process records one long run of a four-channel device, and its resident size is
read after a tenth of the events and at the end. The peak is then sampled while a run of a tenth
of that length, and the long one, are stored in Tiled. This goes on beside the filling of the
catalog, and ends before any query is timed.

Width. Documents in the shape of a calibration with 80 readings are recorded and read, at 256 and
1,024 ports, each size in a new process. They hold random numbers, which compress worst.
"""

import argparse
import contextlib
import multiprocessing
import os
import resource
import statistics
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import bluesky.plans as bp
import event_model
import numpy as np
import psutil
from bluesky import Msg, RunEngine

from gm_bluesky import Codebook
from gm_bluesky.app import cli
from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.catalog import Recorder, open_catalog, search_runs
from gm_bluesky.catalog.journal.file import journal_lines
from gm_bluesky.catalog.journal.folder import CatalogFolder
from gm_bluesky.plans import learn_codebook, phase_sweep
from gm_bluesky.records.run import RUN_FORMAT, codebook_streams
from harness.drive import table

HOUR = 3600.0


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a small version")
    parser.add_argument("--runs", type=int, help="the larger catalog (default: 10,000)")
    parser.add_argument("--events", type=int, help="the long run (default: 500,000)")
    parser.add_argument("--wide", action="store_true", help="only the wide runs")
    args = parser.parse_args(argv)
    runs = args.runs or (30 if args.quick else 10_000)
    events = args.events or (1_000 if args.quick else 500_000)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        _widths(folder, (16,) if args.quick else (256, 1024))
        if args.wide:
            return
        _recording(folder / "recording", *((20, 1) if args.quick else (200, 5)))
        with _new_process() as pool:
            memory = pool.submit(_memory, folder / "long", events)
            catalogs = {size: _fill(folder / str(size), size) for size in (runs // 10, runs)}
            sizes = memory.result()
        _queries(catalogs)
        _show(
            ["Memory (target: flat)", f"{events // 10:,} events", f"{events:,} events", "Ratio"],
            [[k, f"{a / 1e6:.0f} MB", f"{b / 1e6:.0f} MB", f"{b / a:.2f}"] for k, a, b in sizes],
        )


def _new_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def _show(header: list[str], rows: list[list[str]]) -> None:
    print(table(header, rows), end="\n\n", flush=True)


def _seconds(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def _recording(folder: Path, points: int, repeats: int) -> None:
    rows = []
    with Recorder(folder) as recorder:
        open_catalog(folder)
        bare, recorded = (RunEngine(context_managers=[]) for _ in range(2))
        recorded.subscribe(recorder)
        for channels in (4, 256):
            with load_bench(ports=channels) as bench:
                plans = {
                    "count": partial(bp.count, [bench.detectors, bench.mirrors], points),
                    "phase_sweep": partial(
                        phase_sweep, [bench.detectors], [bench.mirrors], 20, 50, points
                    ),
                }
                for name, plan in plans.items():
                    actions = (partial(bare, plan()), partial(recorded, plan()), recorder.flush)
                    for action in actions:  # warms the imports
                        action()
                    times = [
                        [_seconds(partial(engine, plan())) for engine in (bare, recorded)]
                        + [_seconds(recorder.flush)]
                        for _ in range(repeats)
                    ]
                    alone, journal, tiled = np.min(times, axis=0)
                    ratios = (journal / alone, (journal + tiled) / alone)
                    cells = [f"{1e3 * alone / points:.2f} ms", *(f"{r:.2f}" for r in ratios)]
                    rows.append([f"{name}, {channels} channels", *cells])
    title = f"Recording {points} points (target: ratio at most 1.25)"
    _show([title, "Bare RunEngine, a point", "Ratio", "Ratio with storing in Tiled"], rows)


def _widths(folder: Path, sizes: Sequence[int]) -> None:
    columns = []
    for ports in sizes:
        with _new_process() as pool:
            columns.append(pool.submit(_wide, folder / f"wide-{ports}", ports).result())
    header = ["A wide calibration", *(f"{ports:,} ports" for ports in sizes)]
    _show(header, [[name, *(column[name] for column in columns)] for name in columns[0]])


def _wide(folder: Path, ports: int) -> dict[str, str]:
    draw = np.random.default_rng(0).uniform
    volts, crosstalk = draw(size=(2, ports, ports))
    book = Codebook(volts, draw(size=ports), crosstalk=crosstalk, volts_per_turn=np.ones(ports))
    keys = ("mirrors", "detectors", "gm_volts", "gm_powers", "gm_shares")
    readings = [{key: draw(size=ports) for key in keys} for _ in range(80)]

    def record() -> None:
        run = event_model.compose_run(metadata={"gm": {"format": RUN_FORMAT, "ports": ports}})
        recorder = Recorder(folder)
        recorder("start", dict(run.start_doc))
        for name, rows in {"primary": readings, **codebook_streams(book)}.items():
            described: Any = {key: {"source": "", "dtype": "array", "shape": []} for key in rows[0]}
            stream = run.compose_descriptor(name=name, data_keys=described)
            recorder("descriptor", dict(stream.descriptor_doc))
            for row in rows:
                event = stream.compose_event(row, dict.fromkeys(row, 0.0), validate=False)
                recorder("event", dict(event))
        recorder("stop", dict(run.compose_stop()))
        recorder.close(wait=None)

    def command(*words: str) -> None:
        with open(os.devnull, "w") as nowhere, contextlib.redirect_stdout(nowhere):
            if cli.main([*words, "--catalog", str(folder)]):
                raise RuntimeError(f"{words} failed.")

    actions: dict[str, Callable[[], object]] = {
        "recording": record,
        "runs, the first time": partial(command, "runs"),
        "runs": partial(command, "runs"),
        "show": partial(command, "show"),
        "history": partial(command, "history"),
        "export, readings as CSV": partial(command, "export", "-o", f"{folder}.csv"),
        "export, all streams as HDF5": partial(command, "export", "-o", f"{folder}.h5"),
        "sync, with importing Tiled": partial(command, "sync"),
        "cat[-1].codebook.read()": lambda: open_catalog(folder)[-1].codebook.read(),
    }
    times = {name: f"{_seconds(action):.2f} s" for name, action in actions.items()}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # in kB, on Linux
    return times | {"peak memory of them all": f"{peak / 1000:.0f} MB"}


def _fill(folder: Path, size: int) -> Path:
    with load_bench() as bench, Recorder(folder) as recorder:
        engine = RunEngine(
            {"bench": bench.name, "bench_description": bench.description}, context_managers=[]
        )
        engine.subscribe(recorder)
        engine(learn_codebook([bench.detectors], [bench.mirrors], volts_per_turn=15, seed=0))
    catalog, store = open_catalog(folder), CatalogFolder.at(folder)
    model = catalog[-1]
    for index, share in enumerate(np.random.default_rng(0).uniform(0.9, 0.99, size - 1)):
        uid, moment = str(uuid.uuid4()), model.start["time"] - HOUR * (size - index)
        start = {"uid": uid, "time": moment, "scan_id": index + 2, "sample": f"chip{index % 100}"}
        metadata = {
            "start": {**model.start, **start},
            "stop": {**model.stop, "run_start": uid, "time": moment + 5},
            "summary": {**model.metadata["summary"], "worst_share": share},
        }
        documents = [(name, metadata[name]) for name in ("start", "stop")]
        store.journal(uid).write_bytes(b"".join(journal_lines(documents)))
        catalog.create_container(uid, metadata=metadata, specs=model.specs)
    return folder


def _queries(catalogs: dict[int, Path]) -> None:
    from databroker.queries import Key

    queries: dict[str, Callable[[Any], object]] = {
        "since yesterday": partial(search_runs, since="yesterday"),
        "one sample in 100": partial(search_runs, md={"sample": "chip1"}),
        "plan, bench and worst share": partial(
            search_runs, plan="learn_codebook", bench="standard", min_share=0.98
        ),
        "the newest 20": partial(search_runs, limit=20),
        "every run": search_runs,
        "databroker: one sample in 100": lambda cat: list(cat.search(Key("sample") == "chip1")),
        "databroker: cat[-1]": lambda cat: cat[-1],
    }
    opened = [open_catalog(folder) for folder in catalogs.values()]
    times = {
        name: [statistics.median(_seconds(partial(query, cat)) for _ in range(5)) for cat in opened]
        for name, query in queries.items()
    }
    times["opening (target: ratio 1)"] = []
    for folder in catalogs.values():
        with _new_process() as pool:
            times["opening (target: ratio 1)"].append(pool.submit(_opening, folder).result())
    _show(
        ["Query (target: under 0.3 s)", *(f"{size:,} runs" for size in catalogs), "Ratio"],
        [[name, f"{a:.3f} s", f"{b:.3f} s", f"{b / a:.2f}"] for name, (a, b) in times.items()],
    )


def _opening(folder: Path) -> float:
    import tiled.server.app  # noqa: F401

    import gm_bluesky.catalog.tiled.client  # noqa: F401

    return _seconds(partial(open_catalog, folder))


class _Meter:
    """The lightest device there is, so that a long run takes minutes."""

    name, parent = "meter", None

    def describe(self) -> dict[str, Any]:
        return {"powers": {"source": "benchmark", "dtype": "array", "shape": [4]}}

    def read(self) -> dict[str, Any]:
        return {"powers": {"value": np.full(4, time.time() % 1), "timestamp": time.time()}}


def _memory(folder: Path, events: int) -> list[tuple[str, int, int]]:
    process, meter = psutil.Process(), _Meter()
    resident: list[int] = []

    def plan(length: int) -> Iterator[Msg]:
        yield Msg("open_run")
        for number in range(1, length + 1):
            yield Msg("checkpoint")
            yield Msg("create", name="primary")
            yield Msg("read", meter)
            yield Msg("save")
            if number in (length // 10, length):
                resident.append(process.memory_info().rss)
        yield Msg("close_run")

    def peak(action: Callable[[], object]) -> int:
        thread = threading.Thread(target=action)
        thread.start()
        highest = process.memory_info().rss
        while thread.is_alive():
            highest = max(highest, process.memory_info().rss)
            thread.join(0.02)
        return int(highest)

    with Recorder(folder) as recorder:
        catalog = recorder.catalog
        engine = RunEngine(context_managers=[])
        engine.subscribe(recorder)
        peaks = []
        for length in (events // 10, events):
            engine(plan(length))
            peaks.append(peak(recorder.flush))
        if catalog[-1].primary["powers"].shape != (events, 4):
            raise RuntimeError("The long run was not stored whole.")
    return [("while recording", *resident[-2:]), ("peak while storing in Tiled", *peaks)]


if __name__ == "__main__":
    main()
