"""Each mishap of the simulated IOC: the bench calibrates, at once or after the advice it gets."""

import re
from typing import NamedTuple

import numpy as np
import pytest
from ophyd import EpicsMotor

from gm_bluesky.app.bench.check import Findings, inspect_bench
from gm_bluesky.app.cli.commands.ioc import MISHAPS
from gm_bluesky.devices import HardwareError
from gm_bluesky.plans import apply_codeword, learn_codebook
from gm_bluesky.sim import SimBench, standard
from gm_bluesky.sim.camera_sensor import Sensor
from tests.system.epics.conftest import DETECTORS
from tests.system.epics.ioc import Ioc, until
from tests.system.epics.ports import BASE_PORT

pytestmark = pytest.mark.parametrize("layer", ["caproto"], indirect=True)

SETPOINTS, MOTORS = 'setpoints = "GMSIM:M{1..4}:V"', 'motors = "GMSIM:m{1..4}"'
QUADEM = 'quadem = "GMSIM:EM1:"\ngain = 1e6'
REGIONS = [[round(x) - 7, round(y) - 7, 14, 14] for x, y in Sensor(SimBench(standard())).centres]
IMAGE = f'image = "GMSIM:image1:ArrayData"\nregions = {REGIONS}\n'
RUNNING = IMAGE + "width = 96\nheight = 80\n"
TRIGGERED = RUNNING + 'trigger = "GMSIM:cam1:Acquire"\n'
SETTINGS = [name for names in MISHAPS.values() for name in names]
SETTINGS += ["cam1:Acquire", "EM1:Acquire", "EM1:AcquireMode"]


def own(kind, prefix="P{}:"):
    arguments = ", ".join(f'{{prefix = "GMSIM:{prefix.format(n)}"}}' for n in (1, 2, 3, 4))
    return f'class = "{kind}"\narguments = [{arguments}]'


def positioners(name):
    return own(f"tests.system.epics.positioners:{name}")


class Row(NamedTuple):
    mishap: str
    mirrors: str = SETPOINTS
    detectors: str = DETECTORS
    warning: str = ""
    problem: str = ""  #: which `check` finds before anything moves
    mend: tuple = ()  #: the write that this advises


TABLE = [
    Row("camera-as-booted", detectors=RUNNING),
    Row("camera-as-booted", detectors=TRIGGERED),
    Row(
        "camera-signed",
        detectors=TRIGGERED.replace("96\nheight = 80", "80\nheight = 96"),
        warning="Swap `width` and `height`",
    ),
    Row("camera-stale", detectors=TRIGGERED, warning="2 frames from before each move"),
    Row(
        "camera-external-trigger",
        detectors=TRIGGERED,
        problem="GMSIM:cam1:TriggerMode waits for no external trigger",
        mend=("cam1:TriggerMode", 0),
    ),
    Row("quadem-plugin-off", detectors=QUADEM),
    Row(
        "quadem-railed",
        detectors=QUADEM + "\nsaturation = [1e-8, 1, 1, 1]",
        problem="Current1:MeanValue_RBV is saturated. Lower the laser power or its gain",
        mend=("EM1:Current1:FullScale", 1),
    ),
    Row("motor-closed-loop", MOTORS, problem="m1.OMSL to supervisory", mend=("m1.OMSL", 0)),
    Row("motor-deadband", MOTORS),
    Row("positioner-early", positioners("Completing")),
    Row("positioner-inverted", positioners("Done")),
    Row("positioner-late-pulse", positioners("Done")),
    Row("positioner-no-pulse", positioners("Done")),
]


def bring_about(ioc, mishap):
    for name, value in MISHAPS[mishap].items():
        ioc.change(name, value)


def hurry(ioc):
    for n in (1, 2, 3, 4):
        ioc.change(f"m{n}.VELO", 1e7)


def calibrates(RE, ioc, bench):
    plan = learn_codebook([bench.detectors], [bench.mirrors], volts_per_turn=15, seed=1)
    codebook = RE(plan).plan_result
    for port in (1, 2, 3, 4):
        RE(apply_codeword([bench.mirrors], codebook, port))
        assert ioc["Truth:Shares"][port - 1] > 0.98 * ioc["Truth:Ceilings"][port - 1]
    return codebook.ok


