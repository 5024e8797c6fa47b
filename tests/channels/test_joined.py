"""Joining devices into a row of channels, and finding their limits."""

import numpy as np
import pytest
from bluesky.run_engine import call_in_bluesky_event_loop
from ophyd import Signal, SoftPositioner
from ophyd_async.core import (
    StaticFilenameProvider,
    StaticPathProvider,
    set_mock_value,
    soft_signal_rw,
)
from ophyd_async.epics.motor import Motor
from ophyd_async.sim import SimBlobDetector

from gm_bluesky.channels.epics_records import survey
from gm_bluesky.channels.joined import Joined, columns_of
from gm_bluesky.devices import HardwareError, MirrorBank, PhotodiodeBank
from gm_bluesky.errors import InputError
from gm_bluesky.sim import SimBench, ideal
from gm_bluesky.sim.devices import SimMirrors, SimPhotodiodes
from tests.devices import async_devices


def join(RE, devices, role):
    return Joined(RE(columns_of(devices, role)).plan_result)


def test_limits_come_from_banks_positioners_and_asynchronous_motors_alike(RE):
    bank = MirrorBank(SimMirrors(SimBench(ideal(2))), limits=(1, [70, 71]))
    motor, free = Motor("X:m1", name="motor"), Motor("X:m2", name="free")
    for device in (motor, free):
        call_in_bluesky_event_loop(device.connect(mock=True))
    set_mock_value(motor.low_limit_travel, -5)
    set_mock_value(motor.high_limit_travel, 60)
    soft = SoftPositioner(name="soft", limits=(2, 3), init_pos=2.5)
    row = join(RE, [bank, motor, free, soft, Signal(name="bare", value=0.0)], "mirrors")
    low, high = row.own_limits()
    assert low.tolist() == [1, 1, -5, -np.inf, 2, -np.inf]
    assert high.tolist() == [70, 71, 60, np.inf, 3, np.inf]
    assert row.owner(2) == "motor" and row.split(np.arange(6.0))[1:] == [2, 3, 4, 5]


def test_a_device_that_was_never_connected_is_named(RE):
    with pytest.raises(HardwareError, match=r"motor cannot describe itself.*connected"):
        join(RE, [Motor("X:m1", name="motor")], "mirrors")


def test_a_bank_and_its_member_are_not_both_taken(RE):
    bank = MirrorBank(SimMirrors(SimBench()), limits=(0, 75))
    for devices in ([bank, bank.m2], [bank.m2, bank], [bank.m1, bank.m1]):
        with pytest.raises(InputError, match="given twice"):
            join(RE, devices, "mirrors")
    assert join(RE, bank.members, "mirrors").size == 4


def test_a_large_bank_that_counts_saturation_joins_without_a_hint(RE):
    bank = PhotodiodeBank(SimPhotodiodes(SimBench(ideal(16))), saturation=9)
    assert bank.hints == {"fields": []} and join(RE, bank, "detectors").size == 16


def test_a_standard_detector_is_triggered_to_describe_itself(RE, monkeypatch):
    monkeypatch.setattr(async_devices, "SIM", SimBench(ideal(8)))
    meter, signal = async_devices.Meter("meter"), soft_signal_rw(float, name="signal")
    row = join(RE, [meter, signal], "detectors")
    assert row.size == 9 and row.to_stage == [meter]


def test_a_detector_that_only_writes_files_is_refused(RE, tmp_path):
    paths = StaticPathProvider(StaticFilenameProvider("frames"), tmp_path)
    with pytest.raises(InputError, match="to files, so a plan cannot see"):
        join(RE, [SimBlobDetector(paths, name="camera")], "detectors")


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"RTYP": "motor", "SET": 1}, "SET mode"),
        ({"RTYP": "motor", "SPMG": 2}, "SPMG is at Move"),
        ({"RTYP": "motor", "SPMG": 3, "SET": 0, "DISA": 0, "DISV": 1}, None),
        ({"RTYP": "bo", "DISP": 1}, "DISP"),
        ({"RTYP": "ao", "DISA": 0, "DISV": 0}, "Enable it with X.DISA"),
        ({"RTYP": "ao", "DISA": 0, "DISV": 1, "SDIS": "One NPP NMS"}, "Enable it with One"),
        ({"RTYP": "ao", "DISA": 1, "DISV": 1, "SDIS": "Zero NPP NMS"}, None),
        ({"RTYP": "ao", "SIMM": 1}, "simulation mode"),
        ({"RTYP": "ao", "OMSL": 1, "DOL": "Loop CP"}, "follows Loop"),
        ({"RTYP": "ao", "OMSL": 1, "DOL": "2.5"}, None),
        ({"RTYP": "ao", "OROC": 1, "SCAN": 0}, "stop after one step"),
        ({"RTYP": "ao", "OROC": 1, "SCAN": 9}, None),
    ],
)
def test_a_record_tells_why_it_would_not_move(fields, words):
    pvs = {f"X.{field}": value for field, value in fields.items()} | {"Zero": 0, "One": 1}
    (record,) = survey(["X.VAL"], lambda names: [pvs.get(name) for name in names])
    assert words in record.obstacle if words else record.obstacle == ""
