"""How much the live views slow a plan. The target is under 20 %.

Each plan runs on the simulated bench in pairs, without and with `LiveViews`, in one process. The
table gives the ratio of `RE(plan)`'s time per reading: the median of the pairs, and their range.
A shared machine changes speed within a pair, so it also gives the ratio that the views' own time
accounts for: the plan's time over what is left without the frames and the callback. The
simulator never waits, so this is the worst case: on hardware, drawing fills time spent waiting.
The Qt windows are real but offscreen. The notebook is a real kernel, reached over local sockets.

With `--stored` it times a calibration's sheet of figures and its report instead, at each size and
as ratios to the first size.
"""

import argparse
import io
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from harness.drive import table

_ROOT = Path(__file__).resolve().parents[1]
_PAIRS = 5
_WIDE = 64  # above this many ports, a calibration uses the wiring, and there is no GBNM search


def measure(screen: str, quick: bool, sizes: Sequence[int]) -> None:
    """Print the rows for whatever screen this process has."""
    from bluesky import RunEngine

    from gm_bluesky import plans
    from gm_bluesky.app.bench.build import load_bench

    views, engine = _timed_views(), RunEngine({}, call_returns_result=True)
    for ports in sizes[: 1 if quick else None]:
        with load_bench(ports=ports) as bench:
            d, m = [bench.detectors], [bench.mirrors]
            learn = partial(_calibration, bench)
            book = engine(learn()).plan_result
            effort = {"starts": 6 if ports == 4 else 1, "agree": 0, "seed": 0}
            cases = {
                "hold": partial(plans.hold_codeword, d, m, book, 1, num=1000),
                "sweep": partial(plans.phase_sweep, d, [bench.mirrors.m1], 0, 75, 700),
                "search": partial(plans.gbnm_search, d, m, 1, **effort),
                "calibration": learn,
            }
            if ports > _WIDE:
                del cases["search"]
            for name, plan in list(cases.items())[: 1 if quick else None]:
                alone, ratios, own, frames = [], [], [], []
                for pair in range(1 if quick else _PAIRS):
                    order = (None, views) if pair % 2 else (views, None)
                    runs = {bool(each): _run(engine, plan(), each) for each in order}
                    alone.append(runs[False].seconds)
                    ratios.append(runs[True].per_reading / runs[False].per_reading)
                    own.append(runs[True].seconds / (runs[True].seconds - runs[True].viewing))
                    frames.append(runs[True].frames)
                spread = f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
                row = [screen, name, ports, f"{statistics.median(alone):.1f}"]
                row += [statistics.median(frames), spread, f"{statistics.mean(own):.2f}"]
                print(table(row, []).splitlines()[0], flush=True)


def measure_stored(sizes: Sequence[int]) -> None:
    from bluesky import RunEngine
    from matplotlib.figure import Figure

    from gm_bluesky.app.bench.build import load_bench
    from gm_bluesky.views.report import run_report
    from gm_bluesky.views.sheets import plot_run, warm_up

    warm_up()
    rows, first = [], None
    for ports in sizes:
        documents: list[Any] = []
        with load_bench(ports=ports) as bench:
            RunEngine({})(_calibration(bench), lambda *pair, kept=documents: kept.append(pair))
        began = time.process_time()
        plot_run(documents, Figure()).savefig(io.BytesIO(), format="png", dpi=120)
        drawn = time.process_time()
        page = run_report(documents)
        seconds = drawn - began, time.process_time() - drawn
        first = first or seconds
        cells = [
            f"{own:.1f} ({own / base:.1f} ×)" for own, base in zip(seconds, first, strict=True)
        ]
        rows.append([ports, *cells, f"{len(page) / 1e6:.1f}"])
    print(table(["ports", "sheet, seconds", "report, seconds", "report, MB"], rows))


def _calibration(bench: Any) -> Any:
    from gm_bluesky.plans import learn_codebook

    wide = {"wiring": bench.wiring, "verify": 8} if bench.mirrors.size > _WIDE else {}
    return learn_codebook([bench.detectors], [bench.mirrors], volts_per_turn=15, seed=0, **wide)


class _Timing(NamedTuple):
    seconds: float
    per_reading: float
    viewing: float  # processor seconds in frames and in the callback
    frames: int


def _timed_views() -> Any:
    from gm_bluesky.views.live import LiveViews

    class Timed(LiveViews):
        spent, frames = 0.0, 0

        def __call__(self, *args: Any) -> None:
            began = time.thread_time()
            super().__call__(*args)
            self.spent += time.thread_time() - began

        def _draw(self, *args: Any) -> None:
            began = time.thread_time()
            super()._draw(*args)
            self.spent, self.frames = self.spent + time.thread_time() - began, self.frames + 1

    return Timed()


def _run(engine: Any, plan: Any, views: Any) -> _Timing:
    from IPython.core.getipython import get_ipython

    stops: list[Any] = []
    subs = {"all": [views] if views else [], "stop": lambda _, stop: stops.append(stop)}
    began = time.perf_counter()
    engine(plan, subs)
    seconds = time.perf_counter() - began
    spent, frames = (views.spent, views.frames) if views else (0.0, 0)
    if views:
        views.flush()  # the last frame comes after the plan, as at a prompt
        if shell := get_ipython():
            shell.events.trigger("post_execute")
        views.spent, views.frames = 0.0, 0
    time.sleep(0.2)
    return _Timing(seconds, seconds / stops[0]["num_events"]["primary"], spent, frames)


def _in_qt(code: str, env: dict[str, str]) -> None:
    env = env | {"QT_QPA_PLATFORM": "offscreen"}
    subprocess.run([sys.executable, "-c", code], env=env, cwd=_ROOT, check=True)


def _in_notebook(code: str, env: dict[str, str]) -> None:
    from jupyter_client.manager import start_new_kernel

    manager, client = start_new_kernel(env=env, cwd=str(_ROOT), stderr=subprocess.DEVNULL)
    try:
        reply = client.execute_interactive(code, output_hook=_print_text)["content"]
        if reply["status"] != "ok":
            raise RuntimeError("\n".join(reply["traceback"]))
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def _print_text(message: Any) -> None:
    if message["msg_type"] == "stream":
        print(message["content"]["text"], end="", flush=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one short hold on each screen")
    parser.add_argument("--ports", type=int, nargs="+", default=[4, 64], help="default: 4 64")
    parser.add_argument("--stored", action="store_true", help="time sheets and reports instead")
    args = parser.parse_args(argv)
    if args.stored:
        return measure_stored(args.ports[: 1 if args.quick else None])
    env = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
    header = ["screen", "plan", "ports", "seconds alone", "frames", "ratio", "from own time"]
    print(table(header, []), flush=True)
    for screen, run in (("Qt", _in_qt), ("Jupyter", _in_notebook)):
        call = f"measure({screen!r}, {args.quick}, {args.ports})"
        run(f"from benchmarks.views import measure; {call}", env)


if __name__ == "__main__":
    main()
