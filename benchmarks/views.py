"""How much the live views slow a plan. The target is under 20 %.

Each plan runs on the simulated bench in turn without and with `LiveViews`, in one process; the
table gives the ratio of `RE(plan)`'s time per reading, and the frames drawn during one plan. The
simulator never waits, so this is the worst case: on hardware, drawing fills time spent waiting.
The Qt windows are real but offscreen. The notebook is a real kernel, reached over local sockets.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

from benchmarks.drive import table

_ROOT = Path(__file__).resolve().parents[1]


def measure(quick: bool, sizes: Sequence[int]) -> list[list[object]]:
    """The rows for whatever screen this process has."""
    from bluesky import RunEngine
    from IPython.core.getipython import get_ipython

    from gm_bluesky import plans
    from gm_bluesky.app.bench import load_bench
    from gm_bluesky.views import sheets
    from gm_bluesky.views.live import LiveViews

    views, engine = LiveViews(), RunEngine({}, call_returns_result=True)
    rows: list[list[object]] = []
    for ports in sizes[: 1 if quick else None]:
        with load_bench(ports=ports) as bench:
            d, m = [bench.detectors], [bench.mirrors]
            book = engine(plans.learn_codebook(d, m, volts_per_turn=15, seed=0)).plan_result
            effort = {"starts": 6 if ports == 4 else 1, "agree": 0, "seed": 0}
            cases: dict[str, tuple[Any, ...]] = {
                "hold": (plans.hold_codeword, (d, m, book, 1), {"num": 1500}),
                "sweep": (plans.phase_sweep, (d, [bench.mirrors.m1], 0, 75, 700), {}),
                "search": (plans.gbnm_search, (d, m, 1), effort),
                "calibration": (plans.learn_codebook, (d, m), {"volts_per_turn": 15, "seed": 0}),
            }
            for name, (plan, args, options) in list(cases.items())[: 1 if quick else None]:
                repeats, seconds, frames, readings = 1 if quick else 2, [0.0, 0.0], 0, [0, 0]
                for watched in [0, 1] * repeats:
                    stops: list[Any] = []
                    subs = {"all": [views] * watched, "stop": lambda _, d, s=stops: s.append(d)}
                    with patch.object(sheets, "draw_live", wraps=sheets.draw_live) as drawn:
                        began = time.perf_counter()
                        engine(plan(*args, **options), subs)
                        seconds[watched] += time.perf_counter() - began
                    frames += drawn.call_count
                    readings[watched] += stops[0]["num_events"]["primary"]
                    views.flush()  # the last frame comes after the plan, as at a prompt
                    if shell := get_ipython():
                        shell.events.trigger("post_execute")
                    time.sleep(0.2)
                ratio = (seconds[1] / readings[1]) / (seconds[0] / readings[0])
                took = f"{seconds[0] / repeats:.1f}"
                rows.append([name, ports, took, f"{frames / repeats:.1f}", f"{ratio:.2f}"])
    return rows


def _in_qt(code: str, env: dict[str, str]) -> None:
    env = env | {"QT_QPA_PLATFORM": "offscreen"}
    subprocess.run([sys.executable, "-c", code], env=env, cwd=_ROOT, check=True)


def _in_notebook(code: str, env: dict[str, str]) -> None:
    from jupyter_client.manager import start_new_kernel

    manager, client = start_new_kernel(env=env, cwd=str(_ROOT), stderr=subprocess.DEVNULL)
    try:
        reply = client.execute_interactive(code, output_hook=lambda _: None)["content"]
        if reply["status"] != "ok":
            raise RuntimeError("\n".join(reply["traceback"]))
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one short hold on each screen")
    parser.add_argument("--ports", type=int, nargs="+", default=[4, 64], help="default: 4 64")
    args = parser.parse_args(argv)
    env = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
    header = ["screen", "plan", "ports", "seconds alone", "frames", "time per reading, ratio"]
    print(table(header, []), flush=True)
    for screen, run in (("Qt", _in_qt), ("Jupyter", _in_notebook)):
        with TemporaryDirectory() as folder:
            file = Path(folder, "rows.json")
            run(
                "import json, pathlib; from benchmarks.views import measure\n"
                f"rows = measure({args.quick}, {args.ports})\n"
                f"pathlib.Path({str(file)!r}).write_text(json.dumps(rows))",
                env,
            )
            for row in json.loads(file.read_text()):
                print("| " + " | ".join(map(str, [screen, *row])) + " |", flush=True)


if __name__ == "__main__":
    main()
