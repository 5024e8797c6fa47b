"""Frames from a waveform record of EPICS base."""

import sys

import numpy as np
import pytest

from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.devices import HardwareError
from tests.system.epics import ioc as iocs
from tests.system.epics.conftest import layer  # noqa: F401
from tests.system.epics.ports import BASE_PORT

RECORDS = """
record(waveform, "CAM:Running") { field(FTVL, SHORT) field(NELM, 30000) field(SCAN, ".1 second") }
record(waveform, "CAM:Single") { field(FTVL, SHORT) field(NELM, 30000) }
record(ao, "CAM:M1") { field(PINI, YES) }
"""
FILE = """version = 1
[mirrors]
setpoints = "CAM:M1"
limits = [0, 75]
[detectors]
width = 160
height = 120
bits = 16
saturation = 65535
regions = [[10, 100, 8, 6], [140, 20, 8, 6]]
"""


class Camera(iocs.Ioc):
    def __init__(self, records):
        ports = {"EPICS_CAS_SERVER_PORT": BASE_PORT, "EPICS_CA_SERVER_PORT": BASE_PORT}
        self._launch([sys.executable, "-c", iocs._START, str(records), "P="], "CAM:", ports)

    def show(self, name, first, second):
        frame = np.full((120, 160), 100, np.uint16)
        frame[102, 13] += first
        frame[22:24, 143] += second
        self.pv(name).write(frame.view(np.int16).ravel(), wait=True)


@pytest.fixture(scope="module")
def camera(tmp_path_factory):
    (records := tmp_path_factory.mktemp("camera") / "camera.db").write_text(RECORDS)
    with Camera(records) as server:
        yield server


@pytest.mark.usefixtures("layer")
@pytest.mark.parametrize(
    ("name", "keys"), [("Running", ""), ("Single", 'trigger = "CAM:Single.PROC"')]
)
def test_each_reading_is_of_a_new_frame(camera, tmp_path, name, keys):
    (file := tmp_path / "lab.toml").write_text(f'{FILE}image = "CAM:{name}"\n{keys}')
    with load_bench(file) as bench:
        for first, second in ((40_000, 7), (5, 900)):
            camera.show(name, first, second)
            assert bench.detectors.get().tolist() == [first, 2 * second]
    file.write_text(file.read_text().replace("160", "150"))
    with load_bench(file) as bench, pytest.raises(HardwareError, match="`width` and `height`"):
        bench.detectors.get()


@pytest.mark.usefixtures("layer")
def test_bright_pixels_are_unwrapped_without_being_told(camera, tmp_path):
    text = FILE.replace("bits = 16\nsaturation = 65535\n", "")
    (file := tmp_path / "lab.toml").write_text(
        f'{text}image = "CAM:Single"\ntrigger = "CAM:Single.PROC"'
    )
    camera.show("Single", 65_000, 40_000)
    with load_bench(file) as bench:
        assert bench.detectors.get().tolist() == [65_000, 80_000]