@pytest.mark.parametrize("row", TABLE, ids=lambda row: row.mishap)
def test_a_bench_with_a_mishap_calibrates(RE, ioc, connect, recwarn, row):
    for name in ("cam1:AcquireTime", "EM1:AveragingTime"):
        ioc.change(name, 0.001)
    ioc["ScanPeriod"] = 0.01
    hurry(ioc)
    bring_about(ioc, row.mishap)
    if row.problem:
        before = [ioc[f"M{n}:V"] for n in (1, 2, 3, 4)]
        findings, bench = Findings(), connect(row.mirrors, row.detectors, timeout=0.5)
        try:
            inspect_bench(bench, findings)
        except HardwareError as error:
            findings.problems.append(str(error))
        assert row.problem in findings.problems[0]
        assert [ioc[f"M{n}:V"] for n in (1, 2, 3, 4)] == before
        ioc.change(*row.mend)
    found = [ioc[name] for name in SETTINGS]
    detectors = row.detectors.replace("1e-8", "1")  # The wider range saturates later.
    assert calibrates(RE, ioc, connect(row.mirrors, detectors))
    assert [ioc[name] for name in SETTINGS] == found
    told = [str(w.message) for w in recwarn if w.category is UserWarning]
    assert len(told) == bool(row.warning) and row.warning in "".join(told)


@pytest.mark.parametrize("mirrors", [MOTORS, own("ophyd:EpicsMotor", "m{}")], ids=["pvs", "ophyd"])
def test_a_limit_switch_is_named_with_where_it_is(RE, ioc, connect, mirrors):
    ioc["m1"] = 30
    hurry(ioc)
    bring_about(ioc, "motor-limit-switch")
    with pytest.raises(HardwareError, match=r"high limit switch\. Narrow `limits`") as caught:
        connect(mirrors).mirrors.put(75)
    end = float(re.search(r"is at (\d+), not 75", str(caught.value))[1])
    assert end == 60
    if mirrors == MOTORS:
        assert calibrates(RE, ioc, connect(mirrors, limits=f"[0, {end - 1}]"))


def test_a_limit_switch_is_placed_by_the_record_and_not_by_a_monitor(ioc, connect, monkeypatch):
    ioc["m1"] = 30
    hurry(ioc)
    bring_about(ioc, "motor-limit-switch")
    mirrors = connect(own("ophyd:EpicsMotor", "m{}")).mirrors
    monkeypatch.setattr(EpicsMotor, "read", lambda motor: {motor.name: {"value": 41.5}})
    with pytest.raises(HardwareError, match="is at 60, not 75"):
        mirrors.m1.put(75)


def test_the_table_has_every_mishap(layer):
    assert {row.mishap for row in TABLE} | {"motor-limit-switch"} == set(MISHAPS)


def test_a_deadband_too_wide_to_bear_is_named(ioc, connect):
    ioc["m1"] = 30
    ioc.change("m1.RDBD", 3)
    with pytest.raises(HardwareError, match=r"deadband of 3\. Lower GMSIM:m1\.RDBD"):
        connect(MOTORS, timeout=0.5).mirrors.put(50)


@pytest.mark.parametrize(
    ("mishap", "kind"),
    [
        ("positioner-early", "Done"),
        ("positioner-early", "Close"),
        ("positioner-inverted", "Done"),
        ("positioner-no-pulse", "Done"),
    ],
)
def test_a_positioner_is_there_after_any_step(ioc, connect, mishap, kind):
    bring_about(ioc, mishap)
    mirror = connect(positioners(kind)).mirrors.m1
    for volts in (10, 60, 60, 60.05, 57, 57):
        mirror.put(volts)
        assert ioc["P1:Pos"] == volts


def test_processing_the_image_is_not_taken_for_a_new_frame(ioc, connect):
    bring_about(ioc, "camera-as-booted")
    bench = connect(detectors=RUNNING + 'trigger = "GMSIM:image1:ArrayData.PROC"\ndiscard = 0')
    for volts in ([10, 20, 30, 40], [44, 20, 33, 7]):
        bench.mirrors.put(volts)
        powers = bench.detectors.get()
        np.testing.assert_allclose(powers / powers.sum(), ioc["Truth:Shares"], atol=0.03)
    assert ioc["cam1:Acquire"] == ioc["image1:EnableCallbacks"] == 0


def test_a_quadem_s_frozen_plugin_is_not_taken_for_a_railed_one(ioc, connect):
    ioc.fault("PD2", "frozen")
    with pytest.raises(HardwareError, match="Current2:MeanValue_RBV is not updating"):
        connect(detectors=QUADEM, timeout=0.5).detectors.get()


def test_a_lost_ioc_keeps_no_other_channel_from_its_value(ioc, connect):
    """The second IOC is also the one that is given its mishap on the command line."""
    with Ioc("--mishap", "camera-stale", prefix="B:", port=BASE_PORT) as second:
        assert second["cam1:Queue"] == 2
        mirrors = connect('setpoints = ["B:M1:V", "GMSIM:M1:V", "GMSIM:M2:V"]', timeout=1).mirrors
        mirrors.put(30)
    until(lambda: not mirrors.driver.pvs[0].connected)
    with pytest.raises(HardwareError, match="B:M1:V") as caught:
        mirrors.put(5)
    assert "GMSIM" not in str(caught.value) and ioc["M1:V"] == ioc["M2:V"] == 5
    mirrors.m2.put(7)
    assert ioc["M1:V"] == 7
