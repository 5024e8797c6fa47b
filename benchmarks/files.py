"""Time and memory that `gm-bluesky fit` takes to refuse a file past its limits, in each format.

Each file is tried in a fresh process. The ratios are to pandas reading the text file.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import zipfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import scipy.io

from gm_bluesky._util.wording import aligned

HEADER = "V1,V2,V3,V4,P1,P2,P3,P4"


def write_files(folder: Path, megabytes: int) -> list[Path]:
    """The same 40 readings, repeated until they fill `megabytes` as text."""
    readings = np.random.default_rng(0).uniform(1, 200, (40, 8)).round(3)
    text = "".join(",".join(map(str, row)) + "\n" for row in readings.tolist())
    repeats = megabytes * 10**6 // len(text)
    (folder / "a.csv").write_text(f"{HEADER}\n{text * repeats}")
    arrays = {"volts": readings[:, :4], "powers": readings[:, 4:]}
    arrays = {name: np.tile(values, (repeats, 1)) for name, values in arrays.items()}
    np.savez_compressed(folder / "a.npz", **arrays)
    scipy.io.savemat(folder / "a.mat", arrays, do_compression=True)
    with h5py.File(folder / "a.h5", "w") as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values, compression="lzf")
    openpyxl.Workbook().save(folder / "empty")
    row = "<row>" + "<c><v>1.5</v></c>" * 8 + "</row>"
    sheet = f"<sheetData>{row * (megabytes * 10**6 // len(row))}".encode()
    with (
        zipfile.ZipFile(folder / "empty") as empty,
        zipfile.ZipFile(folder / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as book,
    ):
        for name in empty.namelist():
            book.writestr(name, empty.read(name).replace(b"<sheetData>", sheet))
    return sorted(folder.glob("a.*"))


def measure(*words: str | Path) -> tuple[float, float, str]:
    """Seconds of CPU, megabytes at the peak, and what Python wrote to stderr."""
    with subprocess.Popen([sys.executable, *words], stderr=subprocess.PIPE, text=True) as process:
        message = process.stderr.read()
        usage = os.wait4(process.pid, 0)[2]
    peak = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return usage.ru_utime + usage.ru_stime, peak, message


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a file of 40 MB instead of 96")
    megabytes = 40 if parser.parse_args().quick else 96
    with tempfile.TemporaryDirectory() as name:
        # In a process of its own, because a child's peak is at least that of its parent.
        with ProcessPoolExecutor(1) as pool:
            files = pool.submit(write_files, Path(name), megabytes).result()
        base = measure("-c", "import sys, pandas; pandas.read_csv(sys.argv[1])", files[0])
        rows = [["file", "CPU s", "ratio", "MB", "ratio", "refused because it"]]
        rows.append(["pandas", f"{base[0]:.1f}", "1", f"{base[1]:.0f}", "1", ""])
        for path in files:
            seconds, peak, message = measure("-m", "gm_bluesky", "fit", path)
            cause = message.partition(str(path))[2].split(", the")[0].strip()
            figures = f"{seconds:.1f}", f"{seconds / base[0]:.1f}", f"{peak:.0f}"
            rows.append([path.suffix, *figures, f"{peak / base[1]:.1f}", cause or message[:60]])
    print(aligned(rows))


if __name__ == "__main__":
    main()
