"""One set of readings, and ways to write it as labs do."""

import numpy as np
import scipy.linalg

from gm_bluesky.catalog import read_measurements

VOLTS = np.random.default_rng(0).uniform(30, 45, (40, 4)).round(3)
_FIELDS = np.exp(2j * np.pi * VOLTS / 15) @ scipy.linalg.hadamard(4)
POWERS = (25 * np.abs(_FIELDS) ** 2 + 3).round(4)  # in mW
DBM = 10 * np.log10(POWERS)
DRIVES = "V1,V2,V3,V4"
HEADER = f"{DRIVES},P1,P2,P3,P4"


def rows(powers=POWERS, volts=VOLTS, lead="", tail="", each="{}"):
    """Lines of readings. `lead` and `tail` are further cells, where {} is the row's number."""
    lines = (",".join(map(each.format, row)) for row in np.hstack([volts, powers]).tolist())
    return "".join(f"{lead.format(n)}{line}{tail.format(n)}\n" for n, line in enumerate(lines))


def read(tmp_path, content, **options):
    path = tmp_path / "data.csv"
    path.write_text(content, encoding="utf-8")
    return read_measurements(path, **options)


def assert_same(data, scale=1):
    np.testing.assert_allclose(data.volts, VOLTS, rtol=1e-9)
    np.testing.assert_allclose(data.powers, POWERS * scale, rtol=1e-9)
