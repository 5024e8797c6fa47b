"""How long the commands keep a user waiting, as ratios to ``import bluesky, ophyd``.

Each is a new process with its output piped, timed until it has ended and closed its pipes. They
take turns, and the fastest time of each counts. Every round has a catalog of its own, so that
`runs`, `show`, `export` and `open_catalog` all find a run that Tiled does not have yet.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from harness.drive import table

BASELINE = "import bluesky, ophyd"
OPEN = "from gm_bluesky import open_catalog; open_catalog('lab')[-1]"


def _command(*words: str) -> list[str]:
    return ["-m", "gm_bluesky", words[0], "--catalog", "lab", *words[1:]]


# name -> (Python's arguments, the most that the ratio may be)
CASES: dict[str, tuple[list[str], int | None]] = {
    BASELINE: (["-c", BASELINE], None),
    "calibrate": (_command("calibrate"), 2),
    "runs": (_command("runs"), 2),
    "show": (_command("show"), 2),
    "export, readings as CSV": (_command("export", "-o", "run.csv"), 2),
    "export, readings as HDF5": (_command("export", "-o", "run.h5"), 2),
    "export, codebook": (_command("export", "-o", "codebook.json"), 2),
    "shell": (_command("shell", "--", "-c", "mirrors"), 3),
    "open_catalog()[-1], storing the run": (["-c", OPEN], None),
    "open_catalog()[-1] again": (["-c", OPEN], None),
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one round instead of three")
    rounds = [_round() for _ in range(1 if parser.parse_args(argv).quick else 3)]
    best = {name: min(times[name] for times in rounds) for name in CASES}
    rows = []
    for name, (_, most) in CASES.items():
        ratio = best[name] / best[BASELINE]
        target = "" if most is None else f"{most}" + ": missed" * (ratio > most)
        rows.append([name, f"{best[name]:.2f} s", f"{ratio:.2f}", target])
    print(table(["Waiting", "Time", "Ratio", "At most"], rows))


def _round() -> dict[str, float]:
    times = {}
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"IPYTHONDIR": str(Path(folder, "ipython"))}
        for name, (words, _) in CASES.items():
            started = time.perf_counter()
            subprocess.run(
                [sys.executable, *words],
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                check=True,
            )
            times[name] = time.perf_counter() - started
    return times


if __name__ == "__main__":
    main()
